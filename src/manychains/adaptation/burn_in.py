"""Judge from the log density whether chains have reached the bulk of the target."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from manychains.adaptation.adapter import Adapter, Window
from manychains.core.kernel import Kernel
from manychains.kernels.metropolis import select
from manychains.kernels.vector import VectorState
from manychains.utils.numerics import Array, Flag, Scalar, cond, median, namespace
from manychains.utils.problems import Problem
from manychains.utils.pytrees import pytree, static

_CHANCE = 4.0  # standard deviations of the log density that a chain may be off by chance
_WIDEST_SPREAD = 5.0  # of a hierarchy's log density in equilibrium, in that of a normal's
_AT_REST = 2.0  # such deviations that a chain at rest may gain within a window
_PATIENCE = 60  # draws in a window, after which a low chain is taken to be in another mode
_WAITING = 0.1  # the weight of a chain that has arrived: the metric is for those still on their way
# A mode lighter than another by this much, in log mass, would not get one draw in a million.
_NEGLIGIBLE = 15.0
_LARGEST_FALL = 50.0  # in log mass, from a start that may be a narrow spike
_LEAST_DRAWS = 10  # of a chain, from which to judge the volume of its mode
_MOST_WIDENING = 10.0  # allowed in the logarithm of a width, if the starts show none

_RESTARTED = (
    "The density has more than one mode. Warm-up restarted {} of the chains, which were at rest in "
    "modes far too light to matter. Other heavy modes may exist: try other starts."
)
_FALLEN = (
    "The chains ended warm-up at a log density {:.3g} below that of their starts, which the width "
    "of the posterior does not explain. They may have left the main mode: take smaller steps, or "
    "check the kernel with mc.testing.invariance."
)


@pytree
class Restart:
    """A chain whose log density is below `ceiling` starts again from another chain's state."""

    ceiling: Scalar
    vector: Array
    logdensity: Scalar
    gradient: Array

    def apply(self, state: VectorState) -> VectorState:
        dtype = state.logdensity.dtype
        other = VectorState(
            jnp.asarray(self.vector),
            jnp.asarray(self.logdensity, dtype),
            self.gradient,
            state.layout,
        )
        return select(state.logdensity < jnp.asarray(self.ceiling, dtype), other, state)


@pytree
class Arrival:
    restart: Restart | None
    start_widths: Array
    start_log_p: Scalar = -np.inf
    fall: Scalar = 0.0  # from that height, if it is more than the chains' widths explain
    summit: Scalar = np.inf  # a log density that no mode seen in the slow phase would reach
    restarts: Scalar = 0.0
    pending: Scalar = 0.0  # restarts that the next round will make, unless it is a final one
    settled: Flag = False


class BurnIn(Adapter[Kernel, Arrival]):
    """Holds warm-up back while chains are climbing, and frees those in modes of no mass."""

    restarts: bool = static()  # which takes gradients, to judge a mode's volume

    def init(self, kernel: Kernel, position: Array) -> tuple[Arrival, Kernel]:
        zeros = np.zeros(len(position))
        return Arrival(
            Restart(-np.inf, zeros, 0.0, zeros) if self.restarts else None, zeros
        ), kernel

    def enter(self, state: Arrival, kernel: Kernel, window: Window) -> tuple[Arrival, Kernel]:
        if window.phase == "initial":
            widths, log_p = window.positions[-1].std(axis=0), median(window.logdensity[-1])
            state = dataclasses.replace(state, start_widths=widths, start_log_p=log_p)
        state = _without_restart(state) if window.phase == "final" else state
        return dataclasses.replace(state, settled=window.phase == "final"), kernel

    def update(self, state: Arrival, kernel: Kernel, window: Window) -> tuple[Arrival, Kernel]:
        if window.phase == "final":
            return state, kernel
        state = dataclasses.replace(
            _without_restart(state), restarts=state.restarts + state.pending
        )
        gains, spread = _gains(window), _spread(window)
        noise = namespace(gains).maximum(spread, median(window.logdensity.std(axis=0)))
        settled = gains.max() < _CHANCE * noise
        if window.phase == "slow":
            summit = _mean_log_ps(window).max() + _NEGLIGIBLE + _CHANCE * noise
            state = dataclasses.replace(state, fall=_fall(state, window), summit=summit)
        elif len(window.logdensity) <= _PATIENCE:
            settled = (gains.mean() < spread / 2) & ~_lagging(window).any()
        if state.restart is not None and len(window.logdensity) >= _LEAST_DRAWS:
            log_ps = _mean_log_ps(window)
            low = log_ps < log_ps.max() - _NEGLIGIBLE
            restart = cond(low.any(), lambda: _restart(window, low), state.restart)
            pending = (window.logdensity[-1] < restart.ceiling).sum()
            state = dataclasses.replace(state, restart=restart, pending=pending)
        return dataclasses.replace(state, settled=settled), kernel

    def pass_on(self, state: Arrival, kernel: Kernel, window: Window) -> Window:
        if window.phase == "slow":
            return _without_climbs(window)._replace(_outdated=self.again(state))
        if window.phase != "initial" or window.gradients is None:
            return window
        return window._replace(_weights=namespace(window).where(_lagging(window), 1, _WAITING))

    def again(self, state: Arrival) -> Flag:
        return state.restart is not None and state.restart.ceiling > -np.inf

    def review(self, state: Arrival, kernel: Kernel, window: Window) -> str:
        better = self.restarts and np.any(window.logdensity > state.summit)
        return "a chain has found a far better mode" if better else ""

    def problems(self, state: Arrival) -> list[Problem]:
        fallen = Problem("below_start", _FALLEN.format(float(state.fall)))
        restarted = Problem("light_mode", _RESTARTED.format(int(state.restarts)), "caution")
        return [fallen] * bool(state.fall) + [restarted] * bool(state.restarts)


def _without_climbs(window: Window) -> Window:
    """With later draws in place of any from before a chain arrived, which would spoil every fit."""
    xp, (draws, chains) = namespace(window.logdensity), window.logdensity.shape
    floor = window.logdensity[draws // 2 :].min() - _CHANCE * _spread(window)
    numbers = np.arange(draws)[:, None]
    early = numbers <= xp.where(window.logdensity < floor, numbers, -1).max(axis=0)
    rows = xp.where(early, numbers + draws // 2, numbers), np.arange(chains)

    def mended() -> tuple[Array, Array | None]:
        return window.positions[rows], None if window.gradients is None else window.gradients[rows]

    positions, gradients = cond(early.any(), mended, (window.positions, window.gradients))
    return window._replace(positions=positions, gradients=gradients)


def _without_restart(state: Arrival) -> Arrival:
    restart = state.restart and dataclasses.replace(state.restart, ceiling=-np.inf)
    return dataclasses.replace(state, restart=restart, pending=0.0)


def _spread(window: Window) -> float:
    """About the standard deviation of the log density under a normal target."""
    return 1 + (window.positions.shape[-1] / 2) ** 0.5


def _mean_log_ps(window: Window) -> Array:
    """Each chain's mean log density in the later half of the window."""
    return window.logdensity[len(window.logdensity) // 2 :].mean(axis=0)


def _gains(window: Window) -> Array:
    """How much higher that is than in the earlier half."""
    return _mean_log_ps(window) - window.logdensity[: max(len(window.logdensity) // 2, 1)].mean(
        axis=0
    )


def _lagging(window: Window) -> Array:
    """Which chains are further below the best ones than chance explains."""
    log_ps, spread = _mean_log_ps(window), _spread(window)
    xp = namespace(log_ps)
    upper = xp.sort(log_ps)[len(log_ps) // 2 :]
    level = upper[len(upper) // 2]
    noise = xp.clip(level - upper[0], spread, _WIDEST_SPREAD * spread)
    return log_ps < level - spread - _CHANCE * noise


def _allowance(log_width_ratios: Array) -> Array:
    """For the log volume of a mode that is wider than another: generous, twice over."""
    return 2 * log_width_ratios.clip(0).sum(axis=-1)


def _fall(state: Arrival, window: Window) -> Array:
    xp = namespace(window.positions)
    widening = xp.log(window.positions.std(axis=(0, 1)) / state.start_widths)
    fall = state.start_log_p - _mean_log_ps(window).max()
    allowance = _allowance(xp.fmin(widening, _MOST_WIDENING)) + len(widening)
    return xp.where(fall > _LARGEST_FALL + allowance, fall, 0)


def _restart(window: Window, low: Array) -> Restart:
    """For the chains that are at rest in modes of no mass, if they are clear of all others.

    A mode's log mass is its height plus its log volume, so one that is low only because it is wide
    keeps its chains. So does a chain on a long slope, which may lead anywhere.
    """
    assert window.gradients is not None
    xp, log_ps, spread = namespace(low), _mean_log_ps(window), _spread(window)
    positions, gradients = (x[len(x) // 2 :] for x in (window.positions, window.gradients))
    widths = xp.stack([positions.std(axis=0), 1 / gradients.std(axis=0)])
    usual = xp.mean(xp.log(widths), axis=1, keepdims=True, where=~low[:, None])
    # Twice what Newton's method expects a chain still to climb.
    climbs = xp.sum(gradients.mean(axis=0) ** 2 * widths[0] * widths[1], axis=-1)
    masses = log_ps + climbs + _allowance((xp.log(widths) - usual).max(axis=0))
    trapped = low & (masses + _NEGLIGIBLE < xp.where(low, xp.inf, log_ps).min())
    trapped &= _gains(window) < _AT_REST * spread
    ceiling = xp.where(trapped, window.logdensity[-len(positions) :], -xp.inf).max() + spread
    others = xp.where(trapped, xp.inf, window.logdensity[-1]).min()
    ceiling = xp.where(others > ceiling + _WIDEST_SPREAD * spread, ceiling, -xp.inf)
    best = -1, window.logdensity[-1].argmax()
    return Restart(ceiling, window.positions[best], window.logdensity[best], window.gradients[best])
