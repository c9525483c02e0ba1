"""Resampling inside a loop, where weights are at hand and may all be zero."""

from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.checks import check_finite
from manychains.core.pytrees import PyTree, is_traced
from manychains.independent.resampling import resample


def ancestors(key: jax.Array, weights: jax.Array, method: str) -> jax.Array:
    """An index for each particle. If no particle has weight, the indices are arbitrary."""
    return jnp.clip(resample(key, jnp.log(weights), method=method), 0, weights.size - 1)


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
