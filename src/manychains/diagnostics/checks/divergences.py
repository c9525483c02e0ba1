"""Whether a run's divergent trajectories cast doubt on its draws.

Chains cannot enter the region where trajectories diverge. If the density is unusually high there,
as in the neck of a funnel, a small region may hide much mass. If it is no higher than elsewhere,
the region is a tail or a steep edge, and hides about as much as the divergences' own share.
The limits come from benchmarks/divergences.py.
"""

import math

import numpy as np

from manychains.diagnostics.totals import RISE, RISE_SQUARED, Totals

# The divergences that went with no wrong answer in so many draws: anywhere, and at no great
# height. Bias follows their rate while the Monte Carlo error falls as a square root, so for other
# lengths the counts go as that root.
_DRAWS, _ANYWHERE, _LOW_LYING = 20_000, 2, 60
_GREAT_HEIGHT = 1.5  # of the log density above its mean; in a funnel's neck it is about 5


def cast_doubt(stats: Totals, thinned: bool) -> bool:
    """A `thinned` or tempered draw may be far from where its divergence was."""
    count, draws = stats.total("divergent"), np.sum(stats.reports.get("divergent", 0))
    scale = math.sqrt(draws / _DRAWS)
    if count <= _ANYWHERE * scale:
        return False
    if count > _LOW_LYING * scale or thinned or "round_trips" in stats:
        return True
    # Among many parameters the log density is too noisy to show anything, and the doubt stays.
    error = math.sqrt(stats.mean(RISE_SQUARED) / count)
    return not stats.mean(RISE) + 2 * error < _GREAT_HEIGHT
