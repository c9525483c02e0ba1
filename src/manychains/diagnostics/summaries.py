"""A table of estimates and diagnostics for every scalar parameter, with a verdict."""

import math
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from manychains.diagnostics import circles, convergence, formulas, notebook, ranks, table, tails
from manychains.diagnostics.blocks import chains_and_draws, check_draws, map_blocks
from manychains.diagnostics.checks import mixing
from manychains.utils.checks import check_choice, check_fraction
from manychains.utils.problems import Problem, Result, doubts_in
from manychains.utils.pytrees import PyTree, is_traced, leaf_names, pytree, scalar_names, static

HEAVY_TAIL = "heavy tail"
_EXPLAINED = (
    f"R-hat exceeds {convergence.USUAL_RHAT}, but by no more than the autocorrelation within each "
    "chain accounts for, at this length."
)
QUANTILES = (0.05, 0.5, 0.95)
_MOST_ROWS = 30
_DIAGNOSTICS = ("mcse_mean", "ess_bulk", "ess_tail", "rhat")


@pytree
class Summary(Result):
    """Estimates and diagnostics. Each column is a NumPy array in the order of `names`.

    `summary["beta[0]"]` is one row, as a dict. Iterating gives the names.

    Attributes:
        names: of the scalar parameters.
        mean: of all chains together.
        sd: their standard deviation.
        quantiles: with a column for each of `probabilities`.
        probabilities: at which the quantiles were taken.
        mcse_mean: the Monte Carlo standard error of the mean.
        ess_bulk: the effective sample size for the centre.
        ess_tail: the same for the 5% and 95% quantiles, whichever is less.
        rhat: rank-normalised split R-hat.
        remarks: for each parameter, why its diagnostics are NaN or which check it failed, or "".
        problems: what is wrong with the draws, and what to try.
    """

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    mcse_mean: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    rhat: np.ndarray
    names: tuple[str, ...] = static()
    probabilities: tuple[float, ...] = static()
    remarks: tuple[str, ...] = static()
    problems: tuple[Problem, ...] = static()
    _notes: tuple[str, ...] = static(default=())  # shown under the table, and no problems

    @property
    def converged(self) -> bool:
        """True if the chains agree, on enough evidence to say so, and no problem casts doubt."""
        return not doubts_in(self.problems)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __getitem__(self, name: str) -> dict[str, float]:
        """The row of one parameter, such as `"beta[0]"`."""
        if name not in self.names:
            array = str(name).partition("[")[0]
            if entries := [known for known in self.names if known.startswith(f"{array}[")]:
                # A guess by spelling would offer any entry for a label.
                raise KeyError(f"there is no {name!r}: its rows are {entries[0]} to {entries[-1]}")
            near = [known for known in self.names if known.startswith(array)]
            try:
                check_choice("name", name, (near or self.names)[:_MOST_ROWS])
            except ValueError as error:
                raise KeyError(f"{error} (all are listed in .names)") from None
        return self._row(self.names.index(name))

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values for `json.dumps`, with None for what is NaN or infinite."""
        parameters = {
            name: {key: x if math.isfinite(x) else None for key, x in self._row(index).items()}
            | {"remark": self.remarks[index]}
            for index, name in enumerate(self.names)
        }
        return {
            "converged": self.converged,
            "problems": [*map(str, self.problems)],
            "parameters": parameters,
        }

    def __repr__(self) -> str:
        return table.as_text(*self._layout(), self.problems)

    def _repr_html_(self) -> str:
        return notebook.report("Summary", self.converged, *self._layout(), self.problems)

    def _row(self, index: int) -> dict[str, float]:
        labels = [f"{100 * probability:.10g}%" for probability in self.probabilities]
        return {
            "mean": float(self.mean[index]),
            "sd": float(self.sd[index]),
            **dict(zip(labels, self.quantiles[index].tolist(), strict=True)),
            **{column: float(getattr(self, column)[index]) for column in _DIAGNOSTICS},
        }

    def _cells(self, index: int) -> list[str]:
        mean, sd, *quantiles, error, bulk, tail, rhat = self._row(index).values()
        # Heavy tails inflate the error of the mean, which must not round the quantiles together.
        finer = min(error, (max(quantiles, default=0) - min(quantiles, default=0)) / 20 or error)
        return [
            self.names[index],
            *(table.format_to_error(estimate, error) for estimate in (mean, sd)),
            *(table.format_to_error(quantile, finer) for quantile in quantiles),
            table.format_to_error(error, error / 10),
            f"{bulk:.0f}",
            f"{tail:.0f}",
            mixing.format_rhat(rhat),
            self.remarks[index],
        ]

    def _rows_to_show(self) -> list[int]:
        """The first rows, the highest R-hat, and then the worst: flagged, or of least ESS."""
        flagged = np.array([remark not in ("", "constant") for remark in self.remarks])
        ess = np.fmin(self.ess_bulk, self.ess_tail)
        worst = np.lexsort([np.where(np.isfinite(self.mean), ess, 0), ~flagged])
        first = range(min(len(self), _MOST_ROWS // 3))
        wanted = dict.fromkeys([*first, np.nan_to_num(self.rhat).argmax(), *worst[:_MOST_ROWS]])
        return sorted(list(wanted)[:_MOST_ROWS])

    def _layout(self) -> tuple[list[list[str]], list[str]]:
        shown, notes = self._rows_to_show(), [*self._notes]
        if len(shown) < len(self):
            notes.append(
                f"The first and the worst of {len(self):,} rows are shown; to_dict() has them all."
            )
        return [["", *self._row(0), ""], *map(self._cells, shown)], notes


def summary(
    draws: PyTree, *, quantiles: Sequence[float] = QUANTILES, circular: Sequence[str] = ()
) -> Summary:
    """Summarise and diagnose draws with leading axes (chain, draw).

    The columns are the mean, the standard deviation, the `quantiles`, and the functions of the
    same names in this module. What is wrong is listed in `problems` and under the table; no
    warning is raised. Arrays on disk, such as Zarr's, are read some parameters at a time.

    The arrays named in `circular` hold angles. Their mean and standard deviation are the circular
    ones, and their other columns are of the draws taken within half a turn of that mean.

    >>> rng = np.random.default_rng(0)
    >>> result = summary({"beta": rng.normal(3, 1, size=(4, 1000, 2))})
    >>> result.names, result.converged, round(result["beta[0]"]["mean"], 1)
    (('beta[0]', 'beta[1]'), True, 3.0)
    """
    if is_traced(draws):
        raise TypeError("summary needs concrete draws; under jit, use rhat, ess_bulk and the like")
    probabilities = tuple(dict.fromkeys(check_fraction("quantiles", quantiles).ravel().tolist()))
    draws = check_draws(draws)
    circular = [circular] if isinstance(circular, str) else circular
    for name in circular:
        check_choice("each name in circular", name, leaf_names(draws))
    names, flags = tuple(scalar_names(draws, leading_axes=2)), circles.flags(draws, circular, 2)
    results = map_blocks(_summarise_block, draws, np.array(probabilities), len(names))
    if flags.any():
        pairs = zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
        angles = [leaf for name, leaf in pairs if name in circular]
        _redo_angles(results, angles, flags, probabilities, len(names))
    return tabulate(results[0], results[1], names, probabilities, *chains_and_draws(draws))


def _redo_angles(
    results: PyTree, angles: PyTree, rows: np.ndarray, probabilities: Sequence[float], total: int
) -> None:
    def measure(block: np.ndarray) -> PyTree:
        unwrapped, own = circles.statistics(block)
        columns, findings = _summarise_block(unwrapped, np.array(probabilities), total)
        own["mcse_mean"] = np.where(np.isnan(columns["mcse_mean"]), np.nan, own["mcse_mean"])
        return columns | own, findings

    for column, new in zip(
        *map(jax.tree.leaves, (results, map_blocks(measure, angles))), strict=True
    ):
        column[rows] = new


def summarise_each(
    draws: PyTree,
    names: tuple[str, ...],
    probabilities: tuple[float, ...],
    enough: float = mixing.ENOUGH_ESS,
    circular: np.ndarray | None = None,
) -> list[Summary]:
    """A table for each of many runs along a first axis, at the cost of one long one.

    An effective size of `enough` will do. `circular` has a flag for each name.
    """
    rows = [leaf.reshape(*leaf.shape[:3], -1) for leaf in jax.tree.leaves(draws)]
    joined = np.moveaxis(np.concatenate(rows, axis=-1, dtype=float), 0, 2)
    results = map_blocks(_summarise_block, joined, np.array(probabilities), len(names))
    if circular is not None and circular.any():
        flags = np.tile(circular, joined.shape[2])
        _redo_angles(results, joined[..., circular], flags, probabilities, len(names))
    tables, (chains, length) = [], joined.shape[:2]
    for first in range(0, joined[0, 0].size, len(names)):
        columns, findings = jax.tree.map(itemgetter(slice(first, first + len(names))), results)
        tables.append(tabulate(columns, findings, names, probabilities, chains, length, enough))
    return tables


def tabulate(
    columns: dict[str, Any],
    findings: convergence.Findings,
    names: tuple[str, ...],
    probabilities: tuple[float, ...],
    chains: int,
    length: int,
    enough: float = mixing.ENOUGH_ESS,
) -> Summary:
    """Add remarks and problems to the columns, which include `finite`, `constant` and `heavy`."""
    finite, constant, heavy = (columns.pop(name) for name in ("finite", "constant", "heavy"))
    ess, rhat = np.fmin(columns["ess_bulk"], columns["ess_tail"]), columns["rhat"]
    doubts = (
        *mixing.unusable_draws(names, finite, constant, chains, length),
        *mixing.poor_mixing(names, findings, rhat, ess, chains, enough),
    )
    cautions = tuple(mixing.heavy_tails(names, heavy))
    explained = not doubts and np.any(rhat > convergence.USUAL_RHAT)
    reasons = {
        "NaN or infinite draws": ~finite,
        "too few draws": np.full(len(names), length < mixing.ENOUGH_DRAWS),
        "constant": constant,
        "one chain": np.full(len(names), chains < 2),
        "stuck": findings.stuck_count > 0,
        "chains disagree": findings.separated,
        "stray chain": findings.stray_chain >= 0,
        "copied chains": findings.copied,
        "drifting": findings.drifting,
        "low ESS": ess < enough,
        HEAVY_TAIL: heavy > 0,
    }
    return Summary(
        **columns,
        names=names,
        probabilities=probabilities,
        remarks=tuple(np.select(list(reasons.values()), list(reasons), "").tolist()),
        problems=doubts + cautions,
        _notes=(_EXPLAINED,) if explained else (),
    )


def _summarise_block(
    block: np.ndarray, probabilities: np.ndarray, parameters: int
) -> tuple[dict[str, np.ndarray], convergence.Findings]:
    _, chains, length = block.shape
    block, unit, usable = formulas.prepare(block)
    finite = usable if usable.all() else np.isfinite(block).all(axis=(1, 2))
    constant = finite & ~usable
    mean, variance = formulas.means_and_variances(ranks.pool(block))
    columns = {name: np.full(len(block), np.nan) for name in _DIAGNOSTICS}
    findings, heavy = convergence.no_findings(len(block)), np.zeros(len(block))

    if length < mixing.ENOUGH_DRAWS:
        ordered = np.sort(ranks.pool(block))
    else:
        halves = ranks.split_chains(block)
        scores = ranks.bulk_and_folded_scores(halves)
        if chains > 1:
            columns["rhat"] = formulas.rank_rhat(scores)
            examined = convergence.examine(block, scores, parameters)
            for kept, result in zip(findings, examined, strict=True):
                kept[usable] = result[usable]
            if (high := usable & (columns["rhat"] > convergence.USUAL_RHAT)).any():
                for part in (scores.bulk[high], scores.folded[high]):
                    is_high = formulas.plain_rhat(part) > convergence.USUAL_RHAT
                    findings.separated[high] |= is_high & convergence.unexplained(part, parameters)
        columns["ess_bulk"] = formulas.effective_size(scores.bulk)
        ordered = scores.ordered
        del scores
        if length % 2:  # merge in the middle draws, which the half chains left out
            ordered = np.concatenate([ordered, block[..., length // 2]], axis=-1)
            ordered.sort(axis=-1, stable=True)
        columns["ess_tail"] = formulas.tail_size(halves, ordered)
        columns["mcse_mean"] = unit * np.sqrt(variance / formulas.effective_size(halves))
        heavy = np.where(usable, tails.heavy_tail(ordered, columns["ess_tail"]), 0)

    columns = {name: np.where(usable, column, np.nan) for name, column in columns.items()}
    return columns | {
        "mean": unit * np.where(constant, block[:, 0, 0], mean),
        "sd": unit * np.where(constant, 0, np.sqrt(variance)),
        "quantiles": np.where(finite, unit, np.nan)[:, None]
        * ranks.quantile(ordered, probabilities),
        "finite": finite,
        "constant": constant,
        "heavy": heavy,
    }, findings
