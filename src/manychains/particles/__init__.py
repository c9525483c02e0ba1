"""Sequential Monte Carlo: the SMC sampler, the particle filter, smoothing and particle Gibbs."""

from manychains.particles.filtering import Filtered, particle_filter
from manychains.particles.particle_gibbs import particle_gibbs
from manychains.particles.result import SMCSample
from manychains.particles.tempering import smc

__all__ = ["Filtered", "SMCSample", "particle_filter", "particle_gibbs", "smc"]
