"""The compiled functions of a run that stays on its devices.

Warm-up records what its adapters read, and nothing else. Sampling is a program of its own, with a
frozen kernel, which returns either a chunk of draws or their sums.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.core.kernel import Kernel
from manychains.core.pytrees import PyTree
from manychains.diagnostics import streaming
from manychains.diagnostics.histogram import BINS, Grid
from manychains.kernels.vector import usable
from manychains.runtime import device_sums
from manychains.runtime.device_sums import SPLIT, GroupSums
from manychains.runtime.devices import AXIS
from manychains.runtime.program import Program, make_counters, signature
from manychains.runtime.store import Contents

BLOCK = 12  # the draws of warm-up in one buffer, of which each round has a whole number


class Plan(NamedTuple):
    """The shape of a chunk."""

    capacity: int  # in draws
    sketched: tuple[int, int]  # the most draws and the chains of a device that go to the `Sketch`
    summing: bool


class Leg(NamedTuple):
    """What a call needs to know besides `make_counters`. It is sent along with those."""

    length: int  # the draws before it
    real: int  # how many of the call's chains are not spare
    skip: int  # draws until the first one for the sketch
    stride: int
    merges: int = 0
    width: int = 1


class ResidentProgram(Program):
    def _buffered(self, seen: PyTree) -> PyTree:
        return None, None, seen[2], None

    def _capacity(self, _: int) -> int:
        return BLOCK

    def usable(self, states: PyTree) -> np.ndarray:
        return np.asarray(_usable(states, jax.tree.leaves(states)[0].shape[0]))

    def new_block(self) -> PyTree:
        """Buffers for `advance`, made where they are to be used."""
        if "block" not in self.executables:
            zeros = functools.partial(
                jax.tree.map, lambda x: jnp.zeros(x.shape, x.dtype), self.shapes
            )
            split = self.mesh and jax.NamedSharding(self.mesh, jax.P(None, AXIS))
            self.executables["block"] = jax.jit(zeros, out_shardings=split)
        return self.executables["block"]()

    def bytes_of_draw(self, summing: bool) -> int:
        """In one device's chunk."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.seen[summing:2]))

    def empty_sums(self, states: PyTree, data: PyTree, batches: int) -> GroupSums:
        """About where the chains are."""

        def empty(states: PyTree, data: PyTree, _: jax.Array) -> GroupSums:
            kept = jax.vmap(lambda state: self.model.kept(state.position, data))(states)
            origin = self._values(kept, jax.vmap(lambda x: getattr(x, "logdensity", None))(states))
            sums = jnp.zeros((streaming.KINDS, len(origin), batches, origin.shape[1]), origin.dtype)
            return GroupSums(origin, sums, jnp.zeros((1, origin.shape[1], BINS), origin.dtype))

        if (key := ("sums", batches)) not in self.executables:
            self.executables[key] = self._jit(empty, (jax.P(AXIS), jax.P()), SPLIT)
        counters = self.upload(make_counters(np.zeros(2, np.uint32), 0))
        return self.executables[key](states, data, counters)

    def upload(self, tree: PyTree) -> PyTree:
        return jax.device_put(tree, self.mesh and jax.NamedSharding(self.mesh, jax.P()))

    def sampler(self, plan: Plan, *arguments: PyTree) -> Callable:
        """For (kernel, states, sums, grid, data, counters). It gives (states, sums, chunk, rows for
        the sketch), where a chunk has rows of draws and of statistics, or else a `tally`."""
        if (key := (plan, signature(arguments))) not in self.executables:
            whole, chains, chunk = jax.P(), jax.P(AXIS), jax.P(None, AXIS)
            sums = SPLIT if plan.summing else whole
            outputs = chains, sums, chains if plan.summing else chunk, chunk
            sample = functools.partial(self._sample, plan)
            jitted = self._jit(sample, (whole, chains, sums, whole, whole), outputs)
            self.executables[key] = self._compiled(jitted.lower(*arguments))
        return self.executables[key]

    @property
    def circular(self) -> np.ndarray:
        """Which of the `_values` are angles."""
        layout = self.model.kept_layout
        return np.append(Contents(0, layout, layout, angles=self.model.angles).circular, False)

    def _values(self, kept: PyTree, heights: PyTree) -> jax.Array:
        """What is summed of each chain."""
        alike = getattr(heights, "shape", None) == (self.chains,)
        leaves = [*jax.tree.leaves(kept), heights if alike else jnp.zeros(self.chains)]
        return jnp.concatenate([x.reshape(self.chains, -1).astype(float) for x in leaves], axis=1)

    def _sample(
        self,
        plan: Plan,
        kernel: Kernel,
        states: PyTree,
        sums: GroupSums | None,
        grid: Grid | None,
        data: PyTree,
        counters: jax.Array,
    ) -> PyTree:
        count, leg = counters[4], Leg(*counters[-len(Leg._fields) :])
        first = 0 if self.mesh is None else lax.axis_index(AXIS).astype(np.uint32) * self.chains
        real = first + lax.iota(np.uint32, self.chains) < leg.real
        (depth, watched), rows = plan.sketched, self.seen[plan.summing : 2]

        def draw(index: jax.Array, carry: tuple) -> tuple[tuple, jax.Array]:
            states, info = self._move(kernel, carry[0], data, counters, index)
            seen = self._observe(states, info, data)
            put = functools.partial(lax.dynamic_update_index_in_dim, axis=0)
            chunk = jax.tree.map(lambda a, b: put(a, b, index), carry[1], seen[plan.summing : 2])
            # A row is written over until the draw that it is for, and a last one takes the rest.
            row = jnp.minimum((index + leg.stride - 1 - leg.skip) // leg.stride, depth)
            sketch = jax.tree.map(lambda a, b: put(a, b[:watched], row), carry[2], seen[3])
            kept = self.model.kept_layout.from_rows(seen[0])
            return (states, chunk, sketch), self._values(kept, info.get("logdensity"))

        chunk = jax.tree.map(lambda x: jnp.zeros((plan.capacity, *x.shape), x.dtype), rows)
        sketch = jax.tree.map(
            lambda x: jnp.zeros((depth + 1, watched, x.shape[1]), x.dtype), self.seen[3]
        )
        carry = states, chunk, sketch
        if sums is None or grid is None:
            carry = lax.fori_loop(np.uint32(0), count, lambda *inputs: draw(*inputs)[0], carry)
            return carry[0], None, *carry[1:]
        sizes: PyTree = count, leg.length, leg.merges, leg.width
        (states, [stats], sketch), sums = device_sums.summed(
            draw, carry, sums, grid, real, sizes, self.circular
        )
        return (
            states,
            sums,
            device_sums.tally(self.stats_layout.from_rows(stats), count, real),
            sketch,
        )


_usable = jax.jit(usable, static_argnums=1)
