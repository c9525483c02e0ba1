"""Whether a tail is too heavy for a mean and its standard error.

Far out, P(X > x) falls as x^(-1 / k), and the variance exists only if k < 1/2. The estimate of k
is the mean logarithm of the extreme draws over the least of them (Hill, 1975), with all measured
from the median.
"""

import math

from manychains.utils.numerics import Array, namespace

INFINITE_VARIANCE = 0.5
# In standard errors. A lognormal has a variance, yet looks like k = 0.4 to 20,000 draws.
_MARGIN = 2.5
# A small, distant mode inflates k too, but the outermost draws then show that the tail ends.
_OUTERMOST_SHARE, _OUTERMOST_K = 1 / 6, 0.45
_LEAST_TAIL = 25


def heavy_tail(ordered: Array, ess: Array, power: int = 1) -> Array:
    """For each sorted row, k if a tail is beyond doubt too heavy for a variance, and otherwise 0.

    The rows have the effective sizes `ess`, and may hold a `power` of the quantity in question.
    """
    xp, size = namespace(ordered), ordered.shape[-1]
    depth = math.ceil(min(size / 20, 3 * math.sqrt(size)))
    if depth < _LEAST_TAIL:
        return xp.zeros(len(ordered))
    ends = xp.stack([ordered[:, : depth + 1], ordered[:, : -depth - 2 : -1]])
    logs = xp.log(xp.abs(ends - ordered[:, size // 2, None])) / power
    k, outermost = (
        logs[..., :count].mean(axis=-1) - logs[..., count]
        for count in (depth, math.ceil(_OUTERMOST_SHARE * depth))
    )
    limit = INFINITE_VARIANCE * (1 + _MARGIN / xp.sqrt(depth * xp.minimum(ess / size, 1)))
    return xp.where(xp.isfinite(k) & (k > limit) & (outermost > _OUTERMOST_K), k, 0).max(axis=0)
