"""Proportions, drawn as ratios of gamma variables in log space so that none is 0 / 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from manychains.core.constraints import interval, simplex
from manychains.distributions.base import Distribution, Parameter, Shape, family, on_support
from manychains.distributions.foreign import SIMPLEX_SLACK
from manychains.distributions.incomplete import beta_tails
from manychains.distributions.standard_gamma import log_standard_gamma
from manychains.distributions.stirling import log_poisson
from manychains.distributions.uniforms import inside_unit
from manychains.distributions.univariate import Univariate
from manychains.utils.checks import check_positive


def _log_dirichlet(concentration: Array, x: Array) -> Array:
    """The density as that of independent gammas over that of their sum, which keeps its digits."""
    total = jnp.sum(concentration, axis=-1)
    scale = jnp.maximum(total, 1)  # any positive scale gives the same density
    parts = jnp.sum(log_poisson(concentration - 1, scale[..., None] * x), axis=-1)
    return parts - log_poisson(total - 1, scale) + (x.shape[-1] - 1) * jnp.log(scale)


@family
class Beta(Univariate):
    """Density proportional to x^(a - 1) (1 - x)^(b - 1) on (0, 1), with mean a / (a + b).

    >>> round(float(Beta(2, 1).cdf(0.5)), 6)
    0.25
    """

    a: Parameter
    b: Parameter
    _support = interval(0, 1)

    def __post_init__(self) -> None:
        self._check(a=check_positive, b=check_positive)

    def _sample(self, key: Array, shape: Shape) -> Array:
        shapes = jnp.stack([jnp.full(shape, value, self._dtype) for value in (self.a, self.b)])
        log_a, log_b = log_standard_gamma(key, shapes)
        return inside_unit(jax.nn.sigmoid(log_a - log_b))

    def _log_prob(self, x: Array) -> Array:
        def formula(x: Array) -> Array:
            a, b, x = jnp.broadcast_arrays(self.a, self.b, x)
            return _log_dirichlet(jnp.stack([a, b], -1).astype(x.dtype), jnp.stack([x, 1 - x], -1))

        return on_support((x >= 0) & (x <= 1), x, formula, safe=0.5)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return beta_tails(self.a, self.b, x)


@family
class Dirichlet(Distribution):
    """Density proportional to prod x_i^(concentration_i - 1), where the last axis sums to 1."""

    concentration: Parameter
    _support = simplex

    def __post_init__(self) -> None:
        self._check(concentration=check_positive)
        if np.ndim(self.concentration) == 0 or self.concentration.shape[-1] < 2:
            raise ValueError(f"concentration needs two entries or more; got {self.concentration}")

    def _sample(self, key: Array, shape: Shape) -> Array:
        logs = log_standard_gamma(key, jnp.full(shape, self.concentration, self._dtype))
        return inside_unit(jax.nn.softmax(logs, axis=-1))

    def _log_prob(self, x: Array) -> Array:
        size = self.concentration.shape[-1]
        if x.shape[-1:] != (size,):
            raise ValueError(f"x must have a last axis of length {size}; got shape {x.shape}")
        outside = jnp.any(x < 0, axis=-1) | (jnp.abs(jnp.sum(x, axis=-1) - 1) > SIMPLEX_SLACK)
        safe, concentration = jnp.broadcast_arrays(
            jnp.where(outside[..., None], 1 / size, x), self.concentration
        )
        return jnp.where(outside, -jnp.inf, _log_dirichlet(concentration, safe))
