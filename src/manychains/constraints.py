"""Sets that a parameter may be confined to: `constraints={"sigma": mc.constraints.positive}`.

- `positive`, `bounded(lower=, upper=)` and `interval(lower, upper)` apply to each entry.
- `simplex`: positive entries that sum to 1 along the last axis.
- `ordered`: increasing along the last axis.
- `correlation_cholesky`: the lower Cholesky factor of a correlation matrix.
"""

from manychains.core.constraints import (
    bounded,
    correlation_cholesky,
    interval,
    ordered,
    positive,
    simplex,
)

__all__ = ["bounded", "correlation_cholesky", "interval", "ordered", "positive", "simplex"]
