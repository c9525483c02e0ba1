"""Many data sets, fitted a group at a time on every core or device."""

import collections
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from manychains.adaptation.adaptive import detach
from manychains.adaptation.burn_in import Arrival
from manychains.adaptation.scan import adapt_chains
from manychains.adaptation.schedule import pace_of
from manychains.core import info as infos
from manychains.core.arrays import as_data
from manychains.core.info import Info
from manychains.core.kernel import Kernel
from manychains.core.machine import cores, memory_limit
from manychains.core.numerics import Array
from manychains.core.precision import for_other_threads
from manychains.core.pytrees import PyTree, find, scalar_names
from manychains.core.random import chain_keys
from manychains.core.scan import START, first_chain, init_chains, step_chains
from manychains.core.starts import PerChain
from manychains.diagnostics import circles
from manychains.diagnostics.parameters import tables_of
from manychains.diagnostics.problems import ENOUGH_DRAWS
from manychains.diagnostics.summaries import QUANTILES, summarise_each
from manychains.kernels.vector import usable
from manychains.runtime.devices import Hardware
from manychains.runtime.limits import check_draws_fit
from manychains.runtime.model import Model
from manychains.runtime.placement import Placement, group_limit
from manychains.runtime.program import jit_with
from manychains.sampling.launch import Launch
from manychains.sampling.starts import ATTEMPTS, replace_bad
from manychains.sampling.warm_up import with_adapters

T = TypeVar("T")

_WARMUP_DRAWS = 300  # with which `warm_up` is as good as `sample` on the benchmark's posteriors
_MOST_WATCHED = 4096  # draws of a data set's parameters, which are judged even under `keep`
_AHEAD = 2  # groups that each thread may finish before the first of them is taken


@dataclasses.dataclass(frozen=True)
class DataSets:
    """Data with a leading axis of data sets, on the host."""

    stacked: PyTree

    @classmethod
    def of(cls, data: PyTree) -> Self:
        stacked = jax.device_get(as_data(data))
        lengths = {leaf.shape[0] if leaf.shape else 0 for leaf in jax.tree.leaves(stacked)}
        if len(lengths) != 1 or 0 in lengths:
            shapes = jax.tree.map(lambda leaf: str(leaf.shape), stacked)
            raise ValueError(
                f"data must have the same leading axis of data sets in each leaf; got {shapes}. "
                "Stack the data sets, and let logdensity capture what they share"
            )
        return cls(stacked)

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.stacked)[0])

    def __getitem__(self, indices: int | np.ndarray) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[indices], self.stacked)


class Lengths(NamedTuple):
    warmup: int | None
    draws: int
    thin: int


class Outcome(NamedTuple):
    """Of one data set, or of several along a first axis. Draws have the axes (chain, draw)."""

    draws: PyTree
    stats: Info
    watched: jax.Array  # see `Model.watch`
    last: PyTree  # each chain's position
    kernel: Kernel
    arrivals: list[Arrival]
    warmup: jax.Array


class GroupProgram:
    """`start` and `fit`, for data with a leading axis of data sets, and a seed for each."""

    def __init__(self, model: Model, lengths: Lengths, options: dict) -> None:
        self.model, (self.warmup, self.draws, self.thin) = model, lengths
        self.start = jit_with(options, jax.vmap(self._start, (None, None, 0, 0)))
        self.fit = jit_with(options, jax.vmap(self._fit, (None, 0, 0, 0)))

    def _start(
        self, kernel: Kernel, launch: Launch, seed: jax.Array, data: PyTree
    ) -> tuple[PyTree, Array]:
        """A start for each chain, and whether the kernel can begin there."""
        launch = dataclasses.replace(launch, data=data)
        kernel, starts, target = launch.begin(seed, kernel, self.model.logdensity)
        states = init_chains(kernel, launch.keys(seed, START), starts, target)
        return starts, usable(states, launch.chains)

    def _fit(self, kernel: Kernel, starts: PyTree, seed: jax.Array, data: PyTree) -> Outcome:
        model, target = self.model, self.model.target(data)
        chains = jnp.arange(len(jax.tree.leaves(starts)[0]), dtype=jnp.uint32)
        if (warmup := self.warmup) == 0:
            kernel = kernel.prepare(first_chain(starts), target)
            states = init_chains(kernel, chain_keys(seed, chains, START), starts, target)
        else:
            kernel = with_adapters(kernel, starts, target, model.logdensity is not None)
            warmup = warmup or _WARMUP_DRAWS * pace_of(kernel, None)
            kernel, states = adapt_chains(seed, kernel, starts, target, warmup)

        def step(states: PyTree, index: jax.Array) -> tuple[PyTree, Info]:
            return step_chains(kernel, chain_keys(seed, chains, warmup + index), states, target)

        def observe(state: PyTree, reports: Info) -> tuple:
            kept = model.kept(position := state.position, data)
            watched = model.watch(position, kept) if model.watched else jnp.zeros(0)
            return kept, infos.combine_rows(reports), watched

        def draw(states: PyTree, index: jax.Array) -> tuple:
            steps = index * self.thin + jnp.arange(self.thin, dtype=jnp.uint32)
            states, reports = jax.lax.scan(step, states, steps)
            return states, jax.vmap(observe, (0, 1))(states, reports)

        trace: tuple
        states, trace = jax.lax.scan(draw, states, jnp.arange(self.draws, dtype=jnp.uint32))
        draws, stats, watched = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), trace)
        watched = watched[:, :: -(-len(chains) * self.draws // _MOST_WATCHED)]
        last = jax.vmap(lambda state: state.position)(states)
        return Outcome(
            draws, stats, watched, last, detach(kernel), find(Arrival, kernel), jnp.int32(warmup)
        )


@dataclasses.dataclass(frozen=True)
class Groups:
    """Groups of `size` data sets, of which each of the `lanes` (a thread, on a device) runs one."""

    program: GroupProgram
    sets: DataSets
    size: int
    lanes: list[jax.Device | None]

    @classmethod
    def plan(
        cls, model: Model, sets: DataSets, chains: int, hardware: Hardware, lengths: Lengths
    ) -> Self:
        kept = model.kept_layout
        each = chains * lengths.draws * kept.size * kept.dtype.itemsize
        check_draws_fit(len(sets) * chains, lengths.draws, len(sets) * each, memory_limit())
        lanes: list = [None] * (cores() if hardware.on_cpu else 1)
        if hardware.mesh is not None:
            lanes = list(hardware.mesh.devices)
        most = min(group_limit(chains * model.footprint, hardware), hardware.memory() / (4 * each))
        size = max(int(min(most, -(-len(sets) // len(lanes)))), 1)
        precise = all(x.dtype != np.float32 for x in jax.tree.leaves(sets[0]))
        placement = Placement(len(sets), size, len(lanes) // hardware.width, hardware)
        options = placement.compiler_options(chains * model.footprint, precise, batched=True)
        variant = lengths, tuple(options.items())
        if variant not in model.programs:
            model.programs[variant] = GroupProgram(model, lengths, options)
        return cls(model.programs[variant], sets, size, lanes)

    def find_starts(
        self, kernel: Kernel, launch: Launch, seeds: np.ndarray
    ) -> tuple[PyTree, np.ndarray]:
        """For each data set and chain, a start and whether it will do. Bad ones are drawn again."""

        def attempt(number: int, indices: np.ndarray) -> tuple[PyTree, np.ndarray]:
            def work(group: np.ndarray) -> tuple[PyTree, np.ndarray]:
                return self._call(self.program.start, (kernel, launch), seeds ^ number, group=group)

            return jax.tree.map(lambda *parts: np.concatenate(parts), *self._map(work, indices))

        starts, good = attempt(1, np.arange(len(self.sets)))
        for number in range(2, 0 if isinstance(launch.given, PerChain) else ATTEMPTS + 1):
            if not len(bad := np.flatnonzero(~good.all(axis=1))):
                break
            fresh, mended = attempt(number, bad)
            merged = replace_bad(good[bad], jax.tree.map(itemgetter(bad), starts), fresh)
            for whole, part in zip(*map(jax.tree.leaves, (starts, merged)), strict=True):
                whole[bad] = part
            good[bad] |= mended
        return starts, good

    def fit(
        self, kernel: Kernel, starts: PyTree, seeds: np.ndarray, wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Outcome, list[tuple]]]:
        """Each group's indices and outcome, with tables of each one's draws and parameters."""
        model = self.program.model

        def work(group: np.ndarray) -> tuple[np.ndarray, Outcome, list[tuple]]:
            outcome = self._call(self.program.fit, (kernel,), starts, seeds, group=group)
            names = tuple(scalar_names(outcome.draws, leading_axes=3))
            circular, hidden = circles.flags(outcome.draws, model.angles, 3), [None] * len(group)
            tables = summarise_each(outcome.draws, names, QUANTILES, circular=circular)
            if model.keep is not None and outcome.watched.shape[2] >= ENOUGH_DRAWS:
                hidden = tables_of(outcome.watched, model.watched)  # type: ignore[assignment]
            return group, outcome, list(zip(tables, hidden, strict=True))

        return self._map(work, wanted)

    def _call(
        self, function: Callable, shared: tuple, *stacked: PyTree, group: np.ndarray
    ) -> PyTree:
        """A short group is filled up with copies, so that all share one compilation."""
        rows = np.resize(group, self.size)
        results = function(*shared, *jax.tree.map(itemgetter(rows), stacked), self.sets[rows])
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(group)], results)

    def _map(self, work: Callable[[np.ndarray], T], indices: np.ndarray) -> Iterator[T]:
        """In order. The first group runs alone and in this thread, where it may be traced."""
        groups = [indices[first : first + self.size] for first in range(0, len(indices), self.size)]
        default = jax.default_device.value  # which is set for one thread

        @for_other_threads
        def run(number: int) -> T:
            with jax.default_device(self.lanes[number % len(self.lanes)] or default):
                return work(groups[number])

        yield from map(run, range(len(groups))[:1])
        pending, pool = collections.deque[Future](), ThreadPoolExecutor(len(self.lanes))
        try:
            for number in range(1, len(groups)):
                pending.append(pool.submit(run, number))
                if len(pending) > _AHEAD * len(self.lanes):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
