"""What all plots share: choosing parameters and chains, and laying out a panel for each."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from manychains.diagnostics import circles
from manychains.diagnostics.blocks import check_draws
from manychains.sampling.run import Run
from manychains.utils.checks import check_choice, require
from manychains.utils.pytrees import scalar_names

Figure: TypeAlias = Any
Axes: TypeAlias = Any
Names: TypeAlias = str | Sequence[str] | None

# Keeps Matplotlib from reading a user's dollar signs as mathematics.
PLAIN_TEXT = {"parse_math": False, "usetex": False}
_MOST_LINES = 8
_BAND_POINTS = 600


def require_matplotlib() -> Any:
    """`pyplot`, or an error that says how to get it."""
    require("matplotlib", "plots", "A plot")
    return require("matplotlib.pyplot", "plots", "A plot")


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """A figure and its grid of axes, each of `size` inches."""
    inches = (max(6, size[0] * columns), size[1] * rows + 0.8)
    options = {"figsize": inches, "squeeze": False, "layout": "constrained"} | options
    figure, grid = require_matplotlib().subplots(rows, columns, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, grid


def scalars_of(draws: Any) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """For each scalar's name, its array and its index there."""
    if isinstance(draws, Run):
        if draws.draws is None:
            raise ValueError("this run kept no draws to plot: sample without keep_draws=False")
        draws = circles.unwrapped(draws.draws, draws._internals.angles)
    draws = check_draws(draws)
    leaves = jax.tree.leaves(draws)
    places = [(leaf, index) for leaf in leaves for index in np.ndindex(leaf.shape[2:])]
    return dict(zip(scalar_names(draws, leading_axes=2), places, strict=True))


def arrays_of(scalars: Collection[str]) -> Collection[str]:
    """The names without their indices."""
    return dict.fromkeys(re.sub(r"\[[\d,]+\]$", "", name) for name in scalars)


def choose(known: Collection[str], names: Names, most: int) -> tuple[list[str], str]:
    """The scalars that `names` picks, and a note if some are left out."""
    chosen = list(known) if names is None else []
    for name in [names] if isinstance(names, str) else [] if names is None else names:
        matches = [x for x in known if x == name or x.startswith((f"{name}[", f"{name}."))]
        if not matches:
            check_choice("names", name, arrays_of(known))
        chosen += [match for match in matches if match not in chosen]
    if not chosen:
        raise ValueError("names must pick at least one parameter")
    note = f"The first {most} of {len(chosen):,} parameters: pick others with names=."
    return chosen[:most], note if len(chosen) > most else ""


def read(leaf: Any, index: tuple[int, ...]) -> np.ndarray:
    """A scalar's draws, with axes (chain, draw), and NaN for any that is not finite."""
    column = np.asarray(leaf[:, :, *index], float)
    return np.where(np.isfinite(column), column, np.nan)


def titled(name: str, draws: np.ndarray) -> str:
    missing = np.isnan(draws).sum()
    return f"{name} ({missing:,} not finite)" if missing else name


def panels(
    draws: Any, names: Names, paint: Callable[[Axes, np.ndarray], None], xlabel: str, ylabel: str
) -> Figure:
    """Call `paint(axes, draws)` for each chosen parameter."""
    scalars = scalars_of(draws)
    chosen, note = choose(scalars, names, most=12)
    columns = {name: read(*scalars[name]) for name in chosen}
    across = 1 if len(columns) == 1 else 2 if len(columns) <= 4 else 3
    figure, grid = new_figure(math.ceil(len(columns) / across), across, (3.8, 2.1))
    for axes, (name, column) in zip(grid.flat, columns.items(), strict=False):
        axes.set_title(titled(name, column), fontsize=10, **PLAIN_TEXT)
        if not np.isnan(column).all():
            paint(axes, column)
    for axes in grid.flat[len(columns) :]:
        axes.remove()
    figure.supxlabel(xlabel, fontsize=10)
    figure.supylabel(ylabel, fontsize=10)
    caption(figure, note)
    return figure


def caption(figure: Figure, note: str = "") -> None:
    """Put the note, and the key to the most fully labelled panel, above the panels."""
    handles, labels = max(
        (axes.get_legend_handles_labels() for axes in figure.axes), key=lambda key: len(key[1])
    )
    if handles or note:
        style = {"fontsize": 8, "title_fontsize": 8, "frameon": False, "ncols": 5}
        figure.legend(handles, labels, title=note, loc="outside upper center", **style)


def telling_chains(draws: np.ndarray) -> np.ndarray:
    """All of a few chains. Of many: the lowest, highest, stillest and wildest."""
    if len(draws) <= _MOST_LINES:
        return np.arange(len(draws))
    centres, spreads = np.nan_to_num(draws.mean(axis=1)), np.nan_to_num(draws.std(axis=1))
    return np.unique([centres.argmin(), centres.argmax(), spreads.argmin(), spreads.argmax()])


def draw_lines(
    axes: Axes, x: np.ndarray, paths: np.ndarray, draws: np.ndarray, **style: Any
) -> None:
    """Draw the paths of the chains whose `draws` are most telling."""
    chosen = telling_chains(draws)
    some = len(chosen) < len(draws)
    for place, chain in enumerate(chosen):
        label = f"most extreme of {len(draws):,} chains" if some and place == 0 else None
        axes.plot(x, paths[chain], linewidth=0.8, alpha=0.85, label=label, **style)


def draw_fan(axes: Axes, x: np.ndarray, paths: np.ndarray, draws: np.ndarray) -> None:
    """Draw a path for each chain; if there are many, a few over bands that hold them all."""
    draw_lines(axes, x, paths, draws)
    whole = ~np.isnan(paths).any(axis=1)
    if len(paths) <= _MOST_LINES or not whole.any():
        return
    # Each point of the outer band covers a stretch of the path, so that no spike is lost.
    at = np.unique(np.linspace(0, len(x) - 1, _BAND_POINTS).astype(int))
    lowest = np.fmin.reduceat(np.fmin.reduce(paths), at)
    highest = np.fmax.reduceat(np.fmax.reduce(paths), at)
    low, median, high = np.quantile(paths[:, at][whole], [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(x[at], lowest, highest, color="0.9", linewidth=0, label="all chains")
    axes.fill_between(x[at], low, high, color="0.75", linewidth=0, label="middle 90%")
    axes.plot(x[at], median, color="black", linewidth=1, label="median")


def draw_level(axes: Axes, level: float, label: str | None = None) -> None:
    axes.axhline(level, color="black", linewidth=0.8, linestyle="--", label=label)
