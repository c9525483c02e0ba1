"""Derivatives from fixed draws, by weights p(x; data) / p(x; data as they are).

The weights are all 1, but their derivatives are those of importance sampling, to every order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core.target import Target
from manychains.independent.functions import batch_size, split_evenly
from manychains.tracing.derivatives import slope_only
from manychains.tracing.expense import expense
from manychains.utils.pytrees import PyTree, first_chain

_BATCH_BYTES = 2**20  # in one array of a batch, which then stays in a core's cache


def reweighted_sums(
    row: Callable[[PyTree], jax.Array],
    logdensity: Callable[[PyTree], jax.Array],
    draws: PyTree,
    groups: int,
    group_of: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """For each group, the weighted sum of `row(x)` over the draws along a first axis.

    `group_of` takes the indices of draws. Reverse mode computes each batch again, so that its
    memory does not grow with the number of draws.
    """
    draws, count = lax.stop_gradient(draws), len(jax.tree.leaves(draws)[0])
    both = Target(lambda x: row(x).sum() + logdensity(x))
    most = batch_size(expense(both, first_chain(draws)).footprint, _BATCH_BYTES)
    batches, size = split_evenly(count, most)

    def weighted(x: PyTree) -> jax.Array:
        values, log_p = row(x), logdensity(x)
        return jnp.exp(_change(log_p)).astype(values.dtype) * values

    def batch(first: jax.Array) -> jax.Array:
        wanted = first + jnp.arange(size)
        indices = jnp.minimum(wanted, count - 1)
        rows = jax.vmap(weighted)(jax.tree.map(lambda leaf: leaf[indices], draws))
        return jax.ops.segment_sum(rows, jnp.where(wanted < count, group_of(indices), -1), groups)

    def add(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
        return total + jax.checkpoint(batch, prevent_cse=False)(first), None

    one = jax.eval_shape(row, first_chain(draws))
    zero = jnp.zeros((groups, *one.shape), one.dtype)
    return lax.scan(add, zero, size * jnp.arange(batches))[0]


def _change(log_p: jax.Array) -> jax.Array:
    """Unlike `slope_only`, it holds when an inner derivative is in `row` and an outer one here."""
    return log_p - lax.stop_gradient(log_p)


def log_normaliser_slope(logdensity: Callable[[PyTree], jax.Array], draws: PyTree) -> jax.Array:
    """Zero, with the derivatives of the log of the density's integral, from draws of it.

    The first is E[d log p] (Fisher's identity), and the second adds the variance of d log p.
    """
    total = reweighted_sums(lambda _: jnp.ones(1), logdensity, draws, 1, jnp.zeros_like)
    return slope_only(jnp.log(total[0, 0]))
