"""Find how the terms of a conditional precision are weighted by the hyperparameters.

The precision is taken to be a constant plus, for each hyperparameter, a fixed matrix times a
positive function, as with normal priors and a normal likelihood. Its product with one vector, the
`direction`, shows those functions, whatever the matrices are.
"""

from typing import NamedTuple

import numpy as np

from manychains.adaptation.reparameterisation import hyperparameters
from manychains.adaptation.reparameterisation.probing import EXACT, GRID, MIDDLE, Probe, along_axes
from manychains.adaptation.samples import some
from manychains.kernels.reparameterisation import STRAIGHT, basis
from manychains.utils.linalg import solve
from manychains.utils.numerics import Array, namespace

# A term may differ by the first share between two draws, as under a transform of the effects, if
# the second share of its effect shows in the draws.
_NEARLY_EXACT, _OWN_SHARE = 0.1, 0.5
_SLOWEST_DECAY = 0.9  # of a weight from one place in the grid to the next, that is followed up
_FAR = 2  # places in the grid from its middle, at which a term is read
_OFF_AXES = 24  # points at which several hyperparameters move
_FAINT = 1e-4  # a weight below which its logarithm is mostly error
_SMOOTHING, _RIDGE = 1e-3, 1e-12  # on a weight's bends; and so that two terms may be the same


class Terms(NamedTuple):
    """Each is the change from `places[0]`, where all are weak, to where it alone is strong."""

    places: Array
    sizes: Array  # the multiples of those changes that the precision holds at the middle
    exponents: Array  # as in `Whitening`. Those of an empty slot are 0

    @property
    def present(self) -> Array:
        return (self.exponents[1:] != 0).sum(axis=(1, 2)) > 0


def has_term(probe: Probe, draws: Array, centred: Array, direction: Array, likely: Array) -> Array:
    """Which hyperparameters change the precision in a way that is the same at any draw."""
    xp, held = namespace(centred), ~probe.free
    places = along_axes(len(probe.chosen))[:, [MIDDLE, MIDDLE - _FAR, MIDDLE + _FAR]]
    points = xp.stack([centred.mean(axis=0), some(centred, 1, 2)[0]])[:, None, None]
    products = probe.at(places, points, direction)[1] * direction
    usual, other = products[:, :, 1:] - products[:, :, :1]
    less, more = xp.sort(xp.linalg.norm(usual, axis=2)).T
    errors = xp.linalg.norm(usual - other, axis=2).max(axis=1) / more

    alone, total = hyperparameters.effects(draws, probe.curvature, held, held & likely)
    own = probe.chosen @ (likely & (total > _OWN_SHARE * alone)) > 0
    # A coefficient changes it in a straight line, if at all; a weight does not.
    return (errors < xp.where(own, _NEARLY_EXACT, EXACT)) & (more - less > EXACT * more)


def fit(probe: Probe, draws: Array, centre: Array, direction: Array) -> Terms:
    xp, count, used = namespace(centre), len(probe.chosen), probe.chosen.sum(axis=1) > 0
    # Scales that are tied together go far along their ridge, and not along the axes.
    drawn = probe.hyperparameters.at(some(draws, _OFF_AXES)) * np.linspace(1, 2, _OFF_AXES)[:, None]
    points = xp.vstack([*along_axes(count), abs(drawn[..., None] - GRID).argmin(axis=-1)])
    products = probe.at(points, centre, direction)[1] * direction
    stiffness = products[:-_OFF_AXES].sum(axis=1).reshape(count, -1)
    rises = stiffness[:, MIDDLE + 1] > stiffness[:, MIDDLE - 1]
    places = MIDDLE + xp.where(rises, _FAR, -_FAR) * (2 * np.eye(1 + count, count, -1, int) - 1)
    ends = probe.at(places, centre, direction)[1] * direction
    changes = (ends[1:] - ends[0]) * used[:, None]
    gram = changes @ changes.T
    gram += xp.diag(_RIDGE * xp.diag(gram) + ~used)
    shares = solve(gram, changes) @ (products - ends[0]).T

    # What is left of a term where all are weak: a limit by Aitken's extrapolation. One
    # that does not settle, as a correlation's, is taken to vanish there.
    own = shares[:, :-_OFF_AXES].reshape(count, count, -1)[np.diag_indices(count)]
    last, before, earlier = xp.where(rises[:, None], own, own[:, ::-1])[:, :3].T
    decay = (last - before) / (before - earlier)
    slow = xp.clip(decay, 0, _SLOWEST_DECAY)
    shares -= xp.where(decay < 1, last + (last - before) * slow / (1 - slow), 0)[:, None]
    sizes = shares[:, MIDDLE]
    exponents = _logarithms(shares / sizes[:, None], xp.asarray(GRID)[points] * used)
    good = used & (sizes > 0) & xp.isfinite(exponents).all(axis=(1, 2))
    exponents = xp.where(good[:, None, None], exponents, 0)
    return Terms(places, xp.where(good, sizes, 0), xp.concatenate([0 * exponents[:1], exponents]))


def _logarithms(weights: Array, t: Array) -> Array:
    """Their coefficients in the `basis`, from their values at the points `t`."""
    xp, functions = namespace(weights), basis(t)[0].reshape(len(t), -1)
    known = weights < xp.inf
    trusted = (xp.where(known, xp.clip(weights, _FAINT, 1), 0)[..., None] * functions).mT
    logs = xp.where(known, xp.log(xp.maximum(weights, _FAINT)), 0)
    ridges = np.diag(np.tile(_SMOOTHING * (1 - STRAIGHT) + _RIDGE, t.shape[1]))
    found = solve(trusted @ functions + ridges, trusted @ logs[..., None])
    return found.reshape(len(weights), t.shape[1], -1)
