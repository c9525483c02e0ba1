"""One chain's path with the score of its choices, and an unbiased gradient from the two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core.kernel import Kernel
from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.kernels.guarded import PROPOSAL
from manychains.kernels.parallel_tempering import temper
from manychains.sensitivity.scoring import Tally, scored
from manychains.tracing.derivatives import refuse_derivative, slope_only
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, find

CHAINS = "chains"  # the name of the axis over which `with_score` must be mapped
WALLED = Problem(
    "support_wall",
    "Some proposals left the support. If the density drops to zero there at a wall, the gradient "
    'misses how often they cross it. Declare constraints=, or use estimator="score".',
)
_SECOND_ORDER = (
    "only the first derivative of a finite run is unbiased. Higher ones miss the kink in the "
    "acceptance probability at 1; take finite differences of the gradient instead"
)


class Path(NamedTuple):
    draws: PyTree
    log_chance: jax.Array  # of all the choices that led to them
    acceptance: jax.Array
    walled: jax.Array


def follow(
    kernel: Kernel,
    keys: jax.Array,
    start: PyTree,
    target: Target,
    estimator: str | None,
    temperatures: jax.Array | None = None,
) -> Path:
    """Run a prepared kernel. `keys` has one for the start, and then one for each step."""
    kernel = scored(kernel, estimator)

    def advance(state: PyTree, inputs: tuple[jax.Array, jax.Array | None]) -> PyTree:
        (key, temperature), current = inputs, target
        if temperature is not None:
            current = temper(target, 1 / temperature)
            state = kernel.refresh(state, state.position, current)
        state, info = with_suitable_key(lambda key: kernel.step(key, state, current), key)
        return state, (state.position, info["acceptance"])

    state = with_suitable_key(lambda key: kernel.init(key, start, target), keys[0])
    # Reverse mode then keeps each step's state and proposal, and not all that the density computed.
    kept = jax.checkpoint_policies.save_only_these_names(PROPOSAL)
    step = jax.checkpoint(advance, prevent_cse=False, policy=kept)
    state, (draws, acceptance) = lax.scan(step, state, (keys[1:], temperatures))
    tallies = find(Tally, state)
    log_chance = jnp.stack([tally.log_chance.sum() for tally in tallies]).sum()
    walled = jnp.stack([tally.walled.any() for tally in tallies]).any()
    return Path(draws, log_chance, acceptance.mean(), walled)


def with_score(value: jax.Array, log_chance: jax.Array) -> jax.Array:
    """`value`, with the derivative that its path's choices add.

    The baseline is the mean of the other chains, which is independent of this one's choices.
    """
    fixed = lax.stop_gradient(value)
    sound = jnp.isfinite(fixed)
    fixed, counted = jnp.where(sound, fixed, 0), sound.astype(fixed.dtype)
    others = jnp.maximum(lax.psum(counted, CHAINS) - counted, 1)
    baseline = (lax.psum(fixed, CHAINS) - fixed) / others
    return value + (fixed - baseline) * _score(log_chance).astype(value.dtype)


@jax.custom_jvp
def _score(log_chance: jax.Array) -> jax.Array:
    return slope_only(log_chance)


@_score.defjvp
def _(values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    again = refuse_derivative(values, _SECOND_ORDER)
    # Unless the tangent reads the answer, reverse mode drops the question as dead code.
    return slope_only(*values), jnp.where(again, *tangents, *tangents)
