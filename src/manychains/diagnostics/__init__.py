"""MCMC convergence diagnostics, for pytrees of draws with leading axes (chain, draw)."""

from manychains.diagnostics.classical import (
    KSPath,
    cusum,
    ess_ar1,
    interval_ratio,
    ks_path,
    riemann_sum,
    running_mean,
)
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
    "KSPath",
    "Summary",
    "autocorrelation",
    "cusum",
    "ess_ar1",
    "ess_bulk",
    "ess_mean",
    "ess_tail",
    "interval_ratio",
    "ks_path",
    "mcse_mean",
    "mcse_quantile",
    "mcse_sd",
    "nested_rhat",
    "rhat",
    "riemann_sum",
    "running_mean",
    "summary",
]
