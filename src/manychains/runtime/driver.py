"""The loop that runs compiled chunks. All that is not sampling happens between them."""

import contextlib
import dataclasses
import functools
import math
import signal
import time
from collections.abc import Callable, Sequence
from typing import Protocol, Self, TypeAlias

import jax
import numpy as np

from manychains.adaptation.adaptive import Adapting, Records, lean, records_of
from manychains.adaptation.schedule import Warmup
from manychains.core.black_box import BlackBox
from manychains.core.pytrees import PyTree, find
from manychains.kernels.hmc import HMC
from manychains.kernels.vector import VectorState
from manychains.runtime.clock import Clock
from manychains.runtime.limits import MOST_STEPS
from manychains.runtime.placement import OutOfTime, Placement
from manychains.runtime.program import Program, make_counters
from manychains.runtime.progress import Progress
from manychains.runtime.signals import Interrupts
from manychains.runtime.store import Contents, Store
from manychains.runtime.sufficient import plain_data

_LEG_SECONDS = 0.25  # how often the loop comes up for air
_THREAD_SECONDS = 0.004  # less work than this does not pay for waking other threads
# The shares of the time left after compiling at which warm-up enters its final phase, and ends.
_WARMUP_SHARES = (0.4, 0.5)
_RECORDS, _DRAWN = 2, (0, 1, 3)  # the parts of a chunk that warm-up and sampling read

FINAL = 99  # the `attempt` of a run whose draws stand

Receiver: TypeAlias = Callable[[slice, int, PyTree], None]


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
    boxes: tuple[BlackBox, ...] = ()  # that those functions call
    # With sufficient statistics: whether they hold at some positions, and a start without them.
    statistics_hold: Callable[[PyTree], bool] | None = None
    plain: Callable[[], "Chains"] | None = None
    attempt: int = 0  # how far the run is through its chances to drop its draws and go back
    origins: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # see `Case`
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
        return Contents(
            self.placement.chains, model.kept_layout, stats, model.watched, model.angles
        )

    @property
    def thinned(self) -> bool:
        """Whether a draw may be several trajectories away from the last."""
        return self.thin > 1 or any(x.trajectories for x in find(HMC, lean(self.warmup.kernel)))

    def given_up(self) -> "Chains":
        """At the start again, with the density as the user wrote it."""
        assert self.plain is not None
        return dataclasses.replace(self.plain(), seconds=self.seconds)

    def spent(self, phase: str, since: float) -> Self:
        total = self.seconds.get(phase, 0.0) + time.perf_counter() - since
        return dataclasses.replace(self, seconds=self.seconds | {phase: total})

    def settled(self) -> Self:
        """With nothing under way."""
        return self

    def check_steps(self, step: int) -> None:
        if step >= MOST_STEPS:
            raise ValueError("a chain can take 2^32 steps at most; lower thin or add chains")

    def advance(
        self,
        count: int,
        thin: int,
        receive: Receiver,
        parts: Sequence[int] = (),
        clock: Clock | None = None,
    ) -> Self:
        """Make `count` draws of each chain. `receive(chains, offset, chunk)` gets those `parts` of
        them, as `Program.advance` numbers them. It raises `OutOfTime` if the clock runs out."""
        self.check_steps(self.step + count * thin)
        kernel, patience = lean(self.warmup.kernel), math.inf if clock is None else clock.patience
        if (executable := self.program.ready_for(kernel)) is None:
            with contextlib.nullcontext() if clock is None else clock.progress.compiling():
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
                    jax.block_until_ready(buffers)  # or legs could queue up, unseen by the clock
                    wanted = jax.tree.map(np.asarray, [buffers[part] for part in parts])
                    if time.monotonic() > patience:  # nobody is waiting for this any more
                        raise OutOfTime
                    receive(group, offset, jax.tree.map(lambda x: x[used], wanted))

                arguments = kernel, states, self.summarised, counters
                states = self.program.advance(executable, *arguments, receive=trim)
            return states

        began, steps = time.perf_counter(), count * thin
        states = self.placement.map(work, steps * self.step_seconds < _THREAD_SECONDS, patience)
        each = (time.perf_counter() - began) / steps
        return dataclasses.replace(self, states=states, step=self.step + steps, step_seconds=each)

    def started(self) -> Self:
        """Show the warm-up where the chains begin."""
        return dataclasses.replace(self, warmup=self.warmup.start(self._records()))

    def hurried(self) -> Self:
        return dataclasses.replace(self, warmup=self.warmup.hurry(self._records()))

    def found_better_mode(self) -> bool:
        """Whether sampling has found a far better one than warm-up knew of."""
        first = self.states[0]
        if not (isinstance(first, Adapting) and isinstance(first.inner, VectorState)):
            return False
        heights = self.placement.join([np.asarray(group.logdensity) for group in self.states])
        return self.warmup.is_outdated_by(heights)

    def resumed(self, diverged: bool = False) -> Self:
        """Back in warm-up, from where the chains are."""
        return dataclasses.replace(self, warmup=self.warmup.resume(self._records(), diverged))

    def _records(self) -> Records:
        shares = [records_of(group, on_host=True) for group in self.states]
        return jax.tree.map(lambda *rows: self.placement.join(list(rows)), *shares)

    def warm(self, clock: Clock) -> Self:
        """Go on with the warm-up's current round."""
        count, pace = self.warmup.request()
        count = min(count, max(clock.steps() // pace, 1))
        pieces: dict[int, list] = {group.start: [] for group in self.placement.groups}
        chains = self.advance(
            count,
            pace,
            lambda group, _, chunk: pieces[group.start].append(jax.tree.map(np.copy, chunk[0])),
            [_RECORDS],
            clock,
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

    def draw(self, store: Store, stop: int, clock: Clock) -> Self:
        """Make a leg of draws towards the length `stop`."""
        count = min(stop - store.length, store.room, max(clock.steps() // self.thin, 1))

        def receive(group: slice, offset: int, chunk: PyTree) -> None:
            store.write(group, offset, chunk[:2])
            store.sketch.write(group, store.length + offset, chunk[2])

        store.sketch.make_room(store.length, count)
        chains = self.advance(count, self.thin, receive, _DRAWN, clock)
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
    shared: Interrupts | None = None,
) -> Chains:
    """Finish the warm-up, then fill the store up to `stop` draws, or until the deadline.

    The clock sets the length of each leg and the time of each save. Neither affects the draws. But
    a run that is not saved has no later sitting, so its warm-up must leave time for some.
    `shared` holds signals back between calls too: so that several processes stop together, or so
    that Ctrl-C leaves the draws to the user.
    """
    store.reserve(stop)
    hosts, allowed = chains.placement.hosts, None
    with contextlib.nullcontext(shared) if shared else Interrupts(saver is not None) as interrupts:
        clock = Clock(hosts, deadline, interrupts, progress, _LEG_SECONDS)
        try:
            while store.length < stop and not clock.stops(chains.step_seconds):
                if saver is not None and hosts.largest(saver.due)[0]:
                    chains = saver.save(chains, store)
                began, allowed = time.perf_counter(), allowed or clock.left
                if chains.warmup.done:
                    chains = chains.draw(store, stop, clock).spent("sampling", began)
                    progress.update("sampling", store.length * chains.thin, stop * chains.thin)
                elif saver is None and clock.left < allowed * (
                    1 - _WARMUP_SHARES[chains.warmup.hurried]
                ):
                    chains = chains.hurried()
                else:
                    chains = chains.warm(clock).spent("warmup", began)
                    progress.update("warm-up", chains.step, chains.warmup.budget or None)
        except OutOfTime:
            pass
        except (jax.errors.JaxRuntimeError, ValueError):
            failures = [box.failure for box in chains.boxes if box.failure is not None]
            if interrupts.ends_quietly and any(isinstance(x, KeyboardInterrupt) for x in failures):
                clock.signalled, interrupts.received = True, signal.SIGINT
            else:
                if failures and saver is not None and hosts.count == 1:
                    with contextlib.suppress(Exception):  # it may fail again: the last save stands
                        saver.save(chains, store)
                raise
        chains = chains.settled() if saver is None else saver.save(chains.settled(), store)
        if clock.signalled and not (interrupts.ends_quietly and store.length):
            interrupts.pass_on()
        return chains
