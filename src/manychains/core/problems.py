"""How a result says that it cannot be trusted."""

import os
import sys
import warnings
from collections.abc import Sequence

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ReliabilityWarning(UserWarning):
    """A result may be wrong. Its `problems` say why, and what to try."""


def warn(problems: Sequence[str]) -> None:
    """Warn once about all of a result's problems, at the user's line."""
    if not problems:
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    listed = "".join(f"\n- {problem}" for problem in problems)
    warnings.warn(f"this result may not be reliable:{listed}", ReliabilityWarning, stacklevel=level)
