"""What holds during each call of a public method."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.core.callbacks import hosting
from manychains.tracing.calls import tracing_once
from manychains.utils import precision
from manychains.utils.context import is_transformed
from manychains.utils.numerics import is_key
from manychains.utils.precision import Precision
from manychains.utils.pytrees import PyTree, T

P = ParamSpec("P")


def entry_point(method: Callable[P, T]) -> Callable[P, T]:
    """Run `method` in the precision that its option `dtype` names, and by default in float64.

    Under `jit`, `vmap` or `grad`, precision follows the inputs instead.
    """
    return _entered(method, is_transformed)


def host_entry_point(method: Callable[P, T]) -> Callable[P, T]:
    """For a method that takes no traced value, and so keeps its precision even under `grad`."""
    return _entered(method, lambda: False)


def _entered(method: Callable[P, T], is_traced: Callable[[], bool]) -> Callable[P, T]:
    @functools.wraps(method)
    def within(*arguments: P.args, **options: P.kwargs) -> T:
        dtype: Any = options.get("dtype")
        traced = is_traced()
        if traced and dtype is not None:
            raise TypeError(
                "dtype cannot be chosen under jit, vmap or grad, where precision follows the "
                "inputs. Leave it out; for float64, put it all within `with jax.enable_x64(True)`"
            )
        computing = contextlib.nullcontext() if traced else precision.computing_in(_wanted(dtype))
        with computing, tracing_once(), hosting():
            result = method(*arguments, **options)
        return result if traced or jax.enable_x64.value else _on_host(result)

    return within


def _wanted(dtype: DTypeLike | None) -> Precision:
    """A method that another has called takes its precision."""
    return (precision.chosen() or Precision.DOUBLE) if dtype is None else Precision.named(dtype)


def _on_host(result: PyTree) -> PyTree:
    """While JAX is set to 32 bits, it rounds a 64-bit array of its own at the first operation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is dict:  # whose order `jax.tree.map` would lose
            return {name: _on_host(value) for name, value in leaf.items()}
        return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) and not is_key(leaf) else leaf

    leaves = [x for x in jax.tree.leaves(result) if isinstance(x, jax.Array) and not is_key(x)]
    if not any(x.dtype.itemsize == 8 for x in leaves):
        return result
    return jax.tree.map(convert, result, is_leaf=lambda node: type(node) is dict)
