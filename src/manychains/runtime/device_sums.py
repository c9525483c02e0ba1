"""The running sums of a run that keeps no draws, held and diagnosed on its devices.

They are those of `Moments`, with the log density as a last parameter.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.core import angles
from manychains.core.info import Info
from manychains.core.numerics import Array
from manychains.core.pytrees import PyTree
from manychains.diagnostics import Summary, batches, necks, streaming
from manychains.diagnostics.blocks import SLAB_SIZE
from manychains.diagnostics.histogram import BINS, Grid
from manychains.diagnostics.streaming import Moments
from manychains.diagnostics.totals import RISE, RISE_SQUARED, Totals
from manychains.runtime.devices import AXIS
from manychains.runtime.pooling import Pool


class GroupSums(NamedTuple):
    origin: Array  # (chain, parameter)
    sums: Array  # (kind, chain, batch, parameter)
    counts: Array  # (device, parameter, bin)


SPLIT = GroupSums(jax.P(AXIS), jax.P(None, AXIS), jax.P(AXIS))  # type: ignore[arg-type]


def width_at(count: int, batches: int) -> int:
    """Of a batch, once there are so many draws."""
    return 1 << (count // batches).bit_length()


def summed(
    draw: Callable[[jax.Array, PyTree], tuple[PyTree, jax.Array]],
    carry: PyTree,
    held: GroupSums,
    grid: Grid,
    real: jax.Array,
    sizes: Sequence[jax.Array],
    circular: np.ndarray,
) -> tuple[PyTree, GroupSums]:
    """Add the values that `draw(index, carry)` makes, on one device. Spare chains are not `real`.

    `sizes` are how many to make, how many came before, the merges that are due, and the new width.
    A call's share of a batch is added up apart, so that float32 serves for any length.
    """
    count, before, merges, width = sizes
    parameters = jnp.arange(held.origin.shape[1])[None]

    def add(index: jax.Array, inner: tuple) -> tuple:
        carry, values = draw(index, inner[0])
        values = jnp.asarray(angles.about(grid.centre, values, circular))
        terms = streaming.summands(values, held.origin, grid._replace(cuts=grid.cuts[:, None]))
        bins = Grid(grid.centre[None], grid.scale[None], grid.cuts).bins(values)
        counts = inner[2].at[parameters, bins].add(real[:, None].astype(np.int32))
        return carry, [a + b.astype(a.dtype) for a, b in zip(inner[1], terms, strict=True)], counts

    def fill_batch(outer: tuple) -> tuple:
        first, carry, sums, counts = outer
        batch, used = jnp.divmod(before + first, width)
        last, zeros = jnp.minimum(count, first + width - used), jnp.zeros_like(held.origin)
        carry, terms, counts = lax.fori_loop(first, last, add, (carry, len(sums) * [zeros], counts))
        total = lax.dynamic_index_in_dim(sums, batch, 2, keepdims=False) + jnp.stack(terms)
        return last, carry, lax.dynamic_update_index_in_dim(sums, total, batch, 2), counts

    zero, counts = jnp.zeros_like(count), jnp.zeros(held.counts.shape[1:], np.int32)
    sums = lax.fori_loop(zero, merges, lambda _, sums: streaming.merged(sums), held.sums)
    start = zero, carry, sums, counts
    _, carry, sums, counts = lax.while_loop(lambda outer: outer[0] < count, fill_batch, start)
    return carry, GroupSums(held.origin, sums, held.counts + counts[None].astype(sums.dtype))


def tally(stats: Info, count: jax.Array, real: jax.Array) -> PyTree:
    """As `Totals.add`, of the first `count` draws in one device's (draw, chain, ...)."""
    made = (lax.iota(count.dtype, len(next(iter(stats.values())))) < count)[:, None] & real[None]
    parts = {name: (x.astype(float), made) for name, x in stats.items()}
    heights, divergent = stats.get("logdensity"), stats.get("divergent")
    if heights is not None and divergent is not None and heights.shape == divergent.shape:
        chains, divergent = real.sum(dtype=float), (divergent > 0) & made

        def rise(values: Any) -> jax.Array:
            mean = values.mean(axis=1, keepdims=True, where=real[None])
            return (values - mean).astype(float) * chains / (chains - 1)

        rises, times = rise(heights), divergent.any(axis=1, keepdims=True) & made
        parts |= {RISE: (rises, divergent), RISE_SQUARED: (rises**2, times)}
        parts |= {name: (x, made) for name, x in necks.terms(stats, rise).items()}
    sums, reports = {}, {}
    for name, (values, wanted) in parts.items():
        wanted = jnp.expand_dims(wanted, tuple(range(2, values.ndim))) & ~jnp.isnan(values)
        sums[name] = jnp.where(wanted, values, 0).sum(axis=(0, 1))[None]
        reports[name] = wanted.sum(axis=(0, 1))[None]
    return sums, reports, jnp.zeros(len(real)) if heights is None else heights[count - 1]


def totals_of(tallies: list[PyTree], pool: Pool) -> Totals:
    """From each group's, on the host."""
    placement = pool.placement

    def add(*rows: np.ndarray) -> np.ndarray:
        return placement.hosts.gather(np.concatenate(rows, dtype=float)).sum(axis=0)

    sums, reports = jax.tree.map(add, *(one[:2] for one in tallies))
    names = [name for name in sums if reports[name].any() or name not in (RISE, RISE_SQUARED)]
    latest = placement.join([one[2] for one in tallies])
    sums, reports = ({name: part[name] for name in names} for part in (sums, reports))
    return Totals(sums, reports, latest)


@dataclasses.dataclass(frozen=True)
class DeviceSums:
    """They never change, so a run can be extended twice. `columns` are those that it speaks for."""

    pool: Pool
    groups: list[GroupSums]
    grid: Grid
    count: int
    circular: np.ndarray
    columns: tuple[int, int] = (0, 0)
    graded: bool = True  # whether the histogram and the tails have all the draws

    @classmethod
    def resumed(
        cls, pool: Pool, parts: Sequence[Moments], place: Callable, circular: np.ndarray
    ) -> Self:
        """From the sums of the draws and of the log density, as a save holds them."""
        draws, placement = parts[0], pool.placement
        graded = all(part.grid is not None for part in parts if part.count)

        def completed(part: Moments) -> tuple:
            if graded and part.count:
                return part.origin, part.sums, part.counts, part.grid
            sums = np.zeros((streaming.KINDS, *draws.sums.shape[1:3], part.origin.shape[1]))
            sums[:2] = part.sums[:2] if part.count else 0
            return part.origin, sums, np.zeros((sums.shape[-1], BINS)), Grid.around(part.origin)

        origins, sums, counts, grids = zip(*map(completed, parts), strict=True)
        origin, by_chain = np.hstack(origins), np.concatenate(sums, -1).swapaxes(0, 1)
        groups = []
        for group in placement.groups:
            own = np.zeros((placement.hardware.width, origin.shape[1], BINS))
            own[0] = np.vstack(counts) * (group.start == 0)
            rows = placement.share((origin, by_chain), group)
            groups.append(GroupSums(place(rows[0]), place(rows[1].swapaxes(0, 1), 1), place(own)))
        grid = jax.tree.map(lambda *rows: np.concatenate(rows, axis=-1), *grids)
        grid = placement.hardware.replicate(grid)
        return cls(pool, groups, grid, draws.count, circular, graded=graded)

    @property
    def batches(self) -> int:
        return self.groups[0].sums.shape[2]

    def __deepcopy__(self, _: object) -> Self:
        return self

    def add(self, leaves: Sequence[np.ndarray]) -> None:
        assert not leaves[0].shape[1], "the devices add their own draws"

    def summary(self, names: Sequence[str]) -> Summary:
        width = width_at(self.count, self.batches)
        full, sizes = (
            streaming.full_batches(self.count, width),
            np.array([self.count, width], float),
        )
        options = {"columns": self.columns, "full": full, "graded": self.graded}
        with jax.enable_x64(True):  # a mean of many chains has more digits than float32
            measured, counts = self.pool.run(_measured, self.groups, sizes, **options)
        shape = self.pool.placement.chains, self.count
        circular = self.circular[slice(*self.columns)]
        return streaming.table_of(measured, self._own_grid(), counts, names, shape, circular)

    def on_host(self) -> Moments:
        origin, sums, counts = (
            np.asarray(x, float) for x in self.pool.run(_part, self.groups, columns=self.columns)
        )
        sizes = self.count, width_at(self.count, self.batches)
        if not self.graded:
            return Moments(origin, sums[:2], *sizes)
        return Moments(
            origin, sums, *sizes, self._own_grid(), counts, self.circular[slice(*self.columns)]
        )

    def _own_grid(self) -> Grid | None:
        own = (np.asarray(x, float)[..., slice(*self.columns)] for x in self.grid)
        return Grid(*own) if self.graded else None


def _part(joined: Callable, groups: list[GroupSums], columns: tuple[int, int]) -> GroupSums:
    origins, sums, counts = zip(*groups, strict=True)
    own, total = slice(*columns), jnp.concatenate(counts).sum(axis=0)
    return GroupSums(joined(origins)[:, own], joined(sums, 1)[..., own], total[own])


def _measured(
    joined: Callable,
    groups: list[GroupSums],
    sizes: jax.Array,
    columns: tuple[int, int],
    full: int,
    graded: bool,
) -> PyTree:
    origin, sums, counts = _part(joined, groups, columns)
    total = origin.shape[1]
    step = min(max(SLAB_SIZE // (sums.size // total), 1), total)
    # The last block overlaps the one before, so that all have one shape.
    firsts = np.minimum(np.arange(0, total, step), total - step)
    rows = np.unique(firsts[:, None] + np.arange(step), return_index=True)[1]

    def block(first: jax.Array) -> PyTree:
        cut = functools.partial(
            lax.dynamic_slice_in_dim, start_index=first, slice_size=step, axis=-1
        )
        own = cut(sums)[: None if graded else 2].astype(float)
        return batches.measure(cut(origin).astype(float), own, sizes[0], sizes[1], full, total)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.tree.map(lambda x: x.ravel()[rows], lax.map(block, firsts)), counts
