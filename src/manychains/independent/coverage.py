"""Look for a target's mass where a proposal does not go. Its own draws cannot show that."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from manychains.core.random import fast_key
from manychains.distributions.constructions import draw_of
from manychains.independent.estimates import Estimate
from manychains.independent.functions import (
    BoundFunction,
    as_columns,
    batch_size,
    count_numbers,
    log_probs,
)
from manychains.tracing.cache import compiled
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

MISSED = Problem(
    "support_missed",
    "The proposal misses part of the distribution where f is not zero, so the estimate is biased "
    "by more than its standard error. Use a proposal with the whole support and heavier tails.",
)
CUT_OFF = Problem(
    "support_missed",
    "logdensity has mass beyond the proposal's support, which the weights leave out. Use a "
    "proposal that covers it; or if the target ends there, make logdensity return -inf beyond.",
)
_PILOT = 4096
_LEAST_HITS = 3  # one draw in a far tail may be a fluke
_SCOUTS = 256


def missed_by_proposal(
    key: Array, estimate: Estimate, f: BoundFunction, target: Any, proposal: Any, n: int
) -> Estimate:
    """Add the doubt that draws from the target itself may raise."""
    size = min(n, _PILOT, max(batch_size(count_numbers(draw_of(target))), _SCOUTS))
    missed = _is_missed(key, estimate.standard_error, f, target, proposal, n, size)
    return dataclasses.replace(estimate, _doubts={MISSED: missed} | estimate._doubts)


@compiled("n", "size")
def _is_missed(
    key: Array, error: PyTree, f: BoundFunction, target: Any, proposal: Any, n: int, size: int
) -> Array:
    """Where the weight p / q is above n, fewer than one of n proposals is expected."""
    draws = target.sample(jax.random.fold_in(fast_key(key), 2**31), (size,))
    unseen = log_probs(target, draws) - _reach(proposal, draws) > math.log(n)
    lost = jnp.where(unseen[:, None], as_columns(f.over(draws)), 0)
    errors = as_columns(jax.tree.map(lambda x: x[None], error))[0]
    return jnp.any((jnp.sum(lost != 0, axis=0) >= _LEAST_HITS) & (abs(lost.mean(axis=0)) > errors))


def is_cut_off(
    logdensity: BoundFunction, proposal: Any, draws: PyTree, log_weights: Array
) -> Array:
    """Whether an unnormalised density carries on past an end of the proposal's support.

    Weighted draws are mirrored in the extreme draw on each side of each number. A formula that
    was only ever meant for the inside is NaN out there, or does not die away.
    """
    leaves = jax.tree.leaves(draws)
    if len(leaves) != 1 or not jnp.issubdtype(leaves[0].dtype, jnp.floating):
        return jnp.array(False)
    rows, structure = leaves[0], jax.tree.structure(draws)
    scouts, weights = rows[:_SCOUTS], log_weights[:_SCOUTS]
    ends = jnp.stack([rows.min(axis=0), rows.max(axis=0)])
    count = rows[0].size
    # With many numbers, each scout tries one of them.
    chosen = (jnp.arange(len(scouts))[:, None] % count == jnp.arange(count)).reshape(scouts.shape)

    def at(points: Array) -> tuple[Array, Array]:
        tree = jax.tree.unflatten(structure, [points])
        return logdensity.over(tree), _reach(proposal, tree)

    log_q = log_probs(proposal, jax.tree.unflatten(structure, [scouts]))

    def share_beyond(end: Array) -> Array:
        near, far = (jnp.where(chosen, end + k * (end - scouts), scouts) for k in (1, 1000))
        (log_p, reach), distant = at(near), at(far)[0]
        beyond = (reach == -jnp.inf) & (distant < log_p - 5) & jnp.isfinite(log_p)
        return jax.nn.logsumexp(jnp.where(beyond, log_p - log_q, -jnp.inf))

    beyond = jax.nn.logsumexp(jax.lax.map(share_beyond, ends)) + math.log(count)
    return beyond - jax.nn.logsumexp(weights) > math.log(0.01)


def _reach(proposal: Any, points: PyTree) -> Array:
    """The proposal's log density, which NumPyro's do not make -inf outside their support."""
    log_ps = log_probs(proposal, points)
    if callable(support := getattr(proposal, "support", None)):
        inside = support(points)
        log_ps = jnp.where(inside.reshape(len(log_ps), -1).all(axis=1), log_ps, -jnp.inf)
    return jnp.where(jnp.isnan(log_ps), -jnp.inf, log_ps)
