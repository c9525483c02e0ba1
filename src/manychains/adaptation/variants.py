"""Learning the scales of the pseudo-marginal walk and of the zig-zag process."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from manychains.adaptation.learner import Learning
from manychains.adaptation.steps import Records
from manychains.adaptation.walks import SliceLearner, WalkLearner
from manychains.core.info import Info
from manychains.core.target import Target


class NoisyWalkLearner(WalkLearner):
    """Noise rejects even a step of length 0, so the goal is a share of that step's acceptance.

    Against a fixed goal the scale would shrink for ever. The trial step is made only while the
    scale is being steered, and its outcome is discarded.
    """

    def step(self, key: jax.Array, state: Learning, target: Target) -> tuple[Learning, Info]:
        def standing() -> jax.Array:
            _, info = self.kernel.step(key, state.inner, target, stride=0.0)
            return info["acceptance"].astype(self.goal.dtype)

        ceiling = jax.lax.cond(self.rate > 0, standing, lambda: jnp.ones_like(self.goal))
        return WalkLearner.step(self.replace(aim=self.goal * ceiling), key, state, target)

    def pooled_step(self, records: Records) -> float:
        return self.step_size


class ZigZagLearner(SliceLearner):
    """A step covers two standard deviations of each coordinate."""

    setting: ClassVar[str] = "speed"

    def start(self) -> Self:
        return self.replace(step_size=2.0)._with_factor(np.ones(self.size))
