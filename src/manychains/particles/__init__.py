"""Populations of weighted particles: the SMC sampler and the particle filter."""

from manychains.particles.filtering import Filtered, particle_filter
from manychains.particles.result import SMCSample
from manychains.particles.tempering import smc

__all__ = ["Filtered", "SMCSample", "particle_filter", "smc"]
