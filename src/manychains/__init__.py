"""Bayesian inference by Markov chain Monte Carlo (MCMC), and other Monte Carlo methods, in JAX.

Begin with `sample`, which tunes a sampler on many chains, draws from it and checks the draws.
"""

from manychains import (
    abc,
    adapters,
    constraints,
    diagnostics,
    distributions,
    markov,
    plots,
    testing,
)
from manychains.adaptation.custom import adapt
from manychains.core.kernel import Kernel, State
from manychains.core.starts import per_chain
from manychains.evidence.log_evidence import log_evidence
from manychains.independent.bootstrapping import Bootstrap, bootstrap
from manychains.independent.estimates import Estimate
from manychains.independent.importance import ImportanceSample, importance_sample
from manychains.independent.integration import expectation, integrate
from manychains.independent.rejection import RejectionSample, rejection_sample
from manychains.independent.score_controls import controlled_mean
from manychains.independent.significance import SignificanceTest, monte_carlo_test, permutation_test
from manychains.interop.black_box import black_box
from manychains.interop.numpyro import from_numpyro
from manychains.interop.pymc import from_pymc
from manychains.kernels.combinators import block, cycle, mixture
from manychains.kernels.gibbs import gibbs
from manychains.kernels.hmc import hmc
from manychains.kernels.mala import mala
from manychains.kernels.metropolis import Metropolis, Proposal
from manychains.kernels.metropolis_hastings import independence, metropolis_hastings
from manychains.kernels.nuts import nuts
from manychains.kernels.one_at_a_time import one_at_a_time
from manychains.kernels.parallel_tempering import parallel_tempering
from manychains.kernels.pseudo_marginal import pseudo_marginal
from manychains.kernels.random_walk import random_walk
from manychains.kernels.riemannian_hmc import riemannian_hmc
from manychains.kernels.sgld import sgld
from manychains.kernels.slice_sampler import slice_sampler
from manychains.kernels.zigzag import zigzag
from manychains.optimization.annealing import Annealed, anneal
from manychains.optimization.marginal import MarginalModes, same
from manychains.particles.filtering import Filtered, particle_filter
from manychains.particles.particle_gibbs import particle_gibbs
from manychains.particles.result import SMCSample
from manychains.particles.tempering import smc
from manychains.sampling.fits import Fits
from manychains.sampling.load import load
from manychains.sampling.run import Run
from manychains.sampling.run_chains import run_chains
from manychains.sampling.sample import sample
from manychains.sampling.sample_each import sample_each
from manychains.sampling.warm_up import warm_up
from manychains.sensitivity.means import Mean
from manychains.sensitivity.path_mean import path_mean
from manychains.sensitivity.posterior_mean import posterior_mean
from manychains.tuning.training import Tuned, tune
from manychains.utils.problems import Problem, ReliabilityWarning
from manychains.utils.pytrees import static

__all__ = [
    "Annealed",
    "Bootstrap",
    "Estimate",
    "Filtered",
    "Fits",
    "ImportanceSample",
    "Kernel",
    "MarginalModes",
    "Mean",
    "Metropolis",
    "Problem",
    "Proposal",
    "RejectionSample",
    "ReliabilityWarning",
    "Run",
    "SMCSample",
    "SignificanceTest",
    "State",
    "Tuned",
    "abc",
    "adapt",
    "adapters",
    "anneal",
    "black_box",
    "block",
    "bootstrap",
    "constraints",
    "controlled_mean",
    "cycle",
    "diagnostics",
    "distributions",
    "expectation",
    "from_numpyro",
    "from_pymc",
    "gibbs",
    "hmc",
    "importance_sample",
    "independence",
    "integrate",
    "load",
    "log_evidence",
    "mala",
    "markov",
    "metropolis_hastings",
    "mixture",
    "monte_carlo_test",
    "nuts",
    "one_at_a_time",
    "parallel_tempering",
    "particle_filter",
    "particle_gibbs",
    "path_mean",
    "per_chain",
    "permutation_test",
    "plots",
    "posterior_mean",
    "pseudo_marginal",
    "random_walk",
    "rejection_sample",
    "riemannian_hmc",
    "run_chains",
    "same",
    "sample",
    "sample_each",
    "sgld",
    "slice_sampler",
    "smc",
    "static",
    "testing",
    "tune",
    "warm_up",
    "zigzag",
]
