"""The frame of a corner plot: its triangle of panels, and their ticks, labels, titles and key."""

from typing import Any

import numpy as np

from manychains.plots.lettering import Label, estimate
from manychains.plots.panels import PLAIN_TEXT, Axes, Figure, new_figure
from manychains.plots.parameters import Layer, Parameter, finite

DIVERGENT: dict[str, Any] = {"color": "#D51E00", "marker": "x", "markersize": 3, "linestyle": ""}
_PANEL_INCHES, _GAP_INCHES = 1.7, 0.08
_FONT_POINTS, _TITLE_PAD = 9, 5
_TITLE_LINE = 1.7 * _FONT_POINTS  # with room for the raised and lowered numbers


def new_triangle(parameters: list[Parameter]) -> tuple[Figure, Any]:
    """The lower triangle of panels, with its ticks and labels."""
    count = len(parameters)
    # Matplotlib's own layout would part the rows for titles that stand in the empty triangle.
    figure, grid = new_figure(count, count, (1, 1), layout="none", sharex="col")
    side, gap = max(count, 1.5) * (_PANEL_INCHES + _GAP_INCHES), _GAP_INCHES / _PANEL_INCHES
    figure.set_size_inches(side, side)
    figure.subplots_adjust(0, 0, 1, 1, wspace=gap, hspace=gap)
    for place, parameter in enumerate(parameters):
        for axes in grid[place, place + 1 :]:
            axes.set_visible(False)
        for axes in grid[place, :place]:
            axes.spines[["top", "right"]].set_visible(True)
            if axes is not grid[place, 0]:
                axes.sharey(grid[place, 0])
                axes.tick_params(labelleft=False)
        for axes in grid[place, : place + 1]:
            axes.tick_params(direction="in")
        grid[place, place].set_yticks([])
        bottom, left, ruler = grid[-1, place], grid[place, 0], parameter.ruler
        bottom.set_xticks(ruler.ticks, ruler.numbers(), rotation=45)
        bottom.set_xlim(parameter.view)
        text, style = ruler.label(parameter.label, parameter.notes)
        _check_maths(bottom.set_xlabel(text, fontsize=_FONT_POINTS + 1, **style))
        if place:
            left.set_yticks(ruler.ticks, ruler.numbers())
            left.set_ylim(parameter.view)
            text, style = ruler.label(parameter.label, [])
            left.set_ylabel(text, fontsize=_FONT_POINTS + 1, **style)
    figure.align_xlabels(grid[-1])
    figure.align_ylabels(grid[:, 0])
    return figure, grid


def fit_around(figure: Figure, key: Any) -> None:
    """Grow the figure until it holds all the lettering. The panels keep their size."""
    outer = [x for x in figure.axes if x.get_visible() and (x.get_title() or _is_on_edge(x))]
    boxes = [axes.get_tightbbox() for axes in outer] + ([key.get_window_extent()] if key else [])
    corners = np.array([box.get_points() for box in boxes]) / figure.dpi
    low, high = corners[:, 0].min(axis=0) - _GAP_INCHES, corners[:, 1].max(axis=0) + _GAP_INCHES
    panels, size = figure.get_size_inches().copy(), high - low
    figure.set_size_inches(size)
    figure.subplots_adjust(*(-low / size), *((panels - low) / size))


def _is_on_edge(axes: Axes) -> bool:
    place = axes.get_subplotspec()
    return place.is_first_col() or place.is_last_row()


def _check_maths(text: Any) -> None:
    """Now, and not when the figure is saved."""
    try:
        text.get_window_extent()
    except ValueError as error:
        raise ValueError(
            f"labels holds {text.get_text()!r}, whose mathematics Matplotlib cannot read. Mend "
            r"it, or write a plain dollar sign as \$"
        ) from error


def add_title(axes: Axes, layers: list[Layer], parameter: Parameter, interval: float) -> None:
    """`name = estimate`, on one line if it fits. Several runs get a line each, in their colours."""

    def entitle(after: str, pad: float = _TITLE_PAD) -> Any:
        text, style = parameter.label.within(after=after)
        return axes.set_title(text, fontsize=_FONT_POINTS, pad=pad, y=1, **style)

    lines = [
        (estimate(values, interval), layer.colour)
        for layer in layers
        if (values := finite(layer.columns.get(parameter.name, np.empty(0)))).size
    ]
    if len(layers) == 1 and lines:
        title = entitle(f" = {lines[0][0]}")
        if title.get_window_extent().width > _PANEL_INCHES * axes.figure.dpi:
            entitle(f"\n{lines[0][0]}")
        return
    entitle("", pad=_TITLE_PAD + _TITLE_LINE * len(lines))
    for height, (text, colour) in enumerate(reversed(lines)):
        place = (0.5, 1), (0, _TITLE_PAD + _TITLE_LINE * height), "axes fraction", "offset points"
        axes.annotate(text, *place, ha="center", fontsize=_FONT_POINTS, color=colour)


def add_key(figure: Figure, layers: list[Layer], parameters: list[Parameter], note: str) -> Any:
    """The legend, or None if it would be empty."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    entries: list[tuple[Any, str]] = [
        (Patch(facecolor=(x.colour, 0.4), edgecolor=x.colour), Label.of_name(x.name).text)
        for x in layers
        if x.name
    ]
    if any(parameter.truth is not None for parameter in parameters):
        ink = figure.axes[0].xaxis.label.get_color()
        entries.append((Line2D([], [], color=ink, linewidth=0.8), "true value"))
    count = sum(layer.divergent.sum() for layer in layers if layer.divergent is not None)
    if count and len(parameters) > 1:
        entries.append((Line2D([], [], **DIVERGENT), f"{count:,} divergent"))
    if not (entries or note):
        return None
    key = figure.legend(
        [handle for handle, _ in entries],
        [""] * len(entries),  # some versions drop a label that begins with an underscore
        title=note,
        loc="upper right",
        bbox_to_anchor=(1, 1),
        bbox_transform=figure.axes[len(parameters) - 1].transAxes,
        fontsize=_FONT_POINTS + len(parameters) // 3,
        title_fontsize=_FONT_POINTS,
        frameon=False,
    )
    for text, (_, words) in zip(key.get_texts(), entries, strict=True):
        text.set(text=words, **PLAIN_TEXT)
    # It stands in the far corner of the empty triangle, or else beside that.
    diagonal, box = figure.axes[:: len(parameters) + 1], key.get_window_extent()
    if any(box.overlaps(axes.get_tightbbox()) for axes in diagonal):
        key.set_loc("upper left")
    return key
