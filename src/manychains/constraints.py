"""Sets that a parameter may be confined to: `constraints={"sigma": mc.constraints.positive}`.

- `positive`, `bounded(lower=, upper=)` and `interval(lower, upper)` apply to each entry.
- `circular`: each entry is an angle in (-pi, pi], and the two ends are joined.
- `integers(lower, upper)`: each entry is a whole number, and is moved by a discrete kernel.
- `simplex`: positive entries that sum to 1 along the last axis.
- `sum_to_zero`: entries that sum to 0 along the last axis.
- `ordered` and `positive_ordered`: increasing along the last axis.
- `covariance`: a symmetric positive definite matrix.
- `correlation_cholesky`: the lower Cholesky factor of a correlation matrix.
"""

from manychains.core.constraints import (
    bounded,
    circular,
    correlation_cholesky,
    covariance,
    integers,
    interval,
    ordered,
    positive,
    positive_ordered,
    simplex,
    sum_to_zero,
)

__all__ = [
    "bounded",
    "circular",
    "correlation_cholesky",
    "covariance",
    "integers",
    "interval",
    "ordered",
    "positive",
    "positive_ordered",
    "simplex",
    "sum_to_zero",
]
