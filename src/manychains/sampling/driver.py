"""The loop that runs compiled chunks. All that is not sampling happens between them."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from manychains.adaptation.schedule import Warmup
from manychains.core.pytrees import PyTree
from manychains.sampling.placement import Placement
from manychains.sampling.program import Program, make_counters
from manychains.sampling.progress import Progress
from manychains.sampling.store import MemoryStore

_LEG_SECONDS = 0.25  # how often the loop comes up for air


@dataclasses.dataclass(frozen=True)
class Chains:
    """Chains at one moment, with all that they need to go on."""

    program: Program
    placement: Placement
    data: PyTree
    seed: np.ndarray
    thin: int
    warmup: Warmup
    states: list[Any]  # one for each group
    step: int = 0
    warmup_steps: int = 0

    def advance(self, count: int, thin: int, receive: Callable[[slice, int, Any], None]) -> Self:
        """Make `count` draws of each chain. `receive(chains, offset, chunk)` gets them on the host."""
        if self.step + count * thin >= 2**32 - 2**10:
            raise ValueError("a chain can take 2^32 steps at most; lower thin or add chains")

        def work(index: int, group: slice) -> Any:
            states = self.states[index]
            for offset in range(0, count, self.program.capacity):
                size = min(count - offset, self.program.capacity)
                counters = make_counters(
                    self.seed, group.start, self.step + offset * thin, size, thin
                )
                states, chunk = self.program.advance(
                    self.warmup.kernel, states, self.data, counters
                )
                used = slice(size), slice(group.stop - group.start)
                receive(
                    group, offset, jax.tree.map(lambda x, used=used: np.asarray(x)[used], chunk)
                )
            return states

        states = self.placement.map(work)
        return dataclasses.replace(self, states=states, step=self.step + count * thin)

    def warm(self, most_steps: int) -> Self:
        """Go on with the warm-up's current round."""
        count, pace = self.warmup.request()
        count = min(count, max(most_steps // pace, 1))
        pieces: dict[int, list] = {group.start: [] for group in self.placement.groups}
        chains = self.advance(
            count, pace, lambda group, _, chunk: pieces[group.start].append(chunk[2])
        )
        records = {
            label: np.concatenate(
                [np.concatenate([chunk[label] for chunk in group]) for group in pieces.values()],
                axis=1,
            )
            for label in pieces[0][0]
        }
        warmup = self.warmup.absorb(records, count)
        return dataclasses.replace(chains, warmup=warmup, warmup_steps=chains.step)

    def draw(self, count: int, store: MemoryStore, start: int) -> Self:
        return self.advance(
            count,
            self.thin,
            lambda group, offset, chunk: store.write(group, start + offset, chunk[:2]),
        )


def drive(chains: Chains, store: MemoryStore, start: int, stop: int, progress: Progress) -> Chains:
    """Finish the warm-up, then fill the store's draws from `start` to `stop`.

    The clock sets the length of each leg, which has no effect on the draws.
    """
    done, leg_steps = start, 4
    try:
        while done < stop:
            began, step = time.perf_counter(), chains.step
            if chains.warmup.done:
                count = min(stop - done, max(leg_steps // chains.thin, 1))
                chains, done = chains.draw(count, store, done), done + count
                progress.update(
                    "sampling", (done - start) * chains.thin, (stop - start) * chains.thin
                )
            else:
                chains = chains.warm(leg_steps)
                progress.update("warm-up", chains.step, chains.warmup.budget or None)
            rate = (chains.step - step) / max(time.perf_counter() - began, 1e-6)
            leg_steps = max(int(rate * _LEG_SECONDS), 1)
    finally:
        progress.close()
    return chains
