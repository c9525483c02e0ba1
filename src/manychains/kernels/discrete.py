"""The kernel for parameters that are declared to be integers. It has nothing to tune."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.core.constraints import Integers, as_whole
from manychains.core.info import Info
from manychains.core.kernel import Kernel, Role, State
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.utils.pytrees import PyTree

_MOST_LISTED = 12  # values of one entry. Beyond that, a slice finds a new one in fewer evaluations
_WIDEST = 24  # doublings of a slice's first window, each of which costs about an evaluation
_MOST_SHRINKS = 200  # of a window, each of which halves it on average

Conditional = Callable[[jax.Array], jax.Array]  # the log density, as a function of one entry
Move = tuple[jax.Array, jax.Array]  # a value, and the log density there


class Discrete(Kernel[State]):
    """Updates each entry in turn, given the others.

    One with a few possible values is drawn from its conditional, and any other by slice sampling.
    """

    def roles(self, position: PyTree, target: Target) -> PyTree:
        return jax.tree.map(lambda _: Role.WHOLE, position)

    def step(self, key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        constraints = jax.tree.leaves(target.constraints)
        for index, own_key in enumerate(jax.random.split(key, len(constraints))):
            state = _sweep(own_key, state, target, index, constraints[index])
        return state, {"logdensity": state.logdensity}


def _sweep(key: jax.Array, state: State, target: Target, index: int, allowed: Integers) -> State:
    """Over the entries of one leaf."""
    leaves, structure = jax.tree.flatten(state.position)
    shape, own = leaves[index].shape, leaves[index].dtype
    dtype = np.dtype(np.int32) if own.kind == "b" else own  # in which a sweep can count
    lower, upper = (side.ravel() for side in allowed.limits(shape))
    count = np.max(upper - lower + 1, initial=1)

    def position(entries: jax.Array) -> PyTree:
        leaf = entries.reshape(shape).astype(own)
        return jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])

    def update(carry: Move, inputs: tuple) -> tuple[Move, None]:
        (entries, log_p), (key, place, *bounds) = carry, inputs

        def conditional(value: jax.Array) -> jax.Array:
            log_p = target.logdensity(position(entries.at[place].set(value)))
            return jnp.where(jnp.isfinite(log_p), log_p, -jnp.inf)

        move = _draw if count <= _MOST_LISTED else _slice
        value, log_p = move(key, (entries[place], log_p), conditional, bounds, count)
        return (entries.at[place].set(value), log_p), None

    assert state.logdensity is not None
    bounds = as_whole(lower, dtype), as_whole(upper, dtype)
    inputs = jax.random.split(key, lower.size), np.arange(lower.size, dtype=np.int32), *bounds
    first = leaves[index].ravel().astype(dtype), state.logdensity
    (entries, log_p), _ = lax.scan(update, first, inputs)
    return State(position(entries), log_p)


def _draw(key: jax.Array, now: Move, conditional: Conditional, bounds: list, count: float) -> Move:
    """By the largest of the log densities plus Gumbel noise."""
    (value, log_p), (lower, upper) = now, bounds
    shifts, own = jnp.arange(int(count), dtype=value.dtype), upper - lower + 1
    values = lower + (value - lower + shifts) % own
    log_ps = jnp.append(log_p, jax.vmap(conditional)(values[1:]))
    noise = -jnp.log(-jnp.log(uniforms(key, len(values), log_p.dtype)))
    chosen = jnp.argmax(jnp.where(shifts < own, log_ps - log_p + noise, -jnp.inf))
    return values[chosen], log_ps[chosen]


def _slice(key: jax.Array, now: Move, conditional: Conditional, bounds: list, count: float) -> Move:
    """Neal's (2003) shrinking, from the whole range. If that is vast, from a random window."""
    (value, log_p), (lower, upper) = now, bounds
    for_level, for_width = uniforms(key, 2, log_p.dtype)
    if count > 2**_WIDEST:
        width = 2 << (_WIDEST * for_width).astype(value.dtype)
        for_place = jax.random.fold_in(key, _MOST_SHRINKS)
        first = value - jax.random.randint(for_place, (), 0, width, value.dtype)
        lower, upper = jnp.maximum(lower, first), jnp.minimum(upper, first + width - 1)

    def shrink(carry: tuple) -> tuple:
        tries, low, high, _, _ = carry
        tried = jax.random.randint(jax.random.fold_in(key, tries), (), low, high + 1, value.dtype)
        new = conditional(tried)
        inside = (new - log_p > jnp.log(for_level)) | (tried == value)
        low = jnp.where(tried < value, tried + 1, low)
        high = jnp.where(tried > value, tried - 1, high)
        moves = inside & (tried != value)
        move = jnp.where(moves, tried, value), jnp.where(moves, new, log_p)
        return tries + 1, low, high, move, inside

    start = jnp.uint32(0), lower, upper, now, jnp.bool(False)
    return lax.while_loop(lambda c: ~c[4] & (c[0] < _MOST_SHRINKS), shrink, start)[3]
