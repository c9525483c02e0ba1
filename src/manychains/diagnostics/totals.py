"""What the diagnosis needs from a run's statistics, added up a stretch of draws at a time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from manychains.core.info import Info
from manychains.diagnostics import necks

# Of the log density over that of the other chains: for a chain that has just diverged, and for all
# chains at such times.
RISE, RISE_SQUARED = "divergent.rise", "divergent.rise_squared"


@dataclass
class Totals:
    """For each statistic, sums over chains and draws that skip NaN."""

    sums: dict[str, Any] = field(default_factory=dict)
    reports: dict[str, Any] = field(default_factory=dict)  # how many numbers each sum has
    latest: np.ndarray = field(default_factory=lambda: np.zeros(1))  # each chain's log density

    def add(self, stats: Info) -> None:
        """Take in arrays of (chain, draw, ...)."""
        count = next((array.shape[0] * array.shape[1] for array in stats.values()), 0)
        if not count:
            return
        for name, array in stats.items():
            array, reports = np.ascontiguousarray(array), np.full(array.shape[2:], count)
            with np.errstate(all="ignore"):
                total = array.sum(axis=(0, 1), dtype=float)
                if np.isnan(total).any():
                    total = np.nansum(array, axis=(0, 1), dtype=float)
                    reports -= np.isnan(array).sum(axis=(0, 1))
                self.sums[name] = self.sums.get(name, 0) + total
            self.reports[name] = self.reports.get(name, 0) + reports
        if "logdensity" in stats:
            self.latest = np.array(stats["logdensity"][:, -1])
        if {"logdensity", "divergent"} <= stats.keys():
            self._add_rises(stats)

    def _add_rises(self, stats: Info) -> None:
        heights, divergent = stats["logdensity"].astype(float), stats["divergent"] > 0
        if heights.shape != divergent.shape or (chains := len(heights)) < 2:
            return

        def rise(values: Any) -> np.ndarray:
            return (values - values.mean(axis=0, dtype=float)) * chains / (chains - 1)

        with np.errstate(all="ignore"):
            rises, parts = rise(heights), necks.terms(stats, rise)
            if (times := divergent.any(axis=0)).any():
                parts |= {RISE: rises[divergent], RISE_SQUARED: rises[:, times] ** 2}
        for name, values in parts.items():
            self.sums[name] = self.sums.get(name, 0) + values.sum()
            self.reports[name] = self.reports.get(name, 0) + values.size

    def merge(self, other: "Totals") -> None:
        """Take in those of later draws."""
        for own, new in (self.sums, other.sums), (self.reports, other.reports):
            own.update({name: own.get(name, 0) + value for name, value in new.items()})
        self.latest = other.latest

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
