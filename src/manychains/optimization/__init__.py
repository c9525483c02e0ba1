"""Optimisation by sampling from ever sharper distributions."""

from manychains.optimization.annealing import Annealed, anneal
from manychains.optimization.marginal import MarginalModes, same

__all__ = ["Annealed", "MarginalModes", "anneal", "same"]
