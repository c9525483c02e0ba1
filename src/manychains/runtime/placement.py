"""Where chains run: in groups of equal size, shared among the cores or the devices."""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import jax
import numpy as np

from manychains.core.machine import cores
from manychains.core.numerics import Array
from manychains.core.precision import for_other_threads
from manychains.core.pytrees import PyTree
from manychains.core.tracing import jit_is_off
from manychains.runtime.devices import Hardware, Hosts

T = TypeVar("T")

# A group's largest array should fit a core's cache; failing that, it should at least fit memory.
_CACHE_BYTES, _MEMORY_BYTES = 2**16, 2**27
_VECTOR_LANES = 8
_LIVE_ARRAYS = 32  # of the largest size, to allow for at once on an accelerator
_ONE_DEVICE = Hardware()
ABANDONED = "manychains, out of time"  # the name of a thread whose leg is no longer waited for


class OutOfTime(Exception):
    """A leg was still running after the deadline. The chains are as they were before it."""


def default_chains(hardware: Hardware = _ONE_DEVICE) -> int:
    each = int(np.clip(4 * cores(), 16, 64)) if hardware.on_cpu else 256 * hardware.width
    return hardware.hosts.count * int(hardware.hosts.largest(each)[0])


def group_limit(footprint: int, hardware: Hardware) -> float:
    """How many to run side by side, of things whose largest arrays have so many bytes."""
    if hardware.on_cpu and not hardware.resident:
        return min(max(_CACHE_BYTES // footprint, _VECTOR_LANES), _MEMORY_BYTES // footprint)
    return hardware.memory() / (_LIVE_ARRAYS * footprint)


@dataclass(frozen=True)
class Placement:
    """XLA runs a small loop on one core, so each core gets a thread with groups of its own.

    With several devices, one call runs a group on each. The last call of a process is filled up
    with spare chains, whose draws are dropped. Only `size` has any effect on the draws.
    """

    chains: int
    size: int  # of a group on one device
    threads: int
    hardware: Hardware = _ONE_DEVICE

    @classmethod
    def plan(
        cls, chains: int, footprint: int, hardware: Hardware = _ONE_DEVICE, size: int | None = None
    ) -> Self:
        """`footprint` is the bytes of the largest array that one chain needs. A stored run
        gives the `size` that it began with."""
        hosts = hardware.hosts
        if chains % hosts.count:
            raise ValueError(f"chains must be a multiple of the {hosts.count} processes: {chains}")
        own = chains // hosts.count
        most = int(min(group_limit(footprint, hardware), own))
        threads = min(cores(), own) if hardware.threaded else 1
        lanes = threads * hardware.width
        groups = lanes * -(-own // (lanes * max(most, 1)))
        least = -int(hosts.largest(-own // groups)[0])  # that any process wants
        return cls(chains, size or least, threads, hardware)

    def undivided(self) -> Self:
        """With one group for each device, as a black box wants all its positions at once."""
        size = -(-self.chains // (self.hosts.count * self.hardware.width))
        return replace(self, size=size, threads=1)

    def compiler_options(
        self, footprint: int, precise: bool, batched: bool = False
    ) -> dict[str, object]:
        """XLA's defaults on a CPU suit a few large operations; a sampler has many small ones.

        With `batched` data, each product is of matrices too small to repay a call to a library.
        """
        if not self.hardware.on_cpu:
            return {}
        options: dict[str, object] = {
            "xla_cpu_prefer_vector_width": 512,
            "xla_backend_optimization_level": 1,  # a quarter quicker to compile, and as fast to run
        }
        if 2 * self.threads * self.hardware.width > cores():  # its own threads get in our way
            options["xla_cpu_multi_thread_eigen"] = False
        if precise and footprint <= _CACHE_BYTES:  # plain loops, whose rounding float64 can bear
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
            options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if batched and footprint <= _CACHE_BYTES:
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
        chosen = os.environ.get("XLA_FLAGS", "")  # by the user, whose word stands
        return {name: value for name, value in options.items() if f"--{name}" not in chosen}

    @property
    def hosts(self) -> Hosts:
        return self.hardware.hosts

    @property
    def width(self) -> int:
        """The chains of one call."""
        return self.size * self.hardware.width

    @property
    def groups(self) -> list[slice]:
        """This process's chains, a call at a time."""
        own, width = self.hosts.own(self.chains), self.width
        return [slice(i, min(i + width, own.stop)) for i in range(own.start, own.stop, width)]

    def share(self, tree: PyTree, group: slice) -> PyTree:
        """A group's rows of host arrays whose first axis is chains."""
        rows = np.minimum(np.arange(group.start, group.start + self.width), group.stop - 1)
        return jax.tree.map(lambda leaf: leaf[rows], tree)

    def join(self, shares: Sequence[Array]) -> np.ndarray:
        """Undo `share`: the rows of all chains, from those of this process's groups."""
        return self.hosts.gather(np.concatenate(shares)[: self.chains // self.hosts.count])

    def map(
        self, work: Callable[[int, slice], T], brief: bool = False, patience: float = math.inf
    ) -> list[T]:
        """Call `work(index, group)` for every group; all in this thread if it is `brief`.

        At the monotonic time `patience`, it leaves the work running and raises `OutOfTime`.
        """
        groups = list(enumerate(self.groups))
        if (brief and patience == math.inf) or jit_is_off():  # a debugger wants one thread
            return [work(*group) for group in groups]

        @for_other_threads
        def run(thread: int) -> list[T]:
            return [work(*group) for group in groups[thread :: self.threads]]

        if patience < math.inf:
            results = _within(patience, run, self.threads)
        else:
            others = [_pool().submit(run, thread) for thread in range(1, self.threads)]
            try:
                results = [run(0), *(future.result() for future in others)]
            finally:
                wait(others)
        return [results[i % self.threads][i // self.threads] for i, _ in groups]


def _within(patience: float, run: Callable[[int], T], count: int) -> list[T]:
    """In threads of their own, which hold up neither later runs nor the interpreter's exit."""
    futures: list[Future[T]] = [Future() for _ in range(count)]

    def fulfil(index: int) -> None:
        try:
            futures[index].set_result(run(index))
        except BaseException as error:
            futures[index].set_exception(error)

    threads = [threading.Thread(target=fulfil, args=[i], daemon=True) for i in range(count)]
    for thread in threads:
        thread.start()
    if wait(futures, min(max(patience - time.monotonic(), 0), threading.TIMEOUT_MAX)).not_done:
        for thread in threads:
            thread.name = ABANDONED
        raise OutOfTime
    return [future.result() for future in futures]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="manychains")
