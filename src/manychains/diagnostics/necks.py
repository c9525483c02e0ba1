"""Whether trajectories fail where the density is highest, as at the entrance of a funnel's neck.

Chains may be turned back there without one divergence: the isokinetic integrator's errors grow
slowly, and retries mend the worst. So this counts trajectories that had hardly a chance of being
accepted, weighted towards the draws whose log density is far above that of the other chains.
"""

from manychains.core.info import Info
from manychains.core.numerics import Array, namespace

WEIGHT, FAILED = "neck.weight", "neck.failed"

_NEEDED = "acceptance", "outside"  # which the kinds of HMC report
_HOPELESS = 0.1  # a probability of acceptance
_POWER = 4  # of the rise. The highest few percent of the draws then have most of the weight
# The share that may fail. It is up to 0.12 in mild funnels, and from 0.25 where a neck is missed.
_TOLERABLE = 0.2
# Long steps fail most at the centre of a normal too, but then they often fail elsewhere.
_TIMES_USUAL = 2


def terms(stats: Info, rises: Array) -> dict[str, Array]:
    """What each draw adds to the two sums. Leaving the support is no failure of the integrator."""
    if any(name not in stats or stats[name].shape != rises.shape for name in _NEEDED):
        return {}
    weights = namespace(rises).fmax(rises, 0) ** _POWER
    failed = (stats["acceptance"] < _HOPELESS) & (stats["outside"] == 0)
    return {WEIGHT: weights, FAILED: weights * failed}


def bar_the_way(failing: float, acceptance: float) -> bool:
    """Given the weighted share of trajectories that fail, and the mean acceptance of all."""
    return failing > max(_TOLERABLE, _TIMES_USUAL * (1 - acceptance))
