"""An evenly thinned record of the positions, in memory that grows with neither them nor the run."""

import math
from collections.abc import Sequence

import numpy as np

from manychains.diagnostics.checks.mixing import ENOUGH_DRAWS
from manychains.diagnostics.checks.parameters import Positions, Watched
from manychains.runtime.devices import Hosts
from manychains.runtime.program import Chunk

_MOST_NUMBERS = 2**22
_MOST_WIDTH = 2**13  # numbers of one position
_MOST_DRAWS = 2**12  # of all chains; half of them can still show an effective size of 400
_LEAST_DEPTH = 2 * ENOUGH_DRAWS


def spacings(sizes: Sequence[int]) -> list[int]:
    """How far apart to take the numbers of each leaf. Only the largest leaves lose any."""
    room, steps = _MOST_WIDTH, [1] * len(sizes)
    for done, index in enumerate(np.argsort(sizes, stable=True)):
        share = max(room // (len(sizes) - done), 1)
        step = max(-(-sizes[index] // share), 1)
        while math.gcd(step, sizes[index]) > 1:  # so as to meet every row and column
            step += 1
        steps[index], room = step, room - -(-sizes[index] // step)
    return steps


class Sketch:
    """Holds every `stride`-th draw since the `first`. When it is full, every other one goes.

    What it holds depends on the number of draws alone, and not on the segments that made them.
    """

    def __init__(self, leaves: tuple[Watched, ...], chains: int) -> None:
        width = sum(leaf.width for leaf in leaves)
        chains = min(chains, max(_MOST_NUMBERS // (_LEAST_DEPTH * max(width, 1)), 2))
        depth = max(min(_MOST_DRAWS, _MOST_NUMBERS // max(width, 1)) // chains, _LEAST_DEPTH)
        self.leaves = leaves
        self.rows = np.empty((depth, chains, width), row_dtype(leaves))
        self.first, self.stride = 0, 1
        self.doubted = 0  # the last length at which the run went on because of what this showed

    def held(self, length: int) -> int:
        """How many rows come from a run's first `length` draws."""
        return -(-max(length - self.first, 0) // self.stride)

    def make_room(self, length: int, count: int) -> None:
        while self.held(length + count) > len(self.rows):
            kept = self.rows[: self.held(length) : 2]
            self.rows[: len(kept)] = kept
            self.stride *= 2

    def write(self, chunk: Chunk, length: int) -> None:
        """Take what it wants from a chunk of the segment that follows the first `length` draws."""
        start = length + chunk.offset
        own = self.rows[self.held(start) : self.held(start + chunk.draws), chunk.chains]
        if own.size:
            draws = slice((self.first - start) % self.stride, None, self.stride)
            own[...] = chunk.fetch(chunk.rows.watched, draws, slice(own.shape[1]))

    def pool(self, length: int, count: int, hosts: Hosts, chains: int) -> None:
        """Give every process the rows that the others have made in a segment of `count` draws."""
        new = self.rows[self.held(length) : self.held(length + count)]
        if hosts.count > 1 and new.size:
            everyone = hosts.gather(new[None])
            for chain in range(new.shape[1]):
                new[:, chain] = everyone[chain * hosts.count // chains, :, chain]

    def positions(self, length: int, reached: int) -> Positions:
        """Of the first `length` draws of `reached`; or of more, if too few of those are left."""
        count = min(max(self.held(length), ENOUGH_DRAWS), self.held(reached))
        return Positions(self.rows[:count].swapaxes(0, 1), self.leaves)

    def checkpoint(self, length: int) -> dict[str, np.ndarray]:
        if not self.leaves:
            return {}
        counts = np.array([self.first, self.stride, self.doubted])
        return {"rows": self.rows[: self.held(length)], "counts": counts}

    def resume(self, length: int, arrays: dict[str, np.ndarray]) -> None:
        """A release that saved no sketch, or one of another size, leaves it to begin here."""
        rows = arrays.get("rows")
        if rows is None or rows.shape[1:] != self.rows.shape[1:] or len(rows) > len(self.rows):
            self.first = length
        else:
            self.rows[: len(rows)] = rows
            self.first, self.stride, self.doubted = arrays["counts"].tolist()


def row_dtype(leaves: Sequence[Watched]) -> np.dtype:
    return np.dtype(np.float64 if any(leaf.dtype.endswith("64") for leaf in leaves) else np.float32)
