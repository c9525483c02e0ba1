"""Draws of the whole hidden path, by backward sampling (Godsill, Doucet and West, 2004)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core.random import uniforms
from manychains.distributions.tables import invert_masses
from manychains.independent.functions import batch_size, count_numbers
from manychains.particles.ancestors import normalize
from manychains.particles.state_space import StateSpace, in_rows, pick, without_nan
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

_JUDGED = 32  # paths at least, so that their meetings can be counted however few were asked for
_FEW = 10  # particles that carry all the paths

_NARROW = Problem(
    "few_ancestors",
    "At some time nearly all the paths pass through a few particles, so they understate the "
    "uncertainty there. That happens when later observations contradict the filter, or the "
    "transition has little noise. Raise particles, or use mc.particle_gibbs.",
)
_UNREACHABLE = Problem(
    "wrong_density",
    "log_transition is NaN or +inf between some particles, or gives no way to reach one that was "
    "drawn, so the paths may be wrong. It must be the density of what transition draws, with -inf "
    "for a move that cannot happen.",
)
NO_DERIVATIVE = (
    "the paths are chosen among the particles, and their derivatives would leave that choice out. "
    "Differentiate the filter's log_likelihood, or give paths[None] to mc.posterior_mean"
)


def backward_paths(
    key: jax.Array,
    model: StateSpace,
    filtered: tuple[PyTree, jax.Array, jax.Array],
    count: int,
    joins: jax.Array,
) -> tuple[PyTree, dict[Problem, jax.Array]]:
    """Paths with the axes (path, time), and doubts of them.

    `filtered` holds the particles and their log weights at each time, before resampling, and those
    that resampling chose. Unless the model's density `joins` states rightly, a path follows its own
    ancestors. That is as consistent, but paths then meet sooner.
    """
    history, log_weights, parents = filtered
    (length, particles), drawn = log_weights.shape, max(count, _JUDGED)
    at_once = batch_size(count_numbers(history) // length)

    def levels(t: Any) -> jax.Array:
        return uniforms(jax.random.fold_in(key, t), 2 * drawn, log_weights.dtype).reshape(-1, 2)

    def retreat(carry: tuple[PyTree, jax.Array], inputs: Any) -> Any:
        (ahead, children), (xs, log_weights, parents, t) = carry, inputs

        def choose(pair: tuple[PyTree, jax.Array]) -> tuple[jax.Array, jax.Array]:
            arrivals = model.log_arrivals(pair[0], xs, t + 1).astype(log_weights.dtype)
            logs, undefined = without_nan(jnp.where(log_weights > -jnp.inf, arrivals, 0))
            weights, log_total = normalize(log_weights + logs)
            return _draw_index(weights, pair[1]), undefined | ~jnp.isfinite(log_total)

        def sampled() -> tuple[jax.Array, jax.Array]:
            chosen, lost = lax.map(choose, (ahead, levels(t)), batch_size=min(at_once, drawn))
            return jnp.minimum(chosen, particles - 1).astype(parents.dtype), lost.any()

        chosen, lost = lax.cond(joins, sampled, lambda: (parents[children], False))
        states = in_rows(pick(xs, chosen))
        return (states, chosen), (states, _meeting_chance(chosen, particles), lost)

    chosen = invert_masses(normalize(log_weights[-1])[0], levels(length - 1)[:, 0]).astype(
        parents.dtype
    )
    last = in_rows(pick(jax.tree.map(lambda x: x[-1], history), chosen))
    earlier = jax.tree.map(lambda x: x[:-1], (*filtered, jnp.arange(length)))
    _, (states, meetings, lost) = lax.scan(retreat, (last, chosen), earlier, reverse=True)
    paths = jax.tree.map(
        lambda x, end: jnp.concatenate([x, end[None]]).swapaxes(0, 1)[:count], states, last
    )
    narrow = jnp.any(meetings > 1 / min(_FEW, particles / 4))
    return paths, {_NARROW: narrow, _UNREACHABLE: lost.any()}


def _draw_index(weights: jax.Array, levels: jax.Array) -> jax.Array:
    """A block, and then a place in it: one draw is not worth a running sum of all the weights."""
    width = math.isqrt(weights.size)
    blocks = jnp.pad(weights, (0, -weights.size % width)).reshape(-1, width)
    block = invert_masses(blocks.sum(axis=1), levels[0])
    return block * width + invert_masses(blocks[block], levels[1])


def _meeting_chance(chosen: jax.Array, particles: int) -> jax.Array:
    """That two paths share a particle: one over the effective number of those that they use."""
    counts = jnp.bincount(chosen, length=particles).astype(jnp.float32)
    return jnp.sum(counts * (counts - 1)) / float(len(chosen) * (len(chosen) - 1))
