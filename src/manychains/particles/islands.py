"""Particles live on islands that never exchange any, so the islands' spread is an honest error.

Arrays have one leading axis of particles, in which each island is a run of equal length.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.entry import entry_point
from manychains.independent import tails
from manychains.independent.estimates import Estimate
from manychains.independent.functions import BoundFunction, as_columns, bind, like
from manychains.independent.weights import resample
from manychains.particles.ancestors import ancestors, effective_size, is_due, normalize
from manychains.tracing.cache import compiled
from manychains.utils.precision import in_working_dtype
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, pytree, static

ISLANDS = 16
LEAST_PARTICLES = 8 * ISLANDS
MOST_ERROR = 0.25  # from `relative_error`; beyond it, too few islands count for an honest error


def round_up(particles: int) -> int:
    return -(-particles // ISLANDS) * ISLANDS


def weights_within(log_weights: jax.Array) -> jax.Array:
    """Weights that give each living island the same total, and sum to 1."""
    weights = normalize(log_weights.reshape(ISLANDS, -1))[0].ravel()
    return weights / jnp.sum(weights)


def resample_within(
    key: jax.Array, log_weights: jax.Array, method: str, below: Any = 1.0
) -> tuple[jax.Array, jax.Array]:
    """The ancestors and new log weights. An island keeps its total weight."""
    rows = log_weights.reshape(ISLANDS, -1)
    size, (weights, log_totals) = rows.shape[1], normalize(rows)
    due = is_due(effective_size(weights), size, below)[:, None]
    chosen = jax.vmap(lambda key, row: ancestors(key, row, method))(
        jax.random.split(key, ISLANDS), weights
    )
    indices = jnp.where(due, chosen, jnp.arange(size)[None]) + size * jnp.arange(ISLANDS)[:, None]
    return indices.ravel(), jnp.where(due, log_totals[:, None] - math.log(size), rows).ravel()


def merge(key: jax.Array, log_weights: jax.Array, n: int) -> tuple[jax.Array, jax.Array]:
    """The indices of n equally weighted draws from all islands, shuffled, and their islands."""
    choice_key, order_key = jax.random.split(key)
    indices = jax.random.permutation(order_key, resample(choice_key, log_weights, n))
    return indices, indices // (log_weights.size // ISLANDS)


def relative_error(log_weights: jax.Array) -> jax.Array:
    """The standard error of the total weight, as a share of it: that of its log. At most 1."""
    shares = normalize(normalize(log_weights.reshape(ISLANDS, -1))[1])[0]
    return jnp.std(shares, ddof=1) * math.sqrt(ISLANDS)


@pytree
class IslandSample(Result):
    """Equally weighted draws that are independent only between islands."""

    draws: PyTree
    _islands: Any  # of each draw
    _island_count: int = static()
    _doubts: dict[Problem, Any]

    @entry_point
    def expectation(self, f: Callable[..., PyTree], *, data: PyTree = None) -> Estimate:
        """The mean of `f(position)`, or of `f(position, data)`, over the draws.

        Its error allows for draws that share an ancestor.
        """
        draws = in_working_dtype(self.draws)
        draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
        bound, count = bind("f", f, draw, data), self._island_count
        value, error, flags = _clustered_mean(bound, draws, self._islands, count)
        return reported(Estimate(value, error, count - 1, self._doubts | flags))


@compiled("count")
def _clustered_mean(f: BoundFunction, draws: PyTree, islands: jax.Array, count: int) -> Any:
    values = f.over(draws)
    columns, example = as_columns(values), jax.tree.map(lambda x: x[0], values)
    shifted = columns - columns[:1]
    shift = jnp.mean(shifted, axis=0, keepdims=True)
    sums = jax.ops.segment_sum(shifted - shift, islands, count) / len(columns)
    error = jnp.sqrt(jnp.sum(sums**2, axis=0) * count / (count - 1))
    flags = {tails.NOT_FINITE: ~jnp.isfinite(error), tails.FLAT: error == 0}
    return like(example, columns[0] + shift[0]), like(example, error), flags
