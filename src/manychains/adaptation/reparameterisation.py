"""The adapter that chooses a `Reparameterisation`: the one that promises most for its work.

Each form is also judged by how it did when it was last in use, so a poor one gives way, to a richer
one or to a plainer one.
"""

import dataclasses

import numpy as np

from manychains.adaptation import efficiency, geometry, samples, sparsity
from manychains.adaptation.adapter import Adapter, Window
from manychains.adaptation.candidates import Candidate, Hierarchy, seen_through
from manychains.adaptation.hyperparameters import FEW
from manychains.adaptation.sparsity import Form
from manychains.core.numerics import Array, Flag, Scalar, cond, if_finite, namespace
from manychains.core.pytrees import pytree, static
from manychains.kernels.gradient import DIVERGENCE, STRICT_DIVERGENCE, GradientKernel
from manychains.kernels.metric import Metric
from manychains.kernels.reparameterisation import Reparameterisation

_LEAST_DRAWS, _FIT_DRAWS = 100, 800  # in all: to attempt a fit, and to use in one
# Costs are multiples of the ideal, and chance adds about the last of these over the number of draws.
# Probing pays above the first; or above the second in a brief run, which compiling would prolong.
_GOOD, _TOLERABLE, _CHANCE = 1.2, 4.0, 500.0
_WORTHWHILE = 1.1  # the least gain, for the arithmetic
_PROVEN = 1.5  # the gain that a new fit must promise over the one in use, as its own draws flatter it
_BAD = 8.0  # below it, a run that is not long keeps its coordinates unless a neck may lie unseen
_BRIEF_RUN, _LONG_RUN = 5e5, 2e6  # in work for an effective draw: about 3 s and 10 s by default
_OPTIMISM = 2 / 3  # the power of its predicted cost that an untried form is taken to have
_TROUBLE, _PENALTY = 0.01, 4.0  # if the final phase has this share of divergences, so much dearer
_MOST_WORK = 1e7  # of a factor, with which a default run would take ten minutes
_POOR = 60.0  # a cost at which the effects are too far from normal for a dear factor to help
_USUAL_DRIFT = 10.0  # so a factor is not fitted at all if it would lose by more than this
# A strong scaling hides most of a funnel, but if its centre is a little off, the end of the neck
# stays out of reach. Modest energy errors are then the only sign, so they count as divergences.
_STRONG_SCALING = 0.6
_PLAIN, _DIAGONAL, _MATRIX = _FORMS = range(3)


@pytree
class Search:
    rounding: Scalar  # relative, of the kernel's dtype
    costs: Array  # as last measured under each of the forms, or 0
    troubled: Array  # for each form, whether a final phase has found it wanting
    tuned: Flag = False  # whether the metric has been fitted in the slow phase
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
        state = Search(float(np.finfo(position.dtype).eps), np.zeros(len(_FORMS)), np.zeros(len(_FORMS), bool))
        return state, _with(kernel, own)

    def enter(
        self, state: Search, kernel: GradientKernel, window: Window
    ) -> tuple[Search, GradientKernel]:
        return Search(state.rounding, 0 * state.costs, state.troubled), kernel

    def update(
        self, state: Search, kernel: GradientKernel, window: Window
    ) -> tuple[Search, GradientKernel]:
        count, metric, old = window.logdensity.size, kernel.metric, kernel.metric.reparameterisation
        state = Search(state.rounding, state.costs, state.troubled, state.tuned)
        if self.sizes and window.phase == "final" and not self.traced:
            return _checked(state, old, window), kernel
        if not self.sizes or window.phase != "slow" or count < _LEAST_DRAWS:
            return state, kernel
        costs = state.costs
        if not self.traced and state.tuned:
            costs = np.where(np.equal(_FORMS, _form(old)), efficiency.measured(window), costs)
        state, window = dataclasses.replace(state, costs=costs, tuned=True), _thinned(window)
        none = Candidate.of(self._identity(), window, metric)
        held = Candidate.of(old, window, metric) if self.traced or old.active else none
        new = self._traced_choice(state, metric, none) if self.traced else self._choice(state, metric, none, held, count)
        if new is held:
            return state, kernel
        before, after = (geometry.force(samples.pool(x.window, metric), metric) for x in (held, new))
        # No fit is frozen before it has been tried for a round.
        state = dataclasses.replace(state, step_ratio=if_finite(before / after, 1.0), settled=False)
        return state, _with(kernel, new.change)

    def pass_on(self, state: Search, kernel: GradientKernel, window: Window) -> Window:
        if window.phase == "final" or (window.phase == "initial" and self.sizes):
            return window
        window = seen_through(kernel.metric.reparameterisation, window)
        return window._replace(_step_ratio=state.step_ratio)

    def _identity(self) -> Reparameterisation:
        return Reparameterisation.identity(FEW * self.traced, sum(self.sizes))

    def _traced_choice(self, state: Search, metric: Metric, none: Candidate) -> Candidate:
        found, diagonal = Hierarchy.find(none.window, self.sizes), Form.diagonal(sum(self.sizes))
        assert found is not None
        whitened = if_finite(found.whitened(diagonal, state.rounding, np.inf), none.change)
        best = found.judged(cond(whitened.active, lambda: whitened, none.change), metric)
        return cond(_WORTHWHILE * best.cost < none.cost, lambda: best, none)

    def _choice(
        self, state: Search, metric: Metric, none: Candidate, held: Candidate, count: int
    ) -> Candidate:
        def price(candidate: Candidate) -> float:
            """The work for an effective draw, over the ideal for a plain step."""
            extra = _work(candidate.change) / self.work
            hopeless = not candidate.cost < (_POOR if extra > 1 else np.inf)
            import os; os.environ.get("DBG") and print("  cand", candidate.change.width, candidate.change.whitening.active, candidate.change.scaling.active, "cost", candidate.cost, "work", 1 + extra, state.costs)
            return np.inf if hopeless else _expected(state, candidate) * (1 + extra)

        plain, active, troubled = price(none), held.change.active, state.troubled.any()
        limit = _TOLERABLE if self._run(plain) < _BRIEF_RUN and not active else _GOOD
        if plain < limit + _CHANCE / count and not troubled:
            return none
        if active and held.cost < _GOOD + _CHANCE / count and price(held) < plain and not troubled:
            return held
        if (found := Hierarchy.find(none.window, self.sizes)) is None:
            return none
        urgent = plain > _BAD or self._run(plain) > _LONG_RUN or troubled or active
        if not urgent and not found.latents.has_centred_group:
            return none

        prices = [(plain / _WORTHWHILE, none)]
        if found.latents.terms.present.any():
            diagonal, exact = Form.diagonal(sum(self.sizes)), found.exact_form()
            cheap = found.judged(found.whitened(diagonal, state.rounding, self.work), metric)
            least, dearer = price(cheap), 1 + exact.work / self.work
            if exact.width > 1 and exact.work < _MOST_WORK and dearer < _USUAL_DRIFT * min(least, plain):
                full = found.whitened(exact, state.rounding, self.work)
                least *= found.drift(full)
                if dearer < min(least, plain):
                    prices.append((price(dear := found.judged(full, metric)), dear))
            prices.append((least, cheap))
        if found.chosen.any() and not any(cost < prices[0][0] for cost, _ in prices):
            prices.append((price(scaled := found.judged(none.change, metric)), scaled))
        if active:
            prices.append((price(held) / _PROVEN, held))
        return min(prices, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1]

    def _run(self, cost: Array) -> Array:
        return cost * efficiency.ideal(sum(self.sizes)) * self.work


def _expected(state: Search, candidate: Candidate) -> float:
    """A short round hides slow directions, and the draws' shape overstates them."""
    form = _form(candidate.change)
    if state.costs[form]:
        cost = np.sqrt(candidate.cost * max(state.costs[form], 1))
    else:
        cost = candidate.cost ** (1 if form == _PLAIN else _OPTIMISM)
    return float(cost * _PENALTY ** state.troubled[form])


def _checked(state: Search, change: Reparameterisation, window: Window) -> Search:
    """Chains that steer their own step size avoid divergences, so only the final phase shows them."""
    trouble = np.maximum(window.stats["divergent"], window.stats["retried"]).mean() > _TROUBLE
    troubled = state.troubled | trouble & np.less_equal(_FORMS, _form(change))
    return dataclasses.replace(state, troubled=troubled, relapsed=np.any(troubled > state.troubled))


def _form(change: Reparameterisation) -> int:
    return _MATRIX if change.width > 1 else _DIAGONAL if change.active else _PLAIN


def _work(change: Reparameterisation) -> float:
    change = change.lean()
    scalings = [stage for stage in (change.scaling, change.non_centring) if stage is not None]
    own = 0 if change.whitening is None else sparsity.work(*change.whitening.precisions.shape[1:])
    return own + sum(2 * stage.spread.size for stage in scalings)


def _with(kernel: GradientKernel, new: Reparameterisation) -> GradientKernel:
    xp, metric = namespace(new), dataclasses.replace(kernel.metric, reparameterisation=new)
    strong = new.scaling is not None and xp.any(abs(new.scaling.spread) > _STRONG_SCALING)
    return kernel.replace(metric=metric, divergence=xp.where(strong, STRICT_DIVERGENCE, DIVERGENCE))


def _thinned(window: Window) -> Window:
    """With about as many draws as a fit can use, and a few of each chain."""
    assert window.gradients is not None
    draws, chains = window.logdensity.shape
    kept = slice(None, None, -min(-(-draws * chains // _FIT_DRAWS), max(draws // 4, 1)))
    parts = {name: getattr(window, name)[kept] for name in ("positions", "gradients", "logdensity")}
    return window._replace(**parts, stats={})
