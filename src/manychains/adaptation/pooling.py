"""Recognise centred groups of normal effects, and fit a `Pooling` to them.

If an array x has the prior N(m, exp(k s) / w), for a hub s and m a parameter or 0, then

    g_s = (k w / 2) exp(-k s) sum_j (x_j - m)^2 + a smooth function of s,

with no noise at all. So the gradient reveals the group exactly, and the map is right far down the
neck of the funnel, where no draw has yet been.
"""

import itertools
from typing import NamedTuple

import numpy as np

from manychains.kernels.warp import Pooling

SMALLEST_GROUP = 3
_POWERS = (2, 1, -1)  # k, if s is the logarithm of a scale, of a variance or of a precision
_MOST_CANDIDATES = 8


class _Group(NamedTuple):
    members: np.ndarray
    hub: int
    location: int | None
    power: int
    weight: float = 1.0


def fit(
    draws: np.ndarray, gradients: np.ndarray, arrays: np.ndarray, hubs: np.ndarray, plain: Pooling
) -> Pooling:
    fields = {name: value.copy() for name, value in vars(plain).items()}
    used: list[_Group] = []
    for hub in hubs:
        group = _recognise(draws, gradients, arrays, hub)
        if group is None or 2 * len(used) == len(plain.select) or _clashes(group, used):
            continue
        row, members = 2 * len(used), group.members
        used.append(group)
        fields["select"][row, hub], fields["log_precision"][row, members] = 1, -group.power
        location = np.zeros(len(draws))
        if group.location is not None:
            fields["select"][row + 1, group.location] = fields["location"][row + 1, members] = 1
            location = draws[:, group.location]
        prior = group.weight * np.exp(-group.power * draws[:, hub])
        information, force = _match_likelihoods(
            draws[:, members], gradients[:, members], location, prior
        )
        fields["weight"][members], fields["force"][members] = group.weight, force
        fields["information"][members] = information
        fields["unit"][members] = np.sqrt(information + np.median(prior))
    return Pooling(**fields)


def _clashes(group: _Group, used: list[_Group]) -> bool:
    """A hub must map to itself, so it may be in no group; and no coordinate may be in two."""
    return any(
        not {one.hub, one.location, *one.members}.isdisjoint(two.members)
        for other in used
        for one, two in [(group, other), (other, group)]
    )


def _recognise(
    draws: np.ndarray, gradients: np.ndarray, arrays: np.ndarray, hub: int
) -> _Group | None:
    stride = max(len(draws) // 300, 1)  # a relation without noise needs few draws
    draws, gradients, sizes = draws[::stride], gradients[::stride], np.bincount(arrays)
    s, g = draws[:, hub], gradients[:, hub]
    groups, features = [], []
    for array in np.argsort(-sizes)[:_MOST_CANDIDATES]:
        inside = np.flatnonzero((arrays == array) & (np.arange(len(arrays)) != hub))
        if len(inside) < SMALLEST_GROUP:
            continue
        x = draws[:, inside]
        total, squares = x.sum(axis=1), np.einsum("ij,ij->i", x, x)
        # A group's location follows its mean. It may lie in the same array, and then adds 0.
        scalars = np.flatnonzero(sizes[arrays] < SMALLEST_GROUP)
        others = scalars if len(scalars) else inside
        nearest = np.argsort(
            np.mean(np.abs(draws[:, others] - total[:, None] / len(inside)), axis=0)
        )
        for location, power in itertools.product([None, *others[nearest[:3]]], _POWERS):
            if location != hub:
                m = 0.0 if location is None else draws[:, location]
                features.append((squares - 2 * m * total + len(inside) * m**2) * np.exp(-power * s))
                groups.append(_Group(inside[inside != location], hub, location, power))
    if not groups:
        return None

    smooth = np.linalg.qr(np.vander((s - s.mean()) / s.std(), 5))[0]
    table = np.nan_to_num(np.column_stack([g, *features]))
    table -= smooth @ (smooth.T @ table)
    products, squares = table[:, 0] @ table[:, 1:], np.einsum("ij,ij->j", table, table)
    explained = np.nan_to_num(products**2 / (squares[0] * squares[1:]))
    best = explained.argmax()
    weight = 2 * products[best] / squares[1 + best] / groups[best].power
    return groups[best]._replace(weight=weight) if explained[best] > 0.99 and weight > 0 else None


def _match_likelihoods(
    x: np.ndarray, g: np.ndarray, location: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `x`, the I and h that make its draws likeliest, by Newton's method."""
    stride, centre = max(len(x) // 600, 1), x.mean(axis=0)
    x, g, prior = x[::stride] - centre, g[::stride], prior[::stride, None]
    pull = prior * (location[::stride, None] - centre)
    information = np.maximum(1 / x.var(axis=0) - np.median(prior), 0.1 * np.min(prior))
    for _ in range(4):
        variance = 1 / (information + prior)
        force = np.sum(x - variance * pull, axis=0) / variance.sum(axis=0)
        mean = variance * (force + pull)
        slope = np.sum(mean**2 + variance - x**2, axis=0) / 2
        coupling = np.sum(mean * variance, axis=0) ** 2 / variance.sum(axis=0)
        curvature = np.sum(variance * (mean**2 + variance / 2), axis=0) - coupling
        information = np.maximum(information + slope / curvature, information / 4)
    variance = 1 / (information + prior)
    force = np.sum(x - variance * pull, axis=0) / variance.sum(axis=0)

    # The likelihood's own gradient bounds I, and is free of noise if that is normal or flat.
    shares, g = variance / variance.sum(axis=0), g + prior * x - pull
    offsets = x - np.sum(shares * x, axis=0)
    bound = np.maximum(-np.sum(shares * offsets * g, 0) / np.sum(shares * offsets**2, 0), 0)
    force = np.where(bound < information, np.sum(shares * (g + bound * x), axis=0), force)
    information = np.minimum(information, bound)
    return information, force + information * centre
