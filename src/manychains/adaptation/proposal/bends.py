"""Find the curves along which draws lie, by projection pursuit."""

import numpy as np

from manychains.kernels.fitted import BENDS, Bends
from manychains.kernels.reparameterisation import basis

_AXES = 2  # principal ones, which are tried beside the coordinates
_MOST_SIZE = 50  # dimensions, beyond which a warm-up has too few draws to show a curve
_RIDGE = 0.01  # in draws, so that a curve runs straight on where there are none
_WORTHWHILE = 0.1  # in the mean log density of the chains that a curve was not fitted to


def fit(draws: np.ndarray) -> Bends:
    """`draws` are (draw, chain, size)."""
    size = draws.shape[-1]
    found = Bends.none(size)
    for layer in range(BENDS if 1 < size <= _MOST_SIZE and draws.shape[1] > 1 else 0):
        straight = np.asarray(found.straighten(draws))
        rows, halves = straight.reshape(-1, size), (straight[:, 0::2], straight[:, 1::2])
        one, other = (half.reshape(-1, size) for half in halves)
        axes = np.linalg.eigh(np.corrcoef(rows.T))[1][:, -_AXES:].T / rows.std(axis=0)
        directions = np.vstack([np.eye(size), axes])
        directions /= (rows @ directions.T).std(axis=0)[:, None]
        offsets = directions @ rows.mean(axis=0)
        gains = [
            (_gain(one, other, *own) + _gain(other, one, *own)) / 2
            for own in zip(directions, offsets, strict=True)
        ]
        if not gains[best := np.argmax(np.nan_to_num(gains))] > _WORTHWHILE:
            break
        found.directions[layer], found.offsets[layer] = directions[best], offsets[best]
        found.coefficients[layer] = _curve(rows, directions[best], offsets[best]).coefficients[0]
    return found


def _curve(rows: np.ndarray, direction: np.ndarray, offset: float) -> Bends:
    """The straight term takes all of `direction` itself, so the others leave it alone."""
    features = np.asarray(basis(rows @ direction - offset)[0])
    features = features - features.mean(axis=0)
    gram = features.T @ features + _RIDGE * np.diag(np.arange(features.shape[1]) > 0)
    coefficients = np.linalg.solve(gram, features.T @ (rows - rows.mean(axis=0)))[1:]
    return Bends(direction[None], np.array([offset]), coefficients[None])


def _gain(seen: np.ndarray, unseen: np.ndarray, direction: np.ndarray, offset: float) -> float:
    """Half of the logarithm by which a curve shrinks the covariance's determinant."""
    straight = _curve(seen, direction, offset).straighten(unseen)
    before, after = (np.linalg.slogdet(np.cov(rows.T))[1] for rows in (unseen, straight))
    return (before - after) / 2
