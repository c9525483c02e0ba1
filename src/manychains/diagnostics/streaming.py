"""A summary of draws that are seen once, in memory that does not grow with their number."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import jax
import numpy as np

from manychains.core import angles
from manychains.core.info import Info
from manychains.core.numerics import Array, namespace
from manychains.core.pytrees import PyTree
from manychains.diagnostics import Summary, batches
from manychains.diagnostics.blocks import BLOCK_SIZE
from manychains.diagnostics.convergence import Findings
from manychains.diagnostics.histogram import BINS, Grid
from manychains.diagnostics.problems import ENOUGH_DRAWS
from manychains.diagnostics.summaries import QUANTILES, tabulate
from manychains.diagnostics.totals import Totals

KINDS = 4  # of sum: the offsets, their squares, and the draws in each tail
_PILOTS = 1024  # draws from which the grid is set, if there are so many
_MANY_CHAINS = 1024  # whose differences say more of an error than further batches would


def batch_count(chains: int) -> int:
    return 16 if chains >= _MANY_CHAINS else 4 * int(np.clip(256 // chains, 8, 32))


def summands(values: Array, origin: Array, grid: Grid | None) -> list[Array]:
    offsets = values - origin
    beyond = [] if grid is None else [values <= grid.cuts[0], values > grid.cuts[1]]
    return [offsets, offsets**2, *beyond]


def merged(sums: Array) -> Array:
    """With each two neighbouring batches as one, and then empty ones."""
    xp, pairs = namespace(sums), sums[:, :, 0::2] + sums[:, :, 1::2]
    return xp.concatenate([pairs, xp.zeros_like(pairs)], axis=2)


def full_batches(count: int, width: int) -> int:
    return count // width if count >= ENOUGH_DRAWS else 0


class Sums(Protocol):
    """`Moments`, or the same on a device."""

    @property
    def count(self) -> int: ...

    def add(self, leaves: Sequence[np.ndarray]) -> None: ...

    def summary(self, names: Sequence[str]) -> Summary: ...

    def on_host(self) -> "Moments": ...


@dataclass
class Moments:
    """Sums over batches of each chain, and a histogram. When all are full, neighbours merge.

    Draws are measured from an early one of their chain, so that a large mean costs no precision.
    The first that come set the `grid`. Sums from a release that had none go on without one.
    """

    origin: np.ndarray  # (chain, parameter)
    sums: np.ndarray  # (kind, chain, batch, parameter)
    count: int = 0
    width: int = 1  # of a batch
    grid: Grid | None = None
    counts: np.ndarray | None = None  # (parameter, bin)
    circular: np.ndarray | None = None  # angles, which are unwrapped about the grid's centre

    @classmethod
    def empty(cls, chains: int, parameters: int, circular: np.ndarray | None = None) -> Self:
        sums = np.zeros((2, chains, batch_count(chains), parameters))
        return cls(np.zeros((chains, parameters)), sums, circular=circular)

    def on_host(self) -> "Moments":
        return self

    @np.errstate(all="ignore")  # draws that are not finite are reported at the end
    def add(self, leaves: Sequence[np.ndarray]) -> None:
        """Take in arrays of (chain, draw, ...)."""
        (chains, length), batches = leaves[0].shape[:2], self.sums.shape[2]

        def values(draws: slice) -> np.ndarray:
            pieces = [leaf[:, draws] for leaf in leaves]
            return np.concatenate([x.reshape(*x.shape[:2], -1) for x in pieces], -1, dtype=float)

        done, most = 0, max(2 * BLOCK_SIZE // self.origin.size, 1)
        if length and not self.count:
            self._begin(values(slice(None, None, -(-length * chains // _PILOTS))))
        while done < length:
            batch, used = divmod(self.count, self.width)
            size = min(length - done, self.width - used, most)
            new: Array = values(slice(done, done + size))
            new = new if self.grid is None else angles.about(self.grid.centre, new, self.circular)
            for kind, terms in enumerate(summands(new, self.origin[:, None], self.grid)):
                self.sums[kind, :, batch] += terms.sum(axis=1)
            if self.grid is not None and self.counts is not None:
                places = self.grid.bins(new) + BINS * np.arange(len(self.counts))
                np.add.at(self.counts.reshape(-1), places.ravel(), 1.0)
            done, self.count = done + size, self.count + size
            if self.count == batches * self.width:
                self.sums, self.width = np.asarray(merged(self.sums)), 2 * self.width

    def _begin(self, pilots: np.ndarray) -> None:
        pilots = np.asarray(angles.unwrapped(pilots, self.circular))
        self.origin, self.grid = pilots[:, 0].copy(), Grid.around(np.vstack(list(pilots)))
        self.sums = np.zeros((KINDS, *self.sums.shape[1:]))
        self.counts = np.zeros((self.origin.shape[1], BINS))

    @np.errstate(all="ignore")
    def summary(self, names: Sequence[str]) -> Summary:
        step = max(BLOCK_SIZE // self.sums[0, ..., 0].size, 1)
        sizes = np.float64(self.count), self.width, full_batches(self.count, self.width), len(names)
        blocks = [
            batches.measure(self.origin[:, i : i + step], self.sums[..., i : i + step], *sizes)
            for i in range(0, len(names), step)
        ]
        measured = jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)
        shape = len(self.origin), self.count
        return table_of(measured, self.grid, self.counts, names, shape, self.circular)


@np.errstate(all="ignore")
def table_of(
    measured: tuple[dict[str, np.ndarray], Findings],
    grid: Grid | None,
    counts: np.ndarray | None,
    names: Sequence[str],
    shape: tuple[int, int],
    circular: np.ndarray | None,
) -> Summary:
    """From what `batches.measure` found, and the histogram."""
    columns, findings = measured
    if grid is None or counts is None:
        columns = columns | {"quantiles": np.empty((len(names), 0))}
        return tabulate(columns, findings, tuple(names), (), *shape)
    quantiles, widths = grid.quantiles(counts, QUANTILES)
    quantiles = np.where(columns["constant"][:, None], columns["mean"][:, None], quantiles)
    turns = angles.about(0.0, columns["mean"], circular) - columns["mean"]
    quantiles = np.where(columns["finite"][:, None], quantiles + turns[:, None], np.nan)
    columns = columns | {"quantiles": quantiles}
    columns["mean"] = np.where(columns["finite"], columns["mean"] + turns, columns["mean"])
    errors = widths / columns["sd"][:, None]
    error = np.max(errors, initial=0, where=np.isfinite(errors))
    note = f"Quantiles are from a histogram, and within {error:.2g} sd of those of the draws."
    table = tabulate(columns, findings, tuple(names), QUANTILES, *shape)
    return dataclasses.replace(table, _notes=(*table._notes, note))


@dataclass
class Digest:
    """All that the diagnosis needs of draws and statistics that will not be seen again."""

    draws: Sums
    heights: Sums  # of the log density
    totals: Totals = field(default_factory=Totals)

    @classmethod
    def empty(cls, chains: int, parameters: int, circular: np.ndarray | None = None) -> Self:
        return cls(Moments.empty(chains, parameters, circular), Moments.empty(chains, 1))

    def add(self, draws: PyTree, stats: Info) -> None:
        self.draws.add(jax.tree.leaves(draws))
        self.totals.add(stats)
        if "logdensity" in stats:
            self.heights.add([stats["logdensity"]])
