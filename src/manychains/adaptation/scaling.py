"""Fit a `Scaling`.

A hub z mixes slowly because its gradient g_z is far noisier than its marginal warrants. Under a
scaling that gradient becomes

    g_z + sum_j L_j ((x_j - anchor_j) g_j + 1),

which is linear in L and in L anchor. So the scaling that quiets it most is a regression on the
terms of the sum. For a pure funnel that regression has no noise, and it needs no equilibrium.
"""

import numpy as np

from manychains.adaptation.metrics import DENSE_LIMIT
from manychains.kernels.warp import Scaling

_RIDGE = 100.0  # on a coordinate's departure from its array's common value, in draws


def fit(
    draws: np.ndarray, gradients: np.ndarray, arrays: np.ndarray, hubs: np.ndarray, slots: int
) -> Scaling:
    """`arrays` says which of the position's arrays each coordinate is in."""
    if not len(hubs):
        return Scaling.identity(slots, len(arrays))
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    z, g = (draws - mean) / sd, gradients * sd
    terms = z * g + 1
    linear, spread = _regress(z, g, terms, arrays, hubs, mean, sd)
    anchor = -np.sum(linear * spread, axis=0) / (np.sum(spread**2, axis=0) + 0.05**2)

    # Let each hub act more strongly on one side of its mean than on the other.
    curve = np.zeros(len(hubs))
    for index, field in enumerate(spread @ terms.T + linear @ g.T):
        side = z[:, hubs[index]] / np.sqrt(1 + z[:, hubs[index]] ** 2)
        design = np.column_stack([field, side * field, side, z[:, hubs], np.ones(len(z))])
        level, tilt = -np.linalg.solve(design.T @ design, design.T @ g[:, hubs[index]])[:2]
        spread[index] *= np.clip(level, 0, 1.5)
        curve[index] = np.clip(tilt / max(level, 0.1), -1, 1)

    select = (np.arange(len(sd)) == hubs[:, None]) / sd
    rows = select, (mean / sd)[hubs], curve, spread
    padded = [np.concatenate([x, np.zeros((slots - len(x), *x.shape[1:]))]) for x in rows]
    return Scaling(padded[0], padded[1], padded[2], padded[3], mean + sd * anchor)


def _regress(
    z: np.ndarray,
    g: np.ndarray,
    terms: np.ndarray,
    arrays: np.ndarray,
    hubs: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The multiples of `g` and of `terms`, as (hub, coordinate), that cancel the hubs' gradients.

    Each is a value for its array plus, in low dimensions, a departure from that.
    """
    free = np.ones(len(arrays), bool)
    free[hubs] = False
    members = (arrays[:, None] == np.flatnonzero(np.bincount(arrays[free]) > 1)) & free[:, None]
    each = np.flatnonzero(free) if len(arrays) <= DENSE_LIMIT else np.zeros(0, int)
    # An array's entries share an anchor in their own units, not in standard ones.
    shared = np.hstack([members / sd[:, None], members * (mean / sd)[:, None]])
    columns = [g @ shared, g[:, each], terms @ members, terms[:, each], z[:, hubs]]
    counts = [part.shape[1] for part in columns]
    design = np.hstack([*columns, np.ones((len(z), 1))])

    typical = np.mean(np.abs(design[::4]), axis=0) + 1e-30
    gram = design.T @ design
    ridge = np.repeat([1e-3, _RIDGE / 3, 1e-3, _RIDGE, 1e-3, 1e-3], [*counts, 1])
    gram[np.diag_indices_from(gram)] += ridge * typical**2
    fitted = np.split(np.linalg.solve(gram, -design.T @ g[:, hubs]), np.cumsum(counts))
    linear, spread = shared @ fitted[0], members @ fitted[2]
    linear[each] += fitted[1]
    spread[each] += fitted[3]
    return linear.T, spread.T
