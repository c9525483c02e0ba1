"""Optimisation by sampling from ever sharper distributions: simulated annealing and SAME."""
