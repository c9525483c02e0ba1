"""The sequential Monte Carlo sampler: from the prior to the posterior by tempering."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.info import Info
from manychains.core.kernel import Kernel, check_kernel, stack_copies
from manychains.core.random import fast_key
from manychains.core.target import Target
from manychains.independent.functions import as_columns, batch_size, bind
from manychains.independent.weights import RESAMPLING_METHODS
from manychains.kernels.metropolis import select
from manychains.particles import islands, moves, priors, result
from manychains.particles.ancestors import check_resample_below, effective_size, normalize, take
from manychains.particles.autoregressive import Autoregressive, Tempered
from manychains.particles.moves import with_adapters
from manychains.particles.result import SMCSample
from manychains.runtime.driver import Clock
from manychains.runtime.limits import check_particles
from manychains.runtime.loops import Loop, Status, run_loop
from manychains.runtime.progress import Progress
from manychains.sensitivity.reweighting import log_normaliser_slope
from manychains.tracing.derivatives import refusing_derivative
from manychains.tracing.discontinuities import moving_jumps, moving_support, with_edges
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import (
    check_callable,
    check_choice,
    check_count,
    check_finite,
    check_fraction,
    check_key,
)
from manychains.utils.context import is_transformed
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree, first_chain, is_traced, pytree

_FIRST_STEPS, _MOST_STEPS = 3, 100
_CORRELATION = 0.3  # what the moves of a stage aim to leave
_STATS = ("beta", "ess", "steps", "acceptance", "correlation")
_NO_DERIVATIVE = (
    "the draws of smc have no derivative; only its log_evidence has. For that of a mean, give "
    "fit.draws[None] to mc.posterior_mean"
)


@entry_point
def smc(
    key: jax.Array,
    prior: Any,
    loglikelihood: Callable,
    *,
    particles: int = 4096,
    data: PyTree = None,
    kernel: Kernel | None = None,
    constraints: Any = None,
    steps: int | None = None,
    target_ess: Any = 0.8,
    betas: Any = None,
    resampling: str = "systematic",
    resample_below: Any = 1.0,
    max_stages: int = 1000,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    dtype: DTypeLike | None = None,
) -> SMCSample:
    """Draw from a posterior and estimate its evidence, through prior(x) likelihood(x)^t.

    Each stage raises t, reweights the particles, resamples them and moves them. The evidence is
    the product of the mean weights. Source: Del Moral, Doucet and Jasra (2006).

    `log_evidence` can be differentiated in `data`, in the prior's parameters and in what
    `loglikelihood` captures. Its gradient is the posterior mean of that of log(prior likelihood),
    which is consistent. It is refused if the support or a jump moves.

    Args:
        prior: A normalised distribution, or a dict of independent ones by name.
        loglikelihood: `loglikelihood(position)`, or `loglikelihood(position, data)`.
        particles: How many, at least 128.
        kernel: Any kernel that can be tempered; settings left as None are fitted to the
            particles. The default needs no gradient. Beyond some fifty dimensions, try `mc.hmc()`.
        constraints: As for `sample`. The prior must keep to them.
        steps: Of the kernel in each stage. By default, as many as decorrelate the particles.
        target_ess: The share of the effective sample size that a rise in t may leave.
        betas: The powers of the likelihood, rising to 1, in place of `target_ess`.
        resampling: "systematic", "stratified" or "multinomial".
        resample_below: The share of the effective sample size below which to resample. 1 is
            always; 0 is never, which is annealed importance sampling (Neal, 2001).
        max_stages: A run that needs more is cut short, and says so.
        max_seconds: A time limit, outside `jit`. A run that it cuts short says so, and has the
            draws of its last whole stage and a `log_evidence` of NaN.
        progress: As for `sample`. Nothing is shown under `jit`.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> prior = mc.distributions.Normal(0, 1)
    >>> fit = mc.smc(jax.random.key(0), prior, lambda x: jax.scipy.stats.norm.logpdf(2, x, 1))
    >>> print(f"{fit.log_evidence:.1f} {fit.draws.mean():.1f}")
    -2.3 1.0
    """
    check_callable("loglikelihood", loglikelihood, "loglikelihood(position)")
    clock = Clock(Progress(progress), max_seconds)
    if betas is not None:
        betas = _check_betas(betas)
        max_stages = len(betas)
    if (target_ess := check_fraction("target_ess", target_ess)).ndim:
        raise ValueError(f"target_ess must be one number; got {target_ess}")

    def show(status: Status) -> None:
        detail = "stage {}, beta {:.3g}".format(*status.detail)
        clock.progress.update("tempering", int(status.steps), None, detail)

    with clock, Inspection(data) as inspection:
        sample = run_loop(
            _temper,
            clock,
            show,
            check_key(key),
            priors.as_prior("prior", prior),
            Autoregressive() if kernel is None else check_kernel("kernel", kernel),
            inspection.data,
            _Plan(
                target_ess,
                betas,
                check_resample_below(resample_below),
                None if steps is None else check_count("steps", steps),
            ),
            constraints=priors.freeze(constraints),
            loglikelihood=loglikelihood,
            particles=check_particles("particles", particles, islands.LEAST_PARTICLES),
            resampling=check_choice("resampling", resampling, RESAMPLING_METHODS),
            max_stages=check_count("max_stages", max_stages),
            differentiable=is_transformed(),
        )
    if is_traced(sample):
        draws = refusing_derivative(sample.draws, sample.log_evidence, _NO_DERIVATIVE, partly=True)
        sample = dataclasses.replace(sample, draws=draws)
        return reported(sample, *inspection.doubts)
    for fatal in (priors.OUTSIDE, result.NO_WEIGHT):
        if sample._doubts[fatal]:
            raise ValueError(fatal)
    stats = jax.device_get(sample.stats)
    used = ~np.isnan(stats["beta"])
    trimmed = dataclasses.replace(sample, stats={k: x[used] for k, x in stats.items()})
    if clock.stopped_by:
        trimmed = _cut_short(trimmed, clock.ending)
    return reported(trimmed, *inspection.doubts)


def _cut_short(sample: SMCSample, ending: str) -> SMCSample:
    """The evidence so far is that of another model, and must not pass for this one's."""
    doubt = Problem(
        "cut_short",
        f"{ending}, when the power beta was {np.max(sample.stats['beta'], initial=0):.3g} and not "
        "1, so the draws are not the posterior's and there is no evidence. Raise max_seconds, or "
        "lower particles or target_ess.",
    )
    unknown = jax.device_put(np.full((), np.nan, sample.log_evidence.dtype))
    doubts = {doubt: np.True_} | sample._doubts | {result.UNFINISHED: np.False_}
    return dataclasses.replace(
        sample, log_evidence=unknown, log_evidence_standard_error=unknown, _doubts=doubts
    )


def _check_betas(betas: Any) -> Any:
    betas = check_finite("betas", betas)
    if betas.ndim == 1 and betas.size:
        if is_traced(betas):
            return betas
        if np.all(np.diff(betas) > 0) and betas[0] >= 0 and betas[-1] == 1:
            return betas[betas > 0]
    raise ValueError(f"betas must rise from 0 or more to exactly 1; got {betas}")


@pytree
class _Plan:
    target_ess: Any
    betas: Any
    resample_below: Any
    steps: Any


@pytree
class _Population:
    stage: Any
    beta: Any
    positions: PyTree
    log_ps: jax.Array  # the log likelihoods
    log_weights: jax.Array  # normalised
    log_evidence: Any
    kernels: Kernel
    steps: Any
    stats: Info
    defects: Info


class _Tempering(NamedTuple):
    population: _Population  # after the last whole stage
    moving: moves.Moving  # in the next
    steps: jax.Array  # in all


def _temper(
    key: jax.Array,
    prior: priors.Prior,
    kernel: Kernel,
    data: PyTree,
    plan: _Plan,
    *,
    constraints: Any,
    loglikelihood: Callable,
    particles: int,
    resampling: str,
    max_stages: int,
    differentiable: bool,
) -> Loop:
    start_key, loop_key, merge_key = jax.random.split(fast_key(key), 3)
    count = islands.round_up(particles)
    positions = prior.sample(start_key, (count,))
    one, log_p_of = first_chain(positions), Target.of(loglikelihood, data, name="loglikelihood")
    resolved = priors.spread_over(constraints, one, prior)
    dtype = jax.eval_shape(log_p_of, one).dtype
    batch = batch_size(bind("loglikelihood", loglikelihood, one, data).footprint)
    inside = priors.are_inside(positions, resolved)
    log_ps = jnp.where(inside, moves.in_chunks(jax.vmap(log_p_of), positions, batch), -jnp.inf)

    def target_at(beta: Any) -> Tempered:
        return Tempered.between(prior, log_p_of, beta, data, resolved)

    def stage(now: _Tempering, most: Any) -> _Tempering:
        """After a pause, the weights and the parents are made again, which takes no likelihood."""
        old, so_far, taken = now
        more = jnp.minimum(old.steps - so_far.steps, most)
        resample_key, move_key = jax.random.split(jax.random.fold_in(loop_key, old.stage))
        if plan.betas is None:
            beta = _next_beta(old, jnp.asarray(plan.target_ess, dtype))
        else:
            beta = jnp.asarray(plan.betas, dtype)[old.stage]
        top, rise = jnp.max(old.log_ps), beta - old.beta
        gains = jnp.where(old.log_ps > -jnp.inf, rise * (old.log_ps - top), -jnp.inf)
        weights, log_total = normalize(old.log_weights + gains)
        indices, log_weights = islands.resample_within(
            resample_key, old.log_weights + gains - log_total, resampling, plan.resample_below
        )
        parents, start = before = take((old.positions, old.log_ps), indices)
        shares = islands.weights_within(log_weights)
        span = so_far, so_far.steps + more, old.steps
        kernels, positions, log_ps, moving = moves.move(
            move_key, old.kernels, parents, start, shares, target_at(beta), *span, batch
        )
        log_ps, report = _defined(log_ps), moving.report
        correlation = _correlation(before, (positions, log_ps), shares)
        acceptance = jnp.sum(shares * (report["acceptance"] / old.steps.astype(dtype)))
        row = beta, effective_size(weights), old.steps, acceptance, correlation
        new = _Population(
            old.stage + 1,
            beta,
            positions,
            log_ps,
            log_weights,
            old.log_evidence + log_total + rise * top,
            kernels,
            _next_steps(old.steps, correlation) if plan.steps is None else old.steps,
            {
                name: old.stats[name].at[old.stage].set(value.astype(dtype))
                for name, value in zip(_STATS, row, strict=True)
            },
            {name: seen | jnp.any(report[name]) for name, seen in old.defects.items()},
        )
        ended = moving.steps == old.steps
        moving = dataclasses.replace(moving, steps=jnp.where(ended, 0, moving.steps))
        return _Tempering(select(ended, new, old), moving, taken + more)

    def unfinished(now: _Population) -> jax.Array:
        return (now.beta < 1) & (now.stage < max_stages) & jnp.isfinite(now.log_evidence)

    def advance(paused: _Tempering, most: jax.Array | None) -> _Tempering:
        def left(now: _Tempering) -> jax.Array:
            return now.population.steps if most is None else most - (now.steps - paused.steps)

        return lax.while_loop(
            lambda now: unfinished(now.population) & (left(now) > 0),
            lambda now: stage(now, left(now)),
            paused,
        )

    def status(now: _Tempering) -> Status:
        reached = now.population
        return Status(now.steps, ~unfinished(reached), (reached.stage, reached.beta))

    def conclude(now: _Tempering) -> SMCSample:
        last = now.population
        sample = _conclude(merge_key, last, particles, outside)
        if not differentiable:
            return sample
        return _with_slope(sample, target_at(lax.stop_gradient(last.beta)))

    zero, outside = jnp.zeros((), dtype), jnp.mean(~inside)
    kernel = moves.prepare(with_adapters(kernel, count // 2), one, target_at(zero + 1))
    first = _Population(
        jnp.int32(0),
        zero,
        positions,
        _defined(log_ps),
        jnp.full(count, -math.log(count), dtype),
        zero,
        stack_copies(kernel, 2),
        jnp.int32(_FIRST_STEPS if plan.steps is None else plan.steps),
        {name: jnp.full(max_stages, jnp.nan, dtype) for name in _STATS},
        {"nan": jnp.any(jnp.isnan(log_ps)), "infinite": jnp.any(log_ps == jnp.inf)},
    )
    moving = moves.Moving.before_any(kernel, positions, log_ps, target_at(zero + 1))
    return Loop(_Tempering(first, moving, jnp.int32(0)), advance, status, conclude)


def _with_slope(sample: SMCSample, posterior: Target) -> SMCSample:
    """The evidence takes its derivatives from the draws alone, and none from the way to them."""
    draws, log_evidence = lax.stop_gradient((sample.draws, sample.log_evidence))
    log_evidence += log_normaliser_slope(posterior, draws).astype(log_evidence.dtype)
    edges = moving_support(posterior, draws), moving_jumps(posterior, draws)
    return with_edges(
        dataclasses.replace(sample, log_evidence=log_evidence), "log_evidence", *edges
    )


def _defined(log_ps: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(log_ps), -jnp.inf, log_ps)


def _next_beta(now: _Population, target_ess: jax.Array) -> jax.Array:
    """Bisect for the rise that leaves this conditional ESS (Zhou, Johansen and Aston, 2016).

    Particles of zero likelihood are lost at any rise, so they do not count.
    """
    weights = islands.weights_within(jnp.where(now.log_ps > -jnp.inf, now.log_weights, -jnp.inf))
    gaps = jnp.where(weights > 0, now.log_ps, -jnp.inf)
    gaps = gaps - jnp.max(gaps)

    def halve(_: Any, bounds: Any) -> Any:
        middle = (bounds[0] + bounds[1]) / 2
        gains = jnp.exp(jnp.exp(middle) * gaps)
        mild = jnp.sum(weights * gains) ** 2 > target_ess * jnp.sum(weights * gains**2)
        return jnp.where(mild, middle, bounds[0]), jnp.where(mild, bounds[1], middle)

    most = jnp.log1p(-now.beta)
    least = jnp.log(jnp.maximum(1e-6 * now.beta, 1e-30))
    low, high = lax.fori_loop(0, 10, halve, (jnp.minimum(least, most), most))
    return jnp.where(high == most, 1, jnp.minimum(now.beta + jnp.exp(low), 1))


def _correlation(before: Any, after: Any, weights: jax.Array) -> jax.Array:
    """Of the log likelihood across the moves, or the share that never moved if that is more."""

    def centred(log_ps: jax.Array) -> jax.Array:
        log_ps = jnp.where(weights > 0, log_ps - log_ps[jnp.argmax(weights)], 0)
        return jnp.sqrt(weights) * (log_ps - jnp.sum(weights * log_ps))

    old, new = centred(before[1]), centred(after[1])
    correlation = jnp.sum(old * new) / jnp.sqrt(jnp.sum(old**2)) / jnp.sqrt(jnp.sum(new**2))
    stayed = jnp.all(as_columns(before[0]) == as_columns(after[0]), axis=1)
    return jnp.fmax(correlation, jnp.sum(jnp.where(stayed, weights, 0)))


def _next_steps(steps: jax.Array, correlation: jax.Array) -> jax.Array:
    """The correlation is taken to fall geometrically with the steps."""
    factor = math.log(_CORRELATION) / jnp.log(jnp.clip(correlation, 1e-3, 0.75))
    return jnp.clip(jnp.ceil(steps.astype(factor.dtype) * factor), 1, _MOST_STEPS).astype(jnp.int32)


def _conclude(key: jax.Array, last: _Population, particles: int, outside: Any) -> SMCSample:
    indices, origins = islands.merge(key, last.log_weights, particles)
    error, log_ps = islands.relative_error(last.log_weights), last.log_ps[indices]
    weighed = jnp.isfinite(last.log_evidence)
    doubts = {
        priors.OUTSIDE: outside > priors.MOST_OUTSIDE,
        result.NO_WEIGHT: ~weighed,
        result.UNFINISHED: weighed & (last.beta < 1),
        result.UNEVEN: error > islands.MOST_ERROR,
        result.FEW_WEIGHTS: jnp.nanmin(last.stats["ess"]) < min(100, particles / 8),
        result.STUCK: last.stats["correlation"][last.stage - 1] > 0.95,
        result.UNDEFINED: last.defects["nan"],
        result.UNBOUNDED: last.defects["infinite"],
        result.IMPRECISE: jnp.min(jnp.abs(log_ps)) * jnp.finfo(log_ps.dtype).eps > 0.05,
    }
    draws = take(last.positions, indices)
    return SMCSample(draws, origins, islands.ISLANDS, doubts, last.log_evidence, error, last.stats)
