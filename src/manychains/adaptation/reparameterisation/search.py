"""The adapter that gives a kernel a `Reparameterisation`, and checks how it does."""

import dataclasses

import jax
import numpy as np

from manychains.adaptation import efficiency
from manychains.adaptation.adapter import Adapter, Window
from manychains.adaptation.reparameterisation.candidates import Candidate, Hierarchy, seen_through
from manychains.adaptation.reparameterisation.choice import Choice, Record
from manychains.adaptation.reparameterisation.hyperparameters import FEW
from manychains.adaptation.reparameterisation.sparsity import Form
from manychains.adaptation.samples import as_rows
from manychains.kernels.gradient import DIVERGENCE, STRICT_DIVERGENCE, GradientKernel
from manychains.kernels.metric import Metric
from manychains.kernels.reparameterisation import Reparameterisation
from manychains.utils.numerics import (
    Array,
    Flag,
    Scalar,
    cond,
    if_finite,
    mean_squares,
    median,
    namespace,
)
from manychains.utils.pytrees import is_traced, pytree, static

_LEAST_DRAWS, _FIT_DRAWS = 100, 800  # in all: to attempt a fit, and to use in one
_TROUBLE = 0.025  # a share of divergences in the final phase that sends warm-up back
# A strong scaling hides most of a funnel, but if its centre is a little off, the end of the neck
# stays out of reach. Modest energy errors are then the only sign, so they count as divergences.
_STRONG_SCALING = 0.6


@pytree
class Search:
    rounding: Scalar  # relative, of the kernel's dtype
    record: Record
    tuned: Flag = False  # whether the metric has been fitted in the slow phase
    age: Scalar = np.inf  # the draws since there was no reparameterisation
    step_ratio: Scalar = 1.0
    settled: Flag = True
    relapsed: Flag = False  # if so, the slow phase should be repeated


class Reparameterise(Adapter[GradientKernel, Search]):
    """Later adapters see the draws in the new coordinates.

    `sizes` are those of the position's arrays, or empty if the kernel's own is to be kept.
    """

    sizes: tuple[int, ...] = static()
    work: float = static(default=0.0)  # of a step without it. See `Expense`
    traced: bool = static(default=False)  # if so, its shapes are fixed and its factor is diagonal

    def init(self, kernel: GradientKernel, position: Array) -> tuple[Search, GradientKernel]:
        own = self._identity() if self.sizes else kernel.metric.reparameterisation
        return Search(float(np.finfo(position.dtype).eps), Record.blank()), _with(kernel, own)

    def enter(
        self, state: Search, kernel: GradientKernel, window: Window
    ) -> tuple[Search, GradientKernel]:
        record, change = state.record.without_costs(), kernel.metric.reparameterisation
        record = record.with_trouble(change) if window._diverged and self.sizes else record
        return Search(state.rounding, record), kernel

    def update(
        self, state: Search, kernel: GradientKernel, window: Window
    ) -> tuple[Search, GradientKernel]:
        count, metric, old = window.logdensity.size, kernel.metric, kernel.metric.reparameterisation
        age, record = state.age + window.fresh, state.record
        state = Search(state.rounding, record, state.tuned, age)
        if self.sizes and window.phase == "final" and not self.traced:
            # Chains that steer their own step size avoid divergences, so only this phase has them.
            failed = (
                np.maximum(window.stats["divergent"], window.stats["retried"]).mean() > _TROUBLE
            )
            new = record.with_trouble(old) if failed else record
            relapsed = np.any(new.troubled > record.troubled)
            return dataclasses.replace(state, record=new, relapsed=relapsed), kernel
        if not self.sizes or window.phase != "slow" or count < _LEAST_DRAWS:
            return state, kernel
        if self.traced:
            best = self._traced_choice(state, metric, _thinned(window))
            state = dataclasses.replace(state, step_ratio=1 / _force(best, metric))
            return state, _with(kernel, best.change)

        if state.tuned and window.fresh > 1:
            record = record.with_cost(old, efficiency.measured(window))
        state = Search(state.rounding, record, True, age)
        choice = Choice(record, self.sizes, self.work, state.rounding, metric)
        if window._outdated or (choice.needless and not old.active):
            return state, kernel
        window = _thinned(window)
        none = Candidate.of(self._identity(), window, metric)
        held = Candidate.of(old, window, metric) if old.active else none
        best = choice.best(none, held, count)
        if best is held:
            return state, kernel
        ratio = _force(held, metric) / _force(best, metric)
        # No fit is frozen before it has been tried for a round.
        state = dataclasses.replace(
            state, age=age if old.active else 0, step_ratio=ratio, settled=False
        )
        return state, _with(kernel, best.change)

    def pass_on(self, state: Search, kernel: GradientKernel, window: Window) -> Window:
        if window.phase == "final" or (window.phase == "initial" and self.sizes):
            return window
        if not is_traced(window.positions) and 0 < state.age < len(window.positions):
            # Before the change, a chain may have been stuck in a neck.
            window = _latest(window, int(state.age))
        window = seen_through(kernel.metric.reparameterisation, window)
        return window._replace(_step_ratio=state.step_ratio)

    def again(self, state: Search) -> Flag:
        return state.relapsed

    def _identity(self) -> Reparameterisation:
        return Reparameterisation.identity(FEW * self.traced, sum(self.sizes))

    def _traced_choice(self, state: Search, metric: Metric, window: Window) -> Candidate:
        """A diagonal whitening costs its arithmetic anyway, so it is used wherever it is found."""
        found, plain = Hierarchy.find(window, self.sizes), self._identity()
        assert found is not None
        whitened = found.whitened(Form.diagonal(sum(self.sizes)), state.rounding, np.inf)
        return found.judged(
            cond(whitened.active, lambda: if_finite(whitened, plain), plain), metric
        )


def _force(candidate: Candidate, metric: Metric) -> Array:
    """The typical size of the gradients under a metric, by which a stable step is shortened."""
    assert candidate.window.gradients is not None
    forces = metric.pull(as_rows(candidate.window.gradients))
    size = median(mean_squares(forces.T)) ** 0.5
    return namespace(size).where((size > 0) & (size < np.inf), size, 1)


def _with(kernel: GradientKernel, new: Reparameterisation) -> GradientKernel:
    xp, metric = namespace(new), dataclasses.replace(kernel.metric, reparameterisation=new)
    strong = new.scaling is not None and xp.any(xp.abs(new.scaling.spread) > _STRONG_SCALING)
    return kernel.replace(metric=metric, divergence=xp.where(strong, STRICT_DIVERGENCE, DIVERGENCE))


def _latest(window: Window, draws: int) -> Window:
    names = "positions", "gradients", "logdensity", "stats"
    parts = {name: getattr(window, name) for name in names}
    return window._replace(**jax.tree.map(lambda x: x[-draws:], parts))


def _thinned(window: Window) -> Window:
    """With about as many draws as a fit can use, and a few of each chain."""
    assert window.gradients is not None
    draws, chains = window.logdensity.shape
    kept = slice(None, None, -min(-(-draws * chains // _FIT_DRAWS), max(draws // 4, 1)))
    parts = {name: getattr(window, name)[kept] for name in ("positions", "gradients", "logdensity")}
    return window._replace(**parts, stats={})
