"""Proposals whose derivatives with respect to their kernel's settings mean something."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from manychains.core.target import Target
from manychains.kernels.guarded import Guarded
from manychains.kernels.mala import MALA
from manychains.kernels.metropolis import Metropolis, Proposal
from manychains.kernels.random_walk import RandomWalk
from manychains.kernels.riemannian_hmc import RiemannianHMC
from manychains.sensitivity.densities import (
    check_density,
    has_density,
    log_proposal,
    log_volume,
    log_walk,
)
from manychains.tuning.settings import has_length
from manychains.utils.numerics import is_floating


def propose(
    kernel: Metropolis, key: jax.Array, state: Any, target: Target, estimator: str | None
) -> tuple[Proposal, Any]:
    """A proposal, and the log density through which the settings act on it if it is held fixed."""
    if isinstance(kernel, RiemannianHMC):
        raise ValueError(
            "kernel holds riemannian_hmc, whose implicit steps gradients cannot follow. Leave its "
            "step_size to the warm-up of mc.sample"
        )
    discrete = not all(map(is_floating, jax.tree.leaves(state.position)))
    if estimator == "score" or (estimator is None and discrete and has_density(kernel)):
        return _held_fixed(kernel, key, state, target)
    if has_length(kernel):
        return _along_trajectory(kernel, key, state, target), 0.0
    return Guarded(kernel).propose(key, state, target), 0.0


def _along_trajectory(kernel: Any, key: jax.Array, state: Any, target: Target) -> Proposal:
    """A longer trajectory moves its end along its path, and is accepted about as often."""
    fixed = stop_gradient(kernel)

    def end(stride: jax.Array) -> tuple[jax.Array, Proposal]:
        proposal = fixed.propose(key, state, target, stride=stride)
        return proposal.state.vector, proposal

    one = jnp.ones_like(fixed.length)
    vector, velocity, proposal = jax.jvp(end, (one,), (one,), has_aux=True)
    velocity = jnp.where(jnp.isfinite(velocity), velocity, 0)
    vector += velocity * (kernel.length - fixed.length) / fixed.length
    return dataclasses.replace(proposal, state=dataclasses.replace(proposal.state, vector=vector))


def _held_fixed(kernel: Any, key: jax.Array, state: Any, target: Target) -> tuple[Proposal, Any]:
    proposal = stop_gradient(kernel).propose(key, state, target)
    if isinstance(kernel, RandomWalk):
        return proposal, log_walk(kernel, proposal.state.vector - state.vector)
    check_density(kernel)
    start, to = state.position, proposal.state.position
    forward = log_proposal(kernel, to, start, target)
    correction = log_proposal(kernel, start, to, target) - forward
    return dataclasses.replace(proposal, correction=correction), forward


def entropy_of(kernel: Metropolis, state: Any, proposal: Proposal, target: Target) -> Any:
    """An unbiased estimate of the proposal's entropy, up to a constant; None if it is unknown."""
    if isinstance(kernel, RandomWalk):
        return log_volume(kernel.scale, state.layout.size)
    if isinstance(kernel, MALA):
        return log_volume(kernel.step_size * kernel.metric.scale, state.layout.size)
    if has_density(kernel):
        return -log_proposal(kernel, proposal.state.position, state.position, target)
    return None
