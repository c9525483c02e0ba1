"""Look at the density with its hyperparameters moved, as if the model had been written centred."""

from typing import NamedTuple, Self

import numpy as np

from manychains.adaptation.reparameterisation.hyperparameters import in_slots
from manychains.adaptation.samples import some
from manychains.kernels.curvature import Curvature
from manychains.kernels.reparameterisation import Hyperparameters, Scaling, basis
from manychains.utils.numerics import Array, namespace

# Where each is probed, in its standard deviations: well past the draws, down the funnel's neck.
GRID = np.array([-4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5])
MIDDLE = len(GRID) // 2
EXACT = 0.01  # the relative error allowed in an identity, for rounding in float32
_MOST = 0.9  # of the members must obey it: those near 0 are lost in that rounding


class Probe(NamedTuple):
    curvature: Curvature
    chosen: Array  # a row of flags for each hyperparameter
    mean: Array
    sd: Array
    members: Array  # flags, for each, of the coordinates that the model multiplies by a scale
    logs: Array  # (hyperparameter, grid): of those scales, less their value at the mean

    @classmethod
    def of(cls, draws: Array, chosen: Array, arrays: np.ndarray, curvature: Curvature) -> Self:
        """Recognise effects that are written as a scale times standard normals.

        Where all else is 0, their gradient is in proportion to that scale.
        """
        xp, mean, sd = namespace(draws), draws.mean(axis=0), draws.std(axis=0)
        grid = chosen[:, None] * (mean + GRID[:, None] * sd)
        at_origin = curvature(grid, 0 * mean)[0]
        logs = xp.log(at_origin / at_origin[:, MIDDLE, None])
        members = (1 - chosen) * xp.isfinite(logs).all(axis=1) * (abs(logs).max(axis=1) > EXACT)
        sizes = xp.where(members > 0, abs(at_origin[:, MIDDLE] * sd), 0)
        logs = xp.where(members[:, None] > 0, logs * sizes[:, None], 0).sum(axis=2)
        logs /= xp.where(members.any(axis=1), sizes.sum(axis=1), 1)[:, None]
        # A gradient that happens to be 0 says nothing, so there the rest of the array decides.
        inside = arrays[:, None] == np.arange(arrays.max() + 1)
        silent = (at_origin == 0).any(axis=1) * (members @ inside @ inside.T > 0)
        members = xp.maximum(members, (1 - chosen) * silent)
        guess = cls(curvature, chosen, mean, sd, members, logs)
        exact = guess._keeps_likelihood(some(draws, 2), grid)[:, None]
        effects = chosen @ (members * exact).sum(axis=0) > 0
        known = guess._replace(members=members * exact, logs=logs * exact)
        return known.only(chosen.any(axis=1) & ~effects)

    def _keeps_likelihood(self, pair: Array, grid: Array) -> Array:
        """Whether moving a scale against its members changes only the gradient of a normal prior.

        Each of two draws is moved to one side. The axes are (hyperparameter, draw, coordinate).
        """
        xp, members, own = namespace(pair), self.members[:, None], self.chosen[:, None]
        places = np.array([[MIDDLE, MIDDLE], [MIDDLE - 1, MIDDLE + 1]])
        drawn = xp.einsum("dkj,kj->kd", basis(self.hyperparameters.at(pair))[0], self._shape)
        centred = (1 - own) * pair * xp.exp(drawn[..., None] * members)
        logs = self.logs[:, places].swapaxes(0, 1)[..., None]
        shrunk = xp.exp(-logs * members)
        points = shrunk * centred + grid[:, places].swapaxes(0, 1)
        before, after = shrunk * self.curvature(points, 0 * self.mean)[0]
        changes = (after - before) * (1 - own) / xp.expm1(-2 * logs[1])
        first, second = (-changes / centred).swapaxes(0, 1)  # the prior's precision, twice over
        agree = xp.where(self.members > 0, abs(first - second) < EXACT * first, 0)
        stray, usual = (
            xp.linalg.norm(changes[:, 0] * x * self.sd, axis=1) for x in (1 - self.members, 1)
        )
        return (agree.sum(axis=1) > _MOST * self.members.sum(axis=1)) & (stray < EXACT * usual)

    def only(self, kept: Array) -> Self:
        chosen, members, logs = in_slots(kept, self.chosen, self.members, self.logs)
        return self._replace(chosen=chosen, members=members, logs=logs)

    def at(self, places: Array, centred: Array, directions: Array) -> tuple[Array, Array]:
        """As `curvature`, with the hyperparameters moved to these places in the grid."""
        xp = namespace(self.mean)
        shrunk = xp.exp(-self.logs[np.arange(len(self.chosen)), places] @ self.members)
        moved = self.mean + xp.asarray(GRID)[places] @ self.chosen * self.sd
        points, shrunk = xp.where(self.free, shrunk * centred, moved), shrunk * self.free
        gradients, products = self.curvature(points, shrunk * directions)
        return shrunk * gradients, shrunk * products

    @property
    def middle(self) -> np.ndarray:
        return np.full(len(self.chosen), MIDDLE)

    @property
    def free(self) -> Array:
        return self.chosen.sum(axis=0) == 0

    @property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters.of(self.chosen, self.mean, self.sd)

    @property
    def non_centring(self) -> Scaling:
        return Scaling(self.hyperparameters, -self._shape, self.members, 0 * self.mean)

    @property
    def _shape(self) -> Array:
        return self.logs @ np.linalg.pinv(basis(GRID)[0]).T


def along_axes(count: int) -> np.ndarray:
    """Places in the grid with one hyperparameter moved, as (that one, its place, each one)."""
    return np.where(np.eye(count, dtype=bool)[:, None], np.arange(len(GRID))[:, None], MIDDLE)
