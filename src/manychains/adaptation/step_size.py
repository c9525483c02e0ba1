"""The step-size adapter."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from manychains.adaptation.adapter import Adapter, K, Window
from manychains.core.kernel import Kernel
from manychains.utils.numerics import Array, Flag, Scalar, median, namespace, ndtri
from manychains.utils.pytrees import pytree, static

# Within a round, the gain of a chain's steering by phase and by the order of its kernel. A kernel
# of the first order takes several steps for each draw, and its acceptance is noisier.
_GAINS = {"initial": {1: 0.5, 2: 1.5}, "slow": {1: 0.1, 2: 0.5}, "final": {1: 0.0, 2: 0.0}}
_BOLD_ACCEPTANCE = 0.65  # the cheapest for leapfrog (Beskos et al., 2013), which burn-in wants
MOVING_ACCEPTANCE = 0.7  # for a gradient kernel on a target that changes: between MALA's and NUTS's
_LOG_LIMIT = 35.0  # on any change of the step size, so that its square stays within float32
_HARDLY_MOVING = 0.1  # of the aim: chains that accept less are still looking for their step size
_DAMPING = 0.75  # of a Newton step, whose model of the acceptance is only a normal target's
_LEAST_RATIO, _MOST_RATIO = 0.3, 1.5  # in one such step: acceptance may fall off a cliff
_RETRY_COST = 3.0  # in further rejections, since all the chains of a group wait for it
STEADY = 0.15  # a change in the logarithm that costs at most a few percent of efficiency


@pytree
class Steering:
    """Each chain multiplies the kernel's step size by a stride of its own, exp(own + offset)."""

    gain: Scalar = 0.0  # 0 once all chains share the kernel's step size
    aim: Scalar = 0.0
    offset: Scalar = 0.0
    arrived: Flag = False  # if so, a long trajectory that leaves the support is no step's fault
    settled: Flag = True
    change: Scalar = 0.0  # the latest in the final phase, in the logarithm

    def stride(self, own: jax.Array) -> jax.Array:
        return jnp.where(self.gain > 0, jnp.exp(own + self.offset), 1)

    def steer(self, own: jax.Array, acceptance: jax.Array) -> jax.Array:
        """Rise after an acceptance and fall after a rejection (Robbins and Monro, 1951)."""
        own += self.gain * (acceptance - self.aim)
        return jnp.clip(own, -_LOG_LIMIT - self.offset, _LOG_LIMIT - self.offset)


class StepSize(Adapter[Kernel, Steering]):
    """Scales a setting until the kernel accepts at the rate `goal`.

    At first each chain steers its own, so that one in a tight corner gets out without slowing the
    rest. In the final phase all share one, which Newton's method moves.
    """

    setting: str = static()
    goal: float | Callable[[Kernel], Scalar] = static()
    order: int = static(default=1)  # the power of the step size in the error that is rejected
    given: bool = static(default=False)  # if so, the chains steer only to help the other adapters
    steered: bool = static(default=True)  # if not, as for particles, only Newton's method acts
    noisy: bool = static(default=False)  # whether even a step of length 0 may be rejected

    def init(self, kernel: Kernel, position: Array) -> tuple[Steering, Kernel]:
        setting = 1.0 * getattr(kernel, self.setting)  # which may have been given as an integer
        return Steering(), kernel.replace(**{self.setting: setting})

    def enter(self, state: Steering, kernel: K, window: Window) -> tuple[Steering, K]:
        aim, gain = self.goal_of(kernel), _GAINS[window.phase][self.order]
        if window.phase == "initial":
            aim = namespace(aim).minimum(aim, _BOLD_ACCEPTANCE)
        arrived, settled = window.phase != "initial", window.phase != "final" or self.given
        return Steering(gain, aim, state.offset, arrived, settled), kernel

    def update(self, state: Steering, kernel: K, window: Window) -> tuple[Steering, K]:
        xp = namespace(window.logdensity)
        if window.phase == "final":
            # Under noise the rate says nothing of the step, and steering has done what it can.
            change = 0.0 if self.noisy or self.given else self._newton_step(kernel, window)
            # Where acceptance falls off a cliff, Newton's method swings for ever. Bisection ends.
            swings, most = change * state.change < 0, xp.abs(state.change) / 2
            change = xp.where(swings & self.steered, xp.clip(change, -most, most), change)
            state = dataclasses.replace(state, settled=xp.abs(change) < STEADY, change=change)
            # The last change goes untested, so it may only be for the safer.
            return self.scaled(state, kernel, xp.where(state.settled & (change > 0), 0, change))
        if not self.steered:
            return state, kernel
        moving = window.stats["acceptance"][-window.fresh :].mean() > _HARDLY_MOVING * state.aim
        offset = state.offset + xp.log(window._step_ratio)
        state = dataclasses.replace(state, offset=offset, settled=moving | self.noisy)
        own = window.stats["log_stride"][-(window.fresh + 1) // 2 :].mean(axis=0)
        return self.scaled(state, kernel, median(own) + state.offset)

    def scaled(self, state: Steering, kernel: K, change: Scalar) -> tuple[Steering, K]:
        """Multiply the kernel's step size by exp(change), and leave each chain's own as it is."""
        if self.given:
            return state, kernel
        xp = namespace(change, state.offset)
        offset = xp.clip(state.offset - change, -_LOG_LIMIT, _LOG_LIMIT)
        setting = getattr(kernel, self.setting) * xp.exp(state.offset - offset)
        return dataclasses.replace(state, offset=offset), kernel.replace(**{self.setting: setting})

    def goal_of(self, kernel: Kernel) -> Scalar:
        return self.goal(kernel) if callable(self.goal) else self.goal

    def _newton_step(self, kernel: Kernel, window: Window) -> Array:
        """The acceptance rate is about 2 Phi(-c step^order) (Roberts and Rosenthal, 2001)."""
        xp, goal = namespace(window.logdensity), self.goal_of(kernel)
        rate = xp.clip(acceptance_rate(window, goal), 0.01, 0.99)  # where the model has a slope
        ratio = (ndtri(xp.full_like(rate, goal / 2)) / ndtri(rate / 2)) ** (_DAMPING / self.order)
        return xp.log(xp.clip(ratio, _LEAST_RATIO, _MOST_RATIO))


def acceptance_rate(window: Window, otherwise: Scalar) -> Array:
    """Of first tries, since the last update. Leaving the support is blamed on the length."""
    retried = window.stats.get("retried", 0)
    accepted = (window.stats["acceptance"] * (1 - retried) - _RETRY_COST * retried)[-window.fresh :]
    inside = 1 - window.stats.get("outside", 0 * accepted)[-window.fresh :]
    weights = 1 if window._weights is None else window._weights * len(window._weights)
    return ((weights * accepted).sum() + otherwise) / ((weights * inside).sum() + 1)


def walk_acceptance(size: int) -> float:
    """The best for a random walk: 0.44 in one dimension, 0.234 in many (Gelman et al., 1996)."""
    return 0.234 + (0.44 - 0.234) / size
