"""The slice sampler."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core import info as infos
from manychains.core.info import Info
from manychains.core.kernel import UNSET
from manychains.core.layout import Layout
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.kernels.metropolis import defects, select
from manychains.kernels.vector import (
    Scale,
    VectorKernel,
    VectorState,
    check_scale,
    fit_scale,
    transform,
)
from manychains.utils.checks import check_count
from manychains.utils.pytrees import PyTree, static

_MOST_SHRINKS = 100  # by then the interval is below the resolution of float64


class SliceSampler(VectorKernel):
    width: jax.Array = UNSET
    max_steps: int = static(default=32)

    def step(
        self, key: jax.Array, state: VectorState, target: Target, stride: jax.Array | float = 1.0
    ) -> tuple[VectorState, Info]:
        size = state.layout.size

        def update(state: VectorState, axis_and_key: PyTree) -> tuple[VectorState, Info]:
            axis, key = axis_and_key
            unit = jax.nn.one_hot(axis, size, dtype=state.vector.dtype)
            return self._along(key, state, target, stride * transform(self.width, unit))

        axes = jnp.arange(size), jax.random.split(key, size)
        state, reports = lax.scan(update, state, axes)
        return state, infos.combine_rows(reports) | {"logdensity": state.logdensity}

    def _along(
        self, key: jax.Array, state: VectorState, target: Target, direction: jax.Array
    ) -> tuple[VectorState, Info]:
        dtype = state.vector.dtype
        log_p, offset, share = uniforms(key, 3, dtype)

        def at(distance: jax.Array) -> tuple[VectorState, jax.Array]:
            point = self.evaluate(state.vector + distance * direction, state.layout, target)
            rise = point.logdensity - state.logdensity
            return point, (rise > jnp.log(log_p)) & (rise < jnp.inf)

        def step_out(edge: jax.Array, sign: int, budget: jax.Array) -> jax.Array:
            def go_on(steps: jax.Array) -> jax.Array:
                return (steps < budget) & at(edge + sign * steps)[1]

            return edge + sign * lax.while_loop(
                go_on, lambda steps: steps + 1, jnp.zeros((), dtype)
            )

        # Sharing the budget between the sides at random keeps a capped search reversible.
        budget = jnp.floor(self.max_steps * share)
        left = step_out(-offset, -1, budget)
        right = step_out(1 - offset, 1, self.max_steps - 1 - budget)

        def shrink(carry: PyTree) -> PyTree:
            tries, _, _, left, right, seen = carry
            fraction = uniforms(jax.random.fold_in(key, tries), 1, dtype)[0]
            distance = left + fraction * (right - left)
            point, inside = at(distance)
            left, right = select(distance < 0, (distance, right), (left, distance))
            seen = jax.tree.map(jnp.logical_or, seen, defects(point.logdensity))
            return tries + 1, inside, point, left, right, seen

        start: PyTree = jnp.int32(0), False, state, left, right, {"nan": False, "infinite": False}
        _, found, point, _, _, seen = lax.while_loop(
            lambda carry: ~carry[1] & (carry[0] < _MOST_SHRINKS), shrink, start
        )
        return select(found, point, state), seen | {"acceptance": found.astype(dtype)}

    def fit_to(self, layout: Layout) -> Self:
        width = 1.0 if self.width is None else self.width
        return self.replace(width=fit_scale("width", width, layout))

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["metric"] if self.width is None else [])


def slice_sampler(width: Scale | None = None, *, max_steps: int = 32) -> SliceSampler:
    """Draw a level under the density, then a point from the line's part above that level.

    One step does so along each axis in turn: it steps out by `width`, at most `max_steps` times,
    and shrinks the interval until a point is found. `width` is a number, a vector, a dict by name,
    or a matrix whose columns are the axes; left as None, warm-up learns a matrix. No gradient is
    needed. Source: Neal (2003), section 4.

    >>> run = mc.sample(jax.random.key(0), lambda x: -abs(x - 3), 0.0, kernel=mc.slice_sampler())
    >>> round(float(run.draws.mean()), 1)
    3.0
    """
    return SliceSampler(check_scale("width", width), check_count("max_steps", max_steps))
