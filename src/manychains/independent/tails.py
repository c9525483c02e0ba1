"""Whether a sample's largest values say that its mean has no trustworthy standard error."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from manychains.utils.problems import Problem

LEAST_TAIL = 5  # values needed for a fit, which takes 25 draws

NOT_FINITE = Problem(
    "not_finite",
    "The estimate is not finite: some draw gave NaN or infinity. Check the function over the "
    "whole range of the draws.",
)
FLAT = Problem(
    "constant",
    "Every draw gave the same value, so the standard error says nothing. Unless the function is "
    "constant, the draws missed the region that matters: raise n, or draw from a proposal that "
    "reaches it.",
)
SPARSE = Problem(
    "low_ess",
    "A handful of draws decide the estimate, too few for its standard error to hold. Raise n, "
    "or draw from a proposal that visits them more often.",
)
HEAVY = Problem(
    "heavy_tail",
    "The averaged terms have so heavy a tail (Pareto k above 0.5) that their variance may be "
    "infinite, and the standard error too small. Draw from a proposal with heavier tails, or "
    "estimate a quantity that grows more slowly.",
)


class ParetoTail(NamedTuple):
    """Beyond `cutoff`, P(excess > x) = (1 + k x / scale)^(-1 / k). Moments below 1 / k exist."""

    k: Array
    scale: Array
    cutoff: Array
    indices: Array  # of the largest values, in decreasing order
    exceeding: Array  # how many of those exceed the cutoff, rather than tie with it


def tail_length(size: int) -> int:
    return math.ceil(min(size / 5, 3 * math.sqrt(size)))


def k_limit(size: int) -> float:
    """The variance is infinite from k = 0.5. Allow for the fit's error, but never past 0.7."""
    return min(0.7, 0.5 + 1.5 / math.sqrt(tail_length(size)))


def fit_tail(values: Array) -> ParetoTail:
    """Fit a generalised Pareto distribution to the largest of at least 25 values.

    Source: Zhang and Stephens (2009), "A new and efficient estimation method for the
    generalized Pareto distribution": the posterior mean of theta = -k / scale on a grid.
    """
    length = tail_length(values.size)
    largest, indices = lax.top_k(values, length + 1)
    cutoff, reach = largest[-1], largest[0] - largest[-1]
    exceeds = largest[:-1] - cutoff > 100 * jnp.finfo(values.dtype).eps * jnp.abs(cutoff)
    count = jnp.sum(exceeds, dtype=values.dtype)
    excess = jnp.where(exceeds, (largest[:-1] - cutoff) / reach, 0)

    def best_k(theta: Array) -> Array:
        return jnp.sum(jnp.log1p(-theta[..., None] * excess), axis=-1) / count

    points = 30 + math.isqrt(length)
    quartile = excess[(count - jnp.floor(count / 4 + 0.5)).astype(int)]
    steps = jnp.arange(points, dtype=values.dtype) + 0.5
    grid = 1 + (1 - jnp.sqrt(points / steps)) / (3 * quartile)
    profile = count * (jnp.log(-grid / best_k(grid)) - best_k(grid))
    theta = jnp.sum(grid * jax.nn.softmax(jnp.where(jnp.isnan(profile), -jnp.inf, profile)))
    k = best_k(theta)
    shrunk = (count * k + 5) / (count + 10)  # towards 0.5, with the weight of ten values
    # No fit means a flat top, or else a few values that dwarf the rest.
    unfitted = jnp.where(reach > 10 * jnp.abs(cutoff), jnp.inf, -jnp.inf)
    fitted = (count >= LEAST_TAIL) & ~jnp.isnan(k)
    scale = -k / theta * reach
    return ParetoTail(jnp.where(fitted, shrunk, unfitted), scale, cutoff, indices[:-1], count)


def root_mean_square(x: Array, weights: Array | float) -> Array:
    """sqrt(sum(weights x^2)) down the first axis, where x^2 itself might underflow."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(x), axis=0))
    unit = jnp.where(largest > 0, largest, 1)
    return unit * jnp.sqrt(jnp.sum(weights * (x / unit) ** 2, axis=0))


def is_sparse(mean_distance: Array, spread: Array, n: int) -> Array:
    """True when few terms carry the spread. For h rare hits, the count below is 4 h."""
    return float(n) * (mean_distance / spread) ** 2 < min(40, n / 4)


def is_heavy(highs: Array, lows: Array, mean: Array, spread: Array, n: int) -> Array:
    """Judge each column of n terms by its side that reaches further from the mean.

    `highs` and `lows` hold the terms, or the extremes of equal groups of them.
    """
    if len(highs) < 5 * LEAST_TAIL:
        return jnp.zeros(mean.shape, bool)
    highs, lows = lax.stop_gradient((highs, lows))
    above, below = highs.max(axis=0) - mean, mean - lows.min(axis=0)
    k = jax.vmap(fit_tail, in_axes=1)(jnp.where(above >= below, highs, -lows)).k
    # Clustered values can mimic a long tail, but a true one gives its largest term real weight.
    dominant = (jnp.maximum(above, below) / spread) ** 2 > 0.02 * n
    return (k > k_limit(len(highs))) & dominant
