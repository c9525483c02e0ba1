"""Markov chains on the states 0, ..., k - 1.

`matrix[i, j]` is the probability of a step from i to j. The definitions follow Levin and Peres
(2017), "Markov Chains and Mixing Times". Concrete matrices are worked on in float64.
"""

from manychains.markov.equilibrium import (
    is_reversible,
    metropolis_hastings_matrix,
    mixing_time,
    stationary_distribution,
    time_reversal,
    total_variation,
)
from manychains.markov.evolution import distribution_after, simulate
from manychains.markov.structure import Classification, classify

__all__ = [
    "Classification",
    "classify",
    "distribution_after",
    "is_reversible",
    "metropolis_hastings_matrix",
    "mixing_time",
    "simulate",
    "stationary_distribution",
    "time_reversal",
    "total_variation",
]
