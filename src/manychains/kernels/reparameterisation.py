"""The change of coordinates that opens out the funnels of hierarchical models.

A few coordinates, the hyperparameters, set the location and the shape of the others. They map to
themselves, so the Jacobian is triangular. Any values give an exact sampler; good ones give a fast
one. `forward` maps the sampler's coordinates y to the target's x, and `inverse` back. Both return a
`Pull` too, which shares their work. Vectors lie along the last axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from manychains.kernels.factors import combine_for, factorise
from manychains.utils.linalg import combine, project
from manychains.utils.numerics import Array, Flag, Scalar, namespace
from manychains.utils.pytrees import pytree

# From the gradient of the log density of x: the log Jacobian, and the gradient of that of y.
Pull: TypeAlias = Callable[[Array], tuple[Scalar, Array]]

# Where a function of a hyperparameter may bend, in standard deviations.
KNOTS = (-3.0, -1.5, 0.0, 1.5, 3.0)
STRAIGHT = np.eye(1 + len(KNOTS))[0]  # the coefficients of t itself in the `basis`
USUAL_AXES = np.zeros((2, 0, 0))


def basis(t: Array) -> tuple[Array, Array]:
    """Smooth functions, 0 at 0 and straight far from it, and their slopes, on a new axis."""
    xp, t = namespace(t), t[..., None]
    knots, straight = (_like(row, t) for row in (np.array((0, *KNOTS), t.dtype), STRAIGHT > 0))
    radius = xp.sqrt(1 + (t - knots) ** 2)
    values = xp.where(straight, t, radius - xp.sqrt(1 + knots**2))
    return values, xp.where(straight, 1, (t - knots) / radius)


@pytree
class Hyperparameters:
    """Picks them out of a vector, in standard units. A row of zeros is an empty slot."""

    select: Array
    offset: Array

    @classmethod
    def of(cls, flags: Array, mean: Array, sd: Array) -> Self:
        select = flags / namespace(sd).where(sd > 0, sd, 1)
        return cls(select, select @ mean)

    @classmethod
    def none(cls, count: int, size: int) -> Self:
        return cls(np.zeros((count, size)), np.zeros(count))

    def at(self, point: Array) -> Array:
        return project(point, self.select) - self.offset

    def pull(self, gradient: Array) -> Array:
        return combine(gradient, self.select)


@pytree
class Scaling:
    """Let each hyperparameter t stretch other coordinates:

    x = centre + exp(sum of f(t) spread) (y - centre),    f(t) = basis(t) . shape.
    """

    hyperparameters: Hyperparameters
    shape: Array
    spread: Array
    centre: Array

    @classmethod
    def identity(cls, count: int, size: int) -> Self:
        own, shape = Hyperparameters.none(count, size), np.zeros((count, 1 + len(KNOTS)))
        return cls(own, shape, own.select, np.zeros(size))

    @property
    def active(self) -> Flag:
        return self.spread.any()

    def map(self, point: Array, forward: bool) -> tuple[Array, Pull]:
        xp, both = namespace(point, self), basis(self.hyperparameters.at(point))
        values, slopes = ((x * xp.broadcast_to(self.shape, x.shape)).sum(axis=-1) for x in both)
        log_scale, centre = combine(values, self.spread), _like(self.centre, point)
        scale = xp.exp(log_scale)
        other = point + ((scale if forward else 1 / scale) - 1) * (point - centre)

        def pull(gradient: Array) -> tuple[Array, Array]:
            by_log_scale = gradient * ((other if forward else point) - centre) + 1
            by_t = slopes * project(by_log_scale, self.spread)
            return log_scale.sum(axis=-1), scale * gradient + self.hyperparameters.pull(by_t)

        return other, pull


@pytree
class Whitening:
    """Standardise the latent effects by a normal approximation of their conditional distribution.

    Its precision P = L L' and its linear term b are sums of fixed terms, with the weights 1 and
    exp(basis(t) . exponents), and b is also linear in a few `locations`. Then

        x = centre + P^-1 b + L^-T y.

    That is the non-centred form where the prior dominates, and the centred one where the data do.
    No term has a negative eigenvalue, so L exists for every t. Source: Kleppe, arXiv:1806.02068.
    """

    hyperparameters: Hyperparameters
    locations: Hyperparameters
    exponents: Array  # (term, hyperparameter, basis function)
    precisions: Array  # (term, width, coordinate), as in `factors`
    linear: Array  # (term, 1 + location, coordinate)
    centre: Array
    order: Array  # of the coordinates in the two arrays of terms, or empty if it is the usual one
    axes: Array  # those that the terms are in, as rows, and that matrix's inverse; or empty

    @classmethod
    def identity(cls, count: int, size: int) -> Self:
        none, first = Hyperparameters.none(count, size), np.eye(1 + count, 1)[..., None]
        exponents = np.zeros((1 + count, count, 1 + len(KNOTS)))
        terms = first * np.ones(size), np.zeros((1 + count, 1 + count, size))
        return cls(
            none, none, exponents, *terms, np.zeros(size), np.zeros((2, 0), np.int32), USUAL_AXES
        )

    @property
    def active(self) -> Flag:
        return self.exponents.any()

    def map(self, point: Array, forward: bool) -> tuple[Array, Pull]:
        xp, linear = namespace(point, self), self.linear.reshape(-1, len(self.centre))
        values, slopes = basis(self.hyperparameters.at(point))
        weights = xp.exp(project(_flat(values), _flat(self.exponents)))
        covariates = xp.concatenate([xp.ones_like(point[..., :1]), self.locations.at(point)], -1)
        products = weights[..., None] * covariates[..., None, :]
        factor = factorise(weights, self.precisions)
        mean = factor.solve(combine_for(self.precisions, _flat(products), linear))  # times L'
        if forward:
            offset = factor.solve_transposed(mean + self._ordered(point))
            other = _like(self.centre, point) + self._turned(self._ordered(offset, back=True), 0)
        else:
            offset = self._ordered(self._turned(point - _like(self.centre, point), 1))
            other = self._ordered(factor.times_transposed(offset) - mean, back=True)

        def pull(gradient: Array) -> tuple[Array, Array]:
            gradient = project(gradient, self.axes[0]) if self.axes.size else gradient
            own = factor.solve(self._ordered(gradient))
            by_linear = factor.solve_transposed(own)
            by_products = project(by_linear, linear).reshape(products.shape) * weights[..., None]
            by_logs = -weights * factor.slopes([(offset, own), (by_linear, mean)], self.precisions)
            by_logs += xp.sum(by_products * covariates[..., None, :], axis=-1)
            by_values = combine(by_logs, _flat(self.exponents)).reshape(values.shape)
            pulled = self._ordered(own, back=True)
            pulled += self.hyperparameters.pull(xp.sum(by_values * slopes, axis=-1))
            pulled += self.locations.pull(by_products.sum(axis=-2)[..., 1:])
            return -factor.log_determinant(), pulled

        return other, pull

    def _turned(self, vector: Array, way: int) -> Array:
        return combine(vector, self.axes[way]) if self.axes.size else vector

    def _ordered(self, vector: Array, back: bool = False) -> Array:
        return vector[self.order[int(back)]] if self.order.size else vector


@pytree
class Reparameterisation:
    """From y: a scaling for what is not normal, the whitening, and the model's own non-centring."""

    scaling: Scaling | None = None
    whitening: Whitening | None = None
    non_centring: Scaling | None = None

    @classmethod
    def identity(cls, count: int, size: int) -> Self:
        scaling = Scaling.identity(count, size)
        return cls(scaling, Whitening.identity(count, size), scaling)

    @property
    def active(self) -> Flag:
        flags = [stage.active for stage in self._stages()]
        return namespace(flags).asarray(flags).any()

    @property
    def width(self) -> int:
        """Of the whitening's matrices."""
        return 1 if self.whitening is None else self.whitening.precisions.shape[-2]

    @property
    def rotates(self) -> bool:
        return self.whitening is not None and self.whitening.axes.size > 0

    def pruned(self) -> "Reparameterisation":
        """Without its idle stages."""
        stages = vars(self).values()
        return Reparameterisation(*(stage if stage and stage.active else None for stage in stages))

    def forward(self, y: Array) -> tuple[Array, Pull]:
        pulls: list[Pull] = []
        for stage in self._stages():
            y, pull = stage.map(y, forward=True)
            pulls.insert(0, pull)
        return y, functools.partial(_pull_through, pulls)

    def inverse(self, x: Array) -> tuple[Array, Pull]:
        pulls: list[Pull] = []
        for stage in reversed(self._stages()):
            x, pull = stage.map(x, forward=False)
            pulls.append(pull)
        return x, functools.partial(_pull_through, pulls)

    def _stages(self) -> list[Scaling | Whitening]:
        return [stage for stage in vars(self).values() if stage is not None]


def _pull_through(pulls: Sequence[Pull], gradient: Array) -> tuple[Scalar, Array]:
    total: Scalar = 0.0
    for pull in pulls:
        log_volume, gradient = pull(gradient)
        total += log_volume
    return total, gradient


def _like(vector: Array, points: Array) -> Array:
    return vector.reshape(*(1,) * (points.ndim - 1), -1)


def _flat(array: Array) -> Array:
    """With its last two axes as one."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
