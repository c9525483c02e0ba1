"""Plots of where the draws lie."""

from typing import Any

import numpy as np

from manychains.plots.panels import Axes, Figure, Names, draw_fan, draw_level, draw_lines, panels
from manychains.plots.regions import are_whole

_MOST_BINS = 60
_FEWEST_FOR_OUTLINE = 200  # draws; a shorter chain's own histogram is only noise


def density(draws: Any, *, names: Names = None) -> Figure:
    """A histogram of all draws, under the outlines of single chains if they are long enough.

    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        edges = _bin_edges(x)
        pooled = heights_of(x, edges)
        axes.stairs(pooled, edges, fill=True, color="0.75", label="all draws")
        if x.shape[1] >= _FEWEST_FOR_OUTLINE:
            coarse = _bin_edges(x, most=int(np.clip(x.shape[1] ** 0.5 / 1.5, 10, _MOST_BINS)))
            outlines = np.array([heights_of(chain, coarse) for chain in x])
            outlines = np.pad(outlines, [(0, 0), (0, 1)], "edge")
            draw_lines(axes, coarse, outlines, x, drawstyle="steps-post")
            axes.set_ylim(0, min(axes.get_ylim()[1], 2.5 * pooled.max()))  # a stuck chain towers
        if outside := np.mean((x < edges[0]) | (x > edges[-1])):
            axes.set_title(f"{100 * outside:.1g}% outside", loc="right", fontsize=8)

    return panels(draws, names, paint, "value", "density")


def ranks(draws: Any, *, names: Names = None) -> Figure:
    """For each chain, its share of draws up to each pooled rank, less the share of all chains.

    Agreeing chains wander near 0. An arch shows a shifted chain; a wave, a narrow or wide one.
    `draws` is a run or has axes (chain, draw, ...); `names` picks parameters.
    """

    def paint(axes: Axes, x: np.ndarray) -> None:
        levels = np.linspace(0, 1, 101)
        cuts = np.nanquantile(x, levels)
        shares = np.array([np.searchsorted(np.sort(chain), cuts, "right") for chain in x])
        draw_fan(axes, levels, (shares - shares.mean(axis=0)) / x.shape[1], x)
        draw_level(axes, 0)

    return panels(draws, names, paint, "rank among all draws, as a fraction", "excess share")


def heights_of(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(draws, edges)[0] / (draws.size * np.diff(edges))


def _bin_edges(draws: np.ndarray, most: int = _MOST_BINS) -> np.ndarray:
    """Bins that leave out far tails, but never a whole chain. Integers get whole bins."""
    values = draws[~np.isnan(draws)]
    if values.size == 0:
        return np.array([0.0, 1.0])
    low, high = np.quantile(values, [0.01, 0.99])
    medians = np.median(draws, axis=1)
    reach = (high - low) / 2 or np.inf
    low = max(values.min(), np.fmin.reduce(medians, initial=low) - reach)
    high = min(values.max(), np.fmax.reduce(medians, initial=high) + reach)
    if are_whole(values):
        return bins_between(low, high, most, whole=True)
    return bins_between(low, high, int(np.clip(values.size**0.5, 5, most)), whole=False)


def bins_between(low: float, high: float, most: int, whole: bool) -> np.ndarray:
    if whole:
        low, high = np.floor(low), np.ceil(high)
        width = np.ceil((high - low + 1) / most)
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    if low == high:
        return low + abs(low) * np.array([-0.01, 0.01])
    return np.unique(np.linspace(low, high, most + 1))
