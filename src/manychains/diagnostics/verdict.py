"""The verdict on a run, which needs none of the model's code."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from jax.typing import DTypeLike

from manychains.diagnostics import Summary
from manychains.diagnostics.checks import advice, divergences, faults, parameters
from manychains.diagnostics.checks.mixing import listed
from manychains.diagnostics.checks.parameters import Positions
from manychains.diagnostics.streaming import Digest
from manychains.diagnostics.totals import Totals
from manychains.utils.problems import (
    Problem,
    Result,
    cautions_in,
    codes_of,
    doubts_in,
    reworded,
    with_codes,
)

_COLUMNS = ("mean", "sd", "quantiles", "mcse_mean", "ess_bulk", "ess_tail", "rhat")
_TEXTS = ("names", "probabilities", "remarks", "problems")
_REMEDIES: dict[str | None, str] = {
    "max_seconds": "Give it more time (with a checkpoint, the same call goes on from here)",
    "interrupt": "Go on with run.extend",
    "memory": "Stream the draws to disk with checkpoint=",
}


class Measures(NamedTuple):
    """What is known of the draws that were kept. `logdensity()` summarises the log density."""

    table: Summary
    totals: Totals
    logdensity: Callable[[], Summary]

    @classmethod
    def of_digest(cls, digest: Digest, names: Sequence[str]) -> Self:
        table = digest.draws.summary(names)
        return cls(table, digest.totals, lambda: digest.logdensity.summary(["logdensity"]))


@dataclass(frozen=True)
class Case:
    """All that a verdict rests on."""

    measures: Measures
    positions: Positions
    dtype: DTypeLike  # of the draws
    fixed: Sequence[str]  # the parameters that the kernel never updates
    continuous: Sequence[str]  # those of which every entry should vary
    filtered: bool  # whether `keep` was given
    found: Sequence[Problem] = ()  # before the draws were looked at, as in the model or in warm-up
    starts: Mapping[str, np.ndarray] = field(default_factory=dict)  # those that all chains shared
    origins: Mapping[str, np.ndarray] = field(default_factory=dict)  # of spread whole numbers
    temperable: bool = True
    thinned: bool = False
    survey: faults.Survey = field(default_factory=faults.Survey)

    @property
    def hidden(self) -> Summary | None:
        """The table of the parameters, if the run's own is of something else."""
        return self.positions.table if self.filtered and self.positions.judgeable else None

    @property
    def least_ess(self) -> float:
        """In the bulk, of all that is kept or hidden. NaN if none has one."""
        tables = [table for table in (self.measures.table, self.hidden) if table is not None]
        return np.fmin.reduce(np.hstack([table.ess_bulk for table in tables]), initial=np.nan)

    @property
    def diverged(self) -> bool:
        """Whether divergences are among the doubts. Too few for that are no problem at all."""
        return divergences.cast_doubt(self.measures.totals, self.thinned)

    def unsettled(self) -> Iterator[Problem]:
        """The doubts that more draws could remove. `until` waits for these, and for no others."""
        table, totals, logdensity = self.measures
        yield from doubts_in(table.problems)
        if table.converged and self.hidden is not None:
            for doubt in doubts_in(self.hidden.problems):
                aside = "(This is in the parameters, though what keep= stores looks well.)"
                yield reworded(doubt, f"{doubt} {aside}")
        if table.converged and self.filtered and not self.positions.complete:
            yield from faults.uneven_logdensity(totals, logdensity)
        yield from faults.few_round_trips(totals)

    def faults(self) -> Iterator[Problem]:
        table, totals, _ = self.measures
        yield from doubts_in(self.found)
        if (own := self.hidden if self.filtered else table) is not None:
            yield from faults.unmoved(own, self.continuous)
        yield from parameters.piles(self.positions, self.continuous)
        yield from self.survey.walls
        yield from self.unsettled()
        yield from faults.divergent(totals, self.thinned)
        yield from faults.narrow_neck(totals)
        if table.converged:
            sizes = [math.prod(leaf.shape) for leaf in self.positions.leaves if not leaf.kept]
            yield from faults.unopened_funnel(totals, sum(sizes) or len(table))
        yield from faults.faults(totals, table, self.fixed, self.survey)
        yield from self._coarseness()

    def _coarseness(self) -> Iterator[Problem]:
        """Only parameters count: what is derived from them may be constant but for rounding."""
        table, leaves = self.measures.table, self.positions.leaves
        untied = {leaf.name: leaf.dtype for leaf in leaves if not leaf.tied and not leaf.kept}
        twins = {leaf.name: leaf.dtype for leaf in leaves if not leaf.tied and leaf.kept}
        if self.filtered:
            found = faults.coarse(table, twins)
            if self.hidden is not None:
                found = found or faults.coarse(self.hidden, untied)
        else:
            found = faults.coarse(table, untied or dict.fromkeys(self.continuous, self.dtype))
        if found:
            yield found


@dataclass(frozen=True)
class Verdict(Result):
    table: Summary
    converged: bool
    problems: tuple[Problem, ...] = field()
    stopped_by: str | None

    @classmethod
    def on(cls, case: Case, stopped_by: str | None, shortfall: str = "") -> Self:
        table, totals, _ = case.measures
        kind = "round_trips" in totals, case.temperable, "logdensity" not in totals
        doubts = [advice.fitted(doubt, *kind) for doubt in case.faults()]
        if shortfall:
            doubts.append(
                Problem(
                    "target_missed",
                    f"The run was ended by {stopped_by} before it reached its target: {shortfall}. "
                    f"{_REMEDIES.get(stopped_by, 'Raise the cap')}, or use a kernel that mixes "
                    "faster.",
                )
            )
        if not doubts:  # chains that have not settled say little of their starts
            doubts += parameters.lingering(case.positions, case.starts)
            doubts += parameters.unmoved(case.positions, case.origins)
        cautions = [*faults.cautions(totals, case.survey), *cautions_in(case.found)]
        notes = []
        if not doubts:  # or of their tails
            cautions = [*cautions_in(table.problems), *cautions]
            notes = [*table._notes, *faults.notes(totals, case.survey)]
            if case.starts:
                notes.append(
                    f"All chains had the same start for {listed([*case.starts])}, which makes "
                    f"their agreement weaker evidence. {advice.OTHER_STARTS}"
                )
        if stopped_by is None:
            cautions.append(
                Problem(
                    "unfinished",
                    "The run is unfinished: it is still going, or was interrupted. The call or the "
                    "command that began it will resume it.",
                    "caution",
                )
            )
        table = dataclasses.replace(table, _notes=tuple(notes))
        return cls(table, not doubts, (*doubts, *cautions), stopped_by)

    def to_json(self) -> dict[str, Any]:
        """Plain values, with None for NaN and text for the infinities, which JSON lacks."""
        table = {name: _plain(getattr(self.table, name)) for name in _COLUMNS}
        table |= {name: getattr(self.table, name) for name in _TEXTS}
        return vars(self) | {
            "table": table,
            "notes": self.table._notes,
            "codes": codes_of((*self.problems, *self.table.problems)),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        fields: dict[str, Any] = {name: np.array(stored["table"][name], float) for name in _COLUMNS}
        fields |= {name: tuple(stored["table"][name]) for name in _TEXTS}
        fields["problems"] = with_codes(fields["problems"], stored["codes"])
        judged = (
            stored["converged"],
            with_codes(stored["problems"], stored["codes"]),
            stored["stopped_by"],
        )
        return cls(Summary(**fields, _notes=tuple(stored["notes"])), *judged)


def _plain(column: np.ndarray) -> list:
    values = column.astype(object)
    values[np.isnan(column)] = None
    values[column == np.inf], values[column == -np.inf] = "Infinity", "-Infinity"
    return values.tolist()
