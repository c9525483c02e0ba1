"""The result of `smc`."""

import jax

from manychains.core.info import Info
from manychains.independent.estimates import describe
from manychains.particles.islands import IslandSample
from manychains.utils.precision import USE_64_BITS
from manychains.utils.problems import Problem
from manychains.utils.pytrees import pytree

NO_WEIGHT = Problem(
    "no_weight",
    "The weights cannot be normalised: loglikelihood is -inf or NaN at every draw from the prior, "
    "or +inf at one. Check it, and that the prior covers the posterior.",
)
UNFINISHED = Problem(
    "budget",
    "The power beta had not reached 1 after max_stages, so neither the draws nor the evidence "
    "are the posterior's. Raise max_stages, lower target_ess, or use a narrower prior.",
)
UNEVEN = Problem(
    "islands_disagree",
    "The islands of particles disagree so much that the standard errors are unreliable. Raise "
    "particles, steps or target_ess, or use a kernel that mixes better, such as mc.hmc().",
)
FEW_WEIGHTS = Problem(
    "low_ess",
    "At some stage a few particles carried nearly all the weight (see stats['ess']). Raise "
    "particles, resample more often, or use more betas.",
)
STUCK = Problem(
    "stuck",
    "The moves hardly change the particles' likelihood (see stats['correlation']), so the draws "
    "are near copies of a few. Leave the kernel's settings unset, declare constraints=, or raise "
    "steps.",
)
UNDEFINED = Problem(
    "nan",
    "loglikelihood was NaN at some points that the prior allows, and was taken to be -inf. If the "
    "likelihood is zero there, return -inf; if not, the result is biased.",
)
UNBOUNDED = Problem(
    "infinite_density",
    "loglikelihood was +inf at some points, which were rejected. It may be unbounded.",
)
IMPRECISE = Problem(
    "rounding",
    "There is too little precision: the log likelihood is so large that rounding distorts it. "
    f"{USE_64_BITS}, or drop its constant terms.",
)


@pytree
class SMCSample(IslandSample):
    """The posterior and its evidence, from `smc`.

    Attributes:
        draws: equally weighted positions, along one axis.
        log_evidence: the log of the integral of the prior times the likelihood. It can be
            differentiated.
        log_evidence_standard_error: its Monte Carlo error, from the spread of 16 islands.
        stats: for each stage, the power "beta" of the likelihood, the "ess" after reweighting, the
            "steps" of the kernel, their "acceptance", and the "correlation" that they left. Under
            `jit` these are padded with NaN to `max_stages`.
        problems: why the result may not be trusted, and what to try.
    """

    log_evidence: jax.Array
    log_evidence_standard_error: jax.Array
    stats: Info

    def __repr__(self) -> str:
        return describe(
            self,
            log_evidence=self.log_evidence,
            log_evidence_standard_error=self.log_evidence_standard_error,
        )
