"""Choose among reparameterisations, by the work that each would take for an effective draw.

There are four forms: none; at most a diagonal factor; that in rotated axes; and a band or a matrix.
Each is also judged by how it did when it was last in use, so a poor one gives way, to a richer one
or to a plainer one. Costs are multiples of `efficiency.ideal`.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from manychains.adaptation import efficiency
from manychains.adaptation.reparameterisation import sparsity
from manychains.adaptation.reparameterisation.candidates import Candidate, Hierarchy
from manychains.adaptation.reparameterisation.sparsity import Form
from manychains.kernels.metric import Metric
from manychains.kernels.reparameterisation import Reparameterisation
from manychains.utils.numerics import Array, Scalar
from manychains.utils.pytrees import pytree

# The work for an effective draw with which a default run takes about 3 s, and about 10 s. Probing
# takes some tenths of a second to compile, and a new form some seconds.
_BRIEF_RUN, _LONG_RUN = 5e5, 2e6
_GOOD, _TOLERABLE = 1.2, 2.5  # costs below which nothing is probed: in any run, and in a brief one
# A measured cost, which is less than the whole, that leaves little to gain; and likewise in
# gradients, since in a few dimensions even a mild skew takes several times the ideal.
_QUICK, _FEW_GRADIENTS = 2.0, 12.0
_CHANCE = 500.0  # over the number of draws, is about what their noise adds to a cost
_BAD = 8.0  # below it, a run that is not long keeps its coordinates unless a neck may lie unseen
_POOR = 60.0  # above it, the effects are too far from normal for a dear factor to help
_WORTHWHILE = 1.1  # the least gain over no reparameterisation
_PROVEN = 1.5  # and over the one in use, as a new fit's own draws flatter it
_OPTIMISM = 2 / 3  # the power of its predicted cost that an untried form is taken to have
_UNBEATABLE = 2.0  # a cost of the one in use that no new fit could better by so much
_PENALTY = 4.0  # on a form under which trajectories diverged
_USUAL_DRIFT = 10.0  # so a factor is not fitted at all if its work would lose by more than this
_MOST_WORK = 1e7  # of a factor, with which a default run would take ten minutes
_ROTATION = 0.5  # the work for each entry of its matrix
_SCALING = 20.0  # the work of a scaling for each coordinate: an exponential, and a dozen passes
_MOST_ROTATED = 512  # coordinates, for which a fit takes about a second
_FORMS = np.arange(4)


@pytree
class Record:
    """How each form has done."""

    costs: Array  # as last measured, or 0
    troubled: Array

    @classmethod
    def blank(cls) -> Self:
        return cls(np.zeros(len(_FORMS)), np.zeros(len(_FORMS), bool))

    def with_cost(self, change: Reparameterisation, cost: Array) -> Self:
        return dataclasses.replace(self, costs=np.where(_form(change) == _FORMS, cost, self.costs))

    def without_costs(self) -> Self:
        return dataclasses.replace(self, costs=np.zeros(len(_FORMS)))

    def with_trouble(self, change: Reparameterisation) -> Self:
        """A plainer form would only diverge more."""
        return dataclasses.replace(self, troubled=self.troubled | (_form(change) >= _FORMS))

    def expected(self, candidate: Candidate) -> float:
        """A short round hides slow directions, and the draws' shape overstates them."""
        form = _form(candidate.change)
        if self.costs[form]:
            cost = (candidate.cost * max(self.costs[form], 1)) ** 0.5
        else:
            cost = candidate.cost ** (_OPTIMISM if form else 1)
        return float(cost * _PENALTY ** self.troubled[form])


class Choice(NamedTuple):
    record: Record
    sizes: tuple[int, ...]
    work: float  # of a step with no reparameterisation
    rounding: Scalar
    metric: Metric

    @property
    def needless(self) -> bool:
        """Whether a brief run has so far been quick. If so, no prediction is worth making."""
        brief = self._run(_BAD) < _BRIEF_RUN
        quick = max(_QUICK, _FEW_GRADIENTS / efficiency.ideal(sum(self.sizes)))
        return bool(brief and self.record.costs[0] < quick and not self.record.troubled.any())

    def best(self, none: Candidate, held: Candidate, draws: int) -> Candidate:
        """`held` is the one in use, which may be `none`."""
        plain, chance = self._price(none), _CHANCE / draws
        run = self._run(plain)
        calm, active = not self.record.troubled.any(), held is not none
        if calm and plain < chance + (_TOLERABLE if run < _BRIEF_RUN and not active else _GOOD):
            return none
        if calm and held.cost < chance + _UNBEATABLE and self._price(held) < plain:
            return held
        if (found := Hierarchy.find(none.window, self.sizes)) is None:
            return none
        mild = calm and not active and plain < _BAD and run < _LONG_RUN
        if mild and not found.latents.has_centred_group:
            return none

        whitenings = list(self._whitenings(found, plain))
        # A drift says which whitening holds in the necks. With none, a centred one may lie unseen.
        unseen = _PROVEN if whitenings and found.latents.has_centred_group else 1
        offers = [(plain * unseen / _WORTHWHILE, none)]
        if whitenings:
            whitened = min(whitenings, key=lambda offer: offer[0])[1]
            offers.append((self._price(whitened), whitened))
        # A scaling alone may do for a neck that no term explains, but never as well as a term.
        costs = [x.cost for _, x in offers + whitenings]
        solved = found.latents.has_centred_group and min(costs) < _TOLERABLE
        if found.chosen.any() and not solved and min(price for price, _ in offers) > _TOLERABLE:
            scaled = found.judged(none.change, self.metric)
            # Unless trajectories diverge, the gain that the draws show must exceed its added work.
            if not calm or none.cost > scaled.cost * (1 + _SCALING * sum(self.sizes) / self.work):
                offers.append((self._price(scaled) * _PROVEN ** bool(whitenings), scaled))
        if active:
            offers.append((self._price(held) / _PROVEN, held))
        return min(offers, key=lambda offer: offer[0])[1]

    def _whitenings(self, found: Hierarchy, plain: float) -> Iterator[tuple[float, Candidate]]:
        if not found.latents.terms.present.any():
            return
        size, exact = sum(self.sizes), found.exact_form()
        fit = functools.partial(found.whitened, rounding=self.rounding, work=self.work)
        cheap, dense = found.judged(fit(Form.diagonal(size)), self.metric), None
        price, turning = self._price(cheap), _ROTATION * size**2
        possible = exact.width > 1 and size <= _MOST_ROTATED and turning < exact.work
        if possible and 1 + turning / self.work < _USUAL_DRIFT * min(price, plain):
            dense = fit(Form.dense(size))
            change, drift = found.rotated(dense)
            rotated = found.judged(change, self.metric)
            yield (own := min(drift, _PENALTY) * self._price(rotated)), rotated
            price, plain = price * found.drift(dense), min(plain, own)
        dearer = 1 + exact.work / self.work
        if exact.width > 1 and exact.work < _MOST_WORK and dearer < min(price, plain):
            dear = found.judged(dense if dense and exact.is_dense else fit(exact), self.metric)
            yield self._price(dear), dear
        yield price, cheap

    def _run(self, cost: float) -> float:
        return cost * efficiency.ideal(sum(self.sizes)) * self.work

    def _price(self, candidate: Candidate) -> float:
        extra = _work(candidate.change.pruned()) / self.work
        hopeful = candidate.cost < (_POOR if candidate.change.width > 1 else np.inf)
        return self.record.expected(candidate) * (1 + extra) if hopeful else np.inf


def _form(change: Reparameterisation) -> int:
    return int(change.active) + change.rotates + 2 * (change.width > 1)


def _work(change: Reparameterisation) -> float:
    scalings = [stage for stage in (change.scaling, change.non_centring) if stage is not None]
    own = 0 if change.whitening is None else sparsity.work(*change.whitening.precisions.shape[1:])
    if change.whitening is not None and change.rotates:
        own += _ROTATION * len(change.whitening.centre) ** 2
    return own + sum(2 * stage.spread.size for stage in scalings)
