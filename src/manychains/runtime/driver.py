"""The loop that runs compiled chunks. All that is not sampling happens between them."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Protocol, Self

import jax
import numpy as np

from manychains.adaptation.adaptive import Adapting, Records, lean, records_of
from manychains.adaptation.schedule import Warmup
from manychains.core.pytrees import PyTree
from manychains.kernels.vector import VectorState
from manychains.runtime.limits import MOST_STEPS
from manychains.runtime.placement import Placement
from manychains.runtime.program import Program, make_counters
from manychains.runtime.progress import Progress
from manychains.runtime.signals import Interrupts
from manychains.runtime.store import Contents, Store
from manychains.runtime.sufficient import plain_data

_LEG_SECONDS = 0.25  # how often the loop comes up for air
_THREAD_SECONDS = 0.004  # less work than this does not pay for waking other threads


@dataclasses.dataclass(frozen=True)
class Chains:
    """Chains at one moment, with all that they need to go on."""

    program: Program
    placement: Placement
    summarised: PyTree  # the data as a step gets them
    seed: np.ndarray
    thin: int
    warmup: Warmup
    states: list[PyTree]  # one for each group
    doubts: tuple[str, ...] = ()  # what was found wrong before any step
    functions: tuple[Callable | None, ...] = ()  # the user's, which the program holds weakly
    shared: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # starts, by name
    step: int = 0
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    step_seconds: float = 0.01  # the latest measure, or a cautious guess

    @property
    def data(self) -> PyTree:
        return plain_data(self.summarised)

    @property
    def contents(self) -> Contents:
        model, stats = self.program.model, self.program.stats_layout
        return Contents(self.placement.chains, model.kept_layout, stats, model.watched)

    def spent(self, phase: str, since: float) -> Self:
        total = self.seconds.get(phase, 0.0) + time.perf_counter() - since
        return dataclasses.replace(self, seconds=self.seconds | {phase: total})

    def advance(self, count: int, thin: int, receive: Callable[[slice, int, PyTree], None]) -> Self:
        """Make `count` draws of each chain. `receive(chains, offset, chunk)` gets them."""
        if self.step + count * thin >= MOST_STEPS:
            raise ValueError("a chain can take 2^32 steps at most; lower thin or add chains")

        kernel = lean(self.warmup.kernel)
        executable = self.program.compile_for(kernel, self.summarised)

        def work(index: int, group: slice) -> PyTree:
            states = self.states[index]
            for offset in range(0, count, self.program.capacity):
                size = min(count - offset, self.program.capacity)
                counters = make_counters(
                    self.seed, group.start, self.step + offset * thin, size, thin
                )
                used = slice(size), slice(group.stop - group.start)

                def trim(buffers: PyTree, offset: int = offset, used: tuple = used) -> None:
                    receive(group, offset, jax.tree.map(lambda buffer: buffer[used], buffers))

                arguments = kernel, states, self.summarised, counters
                states = self.program.advance(executable, *arguments, receive=trim)
            return states

        began, steps = time.perf_counter(), count * thin
        states = self.placement.map(work, brief=steps * self.step_seconds < _THREAD_SECONDS)
        each = (time.perf_counter() - began) / steps
        return dataclasses.replace(self, states=states, step=self.step + steps, step_seconds=each)

    def started(self) -> Self:
        """Show the warm-up where the chains begin."""
        return dataclasses.replace(self, warmup=self.warmup.start(self._records()))

    def warming_again(self) -> Self | None:
        """If sampling has found a far better mode than warm-up knew of."""
        first = self.states[0]
        if not (isinstance(first, Adapting) and isinstance(first.inner, VectorState)):
            return None
        heights = self.placement.join([np.asarray(group.logdensity) for group in self.states])
        if not self.warmup.is_outdated_by(heights):
            return None
        return dataclasses.replace(self, warmup=self.warmup.resume(self._records()))

    def _records(self) -> Records:
        shares = [records_of(group, on_host=True) for group in self.states]
        return jax.tree.map(lambda *rows: self.placement.join(list(rows)), *shares)

    def warm(self, most_steps: int) -> Self:
        """Go on with the warm-up's current round."""
        count, pace = self.warmup.request()
        count = min(count, max(most_steps // pace, 1))
        pieces: dict[int, list] = {group.start: [] for group in self.placement.groups}
        chains = self.advance(
            count,
            pace,
            lambda group, _, chunk: pieces[group.start].append(jax.tree.map(np.copy, chunk[2])),
        )
        records = {
            label: np.concatenate(
                [np.concatenate([chunk[label] for chunk in group]) for group in pieces.values()],
                axis=1,
            )
            for label in next(iter(pieces.values()))[0]
        }
        # Every process learns from all chains, and so learns the same.
        pooled = {label: self.placement.hosts.gather(own, axis=1) for label, own in records.items()}
        curvature = functools.partial(self.program.curvature, self.data)
        warmup = self.warmup.absorb(pooled, count, curvature)
        return dataclasses.replace(chains, warmup=warmup)

    def draw(self, count: int, store: Store) -> Self:
        def receive(group: slice, offset: int, chunk: PyTree) -> None:
            store.write(group, offset, chunk[:2])
            store.sketch.write(group, store.length + offset, chunk[3])

        store.sketch.make_room(store.length, count)
        chains = self.advance(count, self.thin, receive)
        store.sketch.pool(store.length, count, store.hosts, self.placement.chains)
        store.commit(count)
        return chains


class Saver(Protocol):
    @property
    def due(self) -> bool: ...

    def save(self, chains: Chains, store: Store) -> Chains: ...


def drive(
    chains: Chains,
    store: Store,
    stop: int,
    progress: Progress,
    deadline: float = math.inf,
    saver: Saver | None = None,
) -> Chains:
    """Finish the warm-up, then fill the store up to `stop` draws, or until the deadline.

    The clock sets the length of each leg and the time of each save. Neither affects the draws.
    """
    store.reserve(stop)
    with Interrupts(wanted=saver is not None) as interrupts:
        while store.length < stop:
            step_seconds, late, due, signal = chains.placement.hosts.largest(
                chains.step_seconds,
                time.monotonic() > deadline,
                saver is not None and saver.due,
                interrupts.received,
            )
            if late or signal:
                interrupts.received = int(signal) or interrupts.received
                break
            if saver is not None and due:
                chains = saver.save(chains, store)
            began, leg_steps = time.perf_counter(), int(_LEG_SECONDS / step_seconds)
            if chains.warmup.done:
                count = min(stop - store.length, store.room, max(leg_steps // chains.thin, 1))
                chains = chains.draw(count, store).spent("sampling", began)
                progress.update("sampling", store.length * chains.thin, stop * chains.thin)
            else:
                chains = chains.warm(leg_steps).spent("warmup", began)
                progress.update("warm-up", chains.step, chains.warmup.budget or None)
        return chains if saver is None else saver.save(chains, store)
