"""The adapter for the temperatures and the reference of parallel tempering."""

import numpy as np

from manychains.adaptation.adapter import Adapter, Window
from manychains.kernels.parallel_tempering import ParallelTempering, least_scale
from manychains.utils.numerics import Array, Flag, if_finite, namespace, ndtri
from manychains.utils.pytrees import pytree, static

_EVEN_RATES = 0.25  # the range of the swap rates at which another round gains little
_STEADY = 0.5  # likewise, the change in the logarithm of the reference's scale
_RATES = 1e-3, 0.98  # between which a swap rate tells a distance
_REACH = 20.0  # the reference's scale, in widths of one mode
# The closest tenth of random pairs of draws share a mode; under a normal, they lie within 0.18 sd.
_CLOSEST, _CLOSEST_GAP = 0.1, 0.18
_OUTLYING = 0.01  # the share of the draws on each side that the reference need not span


@pytree
class Ladder:
    settled: Flag = False


class Temperatures(Adapter[ParallelTempering, Ladder]):
    learns: frozenset[str] = static()

    def init(self, kernel: ParallelTempering, position: Array) -> tuple[Ladder, ParallelTempering]:
        return Ladder(), kernel

    def update(
        self, state: Ladder, kernel: ParallelTempering, window: Window
    ) -> tuple[Ladder, ParallelTempering]:
        xp, settled, fresh = namespace(window), True, slice(-window.fresh, None)
        if window.phase == "final":  # the inner kernels settle on a ladder that no longer moves
            return Ladder(True), kernel
        if "betas" in self.learns:
            rates = window.stats["swap_acceptance"][fresh].mean(axis=(0, 1))
            betas = even_ladder(kernel.betas, rates, window.stats["excess"][fresh, :, -1])
            kernel, settled = kernel.replace(betas=betas), xp.ptp(rates) < _EVEN_RATES
        if "scale" in self.learns:
            draws = window.positions.reshape(-1, kernel.centre.size)
            centre, scale = if_finite(_cover(draws), (kernel.centre, kernel.scale))
            settled &= xp.all(xp.abs(xp.log(scale / kernel.scale)) < _STEADY)
            kernel = kernel.replace(centre=centre, scale=xp.sqrt(scale) * xp.sqrt(kernel.scale))
        return Ladder(settled), kernel


def even_ladder(betas: Array, rates: Array, hottest_excess: Array) -> Array:
    """Inverse temperatures at equal distances, given the swap rates between the present ones."""
    # If V is normal, a pair at distance d swaps at the rate 2 Phi(-d), and distances add up.
    xp = namespace(rates)
    travelled = xp.append(0, xp.cumsum(-ndtri(xp.clip(rates, *_RATES) / 2)))
    # Distance grows as log(beta), down to where beta V is too small to matter.
    lower, upper = xp.quantile(hottest_excess, xp.asarray([0.25, 0.75]))
    knee = xp.clip(xp.nan_to_num(1 / (upper - lower)), np.finfo(np.float32).tiny, 1)
    places = xp.linspace(0, travelled[-1], len(betas))[1:-1]
    between = knee * xp.expm1(xp.interp(places, travelled, xp.log1p(betas / knee)))
    return xp.hstack([1.0, between, 0.0])


def _cover(draws: Array) -> tuple[Array, Array]:
    """A centre and scale that span the modes in rows of `draws`, and reach well beyond them."""
    xp = namespace(draws)
    gaps = xp.abs(draws - draws[np.random.default_rng(0).permutation(len(draws))])
    width = xp.quantile(gaps, _CLOSEST, axis=0) / _CLOSEST_GAP
    lowest, highest = xp.quantile(draws, xp.asarray([_OUTLYING, 1 - _OUTLYING]), axis=0)
    centre = (lowest + highest) / 2
    return centre, xp.stack([_REACH * width, 2 * (highest - lowest), least_scale(centre)]).max(0)
