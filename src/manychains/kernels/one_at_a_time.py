"""Updates of one number at a time."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core import info as infos
from manychains.core.info import Info
from manychains.core.kernel import Kernel, Role, S, check_kernel, stack_copies
from manychains.core.layout import Layout
from manychains.core.target import Target
from manychains.kernels.combinators import Combinator, Nested, resume
from manychains.kernels.vector import VectorKernel
from manychains.utils.pytrees import PyTree, find, static


class OneAtATime(Combinator):
    kernel: Kernel
    stacked: bool = static(default=False)  # whether `kernel` holds a copy for each number

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Nested:
        layout, flat_target = self.flatten(position, target)
        vector = layout.pack(position)

        def start(inputs: tuple[Kernel[S], jax.Array, jax.Array]) -> S:
            kernel, key, index = inputs
            return kernel.init(key, vector[index], given_others(flat_target, vector, index))

        return Nested(position, jax.lax.map(start, self.each(key, layout)))

    def step(self, key: jax.Array, state: Nested, target: Target) -> tuple[Nested, Info]:
        layout, flat_target = self.flatten(state.position, target)

        def update(vector: jax.Array, inputs: PyTree) -> tuple[jax.Array, PyTree]:
            inner, (kernel, key, index) = inputs
            conditional = given_others(flat_target, vector, index)
            inner, info = resume(kernel, key, inner, vector[index], conditional)
            return vector.at[index].set(inner.position), (inner, info)

        inputs = state.inner, self.each(key, layout)
        vector, (inner, reports) = jax.lax.scan(update, layout.pack(state.position), inputs)
        return Nested(layout.unpack(vector)[0], inner), infos.combine_rows(reports)

    def prepare(self, position: PyTree, target: Target) -> Self:
        layout, flat_target = self.flatten(position, target)
        if len({dtype.kind for dtype in layout.dtypes}) > 1:
            raise ValueError(
                "one_at_a_time got both integers and floats. Give each kind its own mc.block"
            )
        if self.stacked:
            return self
        kernel = self.kernel.prepare(np.zeros((), layout.dtype), flat_target)
        return self.replace(kernel=stack_copies(kernel, layout.size), stacked=True)

    def roles(self, position: PyTree, target: Target) -> PyTree:
        if self._moves_freely():
            return jax.tree.map(lambda _: Role.FREE, position)
        layout, flat_target = self.flatten(position, target)
        kernel = jax.tree.map(lambda leaf: leaf[0], self.kernel) if self.stacked else self.kernel
        vector = layout.pack(position)
        role = kernel.roles(vector[0], given_others(flat_target, vector, 0))
        return jax.tree.map(lambda _: role, position)

    def each(self, key: jax.Array, layout: Layout) -> tuple[Kernel, jax.Array, jax.Array]:
        return self.kernel, jax.random.split(key, layout.size), jnp.arange(layout.size)

    def _moves_freely(self) -> bool:
        return any(isinstance(kernel, VectorKernel) for kernel in find(Kernel, self.kernel))

    def flatten(self, position: PyTree, target: Target) -> tuple[Layout, Target]:
        """The target over a vector: of free coordinates, or else of the user's own values."""
        free = self._moves_freely()
        layout = Layout.of(position, target.constraints if free else None)

        def logdensity(vector: jax.Array) -> jax.Array:
            position, log_jacobian = layout.unpack(vector)
            return target.logdensity(position) + log_jacobian if free else target(position)

        flat_target = target.through(lambda vector: layout.unpack(vector)[0])
        return layout, dataclasses.replace(flat_target, logdensity=logdensity)


def given_others(target: Target, vector: jax.Array, index: int | jax.Array) -> Target:
    return target.through(lambda number: vector.at[index].set(number.astype(vector.dtype)))


def one_at_a_time(kernel: Kernel) -> OneAtATime:
    """Apply `kernel` to each number of the position in turn, holding the others fixed.

    The kernel sees a scalar, and warm-up tunes a copy of it for each.

    >>> kernel = mc.one_at_a_time(mc.random_walk())
    >>> run = mc.sample(jax.random.key(0), lambda x: -jnp.sum((x - 3) ** 2), [0, 0], kernel=kernel)
    >>> run.draws.mean(axis=(0, 1)).round(1)
    array([3., 3.])
    """
    return OneAtATime(check_kernel("kernel", kernel))
