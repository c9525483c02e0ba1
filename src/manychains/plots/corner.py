"""The corner plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manychains.plots.lettering import quantiles_of
from manychains.plots.marginals import bins_between, heights_of
from manychains.plots.panels import Axes, Figure, Names, require_matplotlib
from manychains.plots.parameters import Layer, Parameter, finite, gather
from manychains.plots.regions import are_whole, credible_regions, extent, is_constant
from manychains.plots.triangle import DIVERGENT, add_key, add_title, fit_around, new_triangle
from manychains.utils.checks import check_choice, check_fraction

_FEWEST_FOR_REGIONS = 50  # draws; fewer are shown as they are
_FEWEST_BINS, _MOST_BINS = 12, 80
_MOST_POINTS = 5000  # draws of which a panel shows dots
_MOST_TAIL = 0.01  # the share of draws, at each end, that may be out of view


def pairs(
    draws: Any,
    *,
    names: Names = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    truths: Any = None,
    levels: float | Sequence[float] = (0.68, 0.95),
    interval: float | None = 0.68,
    overlay: bool = False,
    divergences: bool = True,
) -> Figure:
    """A corner plot: each parameter's histogram, and the credible regions of each pair.

    Args:
        draws: A run, a result of `smc` or of ABC, or arrays with axes (chain, draw, ...).
        names: Picks up to 20 parameters, in order. By default, the first six.
        labels: To show in place of the names, as a dict by name or a list with one for each
            parameter drawn. Unlike a name, a label may hold mathematics between dollar signs.
        truths: Values to mark, arranged like one position or as a dict by name. Any may be left
            out, or be NaN.
        levels: The share of the draws that each contour holds.
        interval: The share in the central interval that each title gives about the median. None
            leaves the titles out.
        overlay: Whether `draws` is a dict of up to six runs, to be drawn together under its keys.
        divergences: Whether to mark the draws of a run that came from a divergent step.
    """
    shares = np.unique(check_fraction("levels", levels))[::-1]
    if not shares.size:
        raise ValueError("levels must hold at least one share, such as (0.68, 0.95)")
    if interval is not None and check_fraction("interval", interval).ndim:
        raise ValueError(f"interval must be one number, such as 0.9, or None; got {interval}")
    check_choice("divergences", divergences, (True, False))
    tail = min(_MOST_TAIL, (1 - shares[0]) / 5)  # which leaves room for the outer contour
    require_matplotlib()
    layers, parameters, note = gather(draws, overlay, names, labels, truths, tail)
    if not divergences:
        layers = [layer._replace(divergent=None) for layer in layers]

    figure, grid = new_triangle(parameters)
    for row, up in enumerate(parameters):
        for column, across in enumerate(parameters[: row + 1]):
            axes = grid[row, column]
            for layer in layers:
                if not {across.name, up.name} <= layer.columns.keys():
                    continue
                if row == column:
                    _draw_marginal(axes, layer, up, None if overlay else interval)
                else:
                    _draw_joint(axes, layer, across, up, shares, tail, dots=not overlay)
            _draw_truths(axes, across.truth, None if row == column else up.truth)
        grid[row, row].set_ylim(bottom=0)
        if interval is not None:
            add_title(grid[row, row], layers, up, interval)
    fit_around(figure, add_key(figure, layers, parameters, note))
    return figure


def _draw_marginal(axes: Axes, layer: Layer, parameter: Parameter, interval: float | None) -> None:
    column, colour = layer.columns[parameter.name], layer.colour
    if not (values := finite(column)).size:
        return
    if is_constant(*extent(values, _MOST_TAIL)):
        axes.axvline(np.median(values), color=colour, linewidth=1.5)
        return
    heights = heights_of(values, edges := _bins(values, parameter.view))
    axes.stairs(heights, edges, fill=True, color=colour, alpha=0.2, linewidth=0)
    axes.stairs(heights, edges, color=colour, linewidth=1.1)
    for quantile in () if interval is None else quantiles_of(values, interval):
        top = heights[np.clip(np.searchsorted(edges, quantile) - 1, 0, len(heights) - 1)]
        axes.vlines(quantile, 0, top, color=colour, linewidth=0.8, linestyle="--")


def _bins(values: np.ndarray, view: tuple[float, float]) -> np.ndarray:
    """About as wide as Freedman and Diaconis's rule makes them, but no more than can be seen."""
    low, high = max(view[0], values.min()), min(view[1], values.max())
    lower, upper = np.percentile(values, [25, 75])
    wanted = (high - low) * values.size ** (1 / 3) / (3 * (upper - lower) or high - low)
    if are_whole(values) and high - low < _MOST_BINS:
        wanted = _MOST_BINS  # so that each integer has its own
    count = int(np.clip(max(wanted, values.size**0.5 / 4), _FEWEST_BINS, _MOST_BINS))
    return bins_between(low, high, count, are_whole(values))


def _draw_joint(
    axes: Axes,
    layer: Layer,
    across: Parameter,
    up: Parameter,
    levels: np.ndarray,
    tail: float,
    dots: bool,
) -> None:
    x, y, colour = layer.columns[across.name], layer.columns[up.name], layer.colour
    if layer.divergent is not None and layer.divergent.any():
        marked = x[layer.divergent], y[layer.divergent]
        many = len(marked[0]) > _MOST_POINTS
        axes.plot(*marked, **DIVERGENT, markeredgewidth=0.6, zorder=3, rasterized=many)
    both = ~np.isnan(x + y)
    x, y = x[both], y[both]
    some = slice(None, None, len(x) // _MOST_POINTS + 1)
    points = {"color": colour, "markeredgewidth": 0, "rasterized": True}
    if len(x) < _FEWEST_FOR_REGIONS or any(is_constant(*extent(z, tail)) for z in (x, y)):
        axes.plot(x[some], y[some], ".", markersize=4, **points)
        return
    regions = credible_regions(x, y, levels, tail / 10)
    if dots:
        outside = regions.outside[some]
        axes.plot(x[some][outside], y[some][outside], ".", markersize=2, alpha=0.5, **points)
    heights, surface = np.unique(regions.heights), (regions.x, regions.y, regions.density)
    shades = np.linspace(0.2, 0.55, len(heights)) * (1 if dots else 0.7)
    axes.contourf(*surface, [*heights, 2], colors=[(colour, shade) for shade in shades])
    axes.contour(*surface, heights, colors=colour, linewidths=0.9)


def _draw_truths(axes: Axes, x: float | None, y: float | None) -> None:
    style = {"color": axes.xaxis.label.get_color(), "linewidth": 0.8, "zorder": 4}
    if x is not None:
        axes.axvline(x, **style)
    if y is not None:
        axes.axhline(y, **style)
    if x is not None and y is not None:
        axes.plot(x, y, "s", markersize=3, **style)
