"""Pictures of draws, which stay readable with a thousand chains. They need the "plots" extra.

Each function takes a pytree with leading axes (chain, draw), or a run of `mc.sample`, and
returns a Matplotlib figure. `names` picks parameters, such as `["sigma", "beta[0]"]`.
"""

from manychains.plots.corner import pairs
from manychains.plots.marginals import density, ranks
from manychains.plots.paths import annealing, autocorrelation, cusum, ks_path, running_mean, trace

__all__ = [
    "annealing",
    "autocorrelation",
    "cusum",
    "density",
    "ks_path",
    "pairs",
    "ranks",
    "running_mean",
    "trace",
]
