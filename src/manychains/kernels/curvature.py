"""Products of a log density's Hessian with vectors, which show its shape away from the draws."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from manychains.core.layout import Layout
from manychains.core.target import Target
from manychains.kernels.gradient import GradientKernel
from manychains.utils.numerics import Array

# From points and directions in free coordinates, whose leading axes broadcast: the gradients, and
# minus the Hessians times the directions.
Curvature: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def curvature_at(
    layout: Layout, target: Target, point: jax.Array, direction: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For one point. A direction should be about as long as the target is wide."""

    def gradient(vector: jax.Array) -> jax.Array:
        return GradientKernel().evaluate(vector, layout, target).gradient

    try:
        return jax.jvp(gradient, (point,), (-direction,))
    except (ValueError, NotImplementedError, TypeError):  # it has no second derivatives
        step = float(jnp.finfo(point.dtype).eps) ** 0.25
        before, after = gradient(point - step * direction), gradient(point + step * direction)
        return (before + after) / 2, (before - after) / (2 * step)
