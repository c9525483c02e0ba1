"""The log of x^k exp(-x) / k!, without the cancellation that ruins it for large k in float32.

Source: Loader (2000), "Fast and accurate computation of binomial probabilities".
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_LARGE = 15


def stirling_error(k: Array) -> Array:
    """log k! less Stirling's approximation to it, for k > 0."""
    large, small = jnp.maximum(k, _LARGE - 1), jnp.minimum(k, _LARGE + 1)
    r = 1 / large**2
    series = (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - r / 1188) * r) * r) * r) / large
    direct = special.gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - HALF_LOG_TWO_PI
    return jnp.where(k < _LARGE, direct, series)


def log_poisson(k: Array, x: Array) -> Array:
    """k log x - x - log k!, for real k > -1 and x >= 0."""
    near = (k >= _LARGE) & (jnp.abs(x - k) < k / 2)
    count = jnp.where(near, k, _LARGE)
    gap = jnp.where(near, x - k, 0) / count
    saddle = count * (jnp.log1p(gap) - gap) - jnp.log(count) / 2 - HALF_LOG_TWO_PI
    direct = special.xlogy(k, x) - x - special.gammaln(k + 1)
    return jnp.where(near, saddle - stirling_error(count), direct)
