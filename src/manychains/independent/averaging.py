"""Average an integrand over n points, a batch at a time, and judge the result."""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from manychains.core.random import fast_key
from manychains.distributions.uniforms import random_words
from manychains.independent import tails
from manychains.independent.controls import BIASED_CONTROL, fit_controls, is_off_centre
from manychains.independent.estimates import Estimate
from manychains.independent.functions import (
    as_columns,
    batch_size,
    count_numbers,
    like,
    split_evenly,
)
from manychains.independent.sobol import scrambled_sobol
from manychains.tracing.cache import compiled
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

METHODS = ("plain", "antithetic", "sobol")
_SCRAMBLES = 16  # independent copies of the Sobol' points, whose spread is the error
_PILOT = 2**13  # extra draws that fit the controls, so that the fit biases nothing

_SCRAMBLES_AGREE = Problem(
    "constant",
    "Every scramble of the Sobol' points gave the same estimate of a step function, so the "
    'standard error says nothing. Change n, or use method="plain".',
)


class Integrand(Protocol):
    def sample(self, key: Array, size: int) -> PyTree:
        """Independent points."""

    def from_words(self, words: Array) -> PyTree:
        """The same points, as a monotone function of uniform words of the same shape."""

    def terms(self, points: PyTree) -> tuple[PyTree, PyTree]:
        """For each point, the term to average, and controls of mean zero or None."""


class _Plan(NamedTuple):
    method: str
    terms: int  # in all; an antithetic pair is one term
    batches: int
    size: int
    groups: int = 1


class _Batch(NamedTuple):
    """What is kept of a batch. Distances are from its own mean."""

    group_means: Array
    spread: Array
    mean_distance: Array


@compiled("n", "method")
def average(key: Array, integrand: Integrand, n: int, method: str) -> Estimate:
    key, pilot_key = jax.random.split(fast_key(key))
    points = jax.eval_shape(lambda: integrand.sample(key, 1))
    values, controls = jax.eval_shape(integrand.terms, points)
    most = batch_size(count_numbers((points, values, controls)))
    plan = _plan(n, method, most)
    doubts, slopes = {}, None
    if controls is not None:
        pilot = _plan(_PILOT, "antithetic" if method == "antithetic" else "plain", max(most, 256))
        y, x = map(as_columns, integrand.terms(_points(pilot_key, integrand, pilot, 0)))
        paired, scales = _pair_up(x, pilot), jnp.std(x, axis=0)
        slopes = fit_controls(paired, _pair_up(y, pilot), scales)
        doubts[BIASED_CONTROL] = is_off_centre(x, scales / math.sqrt(pilot.size))

    def one_batch(extremes: tuple[Array, Array], batch: tuple[Array, Array]) -> tuple[Any, Any]:
        index, count = batch
        # Without the barriers, XLA draws and evaluates again for each sum that follows.
        points = lax.optimization_barrier(_points(key, integrand, plan, index))
        values, controls = integrand.terms(points)
        raw = lax.optimization_barrier(as_columns(values))
        terms, control_moments = raw, None
        if slopes is not None:
            controls = lax.optimization_barrier(as_columns(controls).astype(raw.dtype))
            terms -= jnp.matmul(controls, slopes, precision="highest")
            control_moments = controls.mean(0), tails.root_mean_square(controls, 1 / len(controls))
        extremes = jnp.maximum(extremes[0], raw), jnp.minimum(extremes[1], raw)
        return extremes, (_summarize(_pair_up(terms, plan), count, plan), control_moments)

    # Sizes differ by at most one, so that every batch runs the same code and n is exact.
    indices = jnp.arange(plan.batches, dtype=jnp.uint32)
    counts = plan.terms // plan.batches + (indices < plan.terms % plan.batches)
    row = jax.eval_shape(as_columns, values)
    lows = jnp.full((plan.size * (1 + (method == "antithetic")), row.shape[1]), jnp.inf, row.dtype)
    (highs, lows), (batches, moments) = lax.scan(one_batch, (-lows, lows), (indices, counts))
    if controls is not None:
        # A bias too slight for the pilot to see can still be many standard errors of the result.
        means, sizes = moments
        scales = jnp.maximum(scales, tails.root_mean_square(sizes, 1 / plan.batches))
        doubts[BIASED_CONTROL] |= is_off_centre(means, scales / math.sqrt(plan.terms))
    shares = (counts.astype(row.dtype) / float(plan.terms))[:, None]
    mean, error, more_doubts = _combine(batches, shares, highs, lows, plan)
    example = jax.eval_shape(lambda tree: jax.tree.map(lambda x: x[0], tree), values)
    freedom = (plan.groups if method == "sobol" else plan.terms) - 1
    return Estimate(like(example, mean), like(example, error), freedom, doubts | more_doubts)


def _plan(n: int, method: str, most: int) -> _Plan:
    if method == "sobol":
        each = 1 << (-(-n // _SCRAMBLES) - 1).bit_length()
        at_once = min(each, 1 << (max(most // _SCRAMBLES, 1).bit_length() - 1))
        return _Plan(method, each * _SCRAMBLES, each // at_once, at_once * _SCRAMBLES, _SCRAMBLES)
    terms = -(-n // 2) if method == "antithetic" else n
    return _Plan(method, terms, *split_evenly(terms, most))


def _points(key: Array, integrand: Integrand, plan: _Plan, index: Any) -> PyTree:
    if plan.method == "plain":
        return integrand.sample(jax.random.fold_in(key, index), plan.size)
    points = jax.eval_shape(lambda: integrand.sample(key, plan.size))
    if plan.method == "antithetic":
        float_type = jnp.dtype(f"float{8 * max(points.dtype.itemsize, 4)}")
        words = random_words(jax.random.fold_in(key, index), points.shape, float_type)
        return integrand.from_words(jnp.concatenate([words, ~words]))
    at_once = plan.size // plan.groups
    indices = index * at_once + jnp.arange(at_once, dtype=jnp.uint32)
    bits = (plan.terms // plan.groups).bit_length() - 1
    scramble = partial(scrambled_sobol, dimension=math.prod(points.shape[1:]), bits=bits)
    words = jax.vmap(scramble, in_axes=(0, None))(jax.random.split(key, plan.groups), indices)
    return integrand.from_words(words.reshape(points.shape))


def _pair_up(terms: Array, plan: _Plan) -> Array:
    return (terms[: plan.size] + terms[plan.size :]) / 2 if plan.method == "antithetic" else terms


def _summarize(terms: Array, count: Array, plan: _Plan) -> _Batch:
    weights = (jnp.arange(plan.size) < count) / count.astype(terms.dtype)

    def summarize(column: Array) -> _Batch:
        # Summing distances from a rough mean keeps the digits that a large mean would take.
        centre = jnp.sum(weights * column)
        shifts = (weights * (column - centre)).reshape(plan.groups, -1).sum(axis=1)
        distances = column - (centre + shifts.sum())
        spread = tails.root_mean_square(distances, weights)
        return _Batch(centre + plan.groups * shifts, spread, jnp.sum(weights * jnp.abs(distances)))

    return jax.vmap(summarize, out_axes=-1)(terms.T)  # sums are quickest along the last axis


def _combine(
    batches: _Batch, shares: Array, highs: Array, lows: Array, plan: _Plan
) -> tuple[Array, Array, dict[Problem, Array]]:
    centre = batches.group_means[0, 0]
    offsets = batches.group_means - centre
    group_offsets = jnp.sum(shares[..., None] * offsets, axis=0)
    offset = group_offsets.mean(axis=0)
    mean, between = centre + offset, offsets.mean(axis=1) - offset
    spread = tails.root_mean_square(jnp.hypot(batches.spread, between), shares)
    if plan.method == "sobol":
        error = tails.root_mean_square(group_offsets - offset, 1 / plan.groups / (plan.groups - 1))
    else:
        error = spread / math.sqrt(plan.terms - 1)

    eps = jnp.finfo(mean.dtype).eps
    raw_size = tails.root_mean_square(highs, 1 / len(highs))
    cancelled = spread <= 100 * eps * raw_size  # pairs or controls left only rounding
    mean_distance = jnp.sum(shares * jnp.maximum(batches.mean_distance, jnp.abs(between)), axis=0)
    doubts = {
        tails.NOT_FINITE: ~jnp.isfinite(mean + error),
        tails.FLAT: highs.max(axis=0) == lows.min(axis=0),
        tails.SPARSE: tails.is_sparse(mean_distance, spread, plan.terms) & ~cancelled,
        tails.HEAVY: tails.is_heavy(highs, lows, mean, spread, plan.terms),
    }
    if plan.method == "sobol":
        steps = jnp.mean(highs[1:] == highs[:1], axis=0) > 0.01
        doubts[_SCRAMBLES_AGREE] = (error == 0) & (spread > 0) & steps
    # No estimate is finer than the floats that hold it.
    return mean, jnp.hypot(error, eps * mean), doubts
