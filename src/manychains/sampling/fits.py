"""The result of `sample_each`."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import NoReturn

import jax
import numpy as np

from manychains.adaptation.adaptive import detach
from manychains.core.info import Info
from manychains.core.kernel import Kernel
from manychains.core.pytrees import PyTree, pytree, static
from manychains.diagnostics import notebook
from manychains.diagnostics.verdict import Verdict
from manychains.sampling.run import Run, Workings

_SHOWN = 3  # data sets whose first problem is quoted


@dataclasses.dataclass(frozen=True)
class Fit:
    """What one data set has besides its arrays."""

    verdict: Verdict
    kernel: Kernel | None = None
    warmup: int = 0


@pytree
class Fits:
    """One model fitted to each of many data sets. `fits[i]` is the `Run` of one of them.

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
    def problems(self) -> list[tuple[str, ...]]:
        return [fit.verdict.problems for fit in self._fits]

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Run]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Run:
        fit = self._fits[operator.index(index)]
        draws, stats = jax.tree.map(operator.itemgetter(index), (self.draws, self.stats))
        workings = Workings(self._shape[1:], fit.verdict.table, {}, _refuse)
        judged = fit.verdict.converged, fit.verdict.problems, fit.verdict.stopped_by
        return Run(draws, stats, fit.kernel and detach(fit.kernel), fit.warmup, *judged, workings)

    @property
    def _shape(self) -> tuple:
        return jax.tree.leaves(self.draws)[0].shape[:3]

    def _digest(self) -> list[str]:
        """A few lines that stand for the problems of all."""
        troubled = {index: own[0] for index, own in enumerate(self.problems) if own}
        worst = sorted(troubled, key=lambda i: self._fits[i].verdict.converged)[:_SHOWN]
        lines = [f"Data set {index}: {troubled[index]}" for index in worst]
        if more := len(troubled) - len(worst):
            lines.append(f"{more:,} more of the {len(self):,} data sets have some: see .problems.")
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
