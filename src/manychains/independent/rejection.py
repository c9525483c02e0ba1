"""Exact draws from an unnormalised density that lies under a multiple of a proposal."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import fast_key
from manychains.distributions.constructions import draw_of
from manychains.distributions.foreign import as_pytree
from manychains.distributions.uniforms import open_uniform
from manychains.independent.estimates import describe
from manychains.independent.functions import (
    BoundFunction,
    batch_size,
    bind,
    count_numbers,
    log_probs,
)
from manychains.independent.weights import COARSE, UNDEFINED, is_coarse
from manychains.tracing.cache import compiled
from manychains.tracing.derivatives import captured, refusing_derivative
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_count, check_finite, check_key
from manychains.utils.context import is_transformed
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, first_chain, pytree

_NO_DERIVATIVE = (
    "the derivative of rejection_sample would hold every accept step fixed. Sample with constant "
    "inputs, and give sample.draws[None] to mc.posterior_mean"
)


@pytree
class RejectionSample(Result):
    """The accepted draws, and how the proposals fared.

    Attributes:
        draws: along the first axis. Any that the budget did not reach are NaN.
        acceptance_rate: the share of proposals accepted.
        proposals: how many were made.
        problems: why the draws may not be trusted, and what to try.
    """

    draws: PyTree
    acceptance_rate: Array
    proposals: Array
    _missing: Array  # draws that the budget did not reach
    _bound_excess: Array  # the most by which log p - log q passed log_bound, or 0
    _doubts: dict[Problem, Array]

    def _findings(self) -> Iterator[Problem]:
        if np.any(self._bound_excess > 0):
            yield Problem(
                "bound_violated",
                "log_bound is too low, so the draws do not follow the target. Raise it by at "
                f"least {np.max(self._bound_excess):.3g}; if that keeps growing, use a proposal "
                "with heavier tails.",
            )
        if np.any(self._missing > 0):
            yield Problem(
                "budget",
                f"The budget of {np.max(self.proposals):,.0f} proposals ran out at an acceptance "
                f"rate of {np.min(self.acceptance_rate):.3g}, so the last {np.max(self._missing)} "
                "draws are NaN (or the least integer). Lower log_bound, bring the proposal "
                "closer to the target, or raise max_proposals.",
            )

    def __repr__(self) -> str:
        return describe(self, draws=self.draws, acceptance_rate=self.acceptance_rate)


@entry_point
def rejection_sample(
    key: Array,
    logdensity: Callable[..., Array],
    proposal: Any,
    log_bound: float | Array,
    n: int,
    *,
    max_proposals: int | None = None,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> RejectionSample:
    """Draw `n` points exactly, keeping x from `proposal` with probability p(x) / (M q(x)).

    `log_bound` is log M, and must be at least logdensity(x) - proposal.log_prob(x) everywhere;
    a proposal that shows otherwise is reported. The run ends within `max_proposals`, by default
    1,000 n or ten million, whichever is more. `data` goes to `logdensity`. Source: von Neumann
    (1951), "Various techniques used in connection with random digits".

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> from manychains.distributions import Uniform
    >>> sample = rejection_sample(jax.random.key(0), jnp.log, Uniform(0, 1), 0.0, 100_000)
    >>> print(f"{sample.draws.mean():.2f} {sample.acceptance_rate:.1f}")
    0.67 0.5
    """
    key, n = check_key(key), check_count("n", n)
    budget = max(1000 * n, 10**7) if max_proposals is None else max_proposals
    budget = check_count("max_proposals", budget, n)
    bound = check_finite("log_bound", log_bound)
    if bound.shape:
        raise ValueError(f"log_bound must be one number; got {log_bound}")
    proposal = as_pytree("proposal", proposal)
    with Inspection(data) as inspection:
        density = bind("logdensity", logdensity, draw_of(proposal), inspection.data, scalar=True)
    sample = _reject(key, density, proposal, bound, n, budget)
    if is_transformed():
        inputs = proposal, captured(lambda: density(first_chain(sample.draws)))
        sample = refusing_derivative(sample, inputs, _NO_DERIVATIVE)
    return reported(sample, *inspection.doubts)


@compiled("n", "budget")
def _reject(
    key: Array, logdensity: BoundFunction, proposal: Any, log_bound: Array, n: int, budget: int
) -> RejectionSample:
    key, draw = fast_key(key), draw_of(proposal)
    most_rounds = -(-budget // min(max(n, 1024), batch_size(count_numbers(draw))))
    size = budget // most_rounds

    def unfinished(state: Any) -> Array:
        rounds, accepted = state[:2]
        return (rounds < min(most_rounds, 2**31 - 1)) & (accepted < n)

    def one_round(state: Any) -> Any:
        rounds, accepted, draws, excess, undefined = state
        proposal_key, uniform_key = jax.random.split(jax.random.fold_in(key, rounds))
        x = proposal.sample(proposal_key, (size,))
        log_p, log_q = logdensity.over(x), log_probs(proposal, x)
        log_ratio = (log_p - log_q - log_bound).astype(jnp.result_type(log_p, log_q))
        keep = jnp.log(open_uniform(uniform_key, (size,), log_ratio.dtype)) < log_ratio
        places = jnp.where(keep, accepted + jnp.cumsum(keep) - 1, n)
        draws = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), draws, x)
        # A bound that the density touches must not be blamed for rounding.
        rounding = 1e-6 + 8 * jnp.finfo(log_ratio.dtype).eps * (abs(log_q) + abs(log_bound))
        excess = jnp.maximum(excess, jnp.where(log_ratio > rounding, log_ratio, 0).max())
        return rounds + 1, accepted + keep.sum(), draws, excess, undefined | jnp.isnan(log_p).any()

    blank = jax.tree.map(lambda x: jnp.full((n, *x.shape), _placeholder(x.dtype), x.dtype), draw)
    start = (0, 0, blank, jnp.zeros(()), jnp.array(False))
    rounds, accepted, draws, excess, undefined = lax.while_loop(unfinished, one_round, start)
    proposals = jnp.asarray(rounds, float) * size
    missing = jnp.maximum(n - accepted, 0)
    precision = jnp.result_type(1.0, jax.eval_shape(lambda x: logdensity(x), draw))
    doubts = {UNDEFINED: undefined, COARSE: is_coarse(log_bound.astype(precision))}
    return RejectionSample(draws, accepted / proposals, proposals, missing, excess, doubts)


def _placeholder(dtype: Any) -> Any:
    return jnp.iinfo(dtype).min if jnp.issubdtype(dtype, jnp.integer) else jnp.nan
