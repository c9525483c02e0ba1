"""Estimate a factor of the target's covariance from draws and, if there are any, their gradients.

With gradients, the estimate is the geometric mean of the draws' covariance and the inverse of the
gradients', as in nutpie (Seyboldt, Carlson and Carpenter, 2026). For a normal target that is exact
as soon as the draws span the space, however far they are from equilibrium. Directions are found on
half of the chains and measured on the other half, so that noise does not pass for structure.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from manychains.adaptation.samples import Sample
from manychains.core.kernel import UNSET
from manychains.kernels.metric import Metric
from manychains.utils.linalg import cholesky, eigh, orthonormal, solve
from manychains.utils.numerics import Array, if_finite, mean_squares, namespace, repeat

_POWER_ITERATIONS = 3  # enough to find the directions that stand well clear of the rest
_PARTICLES_FOR_DENSE = 10  # for each coordinate
_JITTER = 10.0  # added to a correlation matrix's diagonal, in units of its rounding error


class Scales(NamedTuple):
    """A scale for each coordinate, and the stiffness that stands in for walls, in those units."""

    scale: Array
    walls: Array


class _Moments(NamedTuple):
    covariance: Array
    stiffness: Array | None  # the covariance of the gradients


def scales(sample: Sample, reach: float, otherwise: Array) -> Scales:
    """No scale exceeds `reach` times the spread of the draws: where walls confine them, the
    gradients know nothing of it. A coordinate that has not moved gets `otherwise`."""
    xp = namespace(sample.draws)
    scale = mean_squares(sample.draws) ** 0.5
    walls = xp.zeros_like(scale)
    if sample.gradients is not None:
        own = mean_squares(sample.gradients * scale)
        stiffness = xp.maximum(own, reach**-4)
        scale, walls = scale / stiffness**0.25, (stiffness - own) / stiffness**0.5
    moved = (scale > 0) & xp.isfinite(scale)
    return Scales(xp.where(moved, scale, otherwise), xp.where(moved, walls, xp.nan))


def diagonal(scale: Array, like: Metric) -> Metric:
    """A metric without correlations, in the form of `like`."""
    xp = namespace(scale)
    if like.directions is not None:
        return Metric(scale, like.directions, xp.ones_like(like.stretch))
    return Metric(xp.diag(scale) if like.scale.ndim == 2 else scale)


def correlated(sample: Sample, fitted: Scales, like: Metric) -> Metric:
    """A metric with such correlations as the form of `like` holds; with none if the fit fails."""
    xp, (scale, walls) = namespace(sample.draws), fitted
    gradients = None if sample.gradients is None else sample.gradients * scale
    halves = Sample(sample.draws / scale, gradients).halves()
    if like.directions is not None:
        metric = Metric(scale, *_low_rank(halves, walls, len(like.stretch)))
    else:
        moments = _moments(halves, walls)
        axes, variances = _cross_fit(
            moments, _Moments(*(x if x is None else x[::-1] for x in moments))
        )
        mean = ((axes * variances[:, None]) @ axes.mT).mean(axis=0)
        metric = Metric(scale[:, None] * cholesky(xp.where(xp.isnan(walls), xp.nan, mean)))
    return if_finite(metric, diagonal(scale, like))


@jax.default_matmul_precision("highest")
def of_particles(positions: Array, weights: Array, dense: bool) -> Array:
    """The plain Cholesky factor, or the standard deviations, of weighted independent draws."""
    xp, weights = namespace(positions), (weights / weights.sum()).astype(positions.dtype)[:, None]
    offsets = xp.where(weights > 0, positions - particle_mean(positions, weights[:, 0]), 0)
    rows = xp.sqrt(len(weights) * weights) * offsets
    scale = scales(Sample(rows, UNSET), 1.0, xp.ones_like(rows[0])).scale
    if not dense:
        return scale
    factor = cholesky(_covariance(rows / scale, 0.0))
    return scale[:, None] * if_finite(factor, xp.eye(len(scale), dtype=scale.dtype))


def particle_mean(positions: Array, weights: Array) -> Array:
    xp, weights = namespace(positions), (weights / weights.sum()).astype(positions.dtype)[:, None]
    return xp.nan_to_num(xp.sum(xp.where(weights > 0, weights * positions, 0), axis=0))


def suit_dense(particles: int, size: int) -> bool:
    """Whether so many independent draws give a covariance that beats its diagonal."""
    return size > 1 and particles >= _PARTICLES_FOR_DENSE * size


def _low_rank(halves: Sample, walls: Array, rank: int) -> tuple[Array, Array]:
    xp = namespace(walls)
    leading = [_leading_axes(rows[0], rank) for rows in halves[:2] if rows is not None]
    basis = orthonormal(xp.hstack(leading))
    projected = jax.tree.map(lambda rows: rows @ basis, halves)
    moments = _moments(projected, walls @ basis**2)
    axes, variances = _cross_fit(*(jax.tree.map(itemgetter(i), moments) for i in range(2)))
    strongest = xp.argsort(-xp.nan_to_num(xp.abs(xp.log(variances)), nan=xp.inf))[:rank]
    return basis @ axes[:, strongest], variances[strongest] ** 0.5


def _covariance(rows: Array, extra: Array | float) -> Array:
    """Here and below, leading axes are a batch."""
    xp, matrix = namespace(rows), rows.mT @ rows / rows.shape[-2]
    jitter = _JITTER * np.finfo(rows.dtype).eps * matrix.max(axis=(-2, -1), keepdims=True)
    return matrix + (extra + jitter) * xp.eye(rows.shape[-1], dtype=rows.dtype)


def _moments(sample: Sample, walls: Array) -> _Moments:
    stiffness = None if sample.gradients is None else _covariance(sample.gradients, walls)
    return _Moments(_covariance(sample.draws, 0.0), stiffness)


def _cross_fit(training: _Moments, test: _Moments) -> tuple[Array, Array]:
    """Principal axes from one half, and the variance along each from the other."""
    xp, estimate = namespace(training.covariance), training.covariance
    if training.stiffness is not None:  # solve S G S = C for S, where G = R R'
        root = cholesky(training.stiffness)
        values, vectors = eigh(root.mT @ estimate @ root)
        half = solve(root.mT, vectors * xp.maximum(values, 0)[..., None, :] ** 0.25)
        estimate = half @ half.mT
    axes = eigh(estimate)[1]
    along = [(axes * (matrix @ axes)).sum(axis=-2) for matrix in test if matrix is not None]
    variances = along[0] if len(along) == 1 else (along[0] / along[1]) ** 0.5
    return axes, xp.where(variances > 0, variances, xp.nan)


def _leading_axes(rows: Array, count: int) -> Array:
    """Roughly the top principal axes, by subspace iteration."""
    xp = namespace(rows)
    axes = xp.asarray(np.random.default_rng(0).standard_normal((rows.shape[1], count)), rows.dtype)
    return repeat(_POWER_ITERATIONS, lambda axes: orthonormal(rows.T @ (rows @ axes)), axes)
