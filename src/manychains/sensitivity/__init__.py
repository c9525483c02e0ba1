"""Means whose derivatives are right, although a sampler's path has none."""

from manychains.sensitivity.means import Mean
from manychains.sensitivity.path_mean import path_mean
from manychains.sensitivity.posterior_mean import posterior_mean

__all__ = ["Mean", "path_mean", "posterior_mean"]
