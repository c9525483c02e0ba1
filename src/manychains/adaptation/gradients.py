"""Learning the settings of MALA, NUTS and HMC."""

from typing import Any, Self

import numpy as np

from manychains.adaptation import metrics
from manychains.adaptation.learner import Stage
from manychains.adaptation.steps import Records, StepLearner
from manychains.core.kernel import Kernel
from manychains.kernels.integrators import GAUSSIAN, ISOKINETIC, LEAPFROG, NAMES
from manychains.kernels.langevin import MALA
from manychains.kernels.metric import Metric

QUARTER_TURN = np.pi / 2


class GradientLearner(StepLearner):
    width: Any = 1.0  # the target's largest standard deviation in the metric's round space

    def start(self) -> Self:
        kernel = self.kernel
        if "metric" in self.learns:
            kernel = kernel.replace(metric=metrics.identity(kernel.metric_kind, self.size))
        goal = kernel.target_acceptance or (0.6 if isinstance(kernel, MALA) else 0.8)
        return self.replace(kernel=kernel, step_size=kernel.step_size, goal=goal)

    def pace(self) -> int:
        return 2 + round(self.size ** (1 / 3)) if isinstance(self.kernel, MALA) else 1

    def refit(self, stage: Stage, records: Records) -> tuple[Self, float]:
        old, exploring = self.kernel.metric, stage == Stage.EXPLORE
        sample = metrics.gather(records.vector, records.gradient, not exploring, old)
        # Correlations cost a cube of the dimension to fit, and need draws that span the space.
        diagonal = exploring and len(sample.draws) < self.size * max(4, self.size / 8)
        new = metrics.fit(sample, old, reach=30 if exploring else 1.3, diagonal=diagonal)
        learner = self.replace(
            kernel=self.kernel.replace(metric=new),
            unit=self.unit * metrics.step_ratio(sample, old, new),
        )
        return learner._measured(sample), metrics.change(old, new) + (not sample.mixed)

    def learn(self, stage: Stage, window: np.ndarray, fresh: int) -> tuple[Self, bool]:
        learner = self
        if "metric" not in self.learns and stage <= Stage.REFINE and len(window) > 1:
            records = self.read(window)
            learner = self._measured(metrics.gather(records.vector, records.gradient, True))
        return super(GradientLearner, learner).learn(stage, window, fresh)

    def _measured(self, sample: metrics.Sample) -> Self:
        metric: Metric = self.kernel.metric
        width = metrics.widest_variance(sample, metric) ** 0.5
        if self.conditional:
            # The draws show the marginal, but a block moves in its narrower conditional.
            softest = np.min(np.mean(metric.pull(sample.gradients) ** 2, axis=0))
            width = min(width, 1.5 / max(softest, 1e-300) ** 0.5)
        return self.replace(width=width or 1.0)

    def with_step(self, step_size: float) -> Self:
        return self.replace(step_size=step_size, kernel=self.kernel.replace(step_size=step_size))


class HMCLearner(GradientLearner):
    """A trajectory is a quarter turn of the widest direction, after which it is about independent.

    Leapfrog falls quickest from a distant start, so it explores. The isokinetic integrator then
    takes over, unless the Gaussian one makes more progress for each gradient in a trial.
    """

    rival_step: Any = 0.0  # the incumbent's step size, while the Gaussian integrator is on trial
    room: Any = np.inf  # the longest trajectory that usually stays inside the support

    def start(self) -> Self:
        learner = super().start()
        return learner._using(LEAPFROG) if "step_size" in self.learns else learner

    def enter(self, stage: Stage, window: np.ndarray) -> Self:
        learner = super().enter(stage, window)
        if "step_size" in self.learns:
            learner = learner._choose_integrator(stage, window)
        return learner._with_length(stage, len(window))

    def learn(self, stage: Stage, window: np.ndarray, fresh: int) -> tuple[Self, bool]:
        learner, settled = super().learn(stage, window, fresh)
        outside = self.read(window[-fresh:]).outside.mean()
        if "length" in self.learns and stage > Stage.EXPLORE:
            room = self.kernel.length * np.exp(2 * (0.25 - outside)) if outside > 0.05 else np.inf
            learner = learner.replace(room=room)
        return learner._with_length(stage, len(window)), settled

    def finish(self) -> Kernel:
        if self.kernel.trial_integrator is None:
            return self.kernel
        # Copies tuned apart are never offered a choice, so they all agree.
        name = NAMES[int(np.ravel(self.kernel.trial_integrator)[0])]
        return self.kernel.replace(integrator=name, trial_integrator=None)

    def _choose_integrator(self, stage: Stage, window: np.ndarray) -> Self:
        usual = NAMES.index(self.kernel.integrator or "leapfrog")
        choosing = "integrator" in self.learns and not self.conditional
        if choosing and self.size > 2:
            usual = ISOKINETIC
        if stage == Stage.REFINE and usual != GAUSSIAN:
            return self._using(usual)
        if stage == Stage.TRIAL:
            if choosing and self.width < 1.15 and self.room == np.inf:
                trial = self.replace(rival_step=self.step_size)._using(GAUSSIAN)
                return trial.with_step(QUARTER_TURN)
            return self._using(usual)
        if stage == Stage.POLISH and self.rival_step > 0:
            records = self.read(window[-4:])
            rival = self._using(usual).with_step(self.rival_step)._with_length(stage, len(window))
            own = self._progress(records.acceptance.mean()) * (not records.divergent.any())
            return self if own > rival._progress(self.goal) else rival
        return self

    def _progress(self, acceptance: float) -> float:
        """Effective draws for each gradient, if an accepted draw is an independent one."""
        gradients = max(self.kernel.length / self.step_size, 1)
        return acceptance / (2 - acceptance) / (gradients + 0.3)

    def _with_length(self, stage: Stage, known_steps: int) -> Self:
        exact = self.kernel.trial_integrator == GAUSSIAN
        if "length" not in self.learns:
            return self.with_step(min(self.step_size, QUARTER_TURN)) if exact else self
        learner, length, jitter = self, min(1.1 * QUARTER_TURN * self.width, self.room), 0.5
        if exact and self.width < 1.15:  # all directions turn together, so aim at the turn itself
            length, jitter = QUARTER_TURN, 0.0
            learner = self.with_step(length / np.ceil(length / self.step_size - 0.25))
        elif "step_size" in self.learns and stage > Stage.REFINE:
            learner = self.with_step(min(self.step_size, length, QUARTER_TURN if exact else length))
        if stage <= Stage.REFINE:  # long trajectories are wasted until the metric is good
            most = 2 + known_steps / 4 if stage == Stage.EXPLORE else 8 + known_steps
            length = min(length, most * learner.step_size)
        settings = {"length": length, "jitter": jitter}
        learned = {name: value for name, value in settings.items() if name in self.learns}
        return learner.replace(kernel=learner.kernel.replace(**learned))

    def _using(self, integrator: int) -> Self:
        return self.replace(kernel=self.kernel.replace(trial_integrator=float(integrator)))
