"""Distributions on the line with a known cdf, and numerical inversion."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from manychains.distributions.base import Distribution, Parameter, Shape, _evaluate, public
from manychains.distributions.uniforms import random_words, to_unit


class Univariate(Distribution):
    """A subclass gives `_log_tails`, and `_invert` where it has a closed form.

    Probabilities travel as the pair log P(X <= x), log P(X > x). The smaller of the two keeps
    its digits however far out x lies.
    """

    _discrete: ClassVar[bool] = False

    @public
    def cdf(self, x: Parameter) -> Array:
        """P(X <= x)."""
        return _evaluate(self, self._as_floats(x), "_cdf")

    @public
    def quantile(self, p: Parameter) -> Array:
        """The least x with P(X <= x) >= p, for 0 < p < 1."""
        return _evaluate(self, self._as_probabilities(p), "_quantile")

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _invert(self, log_below: Array, log_above: Array) -> Array:
        def overshoot(x: Array) -> Array:
            below, above = self._log_tails(x)
            return jnp.where(log_below < log_above, below - log_below, log_above - above)

        shape = jnp.broadcast_shapes(log_below.shape, self._batch_shape)
        return first_crossing(overshoot, jnp.zeros(shape, log_below.dtype))

    def _guarded_tails(self, x: Array) -> tuple[Array, Array]:
        """Off the support's ends the tails are constant, but their formulas have NaN gradients."""
        fixed = lax.stop_gradient((self, x))
        below, above = fixed[0]._log_tails(fixed[1])
        outside = jnp.isinf(below) | jnp.isinf(above)
        distribution, x = jax.tree.map(lambda a, b: jnp.where(outside, a, b), fixed, (self, x))
        inside = distribution._log_tails(x)
        return jnp.where(outside, below, inside[0]), jnp.where(outside, above, inside[1])

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(self._guarded_tails(x)[0])

    def _quantile(self, p: Array) -> Array:
        x = self._invert(jnp.log(p), jnp.log1p(-p))
        return jnp.where((p >= 0) & (p <= 1), x, jnp.nan)

    def _sample(self, key: Array, shape: Shape) -> Array:
        words = random_words(key, shape, self._dtype)
        below, above = to_unit(words, self._dtype), to_unit(~words, self._dtype)
        return self._invert(jnp.log(below), jnp.log(above))


def from_smaller_tail(is_lower: Array, log_tail: Array) -> tuple[Array, Array]:
    """Both log tails, given the smaller one and which it is."""
    log_rest = jnp.log1p(-jnp.exp(log_tail))
    return jnp.where(is_lower, log_tail, log_rest), jnp.where(is_lower, log_rest, log_tail)


def first_crossing(
    increasing: Callable[[Array], Array], like: Array, lower: Any = -jnp.inf, upper: Any = jnp.inf
) -> Array:
    """The least float between `lower` and `upper` at which `increasing` reaches 0, entrywise.

    Floats sort as their bit patterns do, so bisecting the patterns needs no bracket and is
    exact after one step a bit. Gradients come from the implicit function theorem.
    """
    limits = jnp.finfo(like.dtype)
    integer = jnp.dtype(f"int{limits.bits}")

    def flip_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    def rank(x: Array | float) -> Array:
        x = jnp.clip(jnp.full_like(like, lax.stop_gradient(x)), limits.min, limits.max)
        return flip_negatives(lax.bitcast_convert_type(x, integer))

    def value(ranks: Array) -> Array:
        return lax.bitcast_convert_type(flip_negatives(ranks), like.dtype)

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            at_middle = function(value(middle))
            # A formula that overflows does so far from 0, beyond the crossing.
            reached = jnp.where(jnp.isnan(at_middle), middle > 0, at_middle >= 0)
            return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

        root = value(lax.fori_loop(0, limits.bits, halve, (rank(lower), rank(upper)))[1])
        root = jnp.where(jnp.abs(root) < limits.tiny, 0, root)
        return jnp.where(jnp.isnan(function(root)), jnp.nan, root)

    return lax.custom_root(increasing, like, bisect, lambda slope, y: y / slope(jnp.ones_like(y)))
