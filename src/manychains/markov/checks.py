"""Checks of transition matrices and of distributions over their states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.utils.checks import check_count, check_finite
from manychains.utils.pytrees import is_traced

_ROUNDING = 1e-5  # how far from 1 a sum of float32 probabilities may fall


def check_masses(name: str, value: Any, states: int | None = None) -> Any:
    """Return non-negative numbers, with one for each state along the last axis."""
    value = check_finite(name, value)
    if value.ndim == 0 or value.size == 0 or states not in (None, value.shape[-1]):
        count = "the" if states is None else f"the {states}"
        raise ValueError(f"{name} must have an entry for each of {count} states; got {value.shape}")
    if is_traced(value):
        return value.astype(jnp.result_type(value, float))
    if value.min() < 0:
        raise ValueError(f"{name} must not be negative; it holds {value.min()}")
    return value.astype(float)


def check_probabilities(name: str, value: Any, states: int | None = None) -> Any:
    """Return distributions along the last axis, rid of rounding error in their sums."""
    value = check_masses(name, value, states)
    totals = value.sum(axis=-1, keepdims=True)
    if not is_traced(value) and np.abs(totals - 1).max() > _ROUNDING:
        row = np.abs(totals - 1).argmax()
        which = f"row {row}" if value.ndim > 1 else "it"
        flipped = value.ndim == 2 and np.allclose(value.sum(axis=0), 1)
        remedy = "Its columns do: transpose it" if flipped else "Divide by the sum"
        raise ValueError(f"{name} must sum to 1, but {which} sums to {totals.flat[row]}. {remedy}")
    return value / totals


def check_matrix(name: str, value: Any) -> Any:
    value = check_masses(name, value)
    if value.ndim != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be square, with a row for each state; got {value.shape}")
    return check_probabilities(name, value)


def check_start(start: Any, states: int) -> Any:
    """Return the distribution of a start that is one state or a distribution already."""
    if isinstance(start, list | tuple) or np.ndim(start):
        return check_probabilities("start", start, states)
    if is_traced(start):
        return jax.nn.one_hot(start, states, dtype=float)
    if (state := check_count("start", start, minimum=0)) >= states:
        raise ValueError(f"start must be a state from 0 to {states - 1}; got {state}")
    return (np.arange(states) == state).astype(float)
