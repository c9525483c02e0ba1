"""Find the coordinates on which the curvature of the others depends.

The third derivatives along two random directions show every coordinate's effect at once.
"""

import numpy as np

from manychains.adaptation.samples import some
from manychains.kernels.curvature import Curvature
from manychains.utils.numerics import Array, cond, median, namespace, repeat

# Room for hyperparameters, and for locations. With only two sizes, runs seldom compile anew.
FEW, MOST = 3, 8
_PROBES = 12  # whose median is good to about a third
_NUDGE = 0.05  # of a standard deviation, over which the Hessian's change is measured
# The relative change in the Hessian over one standard deviation, summed in quadrature over its
# directions. A smaller one costs a trajectory next to nothing.
_LEAST_EFFECT = 0.25
_SHORT_ARRAY = 4  # a hyperparameter is seldom one of an array longer than this
_DISCOUNT = 3.0  # so the effect of such an entry must be this much larger


def in_slots(kept: Array, *tables: Array) -> list[Array]:
    """The rows that are kept, and then zeros. On the host there are `FEW`, if that will do."""
    xp = namespace(kept, tables)
    first = xp.argsort(~kept, stable=True)[: FEW if xp is np and kept.sum() <= FEW else None]
    return [xp.where(kept[:, None], table, 0)[first] for table in tables]


def likely(arrays: np.ndarray) -> np.ndarray:
    """Flags for the coordinates that look like hyperparameters. `arrays` gives each one's array."""
    short = np.bincount(arrays)[arrays] <= _SHORT_ARRAY
    return short | ~short.any()


def find(draws: Array, arrays: np.ndarray, curvature: Curvature, most: int) -> Array:
    """A row for each, with the size of its effect in its place. The last rows may be empty.

    The strongest is taken and held still, which clears its effects of blame, and so on. Then any
    choice that later ones explain is dropped.
    """
    xp, coordinates, first = namespace(draws), np.arange(len(arrays)), likely(arrays)
    limits = _LEAST_EFFECT * np.where(first, 1, _DISCOUNT)

    def revise(search: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, turn = search
        slot = (np.arange(most) == turn % most)[:, None]
        held, own = 1.0 * (chosen * ~slot).any(axis=0), (chosen * slot).sum(axis=0)

        def revised() -> Array:
            least = xp.minimum(*effects(draws, curvature, held, held)) * (1 - held)
            least = xp.where(least > limits, least, 0)
            best = least * (coordinates == (least * (first | ~(least * first).any())).argmax())
            return xp.where(slot, xp.where(turn < most, best, own * (least > 0)), chosen)

        due = xp.where(turn < most, held.sum() == turn, own.any())
        return cond(due, revised, chosen), turn + 1

    empty = xp.zeros((most, len(arrays)), draws.dtype)
    chosen = repeat(2 * most, revise, (empty, xp.zeros((), int)))[0]
    return in_slots(chosen.any(axis=1), chosen)[0]


def effects(draws: Array, curvature: Curvature, held: Array, ignored: Array) -> tuple[Array, Array]:
    """On the Hessian of the coordinates that are not `held`: of each one alone, and in total.

    In total, the others that are not `ignored` move with it as they do in the draws. That cancels
    the effect of an intercept under a log link, which is of no use.
    """
    xp, sd, offsets = namespace(draws), draws.std(axis=0), draws - draws.mean(axis=0)
    points, (nudges, directions) = some(draws, _PROBES), (some(offsets, _PROBES, i) for i in (1, 2))
    pair = xp.stack([points, points + _NUDGE * nudges * (1 - held)])
    before, after = curvature(pair, directions * (1 - held))[1]
    slopes = (after - before) / _NUDGE
    total = slopes * (1 - ignored) @ offsets.T @ offsets / (len(draws) * sd) + slopes * ignored * sd
    return median(abs(slopes * sd)), median(abs(total))
