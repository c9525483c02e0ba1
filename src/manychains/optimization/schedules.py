"""Schedules of temperatures and of replicates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.utils.checks import check_finite
from manychains.utils.pytrees import is_traced

NAMES = ("geometric", "linear", "logarithmic")


def named_temperatures(name: str, first: jax.Array, last: jax.Array, steps: int) -> jax.Array:
    step = jnp.arange(steps, dtype=first.dtype)
    done = step / max(steps - 1, 1)
    if name == "geometric":
        return jnp.exp((1 - done) * jnp.log(first) + done * jnp.log(last))
    if name == "linear":
        return (1 - done) * first + done * last
    return first / jnp.log2(2 + step)


def check_temperatures(schedule: Any) -> Any:
    """A schedule may reheat on the way, and may reach 0, but must not end above its start."""
    values = _check_schedule("schedule", schedule)
    if is_traced(values):
        return values
    if values.min() < 0 or values[0] == 0:
        raise ValueError(
            f"schedule must give temperatures, the first above 0 and none negative; got {values}"
        )
    if values[-1] > values[0]:
        raise ValueError(
            f"schedule must cool, but its temperature rises from {values[0]:g} to {values[-1]:g}, "
            "so beta is decreasing. If these are values of beta, give 1 / beta"
        )
    return values


def check_replicates(replicates: Any) -> Any:
    values = _check_schedule("replicates", replicates)
    if not is_traced(values):
        if np.any((values < 1) | (values >= 2**31) | (values % 1 != 0)):
            raise ValueError(
                f"replicates must be whole numbers from 1 to 2^31 - 1; round them. Got {values}"
            )
        if (falls := np.flatnonzero(np.diff(values) < 0)).size:
            raise ValueError(
                f"replicates must not be decreasing, but falls from {values[falls[0]]:g} to "
                f"{values[falls[0] + 1]:g} at step {falls[0] + 1}. Start low and end high"
            )
    return values.astype(np.int32)


def _check_schedule(name: str, schedule: Any) -> Any:
    values = check_finite(name, schedule)
    if values.ndim != 1 or not values.size:
        found = f"has the shape {values.shape}" if values.size else "is empty"
        raise ValueError(f"{name} must hold one number for each step, but {found}")
    return values
