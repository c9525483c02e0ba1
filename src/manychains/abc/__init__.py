"""Approximate Bayesian computation, for models that can be simulated but have no likelihood."""

from manychains.abc.chain import mcmc
from manychains.abc.result import ABCSample
from manychains.abc.sequential import smc
from manychains.abc.sieve import rejection

__all__ = ["ABCSample", "mcmc", "rejection", "smc"]
