"""Hold a user's function without keeping it, and the data that it captures, alive."""

import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any


class Weak:
    """Stands for a function without keeping it alive, if its type allows."""

    def __init__(self, function: Callable, on_death: Callable | None = None) -> None:
        kind = weakref.WeakMethod if isinstance(function, types.MethodType) else weakref.ref
        self.identity = identity(function)
        try:
            self.get: Callable[[], Any] = kind(function, on_death)
        except TypeError:
            self.get = lambda: function

    def __call__(self, *arguments: object) -> Any:
        return self.get()(*arguments)

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Weak) and self.identity == other.identity
        return alike and self.get() is not None and other.get() is not None  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.identity)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.get(), name)


def weakly(function: Callable | None) -> Callable | None:
    return None if function is None else Weak(function)


def strongly(function: Any) -> Any:
    return function.get() if isinstance(function, Weak) else function


def identity(function: object) -> Hashable:
    if isinstance(function, types.MethodType):  # a new object each time it is looked up
        return id(function.__self__), id(function.__func__)
    return id(function)
