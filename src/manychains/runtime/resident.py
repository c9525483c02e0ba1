"""Chains that stay on their devices, so that an accelerator does not wait for the host.

Warm-up's draws and the running sums never leave. Once sampling has begun, only counters go up, and
a chunk of draws comes down while the next is being made.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from manychains.adaptation import pooled
from manychains.adaptation.adapter import Phase
from manychains.adaptation.adaptive import (
    Adaptive,
    Records,
    each_adaptive,
    frozen,
    lean,
    records_of,
)
from manychains.core import angles
from manychains.core.kernel import Kernel
from manychains.core.pytrees import PyTree
from manychains.diagnostics.histogram import Grid
from manychains.diagnostics.streaming import batch_count
from manychains.runtime.clock import Clock
from manychains.runtime.device_sums import DeviceSums, GroupSums, totals_of, width_at
from manychains.runtime.driver import Chains
from manychains.runtime.pooling import Pool
from manychains.runtime.program import make_counters
from manychains.runtime.resident_program import BLOCK, Leg, Plan, ResidentProgram
from manychains.runtime.store import Store, SummingStore

# A call makes this many draws, so that the host's part is slight, unless that takes too long to
# wait for after a signal. More are made if a chunk of them is small.
_USUAL_DRAWS, _LONGEST_SECONDS = 100, 15.0
_SMALL_CHUNK, _MOST_DRAWS = 2**26, 1024
_MEMORY_SHARE = 1 / 8  # of a device's, for a chunk or for a round of warm-up. Copies take more
_SAMPLED_DRAWS, _PILOT_CHAINS = (
    512,
    512,
)  # that the host sees of a round, and to place the histogram
_STARTS_SEEN = 128  # from which the first scales are taken
_SKETCH_LEGS = 8  # the fewest in which a sketch is filled, so that each one's rows are few


class _Launched(NamedTuple):
    """A leg that may still be running. Each list has an entry for each group."""

    length: int  # of the run before it
    draws: int
    sketched: np.ndarray  # the numbers of the draws that it holds for the sketch
    states: list[PyTree]
    sums: list[GroupSums]
    chunks: list[PyTree]
    sketches: list[jax.Array | None]


@dataclasses.dataclass(frozen=True)
class ResidentChains(Chains):
    program: ResidentProgram
    uploaded: Kernel | None = None  # the frozen kernel
    ahead: _Launched | None = None  # the leg after `states`, if it has been begun

    @property
    def pool(self) -> Pool:
        return Pool(self.placement, self.program.executables)

    def settled(self) -> Self:
        return dataclasses.replace(self, ahead=None)

    def _records(self) -> Records:
        return self.pool.run(_some_records, self.states)

    def warm(self, clock: Clock) -> Self:
        """Make a whole round, or none of it if the run is to stop."""
        now, program, groups = self.warmup.round, self.program, self.placement.groups
        kernel = lean(self.warmup.kernel)
        with clock.compiling(program.ready_for(kernel) is None):
            executable = program.compile_for(kernel, self.summarised)
        kernel, states, step = program.upload(kernel), list(self.states), self.step
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(program.shapes))
        most = int(self._spare_bytes() * self.placement.hardware.width // max(size, 1))
        kept, done = min(now.draws, BLOCK * max(most, 1)), 0
        blocks: list[list[PyTree]] = [[program.new_block()] for _ in groups]
        while done < now.draws:
            # The draws for which there is no room come first, and are written over.
            row, began = done - (now.draws - kept), time.perf_counter()
            if row > 0 and not row % BLOCK:
                blocks = [[*own, program.new_block()] for own in blocks]
            count, pace = self.warmup.request(done)
            count = min(count, BLOCK - row % BLOCK, max(clock.steps() // pace, 1))
            for index, group in enumerate(groups):
                counters = make_counters(self.seed, group.start, step, count, pace, row % BLOCK)
                inputs = kernel, states[index], self.summarised, program.upload(counters)
                blocks[index][-1], states[index] = executable(blocks[index][-1], *inputs)
            jax.block_until_ready(states)
            done, step = done + count, step + count * pace
            if clock.stops((time.perf_counter() - began) / (count * pace)) and done < now.draws:
                return self

        records = [[block[2] for block in own] for own in blocks]
        wanted = 2 if now.phase == "initial" else -(-_SAMPLED_DRAWS // kept)
        sample = self.pool.run(_sampled, records, self.warmup.rounds, draws=kept, chains=wanted)
        kernel = self.warmup.kernel
        if sample:
            update = functools.partial(
                self.pool.run, _updated, records, phase=now.phase, draws=kept
            )
            curvature = functools.partial(program.curvature, self.data)
            kernel = pooled.updated(kernel, sample, now.phase, curvature, update)
        warmup = self.warmup.after_whole_round(kernel, sample)
        moved: dict[str, Any] = {"states": states, "step": step, "step_seconds": clock.step_seconds}
        return dataclasses.replace(self, warmup=warmup, uploaded=None, ahead=None, **moved)

    def draw(self, store: Store, stop: int, clock: Clock) -> Self:
        kernel = self.uploaded or self.program.upload(frozen(self.warmup.kernel))
        sums = self._sums(store) if isinstance(store, SummingStore) else None
        launch = functools.partial(self._launch, kernel, sums, store, stop, clock)
        leg = self.ahead or launch(self.states, store.length)
        began, after = time.perf_counter(), leg.length + leg.draws
        ahead = launch(leg.states, after) if sums is None and after < stop else None
        if isinstance(store, SummingStore) and sums is not None:
            store.digest.totals.merge(totals_of(jax.device_get(leg.chunks), self.pool))
            store.hold(*_views(dataclasses.replace(sums, groups=leg.sums, count=after)))
        else:
            self._store(leg, store)
        self._sketch(leg, store)
        steps = leg.draws * self.thin
        moved: dict[str, Any] = {
            "states": leg.states,
            "step": self.step + steps,
            "uploaded": kernel,
            "ahead": ahead,
        }
        return dataclasses.replace(
            self, step_seconds=(time.perf_counter() - began) / steps, **moved
        )

    def _spare_bytes(self) -> float:
        """For each group on a device. Every process has the same figure."""
        spare = _MEMORY_SHARE * self.placement.hardware.memory() / len(self.placement.groups)
        return min(-self.placement.hosts.largest(-spare)[0], 2.0**62)

    def _plan(self, store: Store, summing: bool) -> Plan:
        each, (depth, chains, _) = (
            max(self.program.bytes_of_draw(summing), 1),
            store.sketch.rows.shape,
        )
        wanted = min(max(_SMALL_CHUNK // each, _USUAL_DRAWS), _MOST_DRAWS)
        sketched = -(-depth // _SKETCH_LEGS), min(chains, self.placement.size)
        return Plan(int(max(min(wanted, self._spare_bytes() // each), 1)), sketched, summing)

    def _launch(
        self,
        kernel: Kernel,
        sums: DeviceSums | None,
        store: Store,
        stop: int,
        clock: Clock,
        states: list[PyTree],
        length: int,
    ) -> _Launched:
        plan, sketch = self._plan(store, sums is not None), store.sketch
        sketch.make_room(length, min(stop - length, max(length, _MOST_DRAWS)))
        # A leg that is begun ahead must end too before the run can be saved.
        longest = clock.steps(seconds=_LONGEST_SECONDS / (1 + (sums is None))) // self.thin
        count = max(min(_USUAL_DRAWS, longest), clock.steps() // self.thin, 1)
        count = min(count, stop - length, plan.capacity, plan.sketched[0] * sketch.stride)
        step = self.step + (length - store.length) * self.thin
        self.check_steps(step + count * self.thin)
        skip, widths = (sketch.first - length) % sketch.stride, [1, 1]
        if sums is not None:
            widths = [width_at(n, sums.batches) for n in (length, length + count)]
        merges, results = (widths[1] // widths[0]).bit_length() - 1, []
        for index, group in enumerate(self.placement.groups):
            leg = Leg(length, group.stop - group.start, skip, sketch.stride, merges, widths[1])
            counters = make_counters(self.seed, group.start, step, count, self.thin, 0, *leg)
            held = (None, None) if sums is None else (sums.groups[index], sums.grid)
            inputs = kernel, states[index], *held, self.summarised, self.program.upload(counters)
            with clock.compiling(self.uploaded is None and length == store.length):
                executable = self.program.sampler(plan, *inputs)
            results.append(executable(*inputs))
        sketched = length + np.arange(skip, count, sketch.stride)
        return _Launched(length, count, sketched, *map(list, zip(*results, strict=True)))

    def _store(self, leg: _Launched, store: Store) -> None:
        chunks, done = jax.device_get(leg.chunks), 0
        while done < leg.draws:
            count = min(leg.draws - done, store.room)
            for group, chunk in zip(self.placement.groups, chunks, strict=True):
                used = slice(done, done + count), slice(group.stop - group.start)
                store.write(group, 0, jax.tree.map(lambda rows, used=used: rows[used], chunk))
            store.commit(count)
            done += count

    def _sketch(self, leg: _Launched, store: Store) -> None:
        """Only the devices that hold its chains are asked."""
        for group, rows in zip(self.placement.groups, leg.sketches, strict=True):
            for shard in [] if rows is None or not len(leg.sketched) else rows.addressable_shards:
                device = (shard.index[1].start or 0) // shard.data.shape[1]
                first = group.start + device * self.placement.size
                last = min(first + shard.data.shape[1], group.stop, store.sketch.rows.shape[1])
                if first < last:
                    store.sketch.put(slice(first, last), leg.sketched, np.asarray(shard.data))
        store.sketch.pool(leg.length, leg.draws, store.hosts, self.placement.chains)

    def _sums(self, store: SummingStore) -> DeviceSums:
        if isinstance(store.digest.draws, DeviceSums):
            return store.digest.draws
        circular = self.program.circular
        if store.length:
            store.digest.add(*store.contents.view(store.rows, store.filled))
            parts = store.digest.draws.on_host(), store.digest.heights.on_host()
            return DeviceSums.resumed(self.pool, parts, self.program.place, circular)
        batches = batch_count(self.placement.chains)
        groups = [self.program.empty_sums(own, self.summarised, batches) for own in self.states]
        pilots = np.asarray(self.pool.run(_pilots, [group.origin for group in groups]))
        grid = Grid.around(np.asarray(angles.unwrapped(pilots, circular)))
        return DeviceSums(self.pool, groups, self.program.upload(grid), 0, circular)


def _views(sums: DeviceSums) -> tuple[DeviceSums, DeviceSums]:
    """Of the draws, and of the log density."""
    size = sums.groups[0].origin.shape[1] - 1
    draws, heights = (dataclasses.replace(sums, columns=x) for x in ((0, size), (size, size + 1)))
    return draws, heights


def _spaced(array: jax.Array, count: int, axis: int = 0, shift: Any = 0) -> jax.Array:
    size = array.shape[axis]
    if count >= size:
        return array
    return jnp.take(array, (np.arange(count) * size // count + shift) % size, axis, mode="clip")


def _pilots(joined: Callable, origins: list[jax.Array]) -> jax.Array:
    return _spaced(joined(origins), _PILOT_CHAINS)


def _some_records(joined: Callable, states: list[PyTree]) -> Records:
    return jax.tree.map(lambda *rows: _spaced(joined(rows), _STARTS_SEEN), *map(records_of, states))


def _window(joined: Callable, groups: list[list[Records]], draws: int) -> Records:
    own = [jax.tree.map(lambda *rows: jnp.concatenate(rows)[:draws], *blocks) for blocks in groups]
    return jax.tree.map(lambda *shares: joined(shares, 1), *own)


def _sampled(
    joined: Callable, groups: list[list[Records]], shift: jax.Array, draws: int, chains: int
) -> Records:
    window = _window(joined, groups, draws)
    return jax.tree.map(lambda rows: _spaced(rows, max(chains, 2), 1, shift), window)


def _updated(
    joined: Callable, groups: list[list[Records]], kernel: Kernel, phase: Phase, draws: int
) -> Kernel:
    return each_adaptive(Adaptive.updated, kernel, _window(joined, groups, draws), phase, draws)
