"""The zig-zag process."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from manychains.core.constraints import real
from manychains.core.info import Info
from manychains.core.kernel import UNSET
from manychains.core.layout import Layout
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.kernels.metropolis import select
from manychains.kernels.vector import Scale, VectorKernel, VectorState, check_scale, fit_scale
from manychains.utils.checks import check_callable, check_count
from manychains.utils.pytrees import PyTree, pytree, static

_ROUNDING = 1e-3  # the share by which a rate may pass a bound that is tight


@pytree
class Heading(VectorState):
    signs: jax.Array


_Flight = tuple[jax.Array, jax.Array, Heading, jax.Array]


class ZigZag(VectorKernel):
    uses_gradient: ClassVar[bool] = True

    bound: Callable = static()
    speed: jax.Array = UNSET
    max_events: int = static(default=10_000)

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Heading:
        point = super().refresh(None, position, target)
        signs = jnp.sign(uniforms(key, point.layout.size, point.vector.dtype) - 0.5)
        return Heading(**vars(point), signs=signs)

    def refresh(self, state: Heading, position: PyTree, target: Target) -> Heading:
        # The signs are independent of the position, so they outlast any other update.
        return Heading(**vars(super().refresh(state, position, target)), signs=state.signs)

    def step(
        self, key: jax.Array, state: Heading, target: Target, stride: jax.Array | float = 1.0
    ) -> tuple[Heading, Info]:
        if target.tempered:
            raise ValueError("zigzag's bound is for the untempered target; use another kernel")
        size, dtype = state.layout.size, state.vector.dtype

        def fly(carry: _Flight) -> _Flight:
            """Go to the next time that the bound proposes, and perhaps flip a sign there."""
            events, left, state, violated = carry
            velocity = stride * self.speed * state.signs
            intercept, slope = self._bound(state, velocity, target)
            draws = uniforms(jax.random.fold_in(key, events), size + 1, dtype)
            times = first_arrival(intercept, slope, -jnp.log(draws[:size]))
            time = jnp.minimum(jnp.min(times), left)
            point = self.evaluate(state.vector + time * velocity, state.layout, target)
            rates, limits = -velocity * point.gradient, jnp.maximum(intercept + slope * time, 0)
            due = (jnp.arange(size) == jnp.argmin(times)) & (time < left)
            signs = jnp.where(due & (draws[size] * limits < rates), -state.signs, state.signs)

            slack = _ROUNDING * (1 + jnp.abs(intercept) + jnp.abs(slope * time))
            valid = jnp.isfinite(point.logdensity) & jnp.all(jnp.isfinite(rates + limits))
            violated |= ~valid | jnp.any(rates > limits + slack)
            back = dataclasses.replace(state, signs=-state.signs)
            state = select(valid, Heading(**vars(point), signs=signs), back)
            return events + 1, jnp.where(valid, left - time, 0), state, violated

        start = jnp.int32(0), jnp.ones((), dtype), state, jnp.bool(False)
        events, left, state, violated = lax.while_loop(
            lambda carry: (carry[1] > 0) & (carry[0] < self.max_events), fly, start
        )
        return state, {
            "acceptance": jnp.ones((), dtype),
            "logdensity": state.logdensity,
            "gradients": events,
            "bound_violated": violated,
            "cut_short": left > 0,
        }

    def _bound(self, state: Heading, velocity: jax.Array, target: Target) -> list[jax.Array]:
        layout = state.layout
        trees = (layout.unpack(x)[0] for x in (state.vector, velocity, -velocity * state.gradient))
        pair = target.call("bound", self.bound, *trees)
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"bound must return a pair, (intercept, slope); got {pair!r}")
        return [_as_vector(part, layout) for part in pair]

    def fit_to(self, layout: Layout) -> Self:
        if any(constraint != real for constraint in layout.constraints):
            raise ValueError(
                "zigzag moves in straight lines, so its parameters can have no constraints. Write "
                "the density and the bound for free ones, such as log(sigma)"
            )
        speed = 2.0 if self.speed is None else self.speed
        return self.replace(speed=fit_scale("speed", speed, layout))

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["metric"] if self.speed is None else [])


def first_arrival(intercept: jax.Array, slope: jax.Array, exponential: jax.Array) -> jax.Array:
    """The time at which the integral of max(0, intercept + slope t) reaches `exponential`."""
    start = jnp.maximum(intercept, 0)
    square = start**2 + 2 * slope * exponential
    wait = jnp.where(intercept < 0, -intercept / slope, 0)
    return jnp.where(square > 0, wait + 2 * exponential / (start + jnp.sqrt(square)), jnp.inf)


def _as_vector(part: PyTree, layout: Layout) -> jax.Array:
    try:
        shared = jax.tree_util.all_leaves([part])
        leaves = [part] * len(layout.shapes) if shared else layout.structure.flatten_up_to(part)
        pairs = zip(leaves, layout.shapes, strict=True)
        return layout.pack([jnp.broadcast_to(leaf, shape) for leaf, shape in pairs])
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"bound must return numbers, or values shaped like the position: {error}"
        ) from None


def zigzag(bound: Callable, *, speed: Scale | None = None, max_events: int = 10_000) -> ZigZag:
    """Move at a velocity v whose i-th sign flips at the rate max(0, -v_i d log p / d x_i).

    `bound(position, velocity, rate)` returns `(intercept, slope)` such that, a time t <= 1 further
    along the line, each coordinate's rate is at most max(0, intercept + slope t). The `rate` that
    it gets is the present one, before the max. Events are drawn from the bound and thinned, so the
    process is exact and non-reversible. A bound that is seen to fail is reported.

    A step lasts one unit of time, in at most `max_events` events. `speed` is a number, a vector
    or a dict by name; left as None, warm-up learns a vector. Source: Bierkens, Fearnhead and
    Roberts (2019).

    >>> kernel = mc.zigzag(lambda x, v, rate: (rate, v**2))  # the curvature is at most 1
    >>> run = mc.sample(jax.random.key(0), lambda x: -((x - 3) ** 2) / 2, 0.0, kernel=kernel)
    >>> round(float(run.draws.mean()), 1)
    3.0
    """
    check_callable("bound", bound, "bound(position, velocity, rate)")
    if getattr(checked := check_scale("speed", speed), "ndim", 0) > 1:
        raise ValueError("speed must be a number, a vector or a dict by name, not a matrix")
    return ZigZag(bound, checked, check_count("max_events", max_events))
