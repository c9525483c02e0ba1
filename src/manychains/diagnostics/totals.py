"""What the diagnosis needs from a run's statistics, added up a stretch of draws at a time."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from manychains.core.info import Info
from manychains.diagnostics.checks import necks
from manychains.utils.numerics import Array, namespace, on_host

# Of the log density over that of the other chains: for a chain that has just diverged, and for all
# chains at such times.
RISE, RISE_SQUARED = "divergent.rise", "divergent.rise_squared"


@dataclass
class Totals:
    """For each statistic, sums over chains and draws that skip NaN."""

    sums: dict[str, Any] = field(default_factory=dict)
    reports: dict[str, Any] = field(default_factory=dict)  # how many numbers each sum has
    latest: np.ndarray = field(default_factory=lambda: np.zeros(1))  # each chain's log density

    def add(self, stats: Info, length: int | None = None) -> None:
        """Take arrays of (chain, draw, ...), or only their first `length` draws."""
        first: Any = next(iter(stats.values()), np.empty((0, 0)))
        if not (length := first.shape[1] if length is None else length):
            return
        tally = _tally_on_device if isinstance(first, jax.Array) else _tally
        with jax.enable_x64(True), np.errstate(all="ignore"):
            sums, reports, latest = on_host(tally(stats, length))
        for own, new in (self.sums, sums), (self.reports, reports):
            own.update({name: own.get(name, 0) + value for name, value in new.items()})
        self.latest = self.latest if latest is None else latest.copy()

    def __contains__(self, name: str) -> bool:
        return name in self.sums

    def total(self, name: str) -> float:
        return float(np.sum(self.sums.get(name, 0)))

    def mean(self, name: str) -> float:
        """NaN if the statistic was never reported."""
        reports = np.sum(self.reports.get(name, 0))
        return self.total(name) / reports if reports else np.nan

    def means(self, name: str) -> np.ndarray:
        """One for each entry of a statistic that is an array."""
        with np.errstate(invalid="ignore"):
            return self.sums[name] / self.reports[name]


@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def _tally(stats: Info, length: Any) -> tuple[Info, Info, Array | None]:
    """Each sum, how many numbers it has, and the latest log densities."""
    xp, (chains, rows) = namespace(stats), next(iter(stats.values())).shape[:2]
    terms = {name: (values, True) for name, values in stats.items()}
    logdensity, divergent = stats.get("logdensity"), stats.get("divergent")
    if (
        logdensity is not None
        and chains > 1
        and logdensity.shape == getattr(divergent, "shape", ())
    ):

        def rise(values: Any) -> Array:
            return (values - values.mean(axis=0, dtype=float)) * chains / (chains - 1)

        rises, diverged = rise(logdensity), stats["divergent"] > 0
        terms |= {name: (values, True) for name, values in necks.terms(stats, rise).items()}
        terms |= {RISE: (rises, diverged), RISE_SQUARED: (rises**2, diverged.any(axis=0))}
    sums, reports = {}, {}
    for name, (values, wanted) in terms.items():
        made = (wanted & (xp.arange(rows) < length))[..., *[None] * (values.ndim - 2)]
        counted = made & ~xp.isnan(values)
        sums[name] = xp.where(counted, values, 0).sum(axis=(0, 1), dtype=float)
        reports[name] = counted.sum(axis=(0, 1))
    return sums, reports, None if logdensity is None else logdensity[:, length - 1]


_tally_on_device = jax.jit(_tally)
