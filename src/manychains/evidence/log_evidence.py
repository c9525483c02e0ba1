"""`log_evidence`: the integral of a density, from draws of it."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from manychains.core.constraints import Constraint
from manychains.core.described import described_by
from manychains.core.entry import entry_point
from manychains.core.layout import Layout, resolve_constraints
from manychains.core.random import fast_key
from manychains.core.target import Target
from manychains.diagnostics.formulas import plain_rhat
from manychains.diagnostics.ranks import split_chains
from manychains.evidence.bridge import FittedNormal, bridge
from manychains.independent.estimates import Estimate
from manychains.independent.functions import over_chains, positions_in
from manychains.independent.weights import UNDEFINED, is_coarse
from manychains.sensitivity.posterior_mean import check_draws
from manychains.tracing.cache import run_compiled
from manychains.tracing.derivatives import slope_only
from manychains.tracing.discontinuities import moving_jumps, moving_support, with_edges
from manychains.tracing.inspection import Inspection
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_key
from manychains.utils.numerics import is_floating
from manychains.utils.precision import USE_64_BITS
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree, first_chain, is_traced, leaf_names

_LEAST_DRAWS = 20  # of a chain, whose quarters must each show an autocorrelation if it is alone
_LEAST_ESS = 100  # below which an effective size, and so the error, is itself unreliable
_PLAIN_DISAGREEMENT = 1.1  # in R-hat
# With no overlap one term outweighs the rest, and the error is near 1 however wrong the estimate.
# At this error, some 25 terms share the sum.
_LARGEST_ERROR = 0.2
_LARGEST_MISFIT = 5.0  # in standard errors
_MOST_UNDERFLOWED = 0.01  # of the draws. More on or outside a bound are from another density

_UNUSABLE = Problem(
    "not_finite",
    "The evidence cannot be estimated: some draws lie on or outside the constraints, logdensity is "
    "not finite at some, or a parameter never varies. Give whole positions, with the logdensity, "
    "data and constraints that they were sampled with.",
)
_POOR_OVERLAP = Problem(
    "poor_overlap",
    "The posterior overlaps too little with the normal distribution that was fitted to it, so the "
    "evidence may be off by far more than its standard error. Take many more draws, write the "
    "model so that its posterior is nearer to normal, or use mc.smc.",
)
_UNMIXED = Problem(
    "low_ess",
    f"The chains disagree, or their draws are worth fewer than {_LEAST_ESS} independent ones, so "
    "the evidence and its standard error are unreliable. Take more draws, and see run.problems.",
)
_FOREIGN = Problem(
    "wrong_density",
    "The draws do not follow logdensity, so this is not its evidence. Give the logdensity, data "
    "and constraints of a run that converged. Under pseudo_marginal or sgld, a run's logdensity is "
    "only the prior.",
)
_COARSE = Problem(
    "rounding", f"logdensity is so far from 0 that rounding blurs the evidence. {USE_64_BITS}."
)


@entry_point
def log_evidence(
    key: jax.Array,
    draws: PyTree,
    logdensity: Callable,
    data: PyTree = None,
    constraints: PyTree = None,
    *,
    init: PyTree = None,
    keep: Callable | None = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """The log of the integral of exp(logdensity), by bridge sampling from draws of it.

    That is the log evidence, or log marginal likelihood, **if the prior is proper and `logdensity`
    has every normalising constant** of the prior and the likelihood. The prior of a PyMC or NumPyro
    model is normalised here, and refused if it is improper.

    Half of the chains fit a normal distribution in free coordinates, and the others are compared
    with draws from it. The standard error allows for autocorrelation. This is a pure function, for
    use under `jit`, `vmap` and `grad`. Source: Meng and Wong (1996).

    Args:
        draws: Whole positions with leading axes (chain, draw), such as `run.draws`.
        logdensity, data, constraints: Those from which the draws were sampled.
        init, keep: So that an imported model can be passed as it is to `sample`, with
            `log_evidence(key, run.draws, **model)`. Its draws are in the model's own space.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> def logdensity(mu, y):
    ...     return jax.scipy.stats.norm.logpdf(mu) + jax.scipy.stats.norm.logpdf(y, mu)
    >>> run = mc.sample(jax.random.key(0), logdensity, 0.0, data=2.0)
    >>> evidence = mc.log_evidence(jax.random.key(1), run.draws, logdensity, 2.0)
    >>> print(f"{evidence.value:.2f} {jax.scipy.stats.norm.logpdf(2, scale=2**0.5):.2f}")
    -2.27 -2.27
    """
    key, draws = check_key(key), check_draws(draws)
    check_callable("logdensity", logdensity, "logdensity(position)")
    if (length := jax.tree.leaves(draws)[0].shape[1]) < _LEAST_DRAWS:
        raise ValueError(
            f"draws has {length} in each chain, and needs at least {_LEAST_DRAWS}; better hundreds"
        )
    with Inspection(data) as inspection:
        positions, log_prior_mass = draws, 0.0
        if (model := described_by([logdensity])) is not None:
            log_prior_mass = model.log_prior_mass()
            positions = positions_in(model, draws, inspection.data)
        elif keep is not None:
            raise ValueError(
                "keep cannot be undone, and the evidence needs whole positions. Sample without it"
            )
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), positions)
        _check_position(one, init)
        evidence = run_compiled(
            _estimate,
            key,
            positions,
            inspection.data,
            log_prior_mass,
            logdensity=logdensity,
            constraints=resolve_constraints(constraints, one),
        )
    if not is_traced(evidence) and evidence._doubts[_UNUSABLE]:
        raise ValueError(_UNUSABLE)
    return reported(evidence, *inspection.doubts)


def _check_position(position: PyTree, init: PyTree) -> None:
    for name, leaf in zip(leaf_names(position), jax.tree.leaves(position), strict=True):
        if not is_floating(leaf):
            raise TypeError(
                f"draws of {name} are whole numbers, but bridge sampling needs continuous "
                "parameters. Sum it out of logdensity and leave it out of draws, or use mc.smc"
            )
    if isinstance(init, dict) and leaf_names(as_arrays(init, "init")) != leaf_names(position):
        raise ValueError(
            f"draws must hold every parameter of init, {', '.join(init)}, and no others; got "
            f"{', '.join(leaf_names(position))}"
        )


def _estimate(
    key: jax.Array,
    positions: PyTree,
    data: PyTree,
    log_prior_mass: float,
    *,
    logdensity: Callable,
    constraints: Sequence[Constraint],
) -> Estimate:
    layout = Layout.of(first_chain(first_chain(positions)), constraints)
    vectors = jax.vmap(jax.vmap(layout.pack))(lax.stop_gradient(positions))
    # A draw that has underflowed onto a bound has no free coordinates. Those that have any are
    # draws from the rest of the posterior, whose share of the whole they also show.
    sound = jnp.isfinite(vectors).all(axis=-1)
    vectors = jax.vmap(_refilled)(vectors, sound)
    # A fit to the very draws that judge it would make the evidence too low.
    fitting, judging = (vectors[::2], vectors[1::2]) if len(vectors) > 1 else _halves(vectors)
    normal, binder = FittedNormal.to(fitting), Target.binder(logdensity)
    proposals = jax.vmap(normal.sample)(jax.random.split(fast_key(key), vectors[..., 0].size))

    def log_ratio(vector: jax.Array, data: tuple[PyTree]) -> jax.Array:
        position, log_jacobian = layout.unpack(vector)
        return binder(*data).logdensity(position) + log_jacobian - normal.log_prob(vector)

    at_draws = over_chains(log_ratio, judging, data)
    at_proposals = lax.stop_gradient(over_chains(log_ratio, proposals[None], data)[0])
    # Free coordinates that wind round, as an angle's do, would count each position many times.
    repacked = jax.vmap(lambda vector: layout.pack(layout.unpack(vector)[0]))(proposals)
    wound = jnp.any(jnp.isfinite(repacked) & (jnp.abs(repacked - proposals) > math.pi), axis=1)
    at_proposals = jnp.where(wound, -jnp.inf, at_proposals)
    undefined = jnp.isnan(at_proposals)
    found = bridge(lax.stop_gradient(at_draws), jnp.where(undefined, -jnp.inf, at_proposals))
    rhat = plain_rhat(split_chains(jnp.moveaxis(vectors, -1, 0)))
    poor = ~(found.standard_error < _LARGEST_ERROR)
    doubts = {
        _UNUSABLE: ~jnp.all(jnp.isfinite(at_draws)) | (sound.mean() < 1 - _MOST_UNDERFLOWED),
        _POOR_OVERLAP: poor,
        _UNMIXED: (found.ess < _LEAST_ESS) | jnp.any(rhat > _PLAIN_DISAGREEMENT),
        _FOREIGN: ~poor & (jnp.abs(found.misfit) > _LARGEST_MISFIT),
        UNDEFINED: jnp.any(undefined),
        _COARSE: is_coarse(found.log_normalizer),
    }
    # When the density changes, the evidence grows by the mean ratio of the new to the old.
    growth = jax.nn.logsumexp(slope_only(at_draws)) - math.log(at_draws.size)
    value = found.log_normalizer - jnp.log(sound.mean(dtype=growth.dtype)) - log_prior_mass
    estimate = Estimate(value + slope_only(growth), found.standard_error, _doubts=doubts)
    target = binder(data)
    rows = jax.vmap(lambda x: layout.unpack(x)[0])(judging.reshape(-1, layout.size))
    return with_edges(estimate, "value", moving_support(target, rows), moving_jumps(target, rows))


def _refilled(chain: jax.Array, sound: jax.Array) -> jax.Array:
    """With sound draws, evenly spaced, in the places of the others."""
    kept = jnp.flatnonzero(sound, size=len(sound))
    gaps = jnp.cumsum(~sound).astype(chain.dtype)
    spaced = gaps / (gaps[-1] + 1) * (len(sound) - gaps[-1])
    return jnp.where(sound[:, None], chain, chain[kept[spaced.astype(int)]])


def _halves(chain: jax.Array) -> Sequence[jax.Array]:
    return jnp.split(chain, [chain.shape[1] // 2], axis=1)
