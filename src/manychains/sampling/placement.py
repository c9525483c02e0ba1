"""Where chains run: in groups of equal size, shared among the cores."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import numpy as np

from manychains.core.pytrees import PyTree

T = TypeVar("T")

# A group's largest array should fit a core's cache; failing that, it should at least fit memory.
_CACHE_BYTES, _MEMORY_BYTES = 2**16, 2**27
_VECTOR_LANES = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def default_chains() -> int:
    return int(np.clip(4 * cores(), 16, 64)) if on_cpu() else 256


@dataclass(frozen=True)
class Placement:
    """XLA runs a small loop on one core, so each core gets a thread with groups of its own.

    The last group is filled up with spare chains, whose draws are dropped.
    """

    chains: int
    size: int  # of a group
    threads: int

    @classmethod
    def plan(cls, chains: int, footprint: int) -> Self:
        """`footprint` is the bytes of the largest array that one chain needs."""
        if not on_cpu():
            return cls(chains, chains, 1)
        most = min(
            max(_CACHE_BYTES // footprint, _VECTOR_LANES), max(_MEMORY_BYTES // footprint, 1)
        )
        threads = min(cores(), chains)
        groups = threads * -(-chains // (threads * most))
        return cls(chains, -(-chains // groups), threads)

    def compiler_options(self, footprint: int, precise: bool) -> dict[str, Any]:
        """XLA's defaults on a CPU suit a few large operations; a sampler has many small ones."""
        if not on_cpu():
            return {}
        options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
        if 2 * self.threads > cores():  # its own threads only get in the way of ours
            options["xla_cpu_multi_thread_eigen"] = False
        if precise and footprint <= _CACHE_BYTES:  # plain loops, whose rounding float64 can bear
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
            options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        return options

    @property
    def groups(self) -> list[slice]:
        starts = range(0, self.chains, self.size)
        return [slice(start, min(start + self.size, self.chains)) for start in starts]

    def share(self, tree: PyTree, group: slice) -> PyTree:
        """A group's rows of host arrays whose first axis is chains."""
        rows = np.minimum(np.arange(group.start, group.start + self.size), self.chains - 1)
        return jax.tree.map(lambda leaf: leaf[rows], tree)

    def map(self, work: Callable[[int, slice], T], brief: bool = False) -> list[T]:
        """Call `work(index, group)` for every group; all in this thread if it is `brief`."""
        groups = list(enumerate(self.groups))
        if brief:
            return [work(*group) for group in groups]
        x64 = jax.config.jax_enable_x64  # which a context manager sets for one thread only

        def run(thread: int) -> list[T]:
            with jax.enable_x64(x64):
                return [work(*group) for group in groups[thread :: self.threads]]

        others = [_pool().submit(run, thread) for thread in range(1, self.threads)]
        try:
            results = [run(0), *(future.result() for future in others)]
        finally:
            wait(others)
        return [results[i % self.threads][i // self.threads] for i, _ in groups]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="manychains")
