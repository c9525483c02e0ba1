"""Fit a `Warp` to draws and their gradients, on the host. Rows are draws, chain after chain."""

from collections.abc import Sequence

import jax
import numpy as np

from manychains.adaptation import pooling, scaling
from manychains.adaptation.metrics import DENSE_LIMIT
from manychains.kernels.warp import Pooling, Scaling, Warp

_MOST_HUBS = 3
# The sum of a hub's squared effects on the logarithms of other scales. Below this, a warp saves
# fewer gradients than its arithmetic and its compilation cost.
_WORTHWHILE = 0.6


def identity(sizes: Sequence[int]) -> Warp | None:
    """The warp to start from, given the sizes of the position's arrays."""
    if (size := sum(sizes)) < 2:
        return None
    hubs = min(_MOST_HUBS, max(size // 6, 1))
    groups = min(hubs, sum(length >= pooling.SMALLEST_GROUP for length in sizes))
    return Warp(
        Scaling.identity(hubs, size), Pooling.identity(2 * groups, size) if groups else None
    )


def fit(draws: np.ndarray, gradients: np.ndarray, sizes: Sequence[int]) -> Warp | None:
    plain, arrays = identity(sizes), np.repeat(np.arange(len(sizes)), sizes)
    if plain is None or len(draws) < 100 or not np.all(np.ptp(draws, axis=0) > 0):
        return plain
    slots, pooled = len(plain.scaling.select), plain.pooling
    try:
        stride = max(len(draws) // 600, 1)
        hubs = find_hubs(draws[::stride], gradients[::stride], arrays, slots)
        if not len(hubs):
            return plain
        if pooled is not None:
            pooled = pooling.fit(draws, gradients, arrays, hubs, pooled)
        if pooled is not None and pooled.weight.any():
            draws = pooled.straighten(draws)
            gradients = pooled.pull(draws, gradients)[1]
        warp = Warp(scaling.fit(draws, gradients, arrays, hubs, slots), pooled)
    except np.linalg.LinAlgError:
        return plain
    return warp if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(warp)) else plain


def find_hubs(
    draws: np.ndarray, gradients: np.ndarray, arrays: np.ndarray, most: int
) -> np.ndarray:
    """The coordinates on which the scales of the others depend most."""
    sd, sizes, each = draws.std(axis=0), np.bincount(arrays), len(arrays) <= DENSE_LIMIT
    z = (draws - draws.mean(axis=0)) / sd
    # log |z / g| measures a coordinate's local variance, with light tails however wild g is.
    local = np.log((z**2 + 0.01) / ((gradients * sd) ** 2 + 0.01)) / 4
    members = np.eye(len(arrays)) if each else np.eye(len(sizes))[arrays]
    if not each:
        local = local @ (members / np.sqrt(np.maximum(sizes, 1)))
    # Multiplying the slopes from two halves leaves no bias from noise.
    first, second = (
        (hubs - hubs.mean(axis=0)).T @ scales / len(hubs)
        for hubs, scales in zip(np.array_split(z, 2), np.array_split(local, 2), strict=True)
    )
    effects = first * second * (1 - members if each or len(sizes) > 1 else 1)
    # A hub reaches many coordinates, and is seldom itself one of many.
    reach = effects.sum(axis=1) - (effects.max(axis=1) if each and len(arrays) > 8 else 0)
    reach /= np.where(sizes[arrays] > 4, 3, 1)
    order = np.argsort(-reach)[:most]
    return order[(reach[order] > 0.1 * reach.max()) & (reach[order].sum() > _WORTHWHILE)]
