"""What a function reads besides its arguments: closures, globals, and their attributes."""

import contextlib
import functools
import numbers
import os
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), PACKAGE)
_MOST_VALUES = 50_000  # beyond which a function is taken to have changed
_PLAIN = numbers.Number | np.generic | str | bytes | range | None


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


class Opaque:
    """What is traced of such an object never changes, whatever it holds, so it is not opened."""


def weakly(function: Callable | None) -> Callable | None:
    return None if function is None else Weak(function)


def strongly(function: Any) -> Any:
    return function.get() if isinstance(function, Weak) else function


def identity(function: object) -> Hashable:
    if isinstance(function, types.MethodType):  # a new object each time it is looked up
        return id(function.__self__), id(function.__func__)
    return id(function)


def checksum(array: np.ndarray) -> Hashable:
    return array.shape, array.dtype, zlib.crc32(np.ravel(array).view(np.uint8).data)


class Captures:
    """A record of all that some functions can reach, which keeps none of it alive.

    `names` are the globals and attributes that their code mentions, and `kinds` the types met.
    """

    def __init__(self, functions: Sequence[object]) -> None:
        self.names: set[str] = set()
        self.kinds: set[type] = set()
        self.opaque: list[Weak] = []
        self._marks: list[object] = []
        self._known: list[Weak] = []  # by their ids, which mean nothing once they have died
        seen: dict[int, object] = {}
        modules: dict[types.ModuleType, set[str]] = {}  # and the attributes looked at so far
        pending = list(functions)
        while pending and len(self._marks) < _MOST_VALUES:
            value = pending.pop()
            if isinstance(value, _PLAIN):
                self._marks.append(repr(value))
            elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
                self._marks.append(checksum(np.asarray(value)))
            elif id(value) not in seen:
                seen[id(value)] = value
                self._mark(value)
                if isinstance(value, types.ModuleType) and not _is_library(value):
                    modules[value] = set()
                pending += self._contents(value)
            if not pending:  # of a module, only what some code names
                for module, done in modules.items():
                    wanted = sorted(self.names & vars(module).keys() - done)
                    pending += [vars(module)[name] for name in wanted]
                    done.update(wanted)
        self._whole = not pending

    @property
    def has_jit(self) -> bool:
        return any(hasattr(kind, "clear_cache") for kind in self.kinds)

    def differs(self, later: "Captures") -> bool:
        alive = all(known.get() is not None for known in self._known)
        return not (self._whole and alive and self._marks == later._marks)

    def _mark(self, value: Any) -> None:
        self.kinds.add(type(value))
        by_value = list | tuple | dict | set | frozenset | np.ndarray | types.MethodType
        if isinstance(value, by_value) or _is_table(value):
            self._marks.append(type(value))
        else:
            self._marks.append(id(value))
            if not isinstance(value, property | staticmethod | classmethod):  # their class is
                self._known.append(Weak(value))

    def _contents(self, value: Any) -> list[object]:
        if isinstance(value, Weak):
            return [value.get()]
        if isinstance(value, Opaque):
            self.opaque.append(Weak(value))  # type: ignore[arg-type]
            return []
        if isinstance(value, types.FunctionType):
            return self._read_by(value)
        if isinstance(value, types.MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, types.BuiltinMethodType):  # such as `generator.normal`
            return [value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, types.ModuleType | jax.Array):
            return []
        if isinstance(value, type):
            if _is_library(sys.modules.get(value.__module__)):
                return []
            own = vars(value).items()
            return [*value.__bases__, *(x for name, x in own if _is_attribute(name, x))]
        if isinstance(value, np.ndarray):
            return [value.tolist()]
        if isinstance(value, list | tuple | set | frozenset):
            if len(value) > 100 and set(map(type, value)) <= {int, float, bool, str, type(None)}:
                return [zlib.crc32(repr(value).encode())]
            return [*value, type(value)]
        if isinstance(value, dict | types.MappingProxyType):
            return [list(value), list(value.values()), type(value)]
        if _is_table(value):  # or a column; either may be changed in place
            if hasattr(value, "columns") and hasattr(value, "items"):
                return [part for pair in value.items() for part in pair]
            return [value.to_numpy()]
        attributes: Mapping[str, object] = getattr(value, "__dict__", {})
        if type(value).__module__.partition(".")[0] in ("jax", "jaxlib", "logging"):
            return [attributes.get("__wrapped__")]
        slots = [
            getattr(value, name, None)
            for kind in type(value).__mro__
            if "__slots__" in vars(kind)
            for name, member in vars(kind).items()
            if isinstance(member, types.MemberDescriptorType)
        ]
        return [*attributes.values(), *slots, type(value)]

    def _read_by(self, function: types.FunctionType) -> list[object]:
        if function.__code__.co_filename.startswith(LIBRARIES):
            return [getattr(function, "__wrapped__", None)]
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable not yet assigned
                cells.append(cell.cell_contents)
        names = dict.fromkeys(_names(function.__code__))
        self.names.update(names)
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        # A module may be imported inside the function.
        used += [sys.modules[name] for name in names if name in sys.modules]
        defaults = function.__defaults__, function.__kwdefaults__
        return [*cells, *used, *defaults, *vars(function).values()]


def _is_table(value: object) -> bool:
    return hasattr(type(value), "to_numpy")


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None:
        return False
    path = vars(module).get("__file__")
    return path.startswith(LIBRARIES) if path else module.__name__ in sys.builtin_module_names


def _is_attribute(name: str, value: object) -> bool:
    """Whether this entry of a class is its author's, and not Python's bookkeeping."""
    slot = isinstance(value, types.MemberDescriptorType)
    return isinstance(value, types.FunctionType) or not (slot or name.startswith(("__", "_abc_")))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
