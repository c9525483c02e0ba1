"""Monte Carlo inference in JAX."""

from manychains.core.problems import ReliabilityWarning

__all__ = [
    "ReliabilityWarning",
]
