"""A float64 logarithm that a CPU can vectorise.

XLA has its own exp, but calls the C library for each number's log, which takes five times as long
and is most of the cost of a logistic regression or a mixture. These agree with that within 3 ulp.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)  # mantissas are taken from here to twice this
_SERIES = 2 / np.arange(21, 2, -2)  # of 2 atanh(s) / s - 2 in s^2, whose next term is below 1e-18


def log(x: jax.Array) -> jax.Array:
    power, mantissa = _split(x)
    return _from_parts(x, power, mantissa - 1)


def log1p(x: jax.Array) -> jax.Array:
    power, mantissa = _split(1 + x)
    return _from_parts(1 + x, power, jnp.where(power == 0, x, mantissa - 1))


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), x.dtype)
    return power.astype(np.int32).astype(x.dtype), mantissa


def _from_parts(x: jax.Array, power: jax.Array, excess: jax.Array) -> jax.Array:
    """log(1 + f) = 2 atanh(s), for s = f / (2 + f). As 2 s = f - s f, the largest term is exact."""
    s = excess / (2 + excess)
    series: Any = 0.0
    for coefficient in _SERIES.tolist():
        series = (series + coefficient) * (s * s)
    value = power * float(np.log(2)) + (excess - s * (excess - series))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)
