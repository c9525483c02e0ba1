"""Convergence diagnostics for pytrees of draws with leading axes (chain, draw)."""

from manychains.diagnostics.measures import (
    autocorrelation,
    ess_bulk,
    ess_mean,
    ess_tail,
    mcse_mean,
    mcse_quantile,
    mcse_sd,
    nested_rhat,
    rhat,
)
from manychains.diagnostics.summaries import Summary, summary

__all__ = [
    "Summary",
    "autocorrelation",
    "ess_bulk",
    "ess_mean",
    "ess_tail",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "nested_rhat",
    "rhat",
    "summary",
]
