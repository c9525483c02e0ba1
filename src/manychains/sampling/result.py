"""The result of `sample`."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import jax

from manychains import diagnostics
from manychains.adaptation.schedule import detach_learners
from manychains.core.checks import check_count
from manychains.core.info import Info
from manychains.core.kernel import Kernel
from manychains.core.problems import warn
from manychains.core.pytrees import PyTree, pytree, static
from manychains.sampling import problems
from manychains.sampling.driver import Chains, drive
from manychains.sampling.progress import Progress
from manychains.sampling.store import MemoryStore


@dataclasses.dataclass(frozen=True, eq=False)
class _Workings:
    """What a run holds besides its arrays."""

    chains: Chains
    store: MemoryStore
    table: diagnostics.Summary


@pytree
class Run:
    """Draws from a target, with a verdict on them.

    `draws` has the structure of the start, or of what `keep` returned, and `stats` is a dict of
    what the kernel reported; both are NumPy arrays with leading axes (chain, draw). `kernel` is
    the tuned kernel, and `warmup` the number of steps that came before the draws. `problems` says
    what is wrong and what to try. `converged` is False if any of it casts doubt on the draws.
    """

    draws: PyTree
    stats: Info
    kernel: Kernel
    warmup: int = static()
    converged: bool = static()
    problems: tuple[str, ...] = static()
    _workings: _Workings = static()

    @property
    def seconds(self) -> dict[str, float]:
        """The time spent on "setup" (compiling, mostly), "warmup", "sampling" and "diagnosis"."""
        return dict(self._workings.chains.seconds)

    def summary(self, *, quantiles: Sequence[float] | None = None) -> diagnostics.Summary:
        """A table of estimates, their errors and diagnostics, followed by the run's problems."""
        table = self._workings.table
        if quantiles is not None:
            table = diagnostics.summary(self.draws, quantiles=quantiles)
        return dataclasses.replace(table, problems=self.problems)

    def extend(self, draws: int, *, progress: Any = "auto") -> "Run":
        """A run with `draws` more of each chain, as if they had been asked for at first."""
        old, chains = self._workings.store, self._workings.chains
        had = jax.tree.leaves(old.arrays)[0].shape[1]
        total = had + check_count("draws", draws)
        store = new_store(chains, total)
        store.write(slice(None), 0, jax.tree.map(lambda array: array.swapaxes(0, 1), old.arrays))
        return conclude(drive(chains, store, had, total, Progress(progress)), store)

    def __repr__(self) -> str:
        chains, draws = self._workings.chains.placement.chains, _length(self._workings.store)
        verdict = "converged" if self.converged else "NOT converged"
        heading = f"Run of {chains:,} chains x {draws:,} draws after {self.warmup:,} of warm-up"
        return f"{heading}: {verdict}\n{self.summary()!r}"


def _length(store: MemoryStore) -> int:
    return jax.tree.leaves(store.arrays)[0].shape[1]


def new_store(chains: Chains, draws: int) -> MemoryStore:
    return MemoryStore(chains.program.shapes[:2], chains.placement.chains, draws)


def conclude(chains: Chains, store: MemoryStore) -> Run:
    """Diagnose the stored draws, and warn of any problems."""
    began, model = time.perf_counter(), chains.program.model
    draws = model.kept_layout.from_rows(store.arrays[0])
    stats = chains.program.stats_layout.from_rows(store.arrays[1])
    table = diagnostics.summary(draws)
    found = problems.faults(
        stats, table, model.kept_layout.dtype, model.roles, model.keep is not None
    )
    doubts = (*table.problems, *found)
    everything = (*doubts, *problems.cautions(stats))
    warn(everything)
    kernel = detach_learners(chains.warmup.kernel)
    workings = _Workings(chains.spent("diagnosis", began), store, table)
    return Run(draws, stats, kernel, chains.warmup_steps, not doubts, everything, workings)
