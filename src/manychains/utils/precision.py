"""The precision in which a method computes, which is its own and not that of the process."""

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax._src import dtypes as jax_dtypes
from jax.typing import DTypeLike

from manychains.utils.context import is_transformed, setting
from manychains.utils.pytrees import PyTree, T

_WIDER = {np.dtype(a): np.dtype(b) for a, b in [("f4", "f8"), ("i4", "i8"), ("c8", "c16")]}

USE_64_BITS = 'Leave out dtype="float32" (under jit, vmap or grad, turn on jax_enable_x64)'

_WHOLE = 2**24  # float32 holds every integer up to this
_LARGE = 1e5  # from where it rounds a fraction by about 0.01
_TINY = 1e-18  # from where squares underflow
_FAR = 1e3  # standard deviations from 0, at which four digits of a column's spread are left
_SCREENED = 4096  # rows of an array


class Precision(enum.Enum):
    SINGLE = "float32"
    DOUBLE = "float64"  # to which numbers that were given in 32 bits are widened
    AS_GIVEN = "mixed"  # as JAX has it with 64 bits turned on

    @classmethod
    def named(cls, dtype: DTypeLike) -> "Precision":
        with contextlib.suppress(TypeError, ValueError):
            return cls(np.dtype(dtype).name)
        raise ValueError(f'dtype must be "float64" or "float32"; got {dtype!r}')


_chosen = contextvars.ContextVar[Precision | None]("precision", default=None)
_views = contextvars.ContextVar[dict | None]("views", default=None)


def chosen() -> Precision | None:
    """That of the method which is running. None outside one, and if the user has traced it."""
    return _chosen.get()


def current() -> Precision:
    """What `computing_in` needs in order to compute later as now."""
    if not jax.enable_x64.value:
        return Precision.SINGLE
    return Precision.DOUBLE if chosen() is Precision.DOUBLE else Precision.AS_GIVEN


@contextlib.contextmanager
def computing_in(precision: Precision) -> Iterator[None]:
    """For this thread alone."""
    with setting(_chosen, precision), jax.enable_x64(precision is not Precision.SINGLE):
        yield


def for_other_threads(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which computes as this thread does now wherever it is called."""
    precision = current()

    def within(*arguments: object) -> T:
        with computing_in(precision):
            return function(*arguments)

    return within


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype in which numbers that were given in this one are computed with."""
    if current() is Precision.DOUBLE:
        return _WIDER.get(dtype, dtype)
    if chosen() is None and not is_transformed():  # as in a kernel, which no method has yet
        return dtype
    return jax.dtypes.canonicalize_dtype(dtype)


def in_working_dtype(tree: PyTree) -> PyTree:
    """The same, for the arrays among the leaves."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return leaf
        if not isinstance(leaf.dtype, np.dtype):  # a key
            return leaf
        if (dtype := working_dtype(leaf.dtype)) == leaf.dtype:
            return leaf
        # On the host, since an eager operation of JAX's compiles.
        return (leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)).astype(dtype)

    return tree if chosen() is None else jax.tree.map(convert, tree)


def is_coarse_in_float32(array: object) -> bool:
    """Whether the values are very large, very small, or far from 0 beside their spread."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "if" or not array.size:
        return False
    rows = np.atleast_1d(array)
    rows = np.ma.masked_invalid(rows[:: -(-len(rows) // _SCREENED)].astype(float))
    sizes, spread = np.abs(rows).filled(0), np.ma.filled(rows.std(axis=0), 0)
    largest = sizes.max()
    if largest > _WHOLE or 0 < largest < _TINY or (largest > _LARGE and np.any(sizes % 1)):
        return True
    return bool(np.any((spread > 0) & (sizes.max(axis=0) > _FAR * spread)))


def sharing_constants() -> contextlib.AbstractContextManager:
    """Within this, a NumPy array that is used many times is one constant of a trace."""
    return setting(_views, {})


def _canonical(value: Any, convert: Callable = jax_dtypes.canonicalize_value) -> Any:
    """JAX remembers what it made of a NumPy array, whatever the precision was at the time.

    So an array that the user's own `jit` has seen would reach a method rounded to float32, and one
    that a method has seen would break their code. It has no option against that, so within a
    method it is shown a new view of each array, of which it knows nothing.
    """
    if type(value) is not np.ndarray:
        return convert(value)
    if (views := _views.get()) is not None:
        # A view keeps its array alive, so the id cannot pass to another.
        key = id(value), jax.enable_x64.value
        return convert(views.setdefault(key, (value, value.view()))[1])
    return convert(value if chosen() is None else value.view())


jax_dtypes.canonicalize_value = _canonical
