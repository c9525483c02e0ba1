"""Approximate Bayesian computation, for models that can be simulated but have no likelihood."""

from manychains.abc.chain import mcmc
from manychains.abc.model_choice import ModelChoice, model_choice
from manychains.abc.rejection import rejection
from manychains.abc.result import ABCSample
from manychains.abc.sequential import smc

__all__ = ["ABCSample", "ModelChoice", "mcmc", "model_choice", "rejection", "smc"]
