"""What a corner plot is given, checked, and sorted by parameter."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from manychains.particles.islands import IslandSample
from manychains.plots.lettering import Label, Ruler
from manychains.plots.panels import Names, arrays_of, choose, read, scalars_of
from manychains.plots.regions import are_whole, extent, is_constant
from manychains.sampling.run import Run
from manychains.utils.angles import TURN
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_choice
from manychains.utils.pytrees import scalar_names

# Okabe and Ito's, which colour-blind readers can tell apart. Their red is kept for divergences.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#777777")
_UNASKED, _MOST = 6, 20  # parameters: without `names`, and with them
_MARGIN = 0.05  # of a range, at each end, so that a bound does not lie on the frame
_WORTH_A_NOTE = 0.01  # the share of draws out of view


class Layer(NamedTuple):
    """One run: its draws by parameter, with axes (chain, draw), and which of them diverged."""

    name: str
    colour: str
    columns: dict[str, np.ndarray]
    divergent: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a row and a column of the plot share."""

    name: str
    label: Label
    truth: float | None
    view: tuple[float, float]
    ruler: Ruler
    notes: list[str]  # on the draws that are not shown


def gather(
    draws: Any, overlay: bool, names: Names, labels: Any, truths: Any, tail: float
) -> tuple[list[Layer], list[Parameter], str]:
    """The runs, the chosen parameters of any of them, and a note if some are left out."""
    runs = _check_runs(draws, overlay)
    scalars = {name: scalars_of(_as_chains(run)) for name, run in runs.items()}
    known = dict.fromkeys(name for own in scalars.values() for name in own)
    chosen, note = choose(known, names, _UNASKED if names is None else _MOST)
    layers = [
        Layer(name, colour, {x: read(*own[x]) for x in chosen if x in own}, _divergent(runs[name]))
        for (name, own), colour in zip(scalars.items(), _COLOURS, strict=False)
    ]
    labelled, true = _check_labels(labels, chosen, known), _check_truths(truths, known)
    circular = {x for run in runs.values() if isinstance(run, Run) for x in run._internals.angles}
    parameters = []
    for name in chosen:
        if circular & {*arrays_of([name])}:
            _align(name, layers, true)
        columns = [layer.columns[name] for layer in layers if name in layer.columns]
        view, ruler = _axis(columns, true.get(name), tail)
        notes = _unseen(columns, view)
        parameters.append(Parameter(name, labelled[name], true.get(name), view, ruler, notes))
    return layers, parameters, note


def finite(column: np.ndarray) -> np.ndarray:
    return column[~np.isnan(column)]


def _align(name: str, layers: list[Layer], truths: dict[str, float]) -> None:
    """Turn every run's draws of an angle, and its true value, to lie by the first run's."""
    holders: list[Any] = [layer.columns for layer in layers if name in layer.columns]
    centre = np.nanmean(holders[0][name])
    for holder in holders + [truths] * (name in truths):
        holder[name] = holder[name] - TURN * np.round((np.nanmean(holder[name]) - centre) / TURN)


def _check_runs(draws: Any, overlay: bool) -> dict[str, Any]:
    if check_choice("overlay", overlay, (True, False)):
        if not isinstance(draws, Mapping) or not draws:
            raise TypeError(
                'with overlay=True, draws must be a dict of runs by name, such as {"prior": a, '
                f'"posterior": b}}; got a {type(draws).__name__}'
            )
        if len(draws) > len(_COLOURS):
            raise ValueError(f"draws holds {len(draws)} runs; overlay {len(_COLOURS)} at most")
        return {str(name): run for name, run in draws.items()}
    parts = draws.values() if isinstance(draws, Mapping) else draws
    if isinstance(draws, Mapping | list | tuple) and any(
        isinstance(part, Run | IslandSample) for part in parts
    ):
        raise TypeError("draws holds several runs: give a dict of them by name, and overlay=True")
    return {"": draws}


def _as_chains(run: Any) -> Any:
    """Particles are one chain, sorted by island so that relatives stay together."""
    if not isinstance(run, IslandSample):
        return run
    if np.ndim(run._islands) != 1:
        raise ValueError("draws holds a batch of results, from vmap; pick one with jax.tree.map")
    order = np.argsort(run._islands, kind="stable")
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None, order], run.draws)


def _divergent(run: Any) -> np.ndarray | None:
    if not isinstance(run, Run) or "divergent" not in (run.stats or {}):
        return None
    return np.reshape(run.stats["divergent"][:], (*run.shape, -1)).sum(axis=-1) > 0


def _check_labels(labels: Any, chosen: list[str], known: Collection[str]) -> dict[str, Label]:
    if isinstance(labels, Sequence | np.ndarray) and not isinstance(labels, str):
        if len(labels) != len(chosen):
            raise ValueError(
                f"labels has {len(labels)} entries, but {len(chosen)} parameters are drawn: "
                f"{', '.join(chosen)}. Give one for each, or a dict by name"
            )
        labels = dict(zip(chosen, labels, strict=True))
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(isinstance(x, str) for x in labels.values()):
        raise TypeError(
            f'labels must be a list of strings, or a dict such as {{"mu": "mean"}}; got {labels!r}'
        )
    for name in labels:
        if name not in known:
            check_choice("each name in labels", name, arrays_of(known))

    def label(name: str) -> Label:
        array, bracket, index = name.rpartition("[")
        if name in labels:
            return Label(labels[name], False)
        if bracket and array in labels:
            return Label(labels[array] + bracket + index, False)
        return Label.of_name(name)

    return {name: label(name) for name in chosen}


def _check_truths(truths: Any, known: Collection[str]) -> dict[str, float]:
    if truths is None:
        return {}
    with jax.enable_x64(True):  # so that NumPy's float64 is not rounded
        truths = as_arrays(truths, "truths")
    values = [float(x) for leaf in jax.tree.leaves(truths) for x in np.ravel(leaf)]
    named = dict(zip(scalar_names(truths), values, strict=True))
    for name in named:
        if name not in known:
            some = ", ".join([*known][:_MOST])
            raise ValueError(
                f"truths gives a value for {name}, which the draws do not have. Arrange it like "
                f"one position, or as a dict by these names: {some}"
            )
    return {name: value for name, value in named.items() if np.isfinite(value)}


def _axis(
    columns: list[np.ndarray], truth: float | None, tail: float
) -> tuple[tuple[float, float], Ruler]:
    """The view leaves out far tails, but never a whole chain, nor the true value."""
    ends, whole = [] if truth is None else [truth], True
    for column in columns:
        if (values := finite(column)).size:
            ends += [*extent(values, tail), *finite(np.median(column, axis=1))]
            whole &= are_whole(values)
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    if is_constant(low, high):
        reach = abs(low) / 10 or 1.0
        return (low - reach, high + reach), Ruler(np.array([low]))
    margin = _MARGIN * (high - low) + whole / 2
    return (low - margin, high + margin), Ruler.over(low - margin, high + margin, whole)


def _unseen(columns: list[np.ndarray], view: tuple[float, float]) -> list[str]:
    missing = sum(np.isnan(column).sum() for column in columns)
    outside = max(np.mean((column < view[0]) | (column > view[1])) for column in columns)
    notes = [f"{missing:,} not finite"] if missing else []
    return notes + ([f"{100 * outside:.1g}% outside"] if outside >= _WORTH_A_NOTE else [])
