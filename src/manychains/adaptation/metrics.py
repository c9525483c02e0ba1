"""Fit a metric to draws and their gradients, on the host.

The fit is the geometric mean of the draws' covariance and the inverse of the gradients'. For a
normal target it is exact as soon as the draws span the space, however far they are from
equilibrium. Directions are found on half of the chains and measured on the other half, so that
noise does not pass for structure.
"""

from typing import NamedTuple

import numpy as np

from manychains.kernels.metric import Metric

DENSE_LIMIT = 256  # above this dimension, no square matrix is made unless it is asked for
RANK = 32
_SCALE_RANGE = 1e-15, 1e15  # whose squares float32 still holds


class Sample(NamedTuple):
    """Centred draws and gradients as rows, in which the two halves of the chains come in turn."""

    draws: np.ndarray
    gradients: np.ndarray | None
    mixed: bool  # whether each chain covered about as much ground as all together

    def halves(self) -> list["Sample"]:
        middle = len(self.draws) // 2
        return [
            Sample(self.draws[rows], None if self.gradients is None else self.gradients[rows], True)
            for rows in (slice(middle), slice(middle, None))
        ]


def gather(
    draws: np.ndarray, gradients: np.ndarray | None, within: bool, metric: Metric | None = None
) -> Sample:
    """Pool arrays of (step, chain, coordinate).

    With `within`, large gaps between chains are mostly ignored: they are gaps between modes,
    which no metric bridges, and say nothing of the shape of each.
    """
    arrays = [np.swapaxes(array, 0, 1) for array in (draws, gradients) if array is not None]
    mixed = True
    if within:
        means = [array.mean(axis=1, keepdims=True) for array in arrays]
        inner = np.mean(np.square(arrays[0] - means[0]), axis=(0, 1))
        gap = np.max(means[0][:, 0].var(axis=0) / np.maximum(inner, 1e-300))
        mixed = gap < 1
        if gap > 4:
            arrays = [a - (1 - 2 / gap**0.5) * mean for a, mean in zip(arrays, means, strict=True)]
    rows = [array.reshape(-1, array.shape[-1]) for array in arrays]

    # Scaling a draw and its gradient alike keeps a linear relation, and tames wild chains.
    weights = np.ones(len(rows[0]))
    if metric is not None:
        norms = np.sqrt(_sums_of_squares(metric.pull(np.clip(rows[1], -1e100, 1e100)).T))
        if (limit := 4 * np.median(norms)) > 0:
            weights = limit / np.maximum(norms, limit)
    shares = weights**2 / np.sum(weights**2)
    weights = weights / np.sqrt(np.mean(weights**2))
    centred = [(array - shares @ array) * weights[:, None] for array in rows]
    return Sample(centred[0], centred[1] if gradients is not None else None, bool(mixed))


def identity(kind: str | None, size: int) -> Metric:
    """The metric to start from, in the form that `fit` will keep."""
    if kind == "dense" or (kind is None and size <= DENSE_LIMIT):
        return Metric(np.eye(size))
    if kind == "diagonal" or size < 2:
        return Metric(np.ones(size))
    rank = min(RANK, size // 2)
    return Metric(np.ones(size), np.eye(size, rank), np.ones(rank))


def fit(sample: Sample, old: Metric, reach: float = 1.0, diagonal: bool = False) -> Metric:
    """A metric of the same form as `old`, or one with no correlations if `diagonal`.

    No scale exceeds `reach` times the spread of the draws. That matters where walls confine the
    draws, for gradients know nothing of walls.
    """
    count, size = sample.draws.shape
    variance = _sums_of_squares(sample.draws) / count
    moved = (variance > 0) & np.isfinite(variance)
    variance = np.where(moved, variance, marginal_scales(old) ** 2)
    if sample.gradients is None:
        scale, walls = variance**0.5, np.zeros(size)
    else:
        stiffness = np.where(moved, _sums_of_squares(sample.gradients) / count, 1 / variance)
        walls = np.maximum(1 / (reach**4 * variance) - stiffness, 0)
        scale = (variance / (stiffness + walls)) ** 0.25
    scale = np.clip(np.nan_to_num(scale, nan=1.0), *_SCALE_RANGE)

    plain = Metric(np.diag(scale)) if old.scale.ndim == 2 else Metric(scale)
    if old.directions is not None:
        plain = Metric(scale, old.directions, np.ones_like(old.stretch))
    if (
        diagonal
        or size == 1
        or count < 16
        or not moved.all()
        or plain.scale.ndim + (old.directions is not None) == 1
    ):
        return plain
    gradients = None if sample.gradients is None else sample.gradients * scale
    halves = Sample(sample.draws / scale, gradients, True).halves()
    try:
        if old.directions is not None:
            return Metric(scale, *_low_rank(halves, walls * scale**2, len(old.stretch)))
        return Metric(scale[:, None] * _dense(halves, walls * scale**2))
    except np.linalg.LinAlgError:
        return plain


def _dense(halves: list[Sample], walls: np.ndarray) -> np.ndarray:
    first, second = (_moments(half, walls) for half in halves)
    folds = _cross_fit(first, second), _cross_fit(second, first)
    return np.linalg.cholesky(sum((axes * variances) @ axes.T for axes, variances in folds) / 2)


def _low_rank(halves: list[Sample], walls: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    leading = [_leading_axes(rows, rank) for rows in halves[0][:2] if rows is not None]
    basis = np.linalg.qr(np.hstack(leading))[0]
    projected = [
        Sample(*(None if rows is None else rows @ basis for rows in half[:2]), True)  # type: ignore
        for half in halves
    ]
    axes, variances = _cross_fit(*(_moments(half, walls @ basis**2) for half in projected))
    strongest = np.argsort(-np.abs(np.log(variances)))[:rank]
    return basis @ axes[:, strongest], variances[strongest] ** 0.5


def _moments(sample: Sample, walls: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The covariances of draws and gradients, made just positive definite."""

    def covariance(rows: np.ndarray, extra: np.ndarray | float) -> np.ndarray:
        matrix = rows.T @ rows / len(rows)
        matrix[np.diag_indices_from(matrix)] += extra + 1e-12 * np.trace(matrix) + 1e-30
        return matrix

    stiffness = None if sample.gradients is None else covariance(sample.gradients, walls)
    return covariance(sample.draws, 0.0), stiffness


def _cross_fit(training: tuple, test: tuple) -> tuple[np.ndarray, np.ndarray]:
    """Principal axes from one pair of covariances, and the variance along each from another."""
    estimate, stiffness = training
    if stiffness is not None:  # solve S G S = C for S, where G = R R'
        root = np.linalg.cholesky(stiffness)
        values, vectors = np.linalg.eigh(root.T @ estimate @ root)
        half = np.linalg.solve(root.T, vectors * np.maximum(values, 0) ** 0.25)
        estimate = half @ half.T
    axes = np.linalg.eigh(estimate)[1]
    along = [np.sum(axes * (matrix @ axes), axis=0) for matrix in test if matrix is not None]
    variances = along[0] if stiffness is None else np.sqrt(along[0] / along[1])
    if not np.all(np.isfinite(variances) & (variances > 0)):
        raise np.linalg.LinAlgError
    return axes, variances


def _leading_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """Roughly the top principal axes, by subspace iteration from some of the rows."""
    axes = np.random.default_rng(0).standard_normal((rows.shape[1], count))
    for _ in range(3):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    return axes


def widest_variance(sample: Sample, metric: Metric) -> float:
    """The variance, in the metric's round space, along the direction where it is greatest."""
    scales = marginal_scales(metric)
    halves = [(half.draws, metric.whiten(half.draws)) for half in sample.halves()]
    estimates = []
    for (draws, round_draws), (test, round_test) in (halves, halves[::-1]):
        widest = np.argmax(_sums_of_squares(draws) / scales**2)
        axis = round_draws.T @ draws[:, widest]
        for _ in range(4):
            axis = round_draws.T @ (round_draws @ (axis / max(np.linalg.norm(axis), 1e-300)))
        along = round_test @ (axis / max(np.linalg.norm(axis), 1e-300))
        estimates.append([np.mean(along**2), np.mean((test[:, widest] / scales[widest]) ** 2)])
    return float(np.nan_to_num(np.mean(estimates, axis=0).max(), nan=1.0))


def step_ratio(sample: Sample, old: Metric, new: Metric) -> float:
    """How much longer a step can be under the new metric, judged by the size of the forces."""
    before, after = (np.sum(metric.pull(sample.gradients) ** 2) for metric in (old, new))
    return float(np.clip(before / after, 1e-12, 1e12) ** 0.5) if 0 < after < np.inf else 1.0


def change(old: Metric, new: Metric) -> float:
    return float(np.max(np.abs(np.log(marginal_scales(new) / marginal_scales(old)))))


def marginal_scales(metric: Metric) -> np.ndarray:
    """The standard deviation that the metric gives to each coordinate."""
    scale = metric.scale.astype(float)
    if scale.ndim == 2:
        return np.sqrt(_sums_of_squares(scale.T))
    if metric.directions is None:
        return scale
    return scale * np.sqrt(np.maximum(1 + metric.directions**2 @ (metric.stretch**2 - 1), 1e-12))


def _sums_of_squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)
