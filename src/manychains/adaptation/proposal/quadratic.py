"""Fit a quadratic to the values of a log density, which stands in for its derivatives.

Values say far more than draws do: (d + 1)(d + 2) / 2 of them determine a normal target.
"""

from typing import NamedTuple

import numpy as np

_MOST_FOR_PRODUCTS = 50  # dimensions, above which only the squares' coefficients are fitted
_POINTS_FOR_EACH = 8  # coefficient, beyond which the lowest points are left out
_FEWEST_POINTS = 1000  # that are left then
_NEAR = 0.25  # the share of the points that count fully, however far below the best they are
_RIDGES = np.logspace(-14, 0, 29)  # of the largest eigenvalue
_REACH = 3.0  # times the points' own spread, which no scale may exceed


class Quadratic(NamedTuple):
    """From the `origin`, a weighted mean of the points, Newton's `step` leads to the summit."""

    origin: np.ndarray
    step: np.ndarray
    covariance: np.ndarray
    gain: float  # in the log density, that the step promises


def fit(points: np.ndarray, log_ps: np.ndarray, scale: np.ndarray) -> Quadratic:
    """What the points leave open stays as in the normal whose Cholesky factor is `scale`."""
    size = len(scale)
    rows, columns = np.triu_indices(size) if size <= _MOST_FOR_PRODUCTS else np.diag_indices(size)
    most = max(_POINTS_FOR_EACH * (len(rows) + size), _FEWEST_POINTS)
    finite = np.flatnonzero(np.isfinite(log_ps) & np.isfinite(points).all(axis=1))
    if len(finite) < size + 2:
        raise np.linalg.LinAlgError("too few finite values")
    # The latest points are the best placed, and of those the highest are the most nearly quadratic.
    kept = finite[-2 * most :]
    kept = kept[np.argsort(-log_ps[kept], stable=True)[:most]]
    falls = log_ps[kept].max() - log_ps[kept]
    weights = 1 / (1 + (falls / max(np.quantile(falls, _NEAR), size / 2 + 2)) ** 2) ** 2
    weights /= weights.sum()

    origin = weights @ points[kept]
    white = np.linalg.solve(scale, (points[kept] - origin).T).T
    features = np.hstack([white, white[:, rows] * white[:, columns]])
    coefficients = _ridge(features, (white**2).sum(axis=1) / 2 - falls, weights)
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError("the fit overflowed")
    halves = np.zeros((size, size))
    halves[rows, columns] = coefficients[size:]
    curvatures, axes = np.linalg.eigh(np.eye(size) - halves - halves.T)
    spreads = weights @ (white @ axes) ** 2
    curvatures = np.maximum(abs(curvatures), 1 / (_REACH**2 * spreads + np.finfo(float).eps))
    slopes, axes = coefficients[:size] @ axes, scale @ axes
    gain = float(np.sum(slopes**2 / curvatures) / 2)
    return Quadratic(origin, axes @ (slopes / curvatures), (axes / curvatures) @ axes.T, gain)


def _ridge(features: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With an intercept, and the penalty that predicts each point best from the others."""
    roots = np.sqrt(weights)
    features, values = ((x - weights @ x).T * roots for x in (features, values))
    if not (np.isfinite(features).all() and np.isfinite(values).all()):
        return np.full(len(features), np.nan)
    left, singular, right = np.linalg.svd(features.T, full_matrices=False)
    shares = singular**2 / (singular**2 + _RIDGES[:, None] * singular[0] ** 2)
    projected = values @ left
    leverage = shares @ (left**2).T + weights
    errors = (values - (shares * projected) @ left.T) / np.maximum(1 - leverage, 1e-12)
    best = shares[np.argmin((errors**2).sum(axis=1))]
    return (best * projected / np.where(singular > 0, singular, 1)) @ right
