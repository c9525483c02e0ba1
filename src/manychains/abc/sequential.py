"""ABC by sequential Monte Carlo, with tolerances chosen as it goes."""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from manychains.abc.comparison import Comparison, check_tolerance, compare
from manychains.abc.rejection import refuse_tracing, simulate_prior
from manychains.abc.result import ALL_UNDEFINED, ABCSample, undefined_doubt
from manychains.adaptation.covariance import of_particles, suit_dense
from manychains.core.advance import init_chains, step_chains
from manychains.core.entry import host_entry_point
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.random import fast_key
from manychains.core.target import Target
from manychains.independent.functions import as_columns
from manychains.kernels.metropolis import Metropolis, select
from manychains.kernels.random_walk import RandomWalk, optimal_scale, random_walk
from manychains.particles import islands, moves, priors
from manychains.particles.ancestors import normalize, take
from manychains.particles.priors import Prior, as_prior, freeze, spread_over
from manychains.runtime.driver import Clock
from manychains.runtime.limits import check_particles
from manychains.runtime.loops import Loop, Status, run_loop
from manychains.runtime.progress import Progress
from manychains.tracing.cache import run_compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import Sampleable, check_count, check_fraction, check_key
from manychains.utils.numerics import Array
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree, first_chain, pytree

_MOVED = 0.9  # the share of the particles that a stage must move
_MOST_STEPS = 2**31 - 1
_UNEVEN = Problem(
    "islands_disagree",
    "The islands of particles disagree so much that the draws and their errors are unreliable. "
    "Raise particles or quantile.",
)


@pytree
class _Population:
    positions: PyTree
    distances: Array
    log_weights: Array  # their sum estimates the prior chance of a distance within the tolerance


@host_entry_point
def smc(
    key: jax.Array,
    prior: Sampleable | Mapping,
    simulate: Callable,
    observed: PyTree,
    *,
    tolerance: float | None = None,
    quantile: float = 0.5,
    particles: int = 2048,
    summary: Callable | None = None,
    distance: Callable | None = None,
    budget: int = 10**7,
    data: PyTree = None,
    kernel: Kernel | None = None,
    constraints: PyTree = None,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    dtype: DTypeLike | None = None,
) -> ABCSample:
    """Shrink the tolerance in stages, until it reaches `tolerance` or the `budget` is spent.

    A stage keeps the closest `quantile` of the `particles`, resamples them, and applies ABC-MCMC
    until nine in ten have moved. `kernel` is one Metropolis kernel, by default a random walk
    fitted to the particles, within the `constraints`. `prior`, `simulate`, `observed`, `summary`,
    `distance`, `data` and `progress` are as for `rejection`. A run that the time limit
    `max_seconds` cuts short says so, and has the draws of its last whole stage.
    Source: Del Moral, Doucet and Jasra (2012).

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> prior, simulate = mc.distributions.Normal(0, 1), lambda key, x: x + jax.random.normal(key)
    >>> fit = mc.abc.smc(jax.random.key(0), prior, simulate, 2.0, tolerance=0.1)
    >>> round(float(fit.draws.mean()), 1)
    1.0
    """
    key, prior = check_key(key), as_prior("prior", prior)
    with Inspection(data) as inspection:
        comparison, data = compare(simulate, observed, summary, distance), inspection.data
    particles = check_particles("particles", particles, islands.LEAST_PARTICLES)
    size, quantile = islands.round_up(particles), check_fraction("quantile", quantile)
    budget = check_count("budget", budget, 2 * size)
    kernel = random_walk() if kernel is None else check_kernel("kernel", kernel)
    if not isinstance(kernel, Metropolis):
        raise TypeError(
            "kernel must be one Metropolis kernel, such as mc.random_walk() or "
            f"mc.metropolis_hastings(propose), since it has to be reversible; got {kernel!r}"
        )
    refuse_tracing(key, prior, comparison, data, tolerance, quantile)
    goal = -math.inf if tolerance is None else float(check_tolerance(tolerance))
    clock = Clock(Progress(progress, unit="simulations"), max_seconds)
    constraints = freeze(constraints)

    def show(status: Status) -> None:
        made = used + int(status.steps) * size
        # With a tolerance to reach, the budget is a cap and no measure of what remains.
        total = budget if tolerance is None else None
        clock.progress.update("shrinking", made, total, f"tolerance {limit:.3g}")

    with clock:
        with clock.starting(simulate_prior), inspection:
            now = _from_prior(key, prior, comparison, data, size, constraints)
        reached, used, undefined = math.inf, size, int(np.isnan(now.distances).sum())
        while reached > goal and (steps := min((budget - used) // size, _MOST_STEPS)):
            if (limit := _next_tolerance(now, reached, float(quantile), goal)) is None:
                break
            if clock.stops():
                break
            arguments = key, used // size, now, limit, steps, prior, comparison, kernel, data
            with inspection:
                stage = run_loop(_stage, clock, show, *arguments, constraints=constraints)
            moved, taken, failures, mixed = jax.device_get(stage)
            used, undefined = used + int(taken) * size, undefined + int(failures)
            if mixed:  # otherwise the budget or the time ran out, and the last whole stage stands
                now, reached = moved, limit
    if reached == math.inf:
        clock.raise_if_interrupted()
        spent = "max_seconds" if clock.stopped_by else "budget"
        allowed = f"{clock.limit:g} seconds" if clock.stopped_by else f"{budget:,} simulations"
        raise ValueError(
            f"the budget of {allowed} ended before the particles had moved once. Raise {spent}, "
            "declare constraints=, or give a kernel that suits the prior"
        )

    indices, origins, log_chance, error = jax.device_get(_merge(key, now.log_weights, particles))
    doubts = undefined_doubt(undefined, used) | {_UNEVEN: bool(error > islands.MOST_ERROR)}
    if clock.stopped_by:
        doubts[
            Problem(
                "cut_short",
                f"{clock.ending}, when the tolerance had come down only to {reached:.3g}. Raise "
                "max_seconds, or lower particles.",
            )
        ] = True
    elif tolerance is not None and reached > goal:
        doubts[
            Problem(
                "budget",
                f"The tolerance came down to {reached:.3g}, not to {goal:.3g}. Raise budget, or "
                "compare fewer summaries; the model may be unable to come that close.",
            )
        ] = True
    draws, distances = jax.tree.map(lambda x: x[indices], (now.positions, now.distances))
    counts = float(np.exp(log_chance)), used, undefined
    fit = ABCSample(draws, origins, islands.ISLANDS, doubts, distances, reached, *counts)
    return reported(fit, *inspection.doubts)


def _from_prior(
    key: jax.Array,
    prior: Prior,
    comparison: Comparison,
    data: PyTree,
    size: int,
    constraints: tuple,
) -> _Population:
    batch = run_compiled(simulate_prior, key, 0, prior, comparison, data, size=size)
    positions, distances = jax.device_get(jax.block_until_ready(batch))
    inside = np.asarray(run_compiled(_are_inside, positions, constraints=constraints))
    if np.mean(~inside) > priors.MOST_OUTSIDE:
        raise ValueError(priors.OUTSIDE)
    if not np.isfinite(distances).any():
        raise ValueError(ALL_UNDEFINED)
    log_weights = np.where(inside, -math.log(size), -np.inf).astype(distances.dtype)
    return _Population(positions, distances, log_weights)


def _are_inside(positions: PyTree, *, constraints: PyTree) -> jax.Array:
    return priors.are_inside(positions, spread_over(constraints, first_chain(positions)))


def _next_tolerance(now: _Population, reached: float, quantile: float, goal: float) -> float | None:
    """Strictly less than the last, even among ties. None if no simulation was closer."""
    living = now.distances[np.isfinite(now.log_weights) & np.isfinite(now.distances)]
    if not (closer := living[living < reached]).size:
        return None
    return max(float(min(np.quantile(living, quantile, method="lower"), closer.max())), goal)


def _stage(
    key: jax.Array,
    index: jax.Array,
    old: _Population,
    limit: jax.Array,
    most_steps: jax.Array,
    prior: Prior,
    comparison: Comparison,
    kernel: Kernel,
    data: PyTree,
    *,
    constraints: PyTree,
) -> Loop:
    """It gives the new population, the steps, the NaN simulations, and whether enough moved."""
    resample_key, init_key, key = jax.random.split(jax.random.fold_in(fast_key(key), index), 3)
    survivors = jnp.where(old.distances <= limit, old.log_weights, -jnp.inf)
    indices, log_weights = islands.resample_within(resample_key, survivors, "systematic")
    positions, distances = take((old.positions, old.distances), indices)
    size, one, shares = len(indices), first_chain(positions), islands.weights_within(log_weights)

    target = Target(prior.log_prob, data, spread_over(constraints, one, prior))
    fitted = moves.prepare(kernel, one, target)
    states: PyTree = init_chains(fitted, jax.random.split(init_key, size), positions, target)
    if isinstance(kernel, RandomWalk) and kernel.unset:
        stride = min(optimal_scale(states.layout.size), 2**0.5)
        shape = of_particles(states.vector, shares, suit_dense(size, states.layout.size))
        fitted = fitted.replace(scale=stride * shape)

    def where(states: PyTree) -> PyTree:
        return jax.vmap(lambda state: state.position)(states)

    def step(carry: PyTree) -> PyTree:
        # A move that is reversible for the prior, kept only if its simulation is close.
        steps, states, distances, moved, failures = carry
        move_key, simulation_key = jax.random.split(jax.random.fold_in(key, steps))
        proposed, _ = step_chains(fitted, jax.random.split(move_key, size), states, target)
        gaps = comparison.over(simulation_key, where(proposed), data)
        close = gaps <= limit
        moved |= close & jnp.any(as_columns(where(proposed)) != as_columns(where(states)), axis=1)
        states, distances = jax.vmap(select)(close, (proposed, gaps), (states, distances))
        return steps + 1, states, distances, moved, failures + jnp.sum(jnp.isnan(gaps), dtype=int)

    def mixed(moved: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(moved, shares, 0)) >= _MOVED

    def status(carry: PyTree) -> Status:
        return Status(carry[0], (carry[0] >= most_steps) | mixed(carry[3]))

    def advance(paused: PyTree, most: jax.Array | None) -> PyTree:
        most = most_steps if most is None else most
        return lax.while_loop(
            lambda carry: ~status(carry).finished & (carry[0] - paused[0] < most), step, paused
        )

    def conclude(carry: PyTree) -> PyTree:
        steps, states, distances, moved, failures = carry
        return _Population(where(states), distances, log_weights), steps, failures, mixed(moved)

    first = jnp.int32(0), states, distances, jnp.zeros(size, bool), jnp.zeros((), int)
    return Loop(first, advance, status, conclude)


@functools.partial(jax.jit, static_argnums=2)
def _merge(key: jax.Array, log_weights: jax.Array, n: int) -> tuple[jax.Array, ...]:
    error = islands.relative_error(log_weights)
    return *islands.merge(key, log_weights, n), normalize(log_weights)[1], error
