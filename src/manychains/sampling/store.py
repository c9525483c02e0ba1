"""Where draws are kept while a run goes on."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from manychains.core.pytrees import PyTree


class MemoryStore:
    """Host arrays of (chain, draw, ...), made once at their full size and filled in place."""

    def __init__(self, buffers: PyTree, chains: int, draws: int) -> None:
        """`buffers` has the shapes of one chunk, (draw, chain, ...)."""
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((chains, draws, *x.shape[2:]), x.dtype), buffers
        )
        needed = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
        if needed > 0.8 * (limit := memory_limit()):
            raise MemoryError(
                f"{chains:,} chains of {draws:,} draws need {needed / 1e9:,.1f} GB, and this "
                f"machine has {limit / 1e9:,.1f} GB of memory. Ask for fewer draws or chains, take "
                "fewer draws further apart with thin=, or store less of each with keep="
            )
        self.arrays = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)

    def write(self, chains: slice, start: int, chunk: PyTree) -> None:
        """Store host arrays of (draw, chain, ...)."""

        def copy(array: np.ndarray, new: np.ndarray) -> None:
            array[chains, start : start + len(new)] = new.swapaxes(0, 1)

        jax.tree.map(copy, self.arrays, chunk)


def memory_limit() -> Any:
    """The bytes of memory that the machine, or the container, has."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup") / name
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
