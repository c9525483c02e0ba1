"""Resampling inside a loop, where weights are at hand and may all be zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.checks import check_finite
from manychains.core.pytrees import PyTree, is_traced
from manychains.core.streams import uniforms
from manychains.independent.resampling import resample
from manychains.kernels.metric import dot

_BLOCK = 16
_MOST_COUNTED = 2**14  # beyond this, float32 places the marks too coarsely


def ancestors(key: jax.Array, weights: jax.Array, method: str) -> jax.Array:
    """An index for each particle. If no particle has weight, the indices are arbitrary."""
    size = weights.size
    if method != "systematic" or size > _MOST_COUNTED:
        return jnp.clip(resample(key, jnp.log(weights), method=method), 0, size - 1)
    # Mark where each particle's offspring end, and count the marks: no search is needed.
    running, shift = _running_sum(weights), uniforms(key, 1, weights.dtype)
    ends = jnp.nan_to_num(running * (size / running[-1]) + shift).astype(jnp.int32)
    marks = jnp.zeros(size, jnp.float32).at[ends[:-1]].add(1, mode="drop")
    chosen = _running_sum(marks).astype(jnp.int32)
    # Rounding may, very seldom, hand a place to a particle of no weight.
    wrong = take(weights, chosen) == 0
    return jnp.where(wrong, jnp.max(jnp.where(wrong, 0, chosen)), chosen)


def _running_sum(values: jax.Array) -> jax.Array:
    """`cumsum` by products with a small triangle, which on a CPU is twice as fast."""
    triangle = np.triu(np.ones((_BLOCK, _BLOCK), values.dtype))
    within = dot(jnp.pad(values, (0, -values.size % _BLOCK)).reshape(-1, _BLOCK), triangle)
    if len(within) > 1:
        within += jnp.pad(_running_sum(within[:-1, -1]), (1, 0))[:, None]
    return within.ravel()[: values.size]


def take(tree: PyTree, indices: jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.at[indices].get(mode="promise_in_bounds"), tree)


def normalize(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights that sum to 1 along the last axis (or are all 0), and the log of their old sum."""
    top = jnp.max(log_weights, axis=-1, keepdims=True)
    weights = jnp.exp(log_weights - jnp.where(top == -jnp.inf, 0, top))
    total = jnp.sum(weights, axis=-1, keepdims=True)
    return weights / jnp.where(total == 0, 1, total), (top + jnp.log(total))[..., 0]


def effective_size(weights: jax.Array) -> jax.Array:
    """Of weights from `normalize`; 0 if there are none."""
    squares = jnp.sum(weights**2, axis=-1)
    return jnp.where(squares > 0, 1 / squares, 0)


def is_due(ess: jax.Array, size: int, resample_below: Any) -> jax.Array:
    return (ess < resample_below * size) | (resample_below >= 1)


def check_resample_below(value: Any) -> Any:
    value = check_finite("resample_below", value)
    if value.ndim or not (is_traced(value) or 0 <= value <= 1):
        raise ValueError(f"resample_below must be one number from 0 (never) to 1; got {value}")
    return value
