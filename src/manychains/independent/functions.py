"""Users' functions of one draw, applied to many draws in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from manychains.core.described import Arrays, Described
from manychains.tracing.cache import run_compiled
from manychains.tracing.calls import call, standing_for, traced_call
from manychains.utils.arrays import as_arrays, as_data
from manychains.utils.checks import check_callable
from manychains.utils.pytrees import PyTree, first_chain, pytree, static

_MOST_NUMBERS = 2**21  # in one array of a batch
_MOST_DRAWS = 2**16


@pytree
class BoundFunction:
    """A function with its data, which `jit` takes as an argument."""

    data: tuple[PyTree, ...]
    name: str = static()
    function: Callable[..., PyTree] = static()
    footprint: int = static()  # the numbers in the largest array that one call makes

    def __call__(self, x: PyTree) -> PyTree:
        result = call(self.name, self.function, x, *self.data)
        return as_arrays(result, f"the result of {self.name}")

    def over(self, xs: PyTree) -> PyTree:
        """Apply the function along the first axis."""
        size = batch_size(self.footprint)
        if len(jax.tree.leaves(xs)[0]) <= size:
            return jax.vmap(lambda x: self(x))(xs)
        return lax.map(lambda x: self(x), xs, batch_size=size)


def bind(
    name: str, function: Any, example: PyTree, data: PyTree = None, *, scalar: bool = False
) -> BoundFunction:
    """Check `function` on an argument shaped like `example`, and attach its data."""
    check_callable(name, function, "of one argument (and of data, if given)")
    extra = () if data is None else (as_data(data),)
    with standing_for("data", extra):
        traced = traced_call(name, function, example, *extra)
    result = traced.trace.result
    leaves = jax.tree.leaves(result)
    if not leaves or any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers; got {result}")
    if scalar and getattr(result, "shape", None) != ():
        raise ValueError(f"{name} must return one number (sum its terms if need be); got {result}")
    made = [variable.aval for step in traced.program.eqns for variable in step.outvars]
    footprint = max(math.prod(getattr(value, "shape", ())) for value in [*made, *leaves])
    return BoundFunction(extra, name, _hashable(function), footprint)


def _hashable(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    try:
        hash(function)
    except TypeError:
        return lambda *arguments: function(*arguments)
    return function


def count_numbers(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def batch_size(numbers: int, most_numbers: int = _MOST_NUMBERS) -> int:
    """How many draws to handle at once when each takes this many numbers."""
    return max(1, min(_MOST_DRAWS, most_numbers // max(numbers, 1)))


def split_evenly(n: int, most: int) -> tuple[int, int]:
    """The fewest batches of at most `most` that cover n, and their common size."""
    batches = -(-n // most)
    return batches, -(-n // batches)


def in_batches(key: Array, make: Callable[[Array, int], PyTree], n: int, most: int) -> PyTree:
    """Join n results of `make(key, size)`, called for at most `most` at a time."""
    batches, size = split_evenly(n, most)
    results = lax.map(lambda key: make(key, size), jax.random.split(key, batches))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:n], results)


def as_columns(tree: PyTree) -> Array:
    """A matrix of floats with a row for each entry of the leaves' first axis."""
    leaves = jax.tree.leaves(tree)
    dtype = jnp.promote_types(jnp.result_type(1.0, *leaves), jnp.float32)
    return jnp.concatenate([leaf.reshape(len(leaf), -1).astype(dtype) for leaf in leaves], axis=1)


def like(example: PyTree, columns: Array) -> PyTree:
    """Arrange the last axis of `columns` as `example` is arranged."""
    leaves, structure = jax.tree.flatten(example)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    parts = zip(jnp.split(columns, ends[:-1], axis=-1), leaves, strict=True)
    return jax.tree.unflatten(structure, [x.reshape(x.shape[:-1] + y.shape) for x, y in parts])


def log_probs(distribution: Any, draws: PyTree) -> Array:
    """The log density of each whole draw: a batch of parameters makes independent entries."""
    each = distribution.log_prob(draws)
    return each.reshape(len(each), -1).sum(axis=1)


def positions_in(model: Described, draws: Arrays, data: Arrays) -> Arrays:
    """What the model's `logdensity` takes, as constants, along the axes (chain, draw)."""
    model.checked(data)
    if missing := [x for x in model.parameters if not isinstance(draws, dict) or x not in draws]:
        raise ValueError(
            f"draws must hold every parameter of the model, in its own space, as run.draws does; "
            f"they lack {', '.join(missing)}"
        )
    fixed = jax.lax.stop_gradient(({name: draws[name] for name in model.parameters}, data))
    return run_compiled(_unconstrained, *fixed, unconstrain=model.unconstrain)


def _unconstrained(draws: Arrays, data: Arrays, *, unconstrain: Callable) -> Arrays:
    return over_chains(lambda x, data: call("the model", unconstrain, x, *data), draws, data)


def over_chains(function: Callable[[PyTree, tuple], Any], draws: PyTree, data: PyTree) -> PyTree:
    """`function(draw, (data,))` along the axes (chain, draw), in bounded memory."""
    axes = jax.tree.leaves(draws)[0].shape[:2]
    rows = jax.tree.map(lambda x: x.reshape(math.prod(axes), *x.shape[2:]), draws)
    results = bind("logdensity", function, first_chain(rows), (data,)).over(rows)
    return jax.tree.map(lambda x: x.reshape(*axes, *x.shape[1:]), results)
