"""The accept step that every Metropolis kernel shares."""

import dataclasses

import jax
import jax.numpy as jnp

from manychains.core.info import Info
from manychains.core.kernel import Kernel, S
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.utils.numerics import Scalar
from manychains.utils.pytrees import PyTree, pytree


@pytree
class Proposal:
    """A candidate state y, with log q(x | y) - log q(y | x) as its `correction`."""

    state: PyTree
    correction: Scalar = 0.0
    info: Info = dataclasses.field(default_factory=dict)


class Metropolis(Kernel[S]):
    """A kernel that proposes y and moves there with probability

        min(1, p(y) q(x | y) / (p(x) q(y | x)))      (Hastings, 1970).

    A subclass defines `propose`. Its states need a `logdensity`.
    """

    def propose(self, key: jax.Array, state: S, target: Target) -> Proposal:
        """A candidate for the next state, with the correction for proposing it."""
        raise NotImplementedError(f"{type(self).__name__} must define propose(key, state, target)")

    def step(self, key: jax.Array, state: S, target: Target, **options: Scalar) -> tuple[S, Info]:
        proposal = self.propose(key, state, target, **options)
        probability = acceptance_probability(state, proposal)
        state = select(is_accepted(key, probability), proposal.state, state)
        info = {"acceptance": probability, "logdensity": state.logdensity}
        return state, info | defects(proposal.state.logdensity, proposal.correction) | proposal.info

    @property
    def _proposes_once(self) -> bool:
        return type(self).step is Metropolis.step


def proposes_once(kernel: Kernel) -> bool:
    """Whether its step is one proposal and one accept step, and nothing else."""
    return isinstance(kernel, Metropolis) and kernel._proposes_once


def acceptance_probability(state: PyTree, proposal: Proposal) -> jax.Array:
    """Zero where the ratio is NaN or the proposed density is infinite."""
    log_ratio = proposal.state.logdensity - state.logdensity + proposal.correction
    valid = (proposal.state.logdensity + proposal.correction < jnp.inf) & ~jnp.isnan(log_ratio)
    return jnp.exp(jnp.minimum(jnp.where(valid, log_ratio, -jnp.inf), 0))


def is_accepted(key: jax.Array, probability: jax.Array) -> jax.Array:
    """Decided by the last number of the key's stream, which no proposal reaches."""
    return uniforms(key, 1, probability.dtype, start=2**32 - 1)[0] < probability


def defects(logdensity: jax.Array, correction: Scalar = 0.0) -> Info:
    """Flags for the two values that no log density should take.

    A NaN gradient shows in the `correction`, and counts where the density is not zero.
    """
    nan = jnp.isnan(logdensity)
    if not isinstance(correction, float):
        nan |= jnp.isnan(correction) & jnp.isfinite(logdensity)
    return {"nan": nan, "infinite": logdensity == jnp.inf}


def select(condition: jax.Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
