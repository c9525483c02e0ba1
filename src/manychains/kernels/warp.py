"""Changes of coordinates that open out the funnels of hierarchical models.

In each, a few coordinates, the hubs, set the location and the scale of the others. Hubs map to
themselves, so the Jacobian is triangular. Any values give an exact sampler; good ones give a fast
one. The methods take vectors along the last axis, in NumPy or in JAX. A matrix has a row for each
hub and a column for each coordinate.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from manychains.core.pytrees import pytree


@pytree
class Pooling:
    """Standardise a group's effects as if their likelihoods were normal.

    An effect with the prior N(m, 1 / q), where the hubs give m and log q, and with a likelihood
    of precision I that pulls with the force h at zero, is given by

        x = (h + q m) / (I + q) + unit y / sqrt(I + q).

    That is the non-centred form where the prior dominates, and the centred one where the data do.
    """

    select: Any  # picks the hubs out of a vector
    location: Any  # m, from the hubs
    log_precision: Any  # log(q / weight), from the hubs
    weight: Any  # 0 for a coordinate that is left alone
    information: Any
    force: Any
    unit: Any

    @classmethod
    def identity(cls, hubs: int, size: int) -> Self:
        rows, zeros, ones = np.zeros((hubs, size)), np.zeros(size), np.ones(size)
        return cls(rows, rows, rows, zeros, ones, zeros, ones)

    def bend(self, y: Any) -> Any:
        mean, scale, _, _ = self._at(y)
        return mean + scale * y

    def straighten(self, x: Any) -> Any:
        mean, scale, _, _ = self._at(x)
        return (x - mean) / scale

    def pull(self, y: Any, gradient: Any) -> tuple[Any, Any]:
        """The log Jacobian at `y`, and the gradient of the log density of y, given that of x."""
        mean, scale, location, share = self._at(y)
        by_log_precision = share * (gradient * (location - mean - scale * y / 2) - 0.5)
        on_hubs = _project(by_log_precision, self.log_precision)
        on_hubs += _project(share * gradient, self.location)
        return _numpy(y).log(scale).sum(axis=-1), scale * gradient + _combine(on_hubs, self.select)

    def _at(self, point: Any) -> tuple[Any, Any, Any, Any]:
        """The mean and scale of x, and the prior's mean and its share of the precision."""
        hubs, numpy = _project(point, self.select), _numpy(point)
        location = _combine(hubs, self.location)
        prior = self.weight * numpy.exp(_combine(hubs, self.log_precision))
        variance = 1 / (self.information + prior)
        mean = (self.force + prior * location) * variance
        return mean, self.unit * numpy.sqrt(variance), location, prior * variance


@pytree
class Scaling:
    """Let the hubs stretch the other coordinates, whatever the model's reason for it:

        x = anchor + exp(f(z) L) (y - anchor),    f(z) = z + curve (sqrt(1 + z^2) - 1),

    where z are the standardised hubs and L is `spread`.
    """

    select: Any  # z = select y - offset
    offset: Any
    curve: Any
    spread: Any
    anchor: Any

    @classmethod
    def identity(cls, hubs: int, size: int) -> Self:
        rows, each = np.zeros((hubs, size)), np.zeros(hubs)
        return cls(rows, each, each, rows, np.zeros(size))

    def bend(self, y: Any) -> Any:
        return y + (_numpy(y).exp(self._at(y)[0]) - 1) * (y - self.anchor)

    def straighten(self, x: Any) -> Any:
        return x + (_numpy(x).exp(-self._at(x)[0]) - 1) * (x - self.anchor)

    def pull(self, y: Any, gradient: Any) -> tuple[Any, Any]:
        log_scale, slopes = self._at(y)
        scaled = _numpy(y).exp(log_scale) * gradient
        on_hubs = slopes * _project(scaled * (y - self.anchor) + 1, self.spread)
        return log_scale.sum(axis=-1), scaled + _combine(on_hubs, self.select)

    def _at(self, point: Any) -> tuple[Any, Any]:
        """f(z) L and f'(z)."""
        hubs = _project(point, self.select) - self.offset
        radius = _numpy(point).sqrt(1 + hubs**2)
        log_scale = _combine(hubs + self.curve * (radius - 1), self.spread)
        return log_scale, 1 + self.curve * hubs / radius


@pytree
class Warp:
    """A scaling, and then a pooling if the position could hold a group of effects."""

    scaling: Scaling
    pooling: Pooling | None = None

    @property
    def active(self) -> bool:
        pools = self.pooling is not None and np.any(self.pooling.weight)
        return bool(pools or np.any(self.scaling.spread))

    def bend(self, y: Any) -> Any:
        between = self.scaling.bend(y)
        return between if self.pooling is None else self.pooling.bend(between)

    def straighten(self, x: Any) -> Any:
        return self.scaling.straighten(x if self.pooling is None else self.pooling.straighten(x))

    def pull(self, y: Any, gradient: Any) -> tuple[Any, Any]:
        if self.pooling is None:
            return self.scaling.pull(y, gradient)
        outer, gradient = self.pooling.pull(self.scaling.bend(y), gradient)
        inner, gradient = self.scaling.pull(y, gradient)
        return outer + inner, gradient


def _numpy(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


# With so few rows, sums that XLA can fuse with their neighbours beat calls to a matrix library.
def _project(vector: Any, rows: Any) -> Any:
    if isinstance(vector, np.ndarray):
        return vector @ rows.T
    return jnp.sum(vector[None] * rows, axis=1)


def _combine(weights: Any, rows: Any) -> Any:
    if isinstance(weights, np.ndarray):
        return weights @ rows
    first, *rest = (weights[index] * rows[index] for index in range(len(rows)))
    return sum(rest, first)
