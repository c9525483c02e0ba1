"""Self-normalised importance sampling, for a density known up to a constant."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import fast_key
from manychains.distributions.constructions import draw_of
from manychains.distributions.foreign import as_pytree
from manychains.independent import tails
from manychains.independent.coverage import CUT_OFF, is_cut_off
from manychains.independent.estimates import Estimate, describe
from manychains.independent.functions import BoundFunction, as_columns, bind, like, log_probs
from manychains.independent.weights import (
    COARSE,
    UNDEFINED,
    is_coarse,
    pareto_smooth,
    resample,
    weight_ess,
)
from manychains.tracing.cache import compiled
from manychains.tracing.discontinuities import moving_jumps, with_edges
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_count, check_key
from manychains.utils.context import is_transformed
from manychains.utils.precision import in_working_dtype
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, is_traced, pytree

_NO_WEIGHT = Problem(
    "no_weight",
    "The weights cannot be normalised: logdensity is -inf or NaN at every draw, or +inf at one. "
    "Check it, and use a proposal that covers the target.",
)
_HEAVY_WEIGHTS = Problem(
    "heavy_tail",
    "The weights have so heavy a tail (see pareto_k) that their variance may be infinite, and "
    "estimates can be far off with small standard errors. Use a proposal with heavier tails "
    "than the target, such as Student.",
)
_FEW_WEIGHTS = Problem(
    "low_ess",
    "A few draws carry nearly all the weight (see ess). Move the proposal towards the target, "
    "or raise n.",
)


@pytree
class ImportanceSample(Result):
    """Draws from a proposal q, weighted towards a target p.

    Attributes:
        draws: the proposals, along the first axis.
        log_weights: log p - log q at each, not normalised.
        log_normalizer: the log of the mean weight, which estimates the log of p's integral.
        log_normalizer_standard_error: its Monte Carlo error.
        ess: the effective sample size, (sum w)^2 / sum w^2.
        pareto_k: the shape of the weights' tail; above 0.5, their variance is infinite. It is
            -inf if the largest weights are equal, and NaN for fewer than 25 draws.
        problems: why the sample may not be trusted, and what to try.
    """

    draws: PyTree
    log_weights: Array
    log_normalizer: Array
    log_normalizer_standard_error: Array
    ess: Array
    pareto_k: Array
    _doubts: dict[Problem, Array]

    @entry_point
    def expectation(
        self, f: Callable[..., PyTree], *, smooth: bool = False, data: PyTree = None
    ) -> Estimate:
        """Estimate E f(X) by sum w f(x), for weights that sum to 1.

        The variance is sum w^2 (f(x) - value)^2. `f` takes one draw, and `data` if given.
        `smooth` uses Pareto-smoothed weights (Vehtari et al., 2024), which vary less for a
        little bias.
        """
        self._check_single()
        draws = in_working_dtype(self.draws)
        draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
        with Inspection(data) as inspection:
            function = bind("f", f, draw, inspection.data)
        mean = _weighted_mean(self, function, bool(smooth))
        if is_transformed():
            mean = with_edges(mean, "value", moving_jumps(function, draws, follow=True))
        return reported(mean, *inspection.doubts)

    @entry_point
    def resample(self, key: Array, n: int | None = None, *, method: str = "systematic") -> PyTree:
        """`n` equally weighted draws, with repeats, that follow the target approximately.

        By default there are as many as before. `method` is "systematic", "stratified" or
        "multinomial"; the first two vary less, and leave repeats side by side.
        """
        self._check_single()
        indices = resample(key, self.log_weights, n, method=method)
        return jax.tree.map(lambda x: x[indices], self.draws)

    def _check_single(self) -> None:
        if self.log_weights.ndim != 1:
            raise ValueError("this is a batch of samples, made by vmap: call the method inside it")

    def __repr__(self) -> str:
        return describe(
            self, log_normalizer=self.log_normalizer, ess=self.ess, pareto_k=self.pareto_k
        )


@entry_point
def importance_sample(
    key: Array,
    logdensity: Callable[..., Array],
    proposal: Any,
    n: int,
    *,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> ImportanceSample:
    """Draw `n` points from `proposal` and weight them towards an unnormalised `logdensity`.

    The proposal must reach everywhere that the target has mass, with tails at least as heavy.
    `data` goes to `logdensity`. For a normalised target, and for rare events, see
    `expectation(..., proposal=)`, which stores no draws. Source: Owen (2013), "Monte Carlo
    theory, methods and examples", chapter 9.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> from manychains.distributions import Student
    >>> sample = importance_sample(jax.random.key(0), lambda x: -(x**2) / 2, Student(4), 10**5)
    >>> print(f"{jnp.exp(sample.log_normalizer):.1f} {sample.expectation(jnp.square).value:.1f}")
    2.5 1.0
    """
    key, n = check_key(key), check_count("n", n, 2)
    proposal = as_pytree("proposal", proposal)
    with Inspection(data) as inspection:
        density = bind("logdensity", logdensity, draw_of(proposal), inspection.data, scalar=True)
    sample = _weigh(key, density, proposal, n)
    if is_transformed():

        def weight(x: PyTree) -> Array:  # which jumps at an edge of the support too
            return jnp.exp(density(x) - jax.lax.stop_gradient(sample.log_normalizer))

        edges = moving_jumps(weight, sample.draws, follow=True)
        sample = with_edges(with_edges(sample, "log_weights", edges), "log_normalizer", edges)
    if not is_traced(sample) and not np.isfinite(sample.log_normalizer):
        raise ValueError(_NO_WEIGHT)
    return reported(sample, *inspection.doubts)


@compiled("n")
def _weigh(key: Array, logdensity: BoundFunction, proposal: Any, n: int) -> ImportanceSample:
    draws = proposal.sample(fast_key(key), (n,))
    log_weights = logdensity.over(draws) - log_probs(proposal, draws)
    undefined = jnp.isnan(log_weights)
    log_weights = jnp.where(undefined, -jnp.inf, log_weights)
    log_normalizer = jax.nn.logsumexp(log_weights) - math.log(n)
    error = jnp.std(jax.nn.softmax(log_weights), ddof=1) * math.sqrt(n)
    error = jnp.hypot(error, jnp.finfo(error.dtype).eps * log_normalizer)
    ess, pareto_k = weight_ess(log_weights), pareto_smooth(log_weights)[1]
    doubts = {
        _NO_WEIGHT: ~jnp.isfinite(log_normalizer),
        _HEAVY_WEIGHTS: pareto_k > tails.k_limit(n),
        _FEW_WEIGHTS: ess < min(100, n / 4),
        CUT_OFF: is_cut_off(logdensity, proposal, draws, log_weights),
        UNDEFINED: jnp.any(undefined),
        COARSE: is_coarse(log_normalizer),
    }
    return ImportanceSample(draws, log_weights, log_normalizer, error, ess, pareto_k, doubts)


@compiled("smooth")
def _weighted_mean(sample: ImportanceSample, f: BoundFunction, smooth: bool) -> Estimate:
    log_weights = pareto_smooth(sample.log_weights)[0] if smooth else sample.log_weights
    n, weights = log_weights.size, jax.nn.softmax(log_weights)[:, None]
    values = f.over(sample.draws)
    columns = as_columns(values)
    centre = columns[jnp.argmax(log_weights)]
    shifted = jnp.where(weights == 0, 0, columns - centre)  # f may be undefined off the support
    shift = jnp.sum(weights * shifted, axis=0)
    terms = n * weights * (shifted - shift)
    spread = tails.root_mean_square(terms, 1 / n)
    doubts = sample._doubts | {
        tails.NOT_FINITE: ~jnp.isfinite(shift + spread),
        tails.FLAT: spread == 0,
        tails.SPARSE: tails.is_sparse(jnp.abs(terms).mean(axis=0), spread, n),
        tails.HEAVY: tails.is_heavy(terms, terms, jnp.zeros_like(shift), spread, n),
    }
    example = jax.tree.map(lambda x: x[0], values)
    error = spread / math.sqrt(n - 1)
    return Estimate(like(example, centre + shift), like(example, error), n - 1, doubts)
