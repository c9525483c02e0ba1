"""Priors with mass closer to a bound than floats can go, such as Beta(0.05, 0.05).

Their draws heap on the last float, and the density there knows nothing of the heap, so moves
would carry it off and spoil the evidence. Instead, all the mass of a thin layer at the bound is
spread evenly over it, in the draws and the density alike. A likelihood can hardly tell.
"""

from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.constraints import interval, positive, simplex
from manychains.distributions.foreign import support_of
from manychains.utils.pytrees import PyTree

_UNIT = interval(0, 1)
_FLOATS_BELOW_ONE = 32  # in the layer there


def spread(distribution: Any, key: jax.Array, draws: PyTree) -> PyTree:
    if (layers := _layers(distribution, draws)) is None:
        return draws
    (low, high), limits = layers, jnp.finfo(draws.dtype)
    depth = jax.random.uniform(jax.random.fold_in(key, 1), draws.shape, draws.dtype, limits.eps)
    draws = jnp.where(draws < low, low * depth, draws)
    if high == 1:
        return draws
    return jnp.where(draws > high, jnp.minimum(1 - (1 - high) * depth, 1 - limits.epsneg), draws)


def log_prob(distribution: Any, x: PyTree) -> jax.Array:
    """Of one position. Where the density goes as d^(a - 1) at the distance d from a bound, its
    mean over a layer is 1 / a times its value at the layer's rim."""

    def total(x: PyTree) -> jax.Array:
        return jnp.sum(distribution.log_prob(x))

    if (layers := _layers(distribution, x)) is None:
        return total(x)
    low, high = layers
    lower, upper = (x >= 0) & (x < low), (x > high) & (x <= 1)
    rim = jnp.where(lower, low, jnp.where(upper, high, x))
    slopes = jax.grad(total)(jax.lax.stop_gradient(rim))
    power = 1 + jnp.where(lower, low, high - 1) * slopes
    heaped = (lower | upper) & (power > 0) & (power < 1)
    value = total(rim) - jnp.sum(jnp.log(jnp.where(heaped, power, 1)))
    return jnp.where(jnp.any((x == 0) | (upper & (x == 1))), -jnp.inf, value)


def _layers(distribution: Any, x: PyTree) -> tuple[float, float] | None:
    """The rims of the layers at 0 and at 1. The second is 1 if there is no such layer."""
    support = support_of(distribution)
    if support not in (positive, simplex, _UNIT) or x.dtype.kind != "f":
        return None
    limits = jnp.finfo(x.dtype)
    depth = _FLOATS_BELOW_ONE * float(limits.epsneg) if support == _UNIT else 0
    return float(limits.tiny / limits.eps), 1 - depth
