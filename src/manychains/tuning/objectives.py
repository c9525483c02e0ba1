"""What makes a transition good. Each objective is a number for one chain, to be maximised."""

from typing import Any

import jax
import jax.numpy as jnp

from manychains.utils.pytrees import PyTree, pytree


@pytree
class Transition:
    """One chain's proposed move, before the accept step.

    `start` and `proposal` are positions. `offset` and `jump` are vectors of free coordinates: the
    start less the mean of all chains, and the proposal less the start. `acceptance` is the
    probability of the move. `entropy` estimates the proposal's up to a constant, or is None if it
    has no density. A proposal outside the support is shown as one of the start itself, with an
    `acceptance` of 0 and, to keep it finite, a `log_acceptance` of 0.
    """

    start: PyTree
    proposal: PyTree
    offset: jax.Array
    jump: jax.Array
    acceptance: jax.Array
    log_acceptance: jax.Array
    entropy: Any


def squared_jump(move: Transition, weight: Any) -> jax.Array:
    """a |y - x|^2 (Pasarica and Gelman, 2010)."""
    return move.acceptance * jnp.sum(move.jump**2)


def entropy(move: Transition, weight: Any) -> jax.Array:
    """log a + weight H(q) (Titsias and Dellaportas, 2019)."""
    if move.entropy is None:
        raise ValueError(
            'objective="entropy" needs proposals with a known density: random_walk, mala, '
            'independence, or metropolis_hastings with log_proposal. Use "squared_jump" or "chees"'
        )
    return move.log_acceptance + weight * move.entropy


def chees(move: Transition, weight: Any) -> jax.Array:
    """a (|y - m|^2 - |x - m|^2)^2 / 4 (Hoffman, Radul and Sountsov, 2021)."""
    return move.acceptance * jnp.sum(move.jump * (move.jump + 2 * move.offset)) ** 2 / 4


OBJECTIVES = {"squared_jump": squared_jump, "entropy": entropy, "chees": chees}
