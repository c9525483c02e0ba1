"""The rounds of a warm-up: so many draws, and then an update of every adapter.

As in Stan there are three phases. In the initial one the chains find the target, in the slow one
its shape is learned, and in the final one the step size settles. A draw here is `pace` steps.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import numpy as np

from manychains.adaptation.adapter import PHASES, Phase
from manychains.adaptation.adaptive import Adaptive, Records, each_adaptive
from manychains.adaptation.burn_in import Arrival, Restart
from manychains.adaptation.reparameterisation import Search
from manychains.core.kernel import Kernel
from manychains.core.numerics import Array, one_blas_thread
from manychains.core.pytrees import PyTree, find, pytree, static
from manychains.kernels.curvature import Curvature
from manychains.kernels.hmc import HMC

_MOST_DRAWS = 4096  # of all chains together in a window, beyond which a fit gains little
_MOST_CHAINS = 512  # that are learned from, which leaves each of them 8 draws
_USUAL_CHAINS, _LARGEST_STRETCH = 12, 6  # fewer chains need longer rounds to learn as much
_MIXED_PACE = 4  # among several kernels, some may be slow and have nothing to learn
_BURN_IN = 1000  # steps, if nothing is learned or if an adapter does not say when it has settled

# With a given length: each phase's share of it, and how many rounds make up the last two.
_SHARES, _SLOW_ROUNDS, _FINAL_ROUNDS = (0.35, 0.47, 0.18), 4, 3
_MOST_INITIAL_ROUNDS = 12  # each may mend the metric by a factor of 100
_FEWEST_DRAWS, _MOST_GIVEN_DRAWS = 200, 1000  # into which the pace divides it, if it can

# With no given length, in draws of each chain: the first round of a phase, and its longest total.
# Where the density is cheap, a round costs the host as much as dozens of steps.
_FIRST, _CHEAP_FIRST = {"initial": 10, "slow": 24, "final": 12}, 18
_LONGEST = {"initial": 1000, "slow": 700, "final": 96}
_SHORTEST_BURN_IN = 18  # in which a chain that is still climbing shows it
_SLOW_MEMORY, _OVERLAP = 80, 6  # draws that the slow phase keeps at least, and from before it
_MOST_REPEATS = 3  # of the slow phase, after which what is still wrong is left to the verdict
_QUORUM = 0.9  # of many copies of a kernel, a few will always be unsettled by chance
_HURRIED = (
    "Warm-up was cut short, to leave half of max_seconds for sampling. The kernel may be slow, and "
    "the key does not fix these draws. Give it more time, or a checkpoint to go on from."
)


class Round(NamedTuple):
    phase: Phase
    draws: int
    memory: int  # the draws in its window. Earlier ones are forgotten: they came from elsewhere


def pace_of(kernel: Kernel, steps: int | None) -> int:
    """The steps between draws."""
    adaptives = find(Adaptive, kernel)
    several = len(find(Kernel, kernel)) - len(adaptives) > 1
    pace = max([_MIXED_PACE if several else 1, *(adaptive.pace for adaptive in adaptives)])
    if steps is None:
        return pace
    return max(min(pace, steps // _FEWEST_DRAWS), steps // _MOST_GIVEN_DRAWS, 1)


def fixed_rounds(draws: int, chains: int) -> list[Round]:
    """A phase's rounds are all alike, so that each phase's update is traced once.

    They may leave a few draws over, which come first.
    """
    final = int(_SHARES[2] * draws) // _FINAL_ROUNDS
    slow = int(_SHARES[1] * draws) // _SLOW_ROUNDS if final else 0
    left = draws - _FINAL_ROUNDS * final - _SLOW_ROUNDS * slow
    count = min(max(left // _FIRST["initial"], 1), _MOST_INITIAL_ROUNDS)
    initial = left // count
    rounds = count * [Round("initial", initial, initial)]
    rounds += _SLOW_ROUNDS * [Round("slow", slow, max(min(2 * slow, _MOST_DRAWS // chains), slow))]
    rounds += _FINAL_ROUNDS * [Round("final", final, final)]
    return [one for one in rounds if one.draws]


def _as_if_saved(leaf: PyTree) -> PyTree:
    """BLAS rounds by an array's layout, and a save keeps only C's and Fortran's."""
    strided = isinstance(leaf, np.ndarray) and not leaf.flags.forc
    return np.ascontiguousarray(leaf) if strided else leaf


@pytree
class Warmup:
    """A warm-up on the host, with all that it remembers.

    With no `budget`, a phase goes on, within bounds, until every adapter has settled.
    """

    kernel: Kernel
    windows: Records
    chains: int
    budget: int  # in steps, or 0
    pace: int
    cheap: bool = False
    phase: int = 0  # its index in `PHASES`
    phase_start: int = 0
    recorded: int = 0
    rounds: int = 0  # that are complete
    fresh: int = 0
    repeats: int = 0  # of a phase
    hurried: int = 0  # how often it has been told to
    # On a device, each length of round is compiled anew, and a window is one round.
    whole_rounds: bool = static(default=False)

    @classmethod
    def plan(
        cls, kernel: Kernel, chains: int, steps: int | None, settles: bool, cheap: bool
    ) -> Self:
        if steps == 0:
            return cls(kernel, {}, chains, 0, 1, phase=len(PHASES))
        if steps is None and not (settles and find(Adaptive, kernel)):
            steps = max(_BURN_IN, _FEWEST_DRAWS * pace_of(kernel, None))
        return cls(kernel, {}, chains, steps or 0, pace_of(kernel, steps), cheap)

    def start(self, starts: Records) -> Self:
        """Show the adapters one record of each chain."""
        return self if self.done else self._begin(PHASES.index("initial"), starts)

    def resume(self, latest: Records, diverged: bool = False) -> Self:
        """Go back to the slow phase, after the end."""
        return self._begin(PHASES.index("slow"), latest, diverged)

    def hurry(self, latest: Records) -> Self:
        """Go to the final phase at once; or to the end, if told again or if nothing is learned."""
        again = self.hurried or not find(Adaptive, self.kernel)
        warmup = self._with(budget=0, fresh=0, repeats=_MOST_REPEATS, hurried=self.hurried + 1)
        return warmup._begin(len(PHASES) if again else PHASES.index("final"), latest)

    def is_outdated_by(self, logdensities: Array) -> bool:
        """Whether a chain has since found a mode far higher than any that this warm-up saw."""
        arrivals = [one for one in find(Arrival, self.kernel) if one.restart is not None]
        return not (self.budget or self.hurried) and any(
            np.any(logdensities > one.summit) for one in arrivals
        )

    @property
    def foresaw_no_divergence(self) -> bool:
        """Whether it has left unused the remedies that it would have taken on seeing one."""
        unused = [one.retries == 0 for one in find(HMC, self.kernel)]
        return not (self.budget or self.hurried) and any(map(np.any, unused))

    @property
    def done(self) -> bool:
        return self.phase == len(PHASES)

    @property
    def remarks(self) -> list[str]:
        own = [text for arrival in find(Arrival, self.kernel) for text in arrival.remarks]
        return own + [_HURRIED] * bool(self.hurried)

    @property
    def doubts(self) -> list[str]:
        return [text for arrival in find(Arrival, self.kernel) for text in arrival.doubts]

    def request(self, pending: int = 0) -> tuple[int, int]:
        """How many more draws this round needs after those `pending`, and their pace."""
        if self.budget and not self.recorded + pending:
            return 1, self.pace + self.budget - self.pace * sum(r.draws for r in self._fixed())
        return self.round.draws - self.fresh - pending, self.pace

    def absorb(self, records: Records, count: int, curvature: Curvature) -> Self:
        """Take in `count` draws of each chain. Learning waits until the round is complete."""
        now, fresh = self.round, self.fresh + count
        windows = {
            label: np.concatenate(
                [self.windows.get(label, new[:0, :_MOST_CHAINS]), new[:, :_MOST_CHAINS]]
            )
            for label, new in records.items()
        }
        warmup = self._with(windows=windows, recorded=self.recorded + count, fresh=fresh)
        if fresh < now.draws:
            return warmup
        windows = {label: window[-now.memory :] for label, window in windows.items()}
        with one_blas_thread():
            kernel = each_adaptive(
                Adaptive.updated, self.kernel, windows, now.phase, fresh, curvature
            )
        return warmup._after_round(jax.tree.map(_as_if_saved, kernel), windows)

    def after_whole_round(self, kernel: Kernel, sample: Records) -> Self:
        """With the kernel that was learned elsewhere, and some of the round's chains."""
        warmup = self._with(recorded=self.recorded + self.round.draws)
        return warmup._after_round(kernel, sample)._with(windows={})

    def _after_round(self, kernel: Kernel, windows: Records) -> Self:
        warmup = self._with(kernel=kernel, windows=windows, rounds=self.rounds + 1, fresh=0)
        if warmup._must_repeat():
            return warmup._enter(PHASES.index("slow"))._with(windows={}, repeats=self.repeats + 1)
        while not warmup.done and warmup._is_over():
            warmup = warmup._enter(warmup.phase + 1)
            if not self.budget:
                break
        return warmup

    def _fixed(self) -> list[Round]:
        return fixed_rounds(self.budget // self.pace, self.chains)

    @property
    def round(self) -> Round:
        if self.budget:
            return self._fixed()[self.rounds]
        phase, before = PHASES[self.phase], self.recorded - self.fresh
        spent, stretch = before - self.phase_start, self._stretch()
        draws = stretch * (_CHEAP_FIRST if self.cheap and phase == "initial" else _FIRST[phase])
        if phase == "initial":
            draws = max(draws, spent // 4)
            memory = (before + draws) // 3
        elif phase == "slow":  # whose rounds grow slowly, so that a poor fit does not last
            draws = max(draws + min(spent, draws), spent // 3)
            total = spent + draws
            memory = max(2 * total // 3, min(total + _OVERLAP, _SLOW_MEMORY * stretch))
        else:
            memory = draws
        memory = min(memory, _MOST_DRAWS // self.chains)
        if not self.whole_rounds:
            return Round(phase, draws, max(memory, draws))
        first = stretch * _FIRST["slow" if phase == "slow" else "final"]
        wanted = first if phase == "final" else max(first, memory, spent // 4)
        draws = first << (wanted // first).bit_length() - 1
        return Round(phase, draws, draws)

    def _must_repeat(self) -> bool:
        """Whether the slow phase's fit has failed its check, or restarts will outdate it."""
        if self.budget or self.repeats >= _MOST_REPEATS or PHASES[self.phase] == "initial":
            return False
        restarts = any(np.any(one.ceiling > -np.inf) for one in find(Restart, self.kernel))
        return restarts or any(np.any(one.relapsed) for one in find(Search, self.kernel))

    def _is_over(self) -> bool:
        """Whether the phase has had its last round."""
        phase, spent = PHASES[self.phase], self.recorded - self.phase_start
        if self.budget:
            return all(later.phase != phase for later in self._fixed()[self.rounds :])
        if phase == "initial" and spent < _SHORTEST_BURN_IN * self._stretch():
            return False
        adaptives = find(Adaptive, self.kernel)
        settled = np.hstack([np.ravel(one.settled) for one in adaptives])
        patience = max(getattr(one.adapter, "patience", 1) for one in adaptives)
        return settled.mean() > _QUORUM or spent >= patience * _LONGEST[phase]

    def _stretch(self) -> int:
        return min(max(round(_USUAL_CHAINS / self.chains), 1), _LARGEST_STRETCH)

    def _begin(self, phase: int, starts: Records, diverged: bool = False) -> Self:
        windows = {label: records[None, :_MOST_CHAINS] for label, records in starts.items()}
        return self._with(windows=windows)._enter(phase, diverged)._with(windows={})

    def _enter(self, phase: int, diverged: bool = False) -> Self:
        warmup = self._with(phase=phase, phase_start=self.recorded)
        if warmup.done:
            kernel = each_adaptive(Adaptive.finished, self.kernel, self.windows, "final", 0)
            return warmup._with(kernel=kernel, windows={})
        entered = functools.partial(Adaptive.entered, diverged=diverged)
        kernel = each_adaptive(entered, self.kernel, self.windows, PHASES[phase], 0)
        return warmup._with(kernel=kernel)

    def _with(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)
