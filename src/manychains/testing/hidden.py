"""What a kernel holds beside the position, for which exact draws give no start.

A likelihood estimate and hot replicas begin away from their stationary laws, and would pull an
exact position off its own. So they are brought there first.
"""

from typing import Any

import jax
from jax import lax

from manychains.core.info import Info
from manychains.core.kernel import Kernel, map_kernels
from manychains.core.target import Target
from manychains.kernels.parallel_tempering import ParallelTempering
from manychains.kernels.pseudo_marginal import PseudoMarginal
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, find, static

_SETTLING = 20  # updates beforehand, for each step of the test
UNSETTLED = Problem(
    "test_too_harsh",
    "The kernel's hot replicas or likelihood estimate cannot be drawn exactly, and if they are "
    "slow to settle, a right kernel can fail. Raise steps: a real fault will not fade.",
)


class _Preheated(Kernel):
    """Stationary replicas are independent, so the coldest can be exchanged for an exact draw."""

    kernel: ParallelTempering
    steps: int = static()

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Any:
        start_key, key = jax.random.split(key)

        def advance(step: jax.Array, state: Any) -> Any:
            return self.kernel.step(jax.random.fold_in(key, step), state, target)[0]

        state = lax.fori_loop(0, self.steps, advance, self.kernel.init(start_key, position, target))
        return self.refresh(state, position, target)

    def refresh(self, state: Any, position: PyTree, target: Target) -> Any:
        return self.kernel.refresh(state, position, target)

    def step(self, key: jax.Array, state: Any, target: Target) -> tuple[Any, Info]:
        return self.kernel.step(key, state, target)


def settling(kernel: Kernel, steps: int) -> int:
    """The updates that come before a test of `steps` steps: none, if nothing is hidden."""
    hides = any(find(kind, kernel) for kind in (PseudoMarginal, ParallelTempering))
    return _SETTLING * max(steps, 10) if hides else 0


def settled(kernel: Kernel, updates: int) -> Kernel:
    """A prepared kernel whose `init` makes these updates."""

    def settle(inner: Kernel) -> Kernel:
        if isinstance(inner, ParallelTempering):
            return _Preheated(inner, updates)
        return inner.replace(settling=updates) if isinstance(inner, PseudoMarginal) else inner

    return map_kernels(settle, kernel)
