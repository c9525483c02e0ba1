"""How a result says that it cannot be trusted."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Sequence

from manychains.core.context import setting

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_held = contextvars.ContextVar("held", default=False)
USE_64_BITS = 'Leave out dtype="float32" (under jit, vmap or grad, turn on jax_enable_x64)'


class ReliabilityWarning(UserWarning):
    """A result may be wrong. Its `problems` say why, and what to try."""


def warn(problems: Sequence[str]) -> None:
    """Warn once about all of a result's problems, at the user's line."""
    if not problems or _held.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    listed = "".join(f"\n- {problem}" for problem in problems)
    warnings.warn(f"this result may not be reliable:{listed}", ReliabilityWarning, stacklevel=level)


def unannounced() -> contextlib.AbstractContextManager:
    """For a result whose problems are not all known yet. The caller must `warn` of them."""
    return setting(_held, True)
