"""The point about which minibatch gradients are centred, found in a few passes over the data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from manychains.tracing.cache import Code, cached
from manychains.utils.linalg import dot
from manychains.utils.numerics import Array, Flag, Scalar
from manychains.utils.pytrees import PyTree, T, pytree

_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
_NUMBERS_AT_ONCE = 2**20


@pytree
class Expansion:
    """Free coordinates, the whole log likelihood's gradient there, and a factor of the metric."""

    vector: jax.Array
    gradient: jax.Array
    scale: Array


_Search = tuple[int, Flag, jax.Array, Expansion]


def count_rows(data: PyTree) -> int:
    lengths = {leaf.shape[0] if leaf.shape else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "sgld needs data= with the same first axis of rows in each leaf. Let the functions "
            "capture anything that is not a column"
        )
    return lengths.pop()


def find_expansion(
    log_prior: Callable,
    terms: Callable,
    data: PyTree,
    start: jax.Array,
    *,
    search: bool,
    scale: Array | None,
) -> Expansion:
    """Climb from `start` by Newton's method if `search`. A given `scale` replaces the curvature.

    `terms(vector, rows)` is the log likelihood of each row.
    """
    curved = search or scale is None

    def expand(vector: jax.Array, function: Callable) -> tuple[jax.Array, Scalar]:
        return jax.grad(function)(vector), jax.hessian(function)(vector) if curved else 0.0

    def rise(old: jax.Array, new: jax.Array) -> jax.Array:
        # Subtracting row by row keeps a small rise clear of the total's rounding.
        change = _sum_over(
            lambda rows: jnp.sum(terms(new, rows) - terms(old, rows)), data, start.size
        )
        return change + log_prior(new) - log_prior(old)

    def iterate(carry: _Search) -> _Search:
        count, _, vector, _ = carry
        gradient, hessian = _sum_over(
            lambda rows: expand(vector, lambda v: jnp.sum(terms(v, rows))), data, start.size
        )
        slope, curvature = expand(vector, log_prior)
        factor = _inverse_root(-hessian - curvature) if search or scale is None else scale
        expansion = Expansion(vector, gradient, factor if scale is None else jnp.asarray(scale))
        if not search:
            return count + 1, False, vector, expansion
        force = dot(gradient + slope, factor)
        move = dot(factor, force)
        halvings = lax.while_loop(
            lambda k: (k < _MOST_HALVINGS) & ~(rise(vector, vector + move * 0.5**k) > 0),
            lambda k: k + 1,
            jnp.zeros((), vector.dtype),
        )
        # Within a tenth of a standard deviation of the mode is close enough.
        go_on = (jnp.sum(force**2) > 0.01) & (halvings < _MOST_HALVINGS)
        return count + 1, go_on, vector + move * 0.5**halvings, expansion

    blank = jnp.zeros((start.size,) * 2, start.dtype) if scale is None else jnp.asarray(scale)
    first: _Search = 0, True, start, Expansion(start, start, blank)
    return lax.while_loop(lambda now: now[1] & (now[0] < _MOST_ITERATIONS), iterate, first)[3]


def compiled_once(work: Callable[..., T], *arguments: PyTree, uses: Callable) -> T:
    """Call `work`, which `uses` a function of the user's, reusing code that does the same.

    `jit` cannot: `work` is a new closure in each run, and has captured that run's data.
    """
    program, shapes = jax.make_jaxpr(work, return_shape=True)(*arguments)
    inputs = program.consts, jax.tree.leaves(arguments)
    equations = program.jaxpr
    run = jax.jit(lambda captured, given: jax.core.eval_jaxpr(equations, captured, *given))
    text = run.lower(*inputs).as_text()  # which says all, so there is nothing else to compare
    with cached(Code([uses]), text, lambda: run, jax.make_jaxpr(lambda: ())) as known:
        return jax.tree.unflatten(jax.tree.structure(shapes), known(*inputs))


def _inverse_root(curvature: jax.Array) -> jax.Array:
    """A with A A' the inverse of `curvature`, whose eigenvalues are first made positive."""
    unit = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
    unit = jnp.where(unit == 0, 1, unit)
    values, vectors = jnp.linalg.eigh(curvature / jnp.outer(unit, unit))
    values = jnp.maximum(jnp.abs(values), 10 * jnp.finfo(values.dtype).eps)
    return vectors / jnp.outer(unit, jnp.sqrt(values))


def _sum_over(function: Callable[[PyTree], PyTree], data: PyTree, width: int) -> PyTree:
    """Add up `function` over runs of rows, in bounded memory."""
    rows = count_rows(data)
    size = min(rows, max(_NUMBERS_AT_ONCE // width, 1))

    def run(first: int | jax.Array, length: int) -> PyTree:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, length), data))

    whole = (rows - 1) // size
    total = run(whole * size, rows - whole * size)
    if not whole:
        return total
    return lax.fori_loop(
        0, whole, lambda index, total: jax.tree.map(jnp.add, total, run(index * size, size)), total
    )
