"""Where a finite chain goes: simulated paths and exact distributions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.markov.checks import check_matrix, check_start
from manychains.utils.checks import check_count, check_key
from manychains.utils.pytrees import is_traced


@entry_point
def simulate(
    key: jax.Array,
    matrix: Any,
    start: Any,
    steps: int,
    *,
    chains: int = 1,
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """The states of `chains` independent paths after steps 1 to `steps`, as (chain, draw).

    `start` is a state, a distribution over the states, or one distribution for each chain.
    A list is always a distribution: to start chains at the states s, pass `np.eye(k)[s]`.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> print(simulate(jax.random.key(0), [[0, 1], [1, 0]], 0, 4))
    [[1 0 1 0]]
    """
    matrix = check_matrix("matrix", matrix)
    start = check_start(start, len(matrix))
    steps, chains = check_count("steps", steps), check_count("chains", chains)
    if start.shape[:-1] not in ((), (chains,)):
        raise ValueError(
            f"start must be one distribution, or one for each of the {chains} chains; "
            f"got shape {start.shape}"
        )
    return _simulate(check_key(key), matrix, start, steps, chains)


def distribution_after(matrix: Any, start: Any, steps: int) -> Any:
    """The distribution start P^steps. `start` is a state, or distributions along its last axis.

    With the identity matrix as `start`, the result is the matrix of `steps` steps.

    >>> distribution_after([[0.5, 0.5], [0, 1]], 0, 3)
    array([0.125, 0.875])
    """
    power = check_matrix("matrix", matrix)
    distribution = check_start(start, len(power))
    remaining = check_count("steps", steps, minimum=0)
    while remaining:
        if remaining % 2:
            distribution = compose(distribution, power)
        if remaining := remaining // 2:
            power = compose(power, power)
    return distribution


def compose(first: Any, second: Any) -> Any:
    """`first @ second`, renormalised: high powers would otherwise compound their rounding."""
    traced = is_traced((first, second))
    product = jnp.matmul(first, second, precision="highest") if traced else np.matmul(first, second)
    return product / product.sum(axis=-1, keepdims=True)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _simulate(key: jax.Array, matrix: Any, start: Any, steps: int, chains: int) -> jax.Array:
    def cumulate(masses: jax.Array) -> jax.Array:
        # Exactly flat at impossible states and exactly 1 at the end, whatever the rounding.
        sums = jax.lax.cummax(jnp.where(masses > 0, masses.cumsum(axis=1), 0), axis=1)
        return jnp.where(sums == sums[:, -1:], 1, sums)

    def invert(cumulative: jax.Array, key: jax.Array) -> jax.Array:
        return (cumulative <= jax.random.uniform(key, (chains, 1), cumulative.dtype)).sum(axis=1)

    def step(states: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        states = invert(rows[states], jax.random.fold_in(key, index))
        return states, states

    rows = cumulate(matrix)
    first = invert(cumulate(jnp.atleast_2d(start)), jax.random.fold_in(key, 0))
    return jax.lax.scan(step, first, jnp.arange(1, steps + 1))[1].T
