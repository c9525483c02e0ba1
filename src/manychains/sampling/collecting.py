"""The draws and the verdict of each data set, as they come in."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from manychains.adaptation.warmup_kernel import problems_of_warm_up
from manychains.diagnostics.checks.parameters import Positions
from manychains.diagnostics.summaries import summary
from manychains.diagnostics.totals import Totals
from manychains.diagnostics.verdict import Case, Measures, Verdict
from manychains.sampling.fits import Fit, Fits
from manychains.sampling.groups import DataSets, Outcome
from manychains.sampling.model import Model
from manychains.sampling.run import Run
from manychains.sampling.starts import Starter, common_starts, whole_origins
from manychains.tracing.calls import recording
from manychains.tracing.inspection import Inspection
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree


class Collector:
    def __init__(
        self, model: Model, sets: DataSets, inspection: Inspection, starter: Starter
    ) -> None:
        self.model, self.sets, self.inspection = model, sets, inspection
        self.origins: dict[str, np.ndarray] = {}
        if starter.is_spread:
            self.origins = whole_origins(starter.given, model.roles, model.constraints)
        self.interrupted = False
        self.arrays: PyTree = None  # the draws and the statistics
        self.fits: dict[int, Fit | str] = {}  # or why there is none
        self.met_nan: set[int] = set()
        self.unsettled: set[int] = set()
        self.ends: dict[int, PyTree] = {}  # of the chains of both kinds

    def _put(self, indices: Any, arrays: PyTree) -> None:
        if self.arrays is None:
            self.arrays = jax.tree.map(
                lambda x: np.empty((len(self.sets), *x.shape[1:]), x.dtype), arrays
            )
        for whole, part in zip(*map(jax.tree.leaves, (self.arrays, arrays)), strict=True):
            whole[indices] = part

    def fail(self, index: int, reason: str) -> None:
        self.fits[index] = reason

    @contextlib.contextmanager
    def keeping_fits(self) -> Iterator[None]:
        """Ctrl-C ends the block quietly, if there are fits that it would otherwise lose."""
        try:
            yield
        except KeyboardInterrupt:
            if not any(isinstance(fit, Fit) for fit in self.fits.values()):
                raise
            self.interrupted = True
            for index in range(len(self.sets)):
                self.fits.setdefault(index, "the call was interrupted first.")

    def enter(
        self, indices: np.ndarray, outcomes: Outcome, tables: list[tuple], starts: PyTree
    ) -> None:
        """Judge a group. Each data set has a table of its draws, and one of its parameters."""
        self._put(indices, outcomes[:2])
        for row, index in enumerate(indices.tolist()):
            outcome = jax.tree.map(itemgetter(row), outcomes)
            try:
                with Inspection(self.sets[index]) as own, recording(self.inspection.calls):
                    doubts = own.doubts
            except ValueError as error:  # such as an index that is out of range
                self.fail(index, str(error))
                continue
            case = self._case(outcome, tables[row], jax.tree.map(itemgetter(index), starts), doubts)
            verdict = Verdict.on(case, "draws")
            self.fits[index] = Fit(
                verdict, jax.tree.map(np.copy, outcome.kernel), int(outcome.warmup)
            )
            if case.measures.totals.total("nan") or case.measures.totals.total("infinite"):
                self.met_nan.add(index)
            if not (verdict.converged or doubts or case.fixed):
                self.unsettled.add(index)
            if index in self.met_nan or index in self.unsettled:
                self.ends[index] = jax.tree.map(np.copy, outcome.last)

    def enter_run(self, index: int, run: Run) -> None:
        self._put([index], jax.tree.map(lambda x: x[None], (run.draws, run.stats)))
        verdict = Verdict(run._internals.table, run.converged, run.problems, run.stopped_by)
        self.fits[index] = Fit(verdict, run.kernel, run.warmup)
        if not run.converged and run._internals.sampler is not None:
            self.unsettled.add(index)
            self.ends[index] = run._internals.sampler.positions()

    def close(self, functions: dict[str, Callable | None]) -> Fits:
        if all(isinstance(fit, str) for fit in self.fits.values()):
            raise ValueError(f"no data set could be fitted. In the first, {self.fits[0]}")
        fits, blank = [], None
        for index, fit in sorted(self.fits.items()):
            if isinstance(fit, str):
                for whole in jax.tree.leaves(self.arrays):
                    whole[index] = np.nan if whole.dtype.kind == "f" else 0
                blank = blank or summary(jax.tree.map(lambda x: x[0] + np.nan, self.arrays[0]))
                fit = Fit(
                    Verdict(
                        blank,
                        False,
                        (Problem("not_fitted", f"This data set was not fitted: {fit}"),),
                        "draws",
                    )
                )
            model = functions | {"data": self.sets[index]}
            fits.append(dataclasses.replace(fit, angles=self.model.angles, model=model))
        return Fits(self.arrays[0], self.arrays[1], tuple(fits))

    def _case(self, outcome: Outcome, tables: tuple, starts: PyTree, doubts: tuple) -> Case:
        model, totals, (table, hidden) = self.model, Totals(), tables
        totals.add(outcome.stats)
        positions = Positions(np.asarray(outcome.watched), model.watched, hidden)
        return model.case(
            Measures(table, totals, lambda: summary(outcome.stats["logdensity"])),
            positions,
            found=[*doubts, *problems_of_warm_up(outcome.kernel)],
            starts=common_starts(starts, model.roles),
            origins=self.origins,
        )
