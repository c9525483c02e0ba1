"""The result of `sample_each`."""

import dataclasses
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from manychains.adaptation.warmup_kernel import detach
from manychains.core.info import Info
from manychains.core.kernel import Kernel
from manychains.diagnostics import notebook
from manychains.diagnostics.verdict import Verdict
from manychains.sampling.run import Internals, Run
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, pytree, static

_SHOWN = 3  # data sets whose first problem is quoted


@dataclasses.dataclass(frozen=True)
class Fit:
    """What one data set has besides its arrays."""

    verdict: Verdict
    kernel: Kernel | None = None  # with any adapters, which are taken off only when it is asked for
    warmup: int = 0
    angles: tuple[str, ...] = ()
    model: Mapping[str, Any] | None = None  # with this one's data

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None, "kernel": self.kernel and detach(self.kernel)}


@pytree
class Fits:
    """One model fitted to each of many data sets. `fits[i]` is the `Run` of one of them.

    A slice, a mask or a list of indices picks some of them, which are then numbered afresh.

    Attributes:
        draws: NumPy arrays with leading axes (data set, chain, draw). Those of a data set that
            could not be fitted are NaN, or 0 if they are integers.
        stats: Likewise, a dict of what the kernel reported.
        converged: An array with a flag for each data set.
        problems: A list with each data set's problems.
    """

    draws: PyTree
    stats: Info
    _fits: tuple[Fit, ...] = static()

    @property
    def converged(self) -> np.ndarray:
        return np.array([fit.verdict.converged for fit in self._fits])

    @property
    def problems(self) -> list[tuple[Problem, ...]]:
        return [fit.verdict.problems for fit in self._fits]

    def table(self, *, quantiles: Sequence[float] | None = None) -> dict[str, np.ndarray]:
        """All the summaries as columns, for `pandas.DataFrame`, with a row for each data set and
        parameter. Their own columns follow "data_set", "name" and "converged"."""
        rows = [
            {"data_set": index, "name": name, "converged": run.converged} | summary._row(row)
            for index, run in enumerate(self)
            for summary in [run.summary(quantiles=quantiles)]
            for row, name in enumerate(summary.names)
        ]
        return {column: np.array([row[column] for row in rows]) for column in next(iter(rows), ())}

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int | slice | ArrayLike) -> Any:
        chosen = np.arange(len(self))[index]  # type: ignore[index]
        draws, stats = jax.tree.map(operator.itemgetter(index), (self.draws, self.stats))
        if chosen.ndim:
            return Fits(draws, stats, tuple(self._fits[i] for i in chosen))
        fit = self._fits[chosen]
        internals = Internals(
            self._shape[1:], fit.verdict.table, {}, _refuse, angles=fit.angles, model=fit.model
        )
        judged = fit.verdict.converged, fit.verdict.problems, fit.verdict.stopped_by
        return Run(draws, stats, fit.kernel and detach(fit.kernel), fit.warmup, *judged, internals)

    @property
    def _shape(self) -> tuple:
        return jax.tree.leaves(self.draws)[0].shape[:3]

    def _digest(self) -> list[str]:
        """A few lines that stand for the problems of all."""
        troubled = {index: own[0] for index, own in enumerate(self.problems) if own}
        worst = sorted(troubled, key=lambda i: self._fits[i].verdict.converged)[:_SHOWN]
        lines = [f"Data set {index}: {troubled[index]}" for index in worst]
        if len(troubled) > len(worst):
            lines.append(
                f"In all, {len(troubled):,} of the {len(self):,} data sets have problems, which "
                f"for {np.sum(~self.converged):,} cast doubt on the draws: see .problems."
            )
        return lines

    def __repr__(self) -> str:
        lines = (f"- {line}" for line in self._digest())
        return "\n".join([f"{self._heading}: {self.converged.sum():,} converged", *lines])

    def _repr_html_(self) -> str:
        tables = [fit.verdict.table for fit in self._fits]
        return notebook.report_each(self._heading, self.converged.tolist(), self.problems, tables)

    @property
    def _heading(self) -> str:
        count, chains, draws = self._shape
        return f"Fits to {count:,} data sets, each of {chains:,} chains x {draws:,} draws"


def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "a run from sample_each cannot be extended. Ask sample_each for more draws, or fit this "
        "data set with mc.sample"
    )
