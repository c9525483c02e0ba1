"""Proposal scales that follow a target as it sharpens. Each chain steers its own."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from manychains.adaptation.step_size import MOVING_ACCEPTANCE, Steering, walk_acceptance
from manychains.core.info import Info
from manychains.core.kernel import Kernel, map_kernels
from manychains.core.random import uniforms
from manychains.core.target import Target
from manychains.kernels.random_walk import RandomWalk
from manychains.kernels.vector import VectorKernel, VectorState, transform
from manychains.utils.pytrees import PyTree, pytree

_MOST_SHAPED = 32  # coordinates; a larger shape takes too many steps to learn


@pytree
class Strides:
    inner: VectorState
    log_stride: jax.Array
    log_widest: jax.Array  # the largest stride so far
    shape: Any  # a walk's matrix, or None

    @property
    def position(self) -> PyTree:
        return self.inner.position


class Steered(Kernel):
    """Multiply the step size by a stride, which is steered for good as it is early in a warm-up.

    A random walk does two things more. Half of its steps are leaps, of any size on a log scale up
    to the widest it has used, so that a cold chain still finds better basins. And it stretches or
    shrinks its shape along each direction tried (Vihola, 2012), so that it follows valleys.
    """

    kernel: Any
    rate: Any = 0.5

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Strides:
        inner = self.kernel.init(key, position, target)
        size, zero = inner.layout.size, jnp.zeros((), inner.vector.dtype)
        shaped = isinstance(self.kernel, RandomWalk) and 1 < size <= _MOST_SHAPED
        shape = self.kernel.scale * jnp.eye(size, dtype=zero.dtype) if shaped else None
        return Strides(inner, zero, zero, shape)

    def refresh(self, state: Strides, position: PyTree, target: Target) -> Strides:
        inner = self.kernel.refresh(state.inner, position, target)
        return Strides(inner, state.log_stride, state.log_widest, state.shape)

    def step(self, key: jax.Array, state: Strides, target: Target) -> tuple[Strides, Info]:
        kernel, shape, log_stride = self.kernel, state.shape, state.log_stride
        size, dtype = state.inner.layout.size, log_stride.dtype
        if isinstance(kernel, RandomWalk):
            # A number of the key's stream that neither the proposal nor the accept step uses.
            leap = jnp.maximum(2 * uniforms(key, 1, dtype, start=2**32 - 2)[0] - 1, 0)
            goal = walk_acceptance(size)
        else:
            leap, goal = jnp.zeros((), dtype), kernel.target_acceptance or MOVING_ACCEPTANCE
        if shape is not None:
            kernel = kernel.replace(scale=shape)
        stride = jnp.exp(log_stride + leap * (state.log_widest - log_stride))
        inner, info = kernel.step(key, state.inner, target, stride=stride)

        # Outside the support every proposal may fail, and shorter ones would not help.
        telling = (leap == 0) & jnp.isfinite(state.inner.logdensity)
        steering = Steering(jnp.where(telling, jnp.asarray(self.rate, dtype), 0), goal)
        log_stride = steering.steer(log_stride, info["acceptance"].astype(dtype))
        change = log_stride - state.log_stride
        if shape is not None:
            noise = kernel.noise(key, size).astype(dtype)
            axis = noise / jnp.linalg.norm(noise)
            shape += jnp.expm1(change) * jnp.outer(transform(shape, axis), axis)
            shape *= jnp.exp(-change / size)  # its volume stays fixed; the stride sets the size
        return Strides(inner, log_stride, jnp.maximum(state.log_widest, log_stride), shape), info

    def prepare(self, position: PyTree, target: Target) -> Self:
        return self.replace(kernel=self.kernel.prepare(position, target))

    def roles(self, position: PyTree, target: Target) -> PyTree:
        return self.kernel.roles(position, target)


def steer(kernel: Kernel) -> Kernel:
    """Steer each nested kernel whose step size was left as None."""

    def wrap(inner: Kernel) -> Kernel:
        unset = isinstance(inner, VectorKernel) and "step_size" in inner.unset
        return Steered(inner) if unset else inner

    return map_kernels(wrap, kernel)


def slow_steering(kernel: Kernel, factor: Any) -> Kernel:
    return map_kernels(
        lambda k: k.replace(rate=k.rate * factor) if isinstance(k, Steered) else k, kernel
    )
