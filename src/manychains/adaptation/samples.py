"""Pool a window's draws and gradients, from chains that may not agree, into one sample."""

from typing import NamedTuple

import numpy as np

from manychains.adaptation.adapter import Window
from manychains.core.kernel import UNSET
from manychains.kernels.metric import Metric
from manychains.utils.numerics import Array, Flag, cond, median, namespace

# A force this many times the usual is met only far up an exponential wall, as under a log link.
STEEP = 1e6
_WILD = 4.0  # times the median force: beyond it, one draw in a tight corner would decide a fit
_WIDEST_GAP = 2.0  # that is kept between chains, in standard deviations within them
_LARGEST_BOOST = 10.0  # to a chain that has hardly moved, whose differences are mostly rounding
_STAGGER = 0.382  # of the rows: the golden section, whose multiples never crowd together


class Sample(NamedTuple):
    """Centred draws and gradients as rows, chain after chain."""

    draws: Array
    gradients: Array  # None if the kernel has none
    mixed: Flag | None = None  # whether each chain covered about as much ground as all together

    def halves(self) -> "Sample":
        """Stacked along a new first axis."""
        return Sample(
            halved(self.draws), None if self.gradients is None else halved(self.gradients)
        )


def halved(rows: Array) -> Array:
    return rows[len(rows) % 2 :].reshape(2, len(rows) // 2, -1)


def pool(window: Window, metric: Metric) -> Sample:
    """Of chains that have found the target.

    Large gaps between chains are mostly ignored: they are gaps between modes, which no metric
    bridges, and say nothing of the shape of each.
    """
    xp, draws = namespace(window.positions), window.positions
    means = _mean(draws)
    within = xp.mean(xp.square(draws - means), axis=(0, 1))
    gap = xp.max(xp.where(within > 0, means.var(axis=0) / within, 0))
    kept = xp.minimum(_WIDEST_GAP / gap**0.5, 1)

    def centred(array: Array, means: Array) -> Array:
        return as_rows(array - (means - kept * (means - _mean(means))))

    rows, mixed = centred(draws, means), (gap < 1) & xp.all(within > 0)
    if window.gradients is None:
        return Sample(rows, UNSET, mixed)
    gradients = centred(window.gradients, _mean(window.gradients))
    forces = xp.linalg.norm(metric.pull(gradients), axis=-1)
    limit = _WILD * median(forces)

    def tamed() -> tuple[Array, Array]:
        # Scaling a draw and its gradient alike keeps a linear relation between them.
        weights = limit / xp.maximum(forces, limit)
        shares = weights**2 / xp.sum(weights**2)
        weights = xp.sqrt(len(shares) * shares)[:, None]
        return (rows - shares @ rows) * weights, (gradients - shares @ gradients) * weights

    return Sample(*cond((limit > 0) & (limit < forces.max()), tamed, (rows, gradients)), mixed)


def pool_curvatures(window: Window, gradients: Array, metric: Metric) -> Sample:
    """Of chains that may be far apart, each of which sees the curvature where it is.

    All are brought to one size first, or those furthest out would decide. A chain on a wall is
    left out, since what it sees will not last.
    """
    xp = namespace(gradients)
    steepest = xp.abs(metric.pull(gradients)).max(axis=(0, 2))
    counts = steepest <= STEEP * xp.maximum(xp.nanmin(steepest), 1)
    draws, gradients = (
        xp.where(counts[:, None], x - _mean(x), 0) for x in (window.positions, gradients)
    )
    reach, force = (
        xp.einsum("sci,sci->c", x, x) ** 0.25
        for x in (metric.whiten(draws), metric.pull(gradients))
    )
    sizes = reach * force
    typical = xp.sort(sizes)[-1 - (xp.sum(counts) - 1) // 2]
    weights = xp.where(typical > 0, typical / xp.maximum(sizes, typical / _LARGEST_BOOST), 1)
    weights = (weights if window._weights is None else weights * window._weights)[:, None]
    return Sample(as_rows(draws * weights), as_rows(gradients * weights))


def some(rows: Array, count: int, shift: int = 0) -> Array:
    """Rows from all over, the same at every call. Those of different `shift`s are far apart."""
    return rows[((np.arange(count) / count + shift * _STAGGER) % 1 * len(rows)).astype(int)]


def _mean(array: Array) -> Array:
    """Along the first axis. It is exact for a constant, which must not seem to have moved."""
    return array[0] + (array - array[0]).mean(axis=0)


def as_rows(array: Array) -> Array:
    return array.swapaxes(0, 1).reshape(-1, array.shape[-1])
