"""What an evenly thinned sample of a run's positions shows, whatever `keep` stores of them."""

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from manychains.diagnostics.checks import advice
from manychains.diagnostics.checks.mixing import ENOUGH_DRAWS, ENOUGH_ESS, listed
from manychains.diagnostics.summaries import Summary, summarise_each
from manychains.utils.problems import Problem

# Thinning hides effective draws, unless those that are left are still this many times too few.
_STILL_CORRELATED = 5
# A pile is this share of the draws, from several chains, within so many floats of the last one.
# Beyond a heap of this share lies about 0.4% of the mass, or a standard error of a default run.
_PILE_SHARE, _PILE_CHAINS, _PILE_FLOATS = 0.001, 3, 16
# Next to 0 the floats span hundreds of orders of magnitude, and a density that outlasts them is
# spread thinly over all. There the heap is in this last share of those orders.
_LAST_ORDERS = 0.04
# If this share of a heap is the bound itself, the chains have passed it, and only their values are
# rounded. Where they cannot pass, it has at most half, and less of the wider heap at 0.
_ATOM, _ATOM_AT_ZERO = 0.75, 0.4
_PILE_HEIGHT = 10  # times that of draws spread evenly over their range


class Watched(NamedTuple):
    """A leaf of which every `step`-th number is recorded."""

    name: str
    shape: tuple[int, ...]
    step: int
    dtype: str
    kept: bool  # if so, it is what `keep` returns under a parameter's name: that, in its own space
    tied: bool  # its entries fix each other, as a simplex's do, so some may round to 1 unharmed
    circular: bool = False

    @property
    def width(self) -> int:
        return -(-math.prod(self.shape) // self.step)

    def scalar_name(self, column: int) -> str:
        index = np.unravel_index(column * self.step, self.shape)
        return f"{self.name}[{','.join(map(str, index))}]" if self.shape else self.name


@dataclass(frozen=True)
class Positions:
    """`values` has the axes (chain, draw, number). Leaves that are `kept` come last."""

    values: np.ndarray
    leaves: tuple[Watched, ...]
    tabulated: Summary | None = None  # `table`, if it has been made already

    def __iter__(self) -> Iterator[tuple[Watched, np.ndarray]]:
        start = 0
        for leaf in self.leaves:
            yield leaf, self.values[..., start : start + leaf.width]
            start += leaf.width

    @property
    def judgeable(self) -> bool:
        return bool(self.leaves) and self.values.shape[1] >= ENOUGH_DRAWS

    @property
    def complete(self) -> bool:
        return self.judgeable and all(leaf.step == 1 for leaf in self.leaves)

    @functools.cached_property
    def table(self) -> Summary:
        return self.tabulated or tables_of(self.values[None], self.leaves)[0]


def tables_of(values: np.ndarray, leaves: tuple[Watched, ...]) -> list[Summary]:
    """Of the parameters of each of several runs, along a first axis."""
    own = [leaf for leaf in leaves if not leaf.kept]
    names = tuple(leaf.scalar_name(column) for leaf in own for column in range(leaf.width))
    enough = min(ENOUGH_ESS, math.prod(values.shape[1:3]) / _STILL_CORRELATED)
    circular = np.repeat([leaf.circular for leaf in own], [leaf.width for leaf in own])
    return summarise_each(values[..., : len(names)], names, (), enough, circular)


def piles(positions: Positions, continuous: Collection[str]) -> Iterator[Problem]:
    """Draws heaped on the last few floats before a bound show that rounding cuts off the rest."""
    for leaf, values in positions:
        if leaf.name not in continuous or not values.size:
            continue
        limits = np.finfo(leaf.dtype)
        ends = values.min(axis=0).min(axis=0), values.max(axis=0).max(axis=0)
        for end in ends:
            last = _PILE_FLOATS * np.maximum(limits.eps / 2 * np.abs(end), limits.tiny)
            zone = np.maximum(last, limits.tiny ** (1 - _LAST_ORDERS))
            near = np.abs(values - end) <= zone
            if np.count_nonzero(near) < _PILE_SHARE * math.prod(near.shape[:2]):
                continue
            share = near.mean(axis=(0, 1))
            piled = (share > _PILE_SHARE) & (share * (ends[1] - ends[0]) > _PILE_HEIGHT * zone)
            piled &= near.any(axis=1).sum(axis=0) >= min(_PILE_CHAINS, len(near))
            # A model that clips a value just above 0 has changed its density beyond the clip.
            bounds = np.where(np.abs(end) < zone, 0, end)
            atom = np.where(bounds == 0, _ATOM_AT_ZERO, _ATOM)
            piled &= (values == bounds).mean(axis=(0, 1)) < atom * share
            if leaf.tied:
                piled &= bounds == 0
            if piled.any():
                worst = int(np.where(piled, share, 0).argmax())
                yield Problem(
                    "piled_at_bound",
                    f"Part of the posterior is cut away by rounding: {share[worst]:.1%} of the "
                    f"draws of {leaf.scalar_name(worst)} are as close to {bounds[worst]:.5g} as "
                    f"the precision of {leaf.dtype} allows, and the mass beyond them is lost. "
                    + advice.more_precision(
                        leaf.dtype, "sample its logarithm or logit, with the density in those terms"
                    ),
                )
                return


def lingering(positions: Positions, starts: Mapping[str, np.ndarray]) -> Iterator[Problem]:
    """Chains that shared a start would agree in any case for as long as they stay by it.

    They have left it once most of its entries have differed from it at one time, or any entry
    has for most of the time. Continuous values do so at their first move.
    """
    names = []
    for leaf, values in positions:
        if leaf.name in starts and values.size and not leaf.kept:
            away = values != starts[leaf.name].ravel()[:: leaf.step].astype(values.dtype)
            if max(away.mean(axis=-1).max(), away.mean(axis=(0, 1)).max()) <= 0.5:
                names.append(leaf.name)
    if names:
        yield Problem(
            "shared_start",
            f"All chains had the same start for {listed(names)}, and none got far from it, so "
            "their agreement is weak evidence: they would agree even if most of the mass lay "
            f"elsewhere. {advice.OTHER_STARTS}",
        )


def unmoved(positions: Positions, origins: Mapping[str, np.ndarray]) -> Iterator[Problem]:
    """Whole numbers that were spread from the `origins` may have been pulled straight back."""
    names = [
        leaf.name
        for leaf, values in positions
        if leaf.name in origins and values.size and not leaf.kept
        if np.all(values == origins[leaf.name].ravel()[:: leaf.step].astype(values.dtype))
    ]
    if names:
        yield Problem(
            "shared_start",
            f"Every draw of {listed(names)} is the start that was given. Either no other value is "
            "likely, or none can be reached while the other parameters stay put. Sum it out of the "
            "density, or give each chain a start at which all parameters suit another value.",
        )
