"""Optimisation by sampling from ever sharper distributions: simulated annealing and SAME."""

from manychains.optimization.annealing import Annealed, anneal
from manychains.optimization.marginal import MarginalModes, same

__all__ = ["Annealed", "MarginalModes", "anneal", "same"]
