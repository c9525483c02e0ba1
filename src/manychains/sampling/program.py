"""The two compiled functions of a run: one starts a group of chains, one advances it."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.adaptation.schedule import records_of
from manychains.core import info as infos
from manychains.core.arrays import as_arrays
from manychains.core.kernel import Kernel, Role
from manychains.core.layout import Layout
from manychains.core.pytrees import PyTree
from manychains.core.streams import chain_keys
from manychains.core.target import Target
from manychains.sampling import scan

_CHUNK_BYTES, _CHUNK_DRAWS = 2**22, 128


class Model:
    """What tracing shows about a density and a kernel, whatever the values of data and settings."""

    def __init__(
        self,
        logdensity: Callable | None,
        kernel: Kernel,
        position: PyTree,
        data: PyTree,
        constraints: Any,
        keep: Callable | None,
    ) -> None:
        self.logdensity, self.keep = logdensity, keep
        self.constraints = jax.tree.structure(position).unflatten(constraints)
        self._bind = Target.binder(logdensity)
        self.programs: dict[Any, Program] = {}
        jax.eval_shape(self._inspect, kernel, position, data)

    def target(self, data: PyTree) -> Target:
        return self._bind(data, self.constraints)

    def kept(self, position: PyTree, data: PyTree) -> PyTree:
        if self.keep is None:
            return position
        kept = as_arrays(self.target(data).call("keep", self.keep, position), "keep(position)")
        if not jax.tree.leaves(kept):
            raise ValueError("keep must return at least one number to store")
        return jax.tree.map(jnp.asarray, kept)

    def _inspect(self, kernel: Kernel, position: PyTree, data: PyTree) -> None:
        target = self.target(data)
        self.roles = scan.roles_of(kernel, position, target)
        position = scan.promote(position, self.roles)
        self.kept_layout = Layout.of(self.kept(position, data))
        self.spread_layout = Layout.of(self._free(position), self._free(self.constraints))
        # The size of the density's largest intermediate array decides how many chains share a core.
        self.footprint = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(position))
        if self.logdensity is not None:
            traced = jax.make_jaxpr(target.logdensity)(position).jaxpr
            self.footprint = max(self.footprint, _largest_array(traced, set(traced.invars)))

    def _free(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x, role: x if role == Role.FREE else None, tree, self.roles)

    def spread(self, position: PyTree, offset: jax.Array) -> PyTree:
        """Shift the parameters that move freely, in their free coordinates."""
        if not offset.size:
            return position
        moved = self.spread_layout.unpack(self.spread_layout.pack(self._free(position)) + offset)[0]
        return jax.tree.map(lambda old, new: old if new is None else new, position, moved)


class Program:
    """`begin` and `advance` for groups of one size.

    One executable serves warm-up and sampling: how many draws it makes, up to its `capacity`, and
    how they are thinned, are arguments. That is also why chunks cannot change the draws.
    """

    def __init__(
        self,
        model: Model,
        kernel: Kernel,
        starts: PyTree,
        offsets: Any,
        data: PyTree,
        options: dict,
    ) -> None:
        self.model, self.chains = model, len(offsets)
        counters = make_counters(np.zeros(2, np.uint32), 0)
        begin = jax.jit(self._begin).trace(kernel, starts, offsets, data, counters)
        states = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), begin.out_info)
        with ThreadPoolExecutor(1) as pool:  # compiling releases the GIL
            begun = pool.submit(begin.lower().compile, _quick(options))
            lowered = jax.jit(self._advance).lower(kernel, states, data, counters)
            self.advance, self.begin = lowered.compile(options), begun.result()
        self.rows, self.stats, _ = lowered.out_info[1]

    def _keys(self, counters: jax.Array, steps_on: Any) -> jax.Array:
        chains = counters[2] + lax.iota(np.uint32, self.chains)
        return chain_keys(counters[:2], chains, counters[3] + steps_on)

    def _begin(
        self, kernel: Kernel, starts: PyTree, offsets: jax.Array, data: PyTree, counters: jax.Array
    ) -> Any:
        starts = jax.vmap(self.model.spread)(starts, offsets)
        keys = self._keys(counters, scan.START)
        return scan.init_chains(kernel, keys, starts, self.model.target(data))

    def _advance(self, kernel: Kernel, states: Any, data: PyTree, counters: jax.Array) -> Any:
        """The new states, and buffers of (kept rows, statistics, learners' records)."""
        count, thin = counters[4], counters[5]

        @jax.jit  # traced once, though its shapes are needed before the loop
        def step(kernel: Kernel, states: Any, data: PyTree, keys: jax.Array) -> Any:
            return scan.step_chains(kernel, keys, states, self.model.target(data))

        @jax.jit
        @lambda observe: jax.vmap(observe, in_axes=(0, None))
        def observe(state: Any, data: PyTree) -> Any:
            kept = self.model.kept(state.position, data)
            return self.model.kept_layout.to_rows(kept), records_of(state)

        _, info = step.eval_shape(kernel, states, data, self._keys(counters, np.uint32(0)))
        rows, records = observe.eval_shape(states, data)
        each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((rows, info, records)))
        self.capacity = int(np.clip(_CHUNK_BYTES // each, 1, _CHUNK_DRAWS))

        def draw(index: jax.Array, carry: Any) -> Any:
            def move(inner: jax.Array, carry: Any) -> Any:
                keys = self._keys(counters, index * thin + inner)
                states, info = step(kernel, carry[0], data, keys)
                return states, infos.add(carry[1], info)

            states, tally = lax.fori_loop(
                np.uint32(0), thin, move, (carry[0], infos.empty_tally(info))
            )
            rows, records = observe(states, data)
            new = rows, infos.close(tally), records
            return states, jax.tree.map(
                lambda buffer, x: lax.dynamic_update_index_in_dim(buffer, x, index, 0),
                carry[1],
                new,
            )

        buffers = jax.tree.map(
            lambda x: lax.empty((self.capacity, *x.shape), x.dtype), (rows, info, records)
        )
        return lax.fori_loop(np.uint32(0), count, draw, (states, buffers))


def make_counters(
    seed: np.ndarray, first_chain: int, step: int = 0, count: int = 0, thin: int = 1
) -> np.ndarray:
    """The small whole numbers of a call, as one argument."""
    return np.array([*seed, first_chain, step, count, thin], np.uint32)


def _quick(options: dict) -> dict:
    """For a function that runs once, optimising costs more than it saves."""
    return options and {"xla_backend_optimization_level": 0}


def _largest_array(jaxpr: Any, varying: set) -> int:
    """The bytes of the largest array that depends on the `varying` inputs."""
    largest = 0
    for equation in jaxpr.eqns:
        flags = [hasattr(x, "count") and x in varying for x in equation.invars]
        if any(flags):
            varying.update(equation.outvars)
            shapes = [x.aval for x in equation.outvars if hasattr(x.aval, "shape")]
            largest = max([largest, *(math.prod(x.shape) * x.dtype.itemsize for x in shapes)])
            if (inner := getattr(equation.params.get("jaxpr"), "jaxpr", None)) is not None:
                inputs = {x for x, flag in zip(inner.invars, flags, strict=False) if flag}
                largest = max(largest, _largest_array(inner, inputs))
    return largest
