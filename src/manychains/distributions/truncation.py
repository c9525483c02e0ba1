"""Truncation by inversion in log space."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from manychains.core.constraints import Constraint
from manychains.distributions.base import (
    Parameter,
    Shape,
    _evaluate,
    check_order,
    family,
    on_support,
    public,
)
from manychains.distributions.counts import as_count
from manychains.distributions.incomplete import Tails
from manychains.distributions.univariate import Univariate
from manychains.utils.checks import check_numbers
from manychains.utils.pytrees import is_traced


@family
class Truncated(Univariate):
    """`distribution`, given that lower <= X <= upper.

    A draw inverts F(lower) + U (F(upper) - F(lower)), in logs and from the nearer tail, so
    its cost and accuracy do not depend on how little mass is kept.

    >>> from manychains.distributions import Normal
    >>> round(float(Truncated(Normal(), lower=100).quantile(0.5)), 5)
    100.00693
    """

    distribution: Univariate
    lower: Parameter = -np.inf
    upper: Parameter = np.inf

    def __post_init__(self) -> None:
        if not isinstance(self.distribution, Univariate):
            raise TypeError(
                "distribution must be a univariate family of mc.distributions; truncate any "
                f"other with mc.rejection_sample. Got {self.distribution!r}"
            )
        self._check(lower=check_numbers, upper=check_numbers)
        check_order(self.lower, self.upper + self._discrete)
        if not is_traced(self):
            self._check_mass()

    @public
    def _check_mass(self) -> None:
        log_mass = _evaluate(self, self._as_floats(self.upper), "_kept")
        if not is_traced(log_mass) and not np.all(np.isfinite(log_mass)):
            raise ValueError(
                f"{self.distribution} has no mass between lower={self.lower} and "
                f"upper={self.upper} that {self._dtype} can resolve. Widen the interval"
            )

    @property
    def _discrete(self) -> bool:  # type: ignore[override]
        return self.distribution._discrete

    @property
    def _support(self) -> Constraint:
        return self.distribution._support

    def _tails_at(self, x: Parameter) -> Tails:
        return self.distribution._guarded_tails(self._as_floats(x))

    def _start(self) -> Tails:
        return self._tails_at(jnp.ceil(self.lower) - 1 if self._discrete else self.lower)

    def _kept(self, upper: Array) -> Array:
        """The log of the mass kept, or NaN if rounding has taken most of its digits."""
        start, end = self._start(), self._tails_at(upper)
        log_mass = _log_between(start, end)
        resolution = jnp.minimum(start[1], end[0]) + jnp.log(100 * jnp.finfo(log_mass.dtype).eps)
        return jnp.where(log_mass > resolution, log_mass, jnp.nan)

    def _sample(self, key: Array, shape: Shape) -> Array:
        x = super()._sample(key, shape)
        return as_count(x) if self._discrete else x

    def _log_prob(self, x: Array) -> Array:
        log_prob = self.distribution._log_prob(x) - self._kept(self.upper)
        return on_support((x >= self.lower) & (x <= self.upper), x, lambda _: log_prob)

    def _log_tails(self, x: Array) -> Tails:
        start, here, end = self._start(), self._tails_at(x), self._tails_at(self.upper)
        log_mass = self._kept(self.upper)
        below, above = _log_between(start, here), _log_between(here, end)
        return jnp.minimum(below - log_mass, 0), jnp.minimum(above - log_mass, 0)

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        log_mass = self._kept(self.upper)
        x = self.distribution._invert(
            jnp.logaddexp(self._start()[0], log_below + log_mass),
            jnp.logaddexp(self._tails_at(self.upper)[1], log_above + log_mass),
        )
        lower, upper = self.lower, self.upper
        if self._discrete:
            lower, upper = jnp.ceil(lower), jnp.floor(upper)
        return jnp.where(jnp.isnan(log_mass), jnp.nan, jnp.clip(x, lower, upper))


def _log_between(start: Tails, end: Tails) -> Array:
    """The log of the mass between two points, as a difference of their smaller tails."""
    from_below = end[0] < start[1]
    larger = jnp.where(from_below, end[0], start[1])
    smaller = jnp.where(from_below, start[0], end[1])
    empty = larger <= smaller
    return jnp.where(empty, -jnp.inf, larger + jnp.log(-jnp.expm1(smaller - larger)))
