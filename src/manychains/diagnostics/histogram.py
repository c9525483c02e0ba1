"""Quantiles of draws that are seen once, from counts in fixed bins. Counts merge by addition.

Bins widen with the distance from a centre, as in HDR Histogram: the leading bits of a float32
number them. None is wider than (|x - centre| + scale) / 32, and a quantile lies in the right one.
"""

from typing import NamedTuple, Self

import numpy as np

from manychains.utils.numerics import Array, namespace

_DROPPED_BITS = 23 - 5  # of the mantissa, which leaves 32 bins to each doubling
_EACH_SIDE = 16 * 32  # of which the outermost has no end
BINS = 2 * _EACH_SIDE
TAILS = (0.05, 0.95)
_ONE = int(np.float32(1).view(np.int32))
_MOST_PILOTS = 1024  # draws, which place a 5% quantile to within 0.7%
_OF_SIZE = 2.0**-8  # the scale, for a parameter that has not moved
_SIDE = (_ONE + (np.arange(_EACH_SIDE, dtype=np.int32) << _DROPPED_BITS)).view(np.float32) - 1.0
_EDGES = np.concatenate([[-np.inf], -_SIDE[:0:-1], _SIDE, [np.inf]])


class Grid(NamedTuple):
    """For each parameter: where its bins lie, and the `cuts` beyond which its two tails do."""

    centre: Array
    scale: Array
    cuts: Array

    @classmethod
    def around(cls, pilots: np.ndarray) -> Self:
        """From some early draws, as (draw, parameter)."""
        ordered = np.sort(pilots[:: -(-len(pilots) // _MOST_PILOTS)], axis=0).astype(float)
        places = np.array([0, 0.25, 0.5, 0.75, 1, *TAILS]) * (len(ordered) - 1)
        least, lower, centre, upper, most, *cuts = np.nan_to_num(
            ordered[places.round().astype(int)]
        )
        scale = np.maximum(abs(centre), 1) * _OF_SIZE
        for spread in most - least, upper - lower:
            scale = np.where(spread > 0, spread / 4, scale)
        return cls(centre, scale, np.array(cuts))

    def bins(self, values: Array) -> Array:
        """Parameters lie along the last axis."""
        xp, offsets = namespace(values), ((values - self.centre) / self.scale).astype(np.float32)
        steps = ((abs(offsets) + 1).view(np.int32) - _ONE) >> _DROPPED_BITS
        steps = xp.clip(steps, 0, _EACH_SIDE - 1)
        return xp.where(offsets < 0, _EACH_SIDE - 1 - steps, _EACH_SIDE + steps)

    def quantiles(self, counts: np.ndarray, levels: tuple[float, ...]) -> tuple[Array, Array]:
        """As (parameter, level), and the widths of their bins. NaN beyond the last edge."""
        below = np.cumsum(counts, axis=1, dtype=float)
        ranks = below[:, -1:] * levels
        bins = np.stack([(below < rank[:, None]).sum(axis=1) for rank in ranks.T], axis=1)
        short, inside = (np.take_along_axis(x, bins, 1) for x in (below, counts))
        widths = _EDGES[bins + 1] - _EDGES[bins]
        found = _EDGES[bins + 1] - widths * (short - ranks) / inside
        found = self.centre[:, None] + self.scale[:, None] * found
        return np.where(np.isfinite(widths), found, np.nan), widths * self.scale[:, None]
