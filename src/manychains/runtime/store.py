"""Where draws are kept while a run goes on: in memory, or nowhere but in running sums."""

import copy
import math
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np

from manychains.core.info import Info
from manychains.core.layout import Layout
from manychains.core.machine import memory_limit
from manychains.core.pytrees import PyTree, scalar_names
from manychains.diagnostics import circles, summary
from manychains.diagnostics.parameters import Watched
from manychains.diagnostics.streaming import Digest, Sums
from manychains.diagnostics.totals import Totals
from manychains.diagnostics.verdict import Evidence
from manychains.runtime.devices import Hosts
from manychains.runtime.limits import check_draws_fit
from manychains.runtime.sketch import Sketch

Rows = tuple[dict[str, np.ndarray], dict[str, np.ndarray]]  # kept values and statistics, by dtype

_SUMMED_BYTES, _MOST_BUFFERED = 2**22, 2**13
_FEWEST_SUMMED = 256  # draws of all chains in a block, as the first must show where the tails are


@dataclass(frozen=True)
class Contents:
    """What each draw of a run holds."""

    chains: int
    kept: Layout
    stats: Layout
    watched: tuple[Watched, ...] = ()  # what the sketch takes from it
    angles: tuple[str, ...] = ()  # the names of the circular leaves

    @property
    def draw_bytes(self) -> int:
        """Of one draw of every chain."""
        each = (np.dtype(d).itemsize * n for widths in self._widths() for d, n in widths.items())
        return self.chains * sum(each)

    @property
    def names(self) -> list[str]:
        return scalar_names(self.kept.structure.unflatten(map(np.empty, self.kept.shapes)))

    @property
    def circular(self) -> np.ndarray:
        """For each of the `names`."""
        example = self.kept.structure.unflatten(map(np.empty, self.kept.shapes))
        return circles.flags(example, self.angles)

    def empty_digest(self) -> Digest:
        return Digest.empty(self.chains, self.kept.size, self.circular)

    def block(self, most_bytes: int) -> int:
        """How many draws to buffer."""
        return int(np.clip(most_bytes // self.draw_bytes, 1, _MOST_BUFFERED))

    def rows(self, chains: int, draws: int) -> PyTree:
        """Empty `Rows` of (chain, draw, width). In memory the draws come first, as in a chunk."""
        return tuple(
            {kind: np.empty((draws, chains, n), kind).swapaxes(0, 1) for kind, n in widths.items()}
            for widths in self._widths()
        )

    def view(self, rows: Rows, length: int) -> tuple[PyTree, Info]:
        """The first draws and statistics, in the user's structure."""
        kept, stats = ({dtype: row[:, :length] for dtype, row in part.items()} for part in rows)
        return self.kept.from_rows(kept), self.stats.from_rows(stats)

    def _widths(self) -> tuple[dict[str, int], dict[str, int]]:
        both: tuple[dict[str, int], dict[str, int]] = {}, {}
        for widths, layout in zip(both, (self.kept, self.stats), strict=True):
            for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True):
                widths[dtype.name] = widths.get(dtype.name, 0) + math.prod(shape)
        return both


class Store:
    """Takes a leg's draws from each group by `write`, and then makes them count by `commit`."""

    rows: Rows
    most_draws = math.inf

    def __init__(self, contents: Contents, hosts: Hosts) -> None:
        self.contents, self.hosts = contents, hosts
        self.length = 0  # of each chain
        self.first_chain = self.first_draw = 0  # of `rows`
        self.sketch = Sketch(contents.watched, contents.chains)

    @property
    def filled(self) -> int:
        return self.length - self.first_draw

    @property
    def room(self) -> int:
        """The most draws that the next leg may make."""
        return next(iter(self.rows[0].values())).shape[1] - self.filled

    def reserve(self, draws: int) -> None:
        """Get ready to reach this length."""

    def write(self, chains: slice, offset: int, chunk: Rows) -> None:
        """Take host arrays of (draw, chain, width), which begin `offset` draws into the leg."""
        own = slice(chains.start - self.first_chain, chains.stop - self.first_chain)
        start = self.filled + offset
        for rows, part in zip(self.rows, chunk, strict=True):
            for dtype, new in part.items():
                rows[dtype][own, start : start + len(new)] = new.swapaxes(0, 1)

    def commit(self, count: int) -> None:
        if self.hosts.count > 1:  # every process is to hold all the chains
            own, new = self.hosts.own(self.contents.chains), slice(self.filled, self.filled + count)
            for row in jax.tree.leaves(self.rows):
                row[:, new] = self.hosts.gather(row[own, new])
        self.length += count

    def prefix(self, length: int) -> int:
        """The length nearest to `length` that this store can describe."""
        return min(length, self.length)

    def read(self, length: int) -> tuple[PyTree, Info | None]:
        """The first draws and statistics."""
        raise NotImplementedError

    def evidence(self, length: int) -> Evidence:
        raise NotImplementedError

    def fork(self) -> Self:
        """A store that can grow and leave this one as it is."""
        twin = copy.copy(self)
        twin.sketch = copy.deepcopy(self.sketch)
        return twin

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Make the draws so far durable, and return what else `resume` will need."""
        raise NotImplementedError

    def resume(self, length: int, arrays: dict[str, np.ndarray]) -> None:
        raise NotImplementedError

    def _no_evidence(self) -> Evidence:
        return Evidence.of_digest(Digest.empty(2, self.contents.kept.size), self.contents.names)


class MemoryStore(Store):
    """Host arrays that are made at their full size and filled in place."""

    def __init__(self, contents: Contents, hosts: Hosts) -> None:
        super().__init__(contents, hosts)
        self.rows, self._limit = contents.rows(contents.chains, 0), memory_limit()
        # Growing needs the old arrays and the new at once.
        self.most_draws = -hosts.largest(-0.4 * self._limit / contents.draw_bytes)[0]

    def reserve(self, draws: int) -> None:
        if draws <= self.length + self.room:
            return
        check_draws_fit(self.contents.chains, draws, draws * self.contents.draw_bytes, self._limit)
        old, self.rows = self.rows, self.contents.rows(self.contents.chains, draws)
        for before, after in zip(jax.tree.leaves(old), jax.tree.leaves(self.rows), strict=True):
            after[:, : self.length] = before[:, : self.length]

    def read(self, length: int) -> tuple[PyTree, Info]:
        return self.contents.view(self.rows, length)

    def evidence(self, length: int) -> Evidence:
        if not length:
            return self._no_evidence()
        (draws, stats), totals = self.read(length), Totals()
        totals.add(stats)
        table = summary(draws, circular=self.contents.angles)
        return Evidence(table, totals, lambda: summary(stats["logdensity"]))


class SummingStore(Store):
    """Keeps no draws. They are summed in blocks of one size, so legs cannot change the sums."""

    def __init__(self, contents: Contents, hosts: Hosts) -> None:
        super().__init__(contents, hosts)
        block = max(contents.block(_SUMMED_BYTES), -(-_FEWEST_SUMMED // contents.chains))
        self.rows = contents.rows(contents.chains, block)
        self.digest = contents.empty_digest()

    def commit(self, count: int) -> None:
        super().commit(count)
        if not self.room:
            self.digest.add(*self.contents.view(self.rows, self.filled))
            self.first_draw = self.length

    def hold(self, draws: Sums, heights: Sums) -> None:
        """Take the sums of all draws so far, from devices that keep them."""
        self.digest = Digest(draws, heights, self.digest.totals)
        self.length = self.first_draw = draws.count

    def prefix(self, length: int) -> int:
        return self.length

    def read(self, length: int) -> tuple[None, None]:
        return None, None

    def evidence(self, length: int) -> Evidence:
        digest = copy.deepcopy(self.digest) if self.filled else self.digest
        digest.add(*self.contents.view(self.rows, self.filled))
        return Evidence.of_digest(digest, self.contents.names)

    def fork(self) -> Self:
        twin = super().fork()
        twin.rows, twin.digest = copy.deepcopy((self.rows, self.digest))
        return twin
