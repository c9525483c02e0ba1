"""Sets that a parameter may be confined to, each with a map from free coordinates.

Densities and draws stay in the user's own space. Kernels that need the whole of R^n move in
the free coordinates and add the map's log Jacobian themselves. Leading axes are batch axes.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from numpy.typing import ArrayLike

from manychains.utils.angles import wrap
from manychains.utils.checks import check_numbers
from manychains.utils.numerics import Flag, Scalar
from manychains.utils.pytrees import is_traced

Shape = tuple[int, ...]
_SLACK = 1e-4  # in an equality, for rounding in float32 and for a start typed with few digits


@dataclass(frozen=True)
class Constraint:
    """The real line, and the base of the other constraints."""

    tied: ClassVar[bool] = False  # whether a value's entries fix each other, as a simplex's do

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the free coordinates; a ValueError if `shape` does not suit."""
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        """The value, and the log Jacobian determinant."""
        return free, 0.0

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return value

    def contains(self, value: jax.Array) -> Flag:
        return True

    def __repr__(self) -> str:
        return "real"


@dataclass(frozen=True, repr=False)
class Bounded(Constraint):
    # Tuples rather than arrays, because a constraint is part of a compiled program's identity.
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    shape: Shape = ()

    def free_shape(self, shape: Shape) -> Shape:
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"its bounds have the shape {self.shape}")
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        both, bound, reach, either = self._sides(free)
        # Each branch sees only its own entries, so that an overflow elsewhere makes no NaN.
        growth = _select(either & ~both, free, 0)
        value = bound + reach * _select(both, jax.nn.sigmoid(free), jnp.exp(growth))
        squeeze = np.log(np.abs(reach)) + log_sigmoid(free) + log_sigmoid(-free)
        return _select(either, value, free), jnp.sum(_select(both, squeeze, growth))

    def unconstrain(self, value: jax.Array) -> jax.Array:
        both, bound, reach, either = self._sides(value)
        part = _select(either, (value - bound) / reach, 1)
        free = jnp.log(part) - jnp.log1p(-_select(both, part, 0))
        return _select(either, free, value)

    def contains(self, value: jax.Array) -> Flag:
        lower, upper = self._bounds(value.shape)
        if jnp.issubdtype(value.dtype, jnp.floating):
            return jnp.all(
                (value > lower.astype(value.dtype)) & (value < upper.astype(value.dtype))
            )
        return jnp.all((value.astype(float) > lower) & (value.astype(float) < upper))

    def _bounds(self, shape: Shape) -> list[np.ndarray]:
        sides = self.lower, self.upper
        return [np.broadcast_to(np.reshape(side, self.shape), shape) for side in sides]

    def _sides(self, like: jax.Array) -> tuple[np.ndarray, ...]:
        """Which entries have two bounds, a bound, the signed way from it, and which have any."""
        lower, upper = self._bounds(like.shape)
        below, above = np.isfinite(lower), np.isfinite(upper)
        bound = np.select([below, above], [lower, upper], 0)
        reach = np.select([below & above, above], [upper - lower, -1], 1)
        return below & above, bound.astype(like.dtype), reach.astype(like.dtype), below | above

    def __repr__(self) -> str:
        lower, upper = self._bounds(self.shape)
        return f"bounded(lower={lower.tolist()}, upper={upper.tolist()})"


@dataclass(frozen=True, repr=False)
class Simplex(Constraint):
    """Stick breaking. The density is that of all entries but the last."""

    tied = True

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("a simplex needs a last axis of length 2 or more")
        return (*shape[:-1], shape[-1] - 1)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        logits = free - self._centre(free)
        log_left = _pad(jnp.cumsum(log_sigmoid(-logits), axis=-1), 1, 0)
        log_value = log_left + _pad(log_sigmoid(logits), 0, 1)
        return jnp.exp(log_value), jnp.sum(log_value)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        after = jax.lax.cumsum(value, axis=value.ndim - 1, reverse=True)[..., 1:]
        return jnp.log(value[..., :-1]) - jnp.log(after) + self._centre(after)

    def contains(self, value: jax.Array) -> Flag:
        return jnp.all(value > 0) & _are_ones(value.sum(axis=-1))

    @staticmethod
    def _centre(free: jax.Array) -> np.ndarray:
        """The offset that puts equal weights at the origin."""
        offset = np.log(np.arange(free.shape[-1], 0, -1), dtype=free.dtype)
        return np.broadcast_to(offset, free.shape)

    def __repr__(self) -> str:
        return "simplex"


@dataclass(frozen=True, repr=False)
class Ordered(Constraint):
    """The first entry, then the logarithms of the gaps."""

    def free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("only a vector can be ordered")
        return shape

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        first, log_gaps = free[..., :1], free[..., 1:]
        steps = jnp.concatenate([first, jnp.exp(log_gaps)], axis=-1)
        return jnp.cumsum(steps, axis=-1), jnp.sum(log_gaps)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.concatenate([value[..., :1], jnp.log(jnp.diff(value))], axis=-1)

    def contains(self, value: jax.Array) -> Flag:
        return jnp.all(jnp.diff(value) > 0)

    def __repr__(self) -> str:
        return "ordered"


@dataclass(frozen=True, repr=False)
class PositiveOrdered(Ordered):
    """The logarithms of the gaps, of which the first is from 0."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        return jnp.cumsum(jnp.exp(free), axis=-1), jnp.sum(free)

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return jnp.log(jnp.diff(_pad(value, 1, 0)))

    def contains(self, value: jax.Array) -> Flag:
        return super().contains(_pad(value, 1, 0))

    def __repr__(self) -> str:
        return "positive_ordered"


@dataclass(frozen=True, repr=False)
class SumToZero(Constraint):
    """The reflection that swaps the last axis with the diagonal, so that all entries are treated
    alike. The density is that of all entries but the last."""

    tied = True

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("entries that sum to zero need a last axis of length 2 or more")
        return (*shape[:-1], shape[-1] - 1)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        size, total = free.shape[-1] + 1, free.sum(axis=-1, keepdims=True)
        value = jnp.concatenate([free - total / (size + size**0.5), -total / size**0.5], axis=-1)
        return value, -float(np.log(size)) / 2 * total.size

    def unconstrain(self, value: jax.Array) -> jax.Array:
        return value[..., :-1] - value[..., -1:] / (1 + value.shape[-1] ** 0.5)

    def contains(self, value: jax.Array) -> Flag:
        return jnp.all(jnp.abs(value.sum(axis=-1)) <= _SLACK * jnp.abs(value).sum(axis=-1))

    def __repr__(self) -> str:
        return "sum_to_zero"


@dataclass(frozen=True, repr=False)
class Circular(Constraint):
    """The free coordinate winds round, so a kernel must do the same a whole turn further on."""

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        return jnp.asarray(wrap(free)), 0.0

    def contains(self, value: jax.Array) -> Flag:
        return jnp.all(jnp.abs(value) <= np.pi)

    def __repr__(self) -> str:
        return "circular"


@dataclass(frozen=True, repr=False)
class Integers(Constraint):
    """Whole numbers have no free coordinates: only a discrete kernel moves them."""

    bounds: Bounded  # which are included here

    def free_shape(self, shape: Shape) -> Shape:
        return self.bounds.free_shape(shape)

    def limits(self, shape: Shape) -> list[np.ndarray]:
        """The least and the greatest value of each entry, which may be infinite."""
        return self.bounds._bounds(shape)

    def contains(self, value: jax.Array) -> Flag:
        if jnp.issubdtype(value.dtype, jnp.floating):
            lower, upper = (side.astype(value.dtype) for side in self.limits(value.shape))
            return jnp.all((value >= lower) & (value <= upper) & (value == jnp.round(value)))
        value = value.astype(int)
        lower, upper = (as_whole(side, value.dtype) for side in self.limits(value.shape))
        return jnp.all((value >= lower) & (value <= upper))

    def __repr__(self) -> str:
        return repr(self.bounds).replace("bounded", "integers").replace(".0", "")


@dataclass(frozen=True, repr=False)
class CorrelationCholesky(Constraint):
    """Partial correlations through tanh. The density is that of the entries below the diagonal."""

    tied = True

    def free_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("a Cholesky factor is a square matrix")
        return (*shape[:-2], shape[-1] * (shape[-1] - 1) // 2)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        size = round(0.5 + (0.25 + 2 * free.shape[-1]) ** 0.5)
        below = (..., *np.tril_indices(size, -1))
        angles = jnp.zeros((*free.shape[:-1], size, size), free.dtype).at[below].set(free)
        log_sech = float(np.log(2)) - jnp.logaddexp(angles, -angles)
        log_left = jnp.cumsum(log_sech, axis=-1) - log_sech  # what is left of each row's length
        diagonal = np.broadcast_to(np.eye(size, dtype=free.dtype), angles.shape)
        value = (jnp.tanh(angles) + diagonal) * jnp.exp(log_left)
        return value, jnp.sum((2 * log_sech + log_left)[below])

    def unconstrain(self, value: jax.Array) -> jax.Array:
        left = jax.lax.cumsum(value**2, axis=value.ndim - 1, reverse=True)
        rows, columns = np.tril_indices(value.shape[-1], -1)
        return jnp.arcsinh(value[..., rows, columns] / jnp.sqrt(left[..., rows, columns + 1]))

    def contains(self, value: jax.Array) -> Flag:
        triangular = jnp.all(jnp.triu(value, 1) == 0)
        positive_diagonal = jnp.all(jnp.diagonal(value, axis1=-2, axis2=-1) > 0)
        return triangular & positive_diagonal & _are_ones(jnp.sum(value**2, axis=-1))

    def __repr__(self) -> str:
        return "correlation_cholesky"


@dataclass(frozen=True, repr=False)
class Covariance(Constraint):
    """The logarithms of the standard deviations, then the correlations' free coordinates, which
    have no units. The density is that of the entries on and below the diagonal."""

    def free_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("a covariance matrix is square")
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, Scalar]:
        size = round((0.25 + 2 * free.shape[-1]) ** 0.5 - 0.5)
        log_sd = free[..., :size]
        root, log_jacobian = correlation_cholesky.constrain(free[..., size:])
        log_pivots = jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1))
        powers = np.broadcast_to(np.arange(size, dtype=free.dtype)[::-1], log_sd.shape)
        log_jacobian += jnp.sum(powers * log_pivots + (size + 1) * log_sd + float(np.log(2)))
        root *= jnp.exp(log_sd)[..., None]
        value = jnp.matmul(root, root.mT, precision="highest")
        return (value + value.mT) / 2, log_jacobian

    def unconstrain(self, value: jax.Array) -> jax.Array:
        sd = jnp.sqrt(jnp.diagonal(value, axis1=-2, axis2=-1))
        root = jnp.linalg.cholesky(value) / sd[..., None]
        return jnp.concatenate([jnp.log(sd), correlation_cholesky.unconstrain(root)], axis=-1)

    def contains(self, value: jax.Array) -> Flag:
        sd = jnp.sqrt(jnp.diagonal(value, axis1=-2, axis2=-1))
        symmetric = jnp.abs(value - value.mT) <= _SLACK * sd[..., None] * sd[..., None, :]
        pivots = jnp.diagonal(jnp.linalg.cholesky(value.astype(sd.dtype)), axis1=-2, axis2=-1)
        return jnp.all(symmetric) & jnp.all(pivots > 0)

    def __repr__(self) -> str:
        return "covariance"


def bounded(*, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Constraint:
    """Above `lower`, below `upper`, or both. Either may be an array, with infinite entries."""
    if is_traced((lower, upper)):
        raise TypeError("lower and upper must be known numbers, not traced values")
    lower, upper = np.broadcast_arrays(check_numbers("lower", lower), check_numbers("upper", upper))
    if not np.all(lower < upper):
        raise ValueError(f"lower must be less than upper; got {lower} and {upper}")
    return Bounded(tuple(lower.ravel().tolist()), tuple(upper.ravel().tolist()), lower.shape)


def interval(lower: ArrayLike, upper: ArrayLike) -> Constraint:
    """Strictly between `lower` and `upper`."""
    return bounded(lower=lower, upper=upper)


def integers(lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Constraint:
    """The whole numbers from `lower` to `upper`, both included. Each may be an array, or infinite.

    >>> poisson, counts = lambda k: jax.scipy.stats.poisson.logpmf(k, 30.0), integers(0)
    >>> round(float(mc.sample(jax.random.key(0), poisson, 1, constraints=counts).draws.mean()))
    30
    """
    if is_traced((lower, upper)):
        raise TypeError("lower and upper must be known numbers, not traced values")
    lower, upper = np.broadcast_arrays(check_numbers("lower", lower), check_numbers("upper", upper))
    if np.any(lower != np.round(lower)) or np.any(upper != np.round(upper)):
        raise ValueError(f"lower and upper must be whole numbers; got {lower} and {upper}")
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"lower must be at most upper; got {lower} and {upper}")
    sides = (tuple(side.astype(float).ravel().tolist()) for side in (lower, upper))
    return Integers(Bounded(next(sides), next(sides), lower.shape))


def as_whole(bounds: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """With an infinite bound at a quarter of the dtype's range, so that no difference overflows."""
    most = np.iinfo(dtype).max // 4
    return np.clip(bounds, -most, most).astype(dtype)


real = Constraint()
positive = bounded(lower=0)
simplex = Simplex()
ordered = Ordered()
positive_ordered = PositiveOrdered()
sum_to_zero = SumToZero()
circular = Circular()
correlation_cholesky = CorrelationCholesky()
covariance = Covariance()


def _select(mask: np.ndarray, chosen: jax.Array, otherwise: Scalar) -> jax.Array:
    """`where` for a known mask, leaving nothing to compile when it is uniform."""
    if mask.all():
        return chosen
    if not mask.any() and isinstance(otherwise, jax.Array):
        return otherwise
    return jnp.where(mask, chosen, otherwise) if mask.any() else jnp.full_like(chosen, otherwise)


def _pad(array: jax.Array, before: int, after: int) -> jax.Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)])


def _are_ones(sums: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(sums - 1) < _SLACK)
