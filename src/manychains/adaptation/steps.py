"""Learning a step size and a metric: the part that all vector kernels share."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from manychains.adaptation.learner import Learner, Learning, Stage
from manychains.core.info import Info
from manychains.core.kernel import cast
from manychains.core.layout import Layout
from manychains.core.pytrees import PyTree, static
from manychains.core.target import Target

_REPORTED = ("acceptance", "outside", "divergent")
_LOG_STRIDE_LIMIT = 35.0


class Records(NamedTuple):
    """A window of records by name, each with leading axes (step, chain)."""

    log_stride: np.ndarray
    acceptance: np.ndarray
    outside: np.ndarray
    divergent: np.ndarray
    logdensity: np.ndarray
    vector: np.ndarray
    gradient: np.ndarray | None

    def last(self, steps: int) -> "Records":
        return Records(*(None if field is None else field[-steps:] for field in self))  # type: ignore


class StepLearner(Learner):
    """At first each chain steers its own step size, `unit` times its stride, by its acceptance.

    So a chain that starts in a tight corner gets out without slowing the rest, and no chain is
    ever moved by anything but its own kernel. Later all share `step_size`.
    """

    order: ClassVar[float] = 2.0  # the power of the step size in the error that causes rejections

    step_size: Any = 1.0
    unit: Any = 1.0
    goal: Any = 0.8  # the acceptance rate to aim for
    learns: frozenset[str] = static(default=frozenset())
    size: int = static(default=0)
    conditional: bool = static(default=False)  # whether other kernels change its target

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Learning:
        return self._with_record(self.kernel.init(key, position, target), 0.0, {})

    def refresh(self, state: Learning, position: PyTree, target: Target) -> Learning:
        return Learning(
            self.kernel.refresh(state.inner, position, target), state.record, self.label
        )

    def step(self, key: jax.Array, state: Learning, target: Target) -> tuple[Learning, Info]:
        log_stride = state.record[0]
        stride = jnp.where(self.rate > 0, jnp.exp(log_stride) * self.unit / self.step_size, 1)
        inner, info = self.kernel.step(key, state.inner, target, stride=stride)
        log_stride += self.rate * (info["acceptance"].astype(log_stride.dtype) - self.goal)
        log_stride = jnp.clip(log_stride, -_LOG_STRIDE_LIMIT, _LOG_STRIDE_LIMIT)
        return self._with_record(inner, log_stride, info), info

    def _with_record(self, inner: Any, log_stride: Any, info: Info) -> Learning:
        numbers = [log_stride, *(info.get(name, 0.0) for name in _REPORTED), inner.logdensity]
        head = jnp.stack([jnp.asarray(number, inner.vector.dtype) for number in numbers])
        record = jnp.concatenate(jax.tree.leaves([head, inner.vector, inner.gradient]))
        return Learning(inner, record, self.label)

    def read(self, window: np.ndarray) -> Records:
        window, head = window.astype(float, copy=False), len(_REPORTED) + 2
        vector, gradient = window[..., head : head + self.size], window[..., head + self.size :]
        numbers = np.moveaxis(window[..., :head], -1, 0)
        return Records(*numbers, vector, gradient if gradient.shape[-1] else None)  # type: ignore

    def prepare(self, position: PyTree, target: Target) -> Self:
        layout = Layout.of(position, target.constraints)
        fitted = self.kernel.fit_to(layout)
        learner = self.replace(kernel=fitted, learns=self.kernel.unset, size=layout.size).start()
        learner = learner.replace(unit=learner.step_size)
        return jax.tree.map(lambda leaf: cast(leaf, layout.dtype), learner)

    def start(self) -> Self:
        """Give the settings the shapes that they will have when learned."""
        raise NotImplementedError

    def refit(self, stage: Stage, records: Records) -> tuple[Self, float]:
        """Fit the metric. Also return the largest change of a logarithm of a scale."""
        raise NotImplementedError

    def with_step(self, step_size: float) -> Self:
        raise NotImplementedError

    def enter(self, stage: Stage, window: np.ndarray) -> Self:
        return self.replace(rate={Stage.EXPLORE: 1.5, Stage.REFINE: 0.5}.get(stage, 0.0))

    def learn(self, stage: Stage, window: np.ndarray, fresh: int) -> tuple[Self, bool]:
        records = self.read(window)
        if stage > Stage.REFINE:
            return self._retune(self.pooled_step(records.last(fresh))), True
        learner, change = self, 0.0
        if "metric" in self.learns and len(window) > 1:
            learner, change = self.refit(stage, records)
        log_stride = np.median(records.log_stride[-(fresh + 1) // 2 :].mean(axis=0))
        learner = learner._retune(learner.unit * np.exp(log_stride))
        if stage == Stage.EXPLORE:
            return learner, change < 1 and (self.conditional or _arrived(records, self.size))
        return learner, change < 0.4

    def pooled_step(self, records: Records) -> float:
        """A damped Newton step, taking the acceptance rate to be 2 Phi(-c step^order)."""
        # Leaving the support is blamed on the length of a trajectory, not on its step size.
        inside = max(np.sum(1 - records.outside), 1)
        rate = (records.acceptance.sum() + self.goal) / (inside + 1)
        ratio = ndtri(self.goal / 2) / ndtri(np.clip(rate, 0.01, 0.99) / 2)
        return float(self.step_size * np.clip(ratio ** (0.75 / self.order), 0.3, 1.5))

    def _retune(self, step_size: float) -> Self:
        if "step_size" not in self.learns:
            return self
        return self.with_step(float(np.clip(step_size, 1e-12, 1e12)))


def _arrived(records: Records, size: int) -> bool:
    """Whether the log density has stopped climbing, with no chain left far below the others."""
    heights = records.logdensity
    early, late = (
        (half.mean(axis=0) for half in np.array_split(heights, 2))
        if len(heights) > 1
        else (-np.inf, heights[0])
    )
    typical = 1 + np.sqrt(size / 2)  # its standard deviation under a normal target
    if len(heights) > 100:  # by now a low chain that is not climbing is in another mode
        return bool(np.max(late - early) < 2 * max(typical, np.median(heights.std(axis=0))))
    lower, middle, upper = np.quantile(late, [0.25, 0.5, 0.75])
    together = middle - late.min() < 4 * max(typical, upper - lower)
    return bool(together and np.mean(late - early) < typical / 2)
