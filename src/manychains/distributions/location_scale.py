"""Families that shift and stretch one symmetric shape."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from manychains.distributions.base import Parameter, Shape, check_order, family, on_support, public
from manychains.distributions.incomplete import betainc
from manychains.distributions.standard_gamma import log_standard_gamma
from manychains.distributions.stirling import HALF_LOG_TWO_PI, stirling_error
from manychains.distributions.uniforms import open_uniform
from manychains.distributions.univariate import Univariate, first_crossing, from_smaller_tail
from manychains.utils.checks import check_finite, check_positive


@family
class Uniform(Univariate):
    """Density 1 / (upper - lower) between `lower` and `upper`.

    >>> float(Uniform(2, 6).quantile(0.25))
    3.0
    """

    lower: Parameter = 0.0
    upper: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(lower=check_finite, upper=check_finite)
        check_order(self.lower, self.upper)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._quantile(open_uniform(key, shape, self._dtype))

    def _log_prob(self, x: Array) -> Array:
        inside = (x >= self.lower) & (x <= self.upper)
        return on_support(inside, x, lambda x: jnp.zeros_like(x) - jnp.log(self.upper - self.lower))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        x, width = jnp.clip(x, self.lower, self.upper), self.upper - self.lower
        return jnp.log((x - self.lower) / width), jnp.log((self.upper - x) / width)

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        return self._quantile(jnp.exp(log_below))

    def _quantile(self, p: Array) -> Array:
        x = jnp.minimum(self.lower + p * (self.upper - self.lower), self.upper)
        return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)


class _Symmetric(Univariate):
    """X = loc + scale Z. A subclass describes Z by its density and by P(Z > z) for z >= 0."""

    loc: Parameter
    scale: Parameter

    def __post_init__(self) -> None:
        self._check(loc=check_finite, scale=check_positive)

    def _log_standard(self, z: Array) -> Array:
        raise NotImplementedError

    def _log_beyond(self, z: Array) -> Array:
        raise NotImplementedError

    def _distance(self, log_beyond: Array) -> Array:
        like = jnp.zeros(
            jnp.broadcast_shapes(log_beyond.shape, self._batch_shape), log_beyond.dtype
        )
        return first_crossing(lambda z: log_beyond - self._log_beyond(z), like, lower=0.0)

    def _log_prob(self, x: Array) -> Array:
        return self._log_standard((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        infinite = jnp.isinf(x)  # kept out of the formulas, where it would spoil gradients
        z = (jnp.where(infinite, jnp.sign(x) + self.loc, x) - self.loc) / self.scale
        log_tail = self._log_beyond(jnp.where(z < 0, -z, z))
        is_lower = jnp.where(infinite, x, z) < 0
        return from_smaller_tail(is_lower, jnp.where(infinite, -jnp.inf, log_tail))

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        is_lower = log_below < log_above
        distance = self._distance(jnp.where(is_lower, log_below, log_above))
        return self.loc + self.scale * jnp.where(is_lower, -distance, distance)


@family
class Normal(_Symmetric):
    """Mean `loc` and standard deviation `scale`.

    >>> round(float(Normal(0, 1).quantile(0.975)), 3)
    1.96
    """

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    @public
    def tilt(self, t: Parameter) -> "Normal":
        """The distribution whose density is proportional to exp(t x) times this one."""
        return Normal(self.loc + t * self.scale**2, self.scale)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * jax.random.normal(key, shape, self._dtype)

    def _log_standard(self, z: Array) -> Array:
        return -(z**2) / 2 - HALF_LOG_TWO_PI

    def _log_beyond(self, z: Array) -> Array:
        return special.log_ndtr(-z, series_order=5)

    def _distance(self, log_beyond: Array) -> Array:
        # Where the probability would underflow, solve z^2 = s - 2 log z + 2 log(z Mills(z)).
        cutoff = math.log(jnp.finfo(log_beyond.dtype).tiny) + 1
        s = -2 * (jnp.minimum(log_beyond, cutoff) + HALF_LOG_TWO_PI)
        square = s
        for _ in range(4):
            square = s - jnp.log(square) - (2 - (5 - 74 / 3 / square) / square) / square
        far = jnp.where(jnp.isinf(s), jnp.inf, jnp.sqrt(square))
        near = -special.ndtri(jnp.exp(jnp.maximum(log_beyond, cutoff)))
        return jnp.where(log_beyond < cutoff, far, near)


@family
class Cauchy(_Symmetric):
    """Density 1 / (pi scale (1 + z^2)), where z = (x - loc) / scale."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _log_standard(self, z: Array) -> Array:
        return -2 * jnp.log(jnp.hypot(1, z)) - math.log(math.pi)

    def _log_beyond(self, z: Array) -> Array:
        return jnp.log(jnp.arctan2(1, z) / math.pi)

    def _distance(self, log_beyond: Array) -> Array:
        return 1 / jnp.tan(math.pi * jnp.exp(log_beyond))


@family
class Logistic(_Symmetric):
    """Cdf 1 / (1 + exp(-z)), where z = (x - loc) / scale."""

    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def _log_standard(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def _log_beyond(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(-z)

    def _distance(self, log_beyond: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_beyond)) - log_beyond


@family
class Student(_Symmetric):
    """Student's t on `df` degrees of freedom: loc + scale Z / sqrt(chi-squared / df)."""

    df: Parameter
    loc: Parameter = 0.0
    scale: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(df=check_positive, loc=check_finite, scale=check_positive)

    def _sample(self, key: Array, shape: Shape) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        half = jnp.full(shape, self.df / 2, self._dtype)
        spread = jnp.exp((jnp.log(half) - log_standard_gamma(gamma_key, half)) / 2)
        x = self.loc + self.scale * spread * jax.random.normal(normal_key, shape, self._dtype)
        return jnp.clip(x, jnp.finfo(x.dtype).min, jnp.finfo(x.dtype).max)

    def _log_standard(self, z: Array) -> Array:
        half = self.df / 2  # the ratio of gamma functions, in a form that survives a large df
        constant = stirling_error(half + 0.5) - stirling_error(half) - HALF_LOG_TWO_PI
        constant += half * jnp.log1p(0.5 / half) - 0.5
        return constant - (half + 0.5) * jnp.log1p(z**2 / self.df)

    def _log_beyond(self, z: Array) -> Array:
        eps = jnp.finfo(z.dtype).eps
        linear = z < eps**0.5  # the square of so small a z would lose the gradient
        slope = jnp.exp(self._log_standard(jnp.zeros_like(z)))
        near_zero = jnp.log(0.5 - slope * jnp.where(linear, z, 0))
        ratio = jnp.where(linear, 1, z) ** 2 / self.df
        # For a large df, betainc loses more digits than this does, whose error falls as 1 / df^2.
        large = self.df > eps**-0.4
        score = jnp.sqrt(jnp.where(large, self.df - 0.5, 1) * jnp.log1p(ratio))
        central = z < 1  # here 1 / (1 + ratio) would round towards 1, so use its complement
        half = jnp.where(large, 1, self.df / 2)
        a, b = jnp.where(central, 0.5, half), jnp.where(central, half, 0.5)
        mass = betainc(a, b, jnp.where(central, ratio, 1) / (1 + ratio))
        exact = jnp.log(jnp.where(central, 1 - mass, mass) / 2)
        return jnp.where(linear, near_zero, jnp.where(large, special.log_ndtr(-score, 5), exact))
