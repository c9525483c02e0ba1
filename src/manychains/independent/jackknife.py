"""The acceleration of the BCa interval, from the skewness of jackknife values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from manychains.independent.functions import BoundFunction, as_columns, batch_size, count_numbers
from manychains.independent.samples import count_rows, split_entries, take_rows
from manychains.tracing.cache import compiled
from manychains.utils.pytrees import PyTree

# Leaving out single rows takes time in the square of their number. Beyond this many, leave out
# random groups of rows: the same acceleration on average, give or take 0.4 / groups.
_MOST_GROUPS = 1000


def independent_parts(sample: PyTree, paired: bool) -> tuple[list[PyTree], jax.tree_util.PyTreeDef]:
    """The samples that are resampled apart, and the structure that joins them again."""
    return ([sample], jax.tree.structure(0)) if paired else split_entries(sample)


@compiled("paired")
def acceleration(statistic: BoundFunction, sample: PyTree, paired: bool) -> Array:
    """sum U^3 / (6 (sum U^2)^1.5) for each number of the statistic (Efron, 1987).

    U is the influence of a row or group on the statistic, in any of the samples.
    """
    parts, structure = independent_parts(sample, paired)

    def influences(which: int) -> Array:
        rows = count_rows(parts[which])
        size = -(-rows // _MOST_GROUPS)
        groups, kept = rows // size, jnp.arange(rows - size)
        order = np.random.default_rng(0).permutation(rows) if size > 1 else np.arange(rows)
        shuffled = take_rows(parts[which], jnp.asarray(order))

        def without(group: Array) -> PyTree:
            def drop(x: Array) -> Array:
                before = (kept < group * size).reshape(-1, *(1,) * (x.ndim - 1))
                return jnp.where(before, x[:-size], x[size:])

            rest = jax.tree.map(drop, shuffled)
            return statistic(structure.unflatten([*parts[:which], rest, *parts[which + 1 :]]))

        at_once = min(groups, batch_size(max(count_numbers(sample), statistic.footprint)))
        values = as_columns(lax.map(without, jnp.arange(groups), batch_size=at_once))
        values -= values[0]
        return (values.mean(axis=0) - values) * (groups - 1) / groups

    u = jnp.concatenate([influences(which) for which in range(len(parts))])
    largest = jnp.abs(u).max(axis=0)
    u /= largest
    # A median's jackknife values can all be equal, which shows no skewness.
    return jnp.where(largest == 0, 0, jnp.sum(u**3, axis=0) / (6 * jnp.sum(u**2, axis=0) ** 1.5))
