"""Families of whole numbers. Draws have JAX's default integer type."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike

from manychains.distributions.base import (
    Parameter,
    Shape,
    check_probabilities,
    family,
    on_support,
    public,
    require,
)
from manychains.distributions.incomplete import beta_tails, gamma_tails
from manychains.distributions.stirling import log_poisson
from manychains.distributions.uniforms import first_accepted, open_uniform
from manychains.distributions.univariate import Univariate
from manychains.utils.precision import USE_64_BITS
from manychains.utils.pytrees import is_traced

_SMALL_RATE = 10  # the least rate for which Hörmann's hat covers the Poisson masses


def as_count(x: Array) -> Array:
    """Floats as integers. No integer is NaN, so -1 marks a draw with invalid parameters."""
    return jnp.where(jnp.isnan(x), -1, x).astype(int)


def _is_count(x: Array) -> Array:
    return (x >= 0) & (x == jnp.floor(x)) & (x < jnp.inf)


def _tilted_probability(p: Parameter, t: Parameter) -> Array:
    return jax.nn.sigmoid(special.logit(p) + t)


class _Count(Univariate):
    _discrete = True

    @public
    def sample(
        self, key: Array, shape: int | Sequence[int] = (), *, dtype: DTypeLike | None = None
    ) -> Array:
        """Draw, from `key`, integers whose axes are `shape`, then those of the parameters.

        Outside `jit` they have 64 bits, unless `dtype` is "float32".
        """
        integer = jnp.result_type(int)
        if not is_traced(self) and np.any(self._reach() > np.iinfo(integer).max):
            raise ValueError(
                f"draws of {self} could overflow {integer}. {USE_64_BITS}, or use a continuous "
                "approximation"
            )
        return super().sample(key, shape)

    def _reach(self) -> Parameter:
        """A count that fewer than one draw in a billion exceeds, if it is large."""
        return 1

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        endless = x == jnp.inf
        below, above = self._inner_tails(jnp.floor(jnp.clip(jnp.where(endless, 0, x), 0, 2.0**62)))
        below, above = jnp.where(endless, 0, below), jnp.where(endless, -jnp.inf, above)
        return jnp.where(x < 0, -jnp.inf, below), jnp.where(x < 0, 0, above)


@family
class Bernoulli(_Count):
    """1 with probability `p`, and otherwise 0."""

    p: Parameter

    def __post_init__(self) -> None:
        self._check(p=check_probabilities)

    @public
    def tilt(self, t: Parameter) -> "Bernoulli":
        """Multiply the masses by exp(t x) and normalise them."""
        return Bernoulli(_tilted_probability(self.p, t))

    def _sample(self, key: Array, shape: Shape) -> Array:
        success = open_uniform(key, shape, self._dtype) < self.p
        return as_count(jnp.where(jnp.isnan(self.p), jnp.nan, success))

    def _log_prob(self, x: Array) -> Array:
        def formula(x: Array) -> Array:
            return jnp.log(jnp.where(x == 1, self.p, 1 - self.p))

        return on_support((x == 0) | (x == 1), x, formula)

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        above = jnp.where(k < 1, self.p, 0)
        return jnp.log1p(-above), jnp.log(above)


@family
class Binomial(_Count):
    """The number of successes in `trials` independent trials, each of probability `p`.

    >>> round(float(jnp.exp(Binomial(4, 0.5).log_prob(2))), 6)
    0.375
    """

    trials: Parameter
    p: Parameter

    def __post_init__(self) -> None:
        whole = require(lambda n: (n >= 0) & (n == np.floor(n)), "be a whole number, 0 or more")
        self._check(trials=whole, p=check_probabilities)

    @public
    def tilt(self, t: Parameter) -> "Binomial":
        """Multiply the masses by exp(t x) and normalise them."""
        return Binomial(self.trials, _tilted_probability(self.p, t))

    def _reach(self) -> Parameter:
        return 1.001 * np.asarray(self.trials) * np.asarray(self.p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        trials, p = (jnp.full(shape, value, self._dtype) for value in (self.trials, self.p))
        return as_count(jax.random.binomial(key, *lax.stop_gradient((trials, p)), dtype=p.dtype))

    def _log_prob(self, x: Array) -> Array:
        def formula(k: Array) -> Array:  # two Poisson counts, given their sum
            n, scale = self.trials, jnp.maximum(self.trials, 1)
            both = log_poisson(k, scale * self.p) + log_poisson(n - k, scale * (1 - self.p))
            return both - log_poisson(n, scale)

        return on_support(_is_count(x) & (x <= self.trials), x, formula, safe=0)

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        done = k >= self.trials
        k = jnp.where(done, 0, k)
        above, below = beta_tails(k + 1, jnp.maximum(self.trials - k, 1), self.p)
        return jnp.where(done, 0, below), jnp.where(done, -jnp.inf, above)


@family
class Geometric(_Count):
    """The number of trials up to and including the first success: mass p (1 - p)^(x - 1)."""

    p: Parameter

    def __post_init__(self) -> None:
        self._check(p=require(lambda p: (p > 0) & (p <= 1), "be above 0 and at most 1"))

    @public
    def tilt(self, t: Parameter) -> "Geometric":
        """Multiply the masses by exp(t x), for t < -log(1 - p), and normalise them."""
        return Geometric(-jnp.expm1(jnp.log1p(-self.p) + t))

    def _reach(self) -> Parameter:
        return 21 / np.asarray(self.p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        waiting = jnp.log(open_uniform(key, shape, self._dtype)) / jnp.log1p(-self.p)
        return as_count(jnp.floor(waiting) + 1)

    def _log_prob(self, x: Array) -> Array:
        def formula(k: Array) -> Array:
            return jnp.log(self.p) + special.xlog1py(k - 1, -self.p)

        return on_support(_is_count(x) & (x >= 1), x, formula)

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        above = special.xlog1py(k, -self.p)
        return jnp.log(-jnp.expm1(above)), above


@family
class Poisson(_Count):
    """Mass rate^x exp(-rate) / x!.

    Small rates are drawn by inversion and the rest by transformed rejection (Hörmann, 1993),
    with masses that stay accurate in float32 for rates in the millions.
    """

    rate: Parameter

    def __post_init__(self) -> None:
        self._check(rate=require(lambda rate: rate >= 0, "be 0 or more"))

    @public
    def tilt(self, t: Parameter) -> "Poisson":
        """Multiply the masses by exp(t x) and normalise them."""
        return Poisson(self.rate * jnp.exp(t))

    def _reach(self) -> Parameter:
        return 1.001 * np.asarray(self.rate)

    def _sample(self, key: Array, shape: Shape) -> Array:
        rate = lax.stop_gradient(jnp.full(shape, self.rate, self._dtype))
        small_key, large_key = jax.random.split(key)
        small = _poisson_by_inversion(small_key, jnp.minimum(rate, _SMALL_RATE))
        large = first_accepted(large_key, _propose_poisson, rate)
        return as_count(jnp.where(rate >= 0, jnp.where(rate < _SMALL_RATE, small, large), jnp.nan))

    def _log_prob(self, x: Array) -> Array:
        return on_support(_is_count(x), x, lambda k: log_poisson(k, self.rate))

    def _inner_tails(self, k: Array) -> tuple[Array, Array]:
        above, below = gamma_tails(k + 1, self.rate)
        return below, above


def _poisson_by_inversion(key: Array, rate: Array) -> Array:
    """Count the k with P(X >= k) > u. Summing from the far tail inwards keeps its digits."""
    u, log_rate = open_uniform(key, rate.shape, rate.dtype), jnp.log(rate)

    def add_mass(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        tail, count = state
        tail += jnp.exp(k * log_rate - rate - special.gammaln(k + 1))
        return (tail, count + (tail > u)), None

    values = jnp.arange(52, 0, -1, dtype=rate.dtype)  # P(X > 52) < 1e-20
    return lax.scan(add_mass, (jnp.zeros_like(u), jnp.zeros_like(u)), values)[0][1]


def _propose_poisson(rate: Array, u: Array, v: Array) -> tuple[Array, Array]:
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a = -0.059 + 0.02483 * b
    hat_area = 1.1239 + 1.1328 / (b - 3.4)
    edge = jnp.minimum(u, 1 - u)
    whole = jnp.floor(rate)  # added last, or float32 would round the rest before the floor
    k = whole + jnp.floor((2 * a / edge + b) * (u - 0.5) + (rate - whole) + 0.43)
    under = jnp.log(v * hat_area / (a / edge**2 + b)) <= log_poisson(k, rate)
    needed = (rate >= _SMALL_RATE) & (rate < jnp.inf)
    return k, ((k >= 0) & under) | ~needed
