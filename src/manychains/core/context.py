"""Context variables, set for the length of a block."""

import contextlib
import contextvars
from collections.abc import Iterator


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
