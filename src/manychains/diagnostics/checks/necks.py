"""Two signs of a funnel: trajectories that fail where the density is highest, and a wide energy.

Chains may be turned back there without one divergence: the isokinetic integrator's errors grow
slowly, and retries mend the worst. So this counts trajectories that had hardly a chance of being
accepted, weighted towards the draws whose log density is far above that of the other chains.

In the funnel's mouth nothing fails, but steps that suit the neck go nowhere. That shows in the
energy, which follows the logarithm of the local scale once for each dimension that it scales.
"""

from collections.abc import Callable

from manychains.core.info import Info
from manychains.utils.numerics import Array, namespace

WEIGHT, FAILED, SPREAD = "neck.weight", "neck.failed", "neck.spread"

_NEEDED = "acceptance", "outside"  # which the kinds of HMC report
_HOPELESS = 0.1  # a probability of acceptance
_POWER = 4  # of the rise. The highest few percent of the draws then have most of the weight
# The share that may fail. It is up to 0.12 in mild funnels, and from 0.25 where a neck is missed.
_TOLERABLE = 0.2
# Long steps fail most at the centre of a normal too, but then they often fail elsewhere.
_TIMES_USUAL = 2
# A normal's energy has a variance of 1 for each dimension, and a Cauchy's under 4.
_TIMES_NORMAL = 4
_LOG_SCALE_VARIANCE = 0.3  # that one step size can follow: a factor of 3 at two deviations


def terms(stats: Info, rise: Callable[[Array], Array]) -> dict[str, Array]:
    """What each draw adds to the sums. `rise` takes the other chains' mean from a statistic."""
    rises = rise(stats["logdensity"])
    usable = {name for name, values in stats.items() if values.shape == rises.shape}
    found = {SPREAD: rise(stats["energy"]) ** 2} if "energy" in usable else {}
    if not usable.issuperset(_NEEDED):
        return found
    weights = namespace(rises).fmax(rises, 0) ** _POWER
    # Leaving the support is no failure of the integrator.
    failed = (stats["acceptance"] < _HOPELESS) & (stats["outside"] == 0)
    return found | {WEIGHT: weights, FAILED: weights * failed}


def bar_the_way(failing: float, acceptance: float) -> bool:
    """Given the weighted share of trajectories that fail, and the mean acceptance of all."""
    return failing > max(_TOLERABLE, _TIMES_USUAL * (1 - acceptance))


def scale_varies(variance: float, size: int) -> bool:
    """Given the energy's variance in so many dimensions."""
    return variance > max(_TIMES_NORMAL * size, size + _LOG_SCALE_VARIANCE * size**2)
