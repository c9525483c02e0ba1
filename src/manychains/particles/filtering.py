"""The particle filter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import chain_keys, seed_from
from manychains.independent.estimates import describe
from manychains.independent.functions import as_columns, like
from manychains.independent.weights import RESAMPLING_METHODS
from manychains.kernels.metropolis import select
from manychains.particles import quasi
from manychains.particles.ancestors import (
    Lineages,
    ancestors,
    check_resample_below,
    effective_size,
    is_due,
    normalize,
    take,
)
from manychains.particles.smoothing import NO_DERIVATIVE, backward_paths
from manychains.particles.state_space import (
    StateSpace,
    check_functions,
    check_observations,
    each,
    in_rows,
    mark_missing,
    pick,
    without_nan,
)
from manychains.runtime.limits import check_particles
from manychains.tracing.cache import run_compiled
from manychains.tracing.calls import standing_for
from manychains.tracing.derivatives import (
    captured,
    refuse_derivative,
    refusing_derivative,
    slope_only,
)
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_choice, check_count, check_key
from manychains.utils.numerics import is_floating
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, first_chain, is_traced, pytree

_NO_WEIGHT = Problem(
    "no_weight",
    "At some time every particle's weight was zero or NaN, or one was infinite (see ess). Check "
    "the observation there, allow for more noise, or raise particles.",
)
_COLLAPSED = Problem(
    "low_ess",
    "At some time a few particles carried nearly all the weight (see ess), so the moments and the "
    "likelihood may be far off. Raise particles, give a proposal, or look for an outlier there.",
)
_INBRED = Problem(
    "few_ancestors",
    "The particles collapsed onto the offspring of one ancestor, as they do when the observations "
    "move faster than the transition allows. The moments then lag, and the likelihood is too low. "
    "Allow for more noise in the transition, give a proposal, or raise particles.",
)
_UNDEFINED = Problem(
    "nan",
    "Some particles had a NaN weight, which was taken to be zero. If that is not so, the result is "
    "biased. An observation that is only partly NaN must be masked in log_observation.",
)

_WHOLE_NUMBERS = (
    "a discrete part of the state is drawn with probabilities that depend on what is being "
    "differentiated, and the derivative would miss that. Give log_transition, with a proposal and "
    "its log_proposal, which may be the transition's own; and keep the first state's law fixed"
)


@pytree
class Filtered(Result):
    """What `particle_filter` learned of the hidden state.

    Attributes:
        log_likelihood: of all the observations. Its exponential is unbiased.
        mean: of the state at each time, given the observations up to that time.
        variance: of each number of the state, likewise.
        ess: the effective sample size at each time.
        particles: weighted draws of the last state, which can start a forecast.
        log_weights: their normalised weights.
        paths: draws of the state at all times given all the observations, with leading axes
            (path, time); or None, if none were asked for.
        problems: why the result may not be trusted, and what to try.
    """

    log_likelihood: jax.Array
    mean: PyTree
    variance: PyTree
    ess: jax.Array
    particles: PyTree
    log_weights: jax.Array
    _doubts: dict[Problem, Any]
    paths: PyTree = None

    def __repr__(self) -> str:
        return describe(self, log_likelihood=self.log_likelihood, ess=self.ess)


@entry_point
def particle_filter(
    key: jax.Array,
    initial: Callable,
    transition: Callable,
    log_observation: Callable,
    observations: PyTree,
    *,
    particles: int = 1024,
    data: PyTree = None,
    proposal: Callable | None = None,
    log_proposal: Callable | None = None,
    log_transition: Callable | None = None,
    resampling: str = "systematic",
    resample_below: Any = 0.5,
    paths: int | None = None,
    uniforms: int | None = None,
    dtype: DTypeLike | None = None,
) -> Filtered:
    """Track a hidden Markov state x through observations y, and estimate their likelihood.

    At each time t, particles are resampled if need be, moved, and weighted by the observation.
    The likelihood is the product of the mean weights. This is a pure function, for use under `jit`
    and `vmap`. Source: Gordon, Salmond and Smith (1993).

    The gradient of `log_likelihood` is consistent (Ścibior and Wood, 2021) if each draw is a smooth
    function of what is differentiated. A discrete state is not, and needs a `proposal`.

    Args:
        initial: `initial(key)` draws the state at t = 0.
        transition: `transition(key, x, t)` draws the state at t from the one before.
        log_observation: `log_observation(y, x, t)` is the log density of y.
        observations: A pytree whose first axis is time. One that is all NaN is missing.
        particles: How many.
        data: Given as a last argument to each function that has a place for it.
        proposal: `proposal(key, x, y, t)` replaces the transition where y is observed, from t = 1.
            It needs `log_proposal(to, start, y, t)` and `log_transition(to, start, t)`.
        resampling, resample_below: As for `smc`.
        paths: How many whole paths to draw by backward sampling (Godsill, Doucet and West, 2004),
            which needs `log_transition`. Each costs that density at every particle and time.
        uniforms: For sequential quasi-Monte Carlo (Gerber and Chopin, 2015). `initial`,
            `transition` and `proposal` then get a vector of so many uniforms in place of a key.
            Resampling is then stratified and at every time, whatever its two options say.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> filtered = mc.particle_filter(
    ...     jax.random.key(0),
    ...     lambda key: jax.random.normal(key),
    ...     lambda key, x, t: x + jax.random.normal(key),
    ...     lambda y, x, t: jax.scipy.stats.norm.logpdf(y, x),
    ...     [1.0, np.nan, 2.0], particles=100_000,
    ... )
    >>> filtered.mean.round(1).tolist()
    [0.5, 0.5, 1.6]
    """
    functions = check_functions(
        looks_back=paths is not None,
        initial=initial,
        transition=transition,
        log_observation=log_observation,
        proposal=proposal,
        log_proposal=log_proposal,
        log_transition=log_transition,
    )
    series = check_observations(observations)
    times = np.arange(len(jax.tree.leaves(series)[0]))
    with Inspection(data, series=(series, times)) as inspection:
        filtered = run_compiled(
            _filter,
            check_key(key),
            series,
            inspection.data,
            check_resample_below(resample_below),
            particles=check_particles("particles", particles),
            resampling=check_choice("resampling", resampling, RESAMPLING_METHODS),
            paths=None if paths is None else check_particles("paths", paths),
            uniforms=None if uniforms is None else _check_uniforms(uniforms),
            **functions,
        )
    drawn = refusing_derivative(filtered.paths, filtered.log_likelihood, NO_DERIVATIVE, partly=True)
    filtered = dataclasses.replace(filtered, paths=drawn)
    if not is_traced(filtered) and filtered._doubts[_NO_WEIGHT]:
        raise ValueError(f"{_NO_WEIGHT} The first such time is {jnp.argmin(filtered.ess > 0)}.")
    return reported(filtered, *inspection.doubts)


def _check_uniforms(uniforms: object) -> int:
    if (count := check_count("uniforms", uniforms)) > quasi.MOST_UNIFORMS:
        raise ValueError(f"uniforms must be at most {quasi.MOST_UNIFORMS:,}; got {count:,}")
    return count


def _filter(
    key: jax.Array,
    observations: PyTree,
    data: PyTree,
    resample_below: Any,
    *,
    particles: int,
    resampling: str,
    paths: int | None,
    uniforms: int | None,
    **functions: Any,
) -> Filtered:
    seed, numbers = seed_from(key), jnp.arange(particles, dtype=jnp.uint32)
    model = StateSpace(functions, data)
    move, density = model.move, model.density

    def spare_key(number: int, t: Any) -> jax.Array:
        return chain_keys(seed, jnp.uint32(particles + number), jnp.uint32(t))

    def noises(t: Any) -> jax.Array:
        if uniforms is None:
            return chain_keys(seed, numbers, jnp.uint32(t))
        return quasi.even_uniforms(spare_key(1, t), particles, uniforms)

    def resample(xs: PyTree, weights: jax.Array, t: Any) -> jax.Array:
        if uniforms is None:
            return ancestors(spare_key(0, t), weights, resampling)
        order = quasi.in_order(xs)
        return take(order, ancestors(spare_key(0, t), take(weights, order), "stratified"))

    def propagate(noise: jax.Array, x: PyTree, y: PyTree, missing: Any, t: Any) -> Any:
        """The next state, and the log of the transition's density over the proposal's."""

        def blind() -> Any:
            to = move("transition", noise, x, t)
            if not by_scores:
                return to, jnp.zeros((), dtype)
            to = lax.stop_gradient(to)
            return to, slope_only(density("log_transition", to, x, t)).astype(dtype)

        def guided() -> Any:
            to = move("proposal", noise, x, y, t)
            hold = lax.stop_gradient if by_scores else lambda value: value
            to = hold(to)
            ratio = density("log_transition", to, x, t) - hold(density("log_proposal", to, x, y, t))
            return to, ratio.astype(dtype)

        return lax.cond(missing, blind, guided) if model.guided else blind()

    def weigh(xs: PyTree, log_weights: Any, y: PyTree, missing: Any, t: Any) -> Any:
        fits = each(lambda x: density("log_observation", y, x, t))(xs)
        return without_nan(log_weights + jnp.where(missing, 0, fits.astype(dtype)))

    def advance(carry: Any, inputs: Any) -> Any:
        (xs, log_weights, lineages), (y, missing, t) = carry, inputs
        # The move at t = 0 is dropped. A conditional would keep it off the other cores.
        time = jnp.maximum(t, 1)
        with standing_for("row", (y, time)):
            moved, ratios = each(lambda u, x: propagate(u, x, y, missing, time))(noises(t), xs)
        xs, log_weights = select(t > 0, (moved, log_weights + ratios), (xs, log_weights))
        log_weights, undefined = weigh(xs, log_weights, y, missing, t)
        weights, log_total = normalize(log_weights)
        log_weights -= jnp.where(jnp.isfinite(log_total), log_total, 0)
        ess = effective_size(weights)
        row = jnp.where(missing, 0, log_total), _moments(xs, weights, log_total), ess, undefined
        history = xs, log_weights

        # Resampling comes last, or XLA would fuse it with the move, which then runs unvectorised.
        due = is_due(ess, particles, 1 if uniforms else resample_below) & (t < times[-1])
        chosen = lax.cond(
            due, lambda: resample(xs, weights, t), lambda: jnp.arange(particles, dtype=jnp.int32)
        )
        xs = pick(xs, chosen)
        lineages, swept = lineages.descend(chosen, jnp.where(due, 1 / ess, 0))
        # Offspring inherit the derivative of their ancestor's weight, which choosing it would lose.
        log_weights = jnp.where(due, even + slope_only(take(log_weights, chosen)), log_weights)
        return (xs, log_weights, lineages), (*row, swept, (*history, chosen) if paths else None)

    observations, _, times = inputs = mark_missing(observations)
    y, t = first_chain((observations, times))
    with standing_for("row", (y, t)):
        xs = model.start(noises(0), t)
        dtype = jax.eval_shape(each(lambda x: density("log_observation", y, x, t)), xs).dtype
        # Whole numbers have no derivative, so it comes from the transition's density instead.
        by_scores = is_discrete(xs) and model.guided
        if is_discrete(xs):
            noise, one = noises(0)[..., 0], jax.tree.map(lambda x: jnp.zeros_like(x[..., 0]), xs)
            refuse_whole_numbers(
                lambda: model.draw("initial", noise),
                lambda: () if by_scores else model.draw("transition", noise, one, t),
            )
    even = -math.log(particles)

    first = xs, jnp.full(particles, even, dtype), Lineages.begin(particles)
    (xs, log_weights, _), rows = lax.scan(advance, first, inputs)
    terms, (mean, variance), ess, undefined, swept, history = rows
    doubts = {
        _NO_WEIGHT: ~jnp.all(jnp.isfinite(terms)),
        _COLLAPSED: jnp.min(ess) < min(10, particles / 4),
        _INBRED: jnp.any(swept),
        _UNDEFINED: jnp.any(undefined),
    }
    drawn, more = None, dict[Problem, jax.Array]()
    if paths:
        joins = model.has_whole_density(noises(0), xs, jnp.maximum(times[-1], 1))
        drawn, more = backward_paths(spare_key(2, 0), model, history, paths, joins)
    last = in_rows(xs), log_weights
    return Filtered(jnp.sum(terms), mean, variance, ess, *last, doubts | more, drawn)


def _moments(xs: PyTree, weights: jax.Array, log_total: jax.Array) -> tuple[PyTree, PyTree]:
    """NaN if every particle is lost."""
    columns, example = as_columns(in_rows(xs)).T, first_chain(in_rows(xs))
    weights = weights.astype(columns.dtype)[None]

    def average(values: jax.Array) -> jax.Array:
        total = jnp.sum(jnp.where(weights > 0, weights * values, 0), axis=1)
        return jnp.where(jnp.isfinite(log_total), total, jnp.nan)

    mean = average(columns)
    return like(example, mean), like(example, average((columns - mean[:, None]) ** 2))


def is_discrete(state: PyTree) -> bool:
    return not all(map(is_floating, jax.tree.leaves(state)))


def refuse_whole_numbers(*draws: Callable[[], PyTree]) -> None:
    """Raise if a derivative is taken in something on which the discrete parts of `draws` depend."""
    inputs = captured(
        lambda: [x for draw in draws for x in jax.tree.leaves(draw()) if is_discrete(x)]
    )
    refuse_derivative(inputs, _WHOLE_NUMBERS)
