"""Families on the positive numbers."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from manychains.core.constraints import positive
from manychains.distributions.base import Parameter, Shape, family, on_support, public
from manychains.distributions.incomplete import gamma_tails
from manychains.distributions.standard_gamma import log_standard_gamma, standard_gamma
from manychains.distributions.stirling import log_poisson
from manychains.distributions.univariate import Univariate
from manychains.utils.checks import check_positive


def _representable(x: Array) -> Array:
    """Move a draw that underflowed or overflowed to the nearest positive, finite float."""
    return jnp.clip(x, jnp.finfo(x.dtype).tiny, jnp.finfo(x.dtype).max)


def _non_negative(x: Array) -> Array:
    return (x >= 0) & (x < jnp.inf)


def _tails_of_hazard(hazard: Array) -> tuple[Array, Array]:
    return jnp.log(-jnp.expm1(-hazard)), -hazard


def _hazard_of_tails(log_below: Array, log_above: Array) -> Array:
    is_lower = log_below < log_above
    return -jnp.where(is_lower, jnp.log1p(-jnp.exp(jnp.where(is_lower, log_below, -1))), log_above)


def _tilted_rate(rate: Parameter, t: Parameter) -> Parameter:
    return check_positive("rate - t", rate - t)


class _Positive(Univariate):
    _support = positive


@family
class Exponential(_Positive):
    """Density rate exp(-rate x), with mean 1 / rate."""

    rate: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(rate=check_positive)

    @public
    def tilt(self, t: Parameter) -> "Exponential":
        """Multiply the density by exp(t x), for t < rate, and normalise it."""
        return Exponential(_tilted_rate(self.rate, t))

    def _log_prob(self, x: Array) -> Array:
        return on_support(x >= 0, x, lambda x: jnp.log(self.rate) - self.rate * x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _tails_of_hazard(self.rate * jnp.maximum(x, 0))

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        return _hazard_of_tails(log_below, log_above) / self.rate


@family
class Weibull(_Positive):
    """P(X > x) = exp(-(x / scale)^shape)."""

    shape: Parameter
    scale: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(shape=check_positive, scale=check_positive)

    def _log_prob(self, x: Array) -> Array:
        def formula(z: Array) -> Array:
            power = special.xlogy(self.shape - 1, z)
            return jnp.log(self.shape / self.scale) + power - z**self.shape

        return on_support(_non_negative(x), x / self.scale, formula)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _tails_of_hazard((jnp.maximum(x, 0) / self.scale) ** self.shape)

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        hazard = _hazard_of_tails(log_below, log_above)
        return _representable(self.scale * hazard ** (1 / self.shape))


@family
class Gamma(_Positive):
    """Density proportional to x^(shape - 1) exp(-rate x), with mean shape / rate.

    Draws are exact (Marsaglia and Tsang, 2000) and differentiable in both parameters. One
    that is too small to represent becomes the least positive float.

    >>> import jax
    >>> round(float(Gamma(6, rate=2).sample(jax.random.key(0), 100_000).mean()), 1)
    3.0
    """

    shape: Parameter
    rate: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(shape=check_positive, rate=check_positive)

    @public
    def tilt(self, t: Parameter) -> "Gamma":
        """Multiply the density by exp(t x), for t < rate, and normalise it."""
        return Gamma(self.shape, _tilted_rate(self.rate, t))

    def _sample(self, key: Array, shape: Shape) -> Array:
        draw = standard_gamma(key, jnp.full(shape, self.shape, self._dtype))
        return jnp.where(self.rate > 0, _representable(draw / self.rate), jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        def formula(x: Array) -> Array:
            return jnp.log(self.rate) + log_poisson(self.shape - 1, self.rate * x)

        return on_support(_non_negative(x), x, formula)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails(self.shape, self.rate * x)


@family
class InverseGamma(_Positive):
    """1 / Gamma(shape, rate=scale): density proportional to x^(-shape - 1) exp(-scale / x)."""

    shape: Parameter
    scale: Parameter = 1.0

    def __post_init__(self) -> None:
        self._check(shape=check_positive, scale=check_positive)

    def _sample(self, key: Array, shape: Shape) -> Array:
        draw = standard_gamma(key, jnp.full(shape, self.shape, self._dtype))
        return jnp.where(self.scale > 0, _representable(self.scale / draw), jnp.nan)

    def _log_prob(self, x: Array) -> Array:
        def formula(x: Array) -> Array:
            return jnp.log(self.shape) - jnp.log(x) + log_poisson(self.shape, self.scale / x)

        return on_support(x > 0, x, formula)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        above, below = gamma_tails(self.shape, jnp.where(x <= 0, jnp.inf, self.scale / x))
        return below, above


@family
class GeneralizedGamma(_Positive):
    """Density proportional to x^(shape - 1) exp(-(rate x)^power) (Stacy, 1962).

    (rate X)^power is Gamma(shape / power), so power = 1 is the gamma family and power = shape
    is Weibull's.
    """

    shape: Parameter
    rate: Parameter
    power: Parameter

    def __post_init__(self) -> None:
        self._check(shape=check_positive, rate=check_positive, power=check_positive)

    def _sample(self, key: Array, shape: Shape) -> Array:
        log_draw = log_standard_gamma(key, jnp.full(shape, self.shape / self.power, self._dtype))
        return _representable(jnp.exp(log_draw / self.power - jnp.log(self.rate)))

    def _log_prob(self, x: Array) -> Array:
        def formula(z: Array) -> Array:
            constant = jnp.log(self.power * self.rate) - special.gammaln(self.shape / self.power)
            return constant + special.xlogy(self.shape - 1, z) - z**self.power

        return on_support(_non_negative(x), self.rate * x, formula)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails(self.shape / self.power, (self.rate * jnp.maximum(x, 0)) ** self.power)
