"""The two compiled functions of a run: one starts a group of chains, one advances it."""

import functools
import operator
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh

from manychains.adaptation.adaptive import lean, records_of
from manychains.core import info as infos
from manychains.core import scan
from manychains.core.info import Info
from manychains.core.kernel import Kernel, S
from manychains.core.layout import Layout
from manychains.core.numerics import Array, in_batches
from manychains.core.pytrees import PyTree, find
from manychains.core.random import chain_keys, with_suitable_key
from manychains.core.target import Target
from manychains.core.tracing import full_precision, jit_is_off
from manychains.kernels.curvature import curvature_at
from manychains.kernels.vector import VectorState, usable
from manychains.runtime.devices import AXIS
from manychains.runtime.model import Model
from manychains.runtime.rewriting import rewritten_for_cpu

T = TypeVar("T")

_CHUNK_BYTES, _CHUNK_DRAWS = 2**21, 1024
_MOST_PROBES = 64  # points in a call for the curvature, which is wanted at a few dozen
_ZERO = np.uint32(0)


class Program:
    """`begin` and `advance` for groups of one size.

    One executable serves warm-up and sampling: how many draws it makes, up to its `capacity`, and
    how far apart (if it `thins` at all), are arguments. So chunks cannot change the draws.

    With a `mesh`, a call runs one group on each device, and the devices never wait for each other.
    """

    @jax.disable_jit(False)
    def __init__(
        self,
        model: Model,
        kernel: Kernel,
        starts: PyTree,
        data: PyTree,
        thins: bool,
        options: dict,
        mesh: Mesh | None = None,
    ) -> None:
        width, self._options = len(jax.tree.leaves(starts)[0]), options
        self.executables: dict[Hashable, Callable] = {}
        self.model, self.thins, self.mesh = model, thins, mesh
        self.chains = width if mesh is None else width // mesh.size  # of a group
        counters = make_counters(np.zeros(2, np.uint32), 0)
        whole, chains = jax.P(), jax.P(AXIS)
        jitted = self._jit(self._begin, (whole, chains, whole), chains)
        begin = jitted.trace(kernel, self.place(starts), data, counters)
        self._states = _reshaped(begin.out_info, lambda shape: (self.chains, *shape[1:]))
        self._step = jax.jit(self._step_group)  # traced once, for its shapes and for the loop
        self._observe = jax.jit(jax.vmap(self._observe_one, in_axes=(0, 0, None)))
        self._curvature = jax.disable_jit(False)(jit_with(options, self._curvature_group))
        with ThreadPoolExecutor(1) as pool:  # compiling releases the GIL
            begun = pool.submit(_compile, begin.lower(), quick(options))
            plain = data if mesh is None else _reshaped(data, lambda shape: shape)
            kernel = lean(kernel)
            _, self._info = self._step.eval_shape(kernel, self._states, plain, counters, _ZERO)
            self.seen = self._observe.eval_shape(self._states, self._info, plain)
            one = self._buffered(self.seen)
            self.capacity = self._capacity(
                sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(one))
            )
            self.stats_layout = Layout.of(_reshaped(self._info, lambda shape: shape[1:]))
            self.shapes = _reshaped(one, lambda shape: (self.capacity, width, *shape[1:]))
            self.compile_for(kernel, data)
            self.begin = jax.disable_jit(False)(begun.result())
        self._spare_buffers: list[PyTree] = []

    def _buffered(self, seen: PyTree) -> PyTree:
        """The parts of what is `_observe`d that a chunk holds."""
        return seen

    def _capacity(self, draw_bytes: int) -> int:
        return int(np.clip(_CHUNK_BYTES // draw_bytes, 1, _CHUNK_DRAWS))

    def _compiled(self, lowered: jax.stages.Lowered) -> Callable:
        return _compile(lowered, self._options)

    def usable(self, states: PyTree) -> np.ndarray:
        """Which chains of a call have begun with a finite state."""
        return np.asarray(usable(states, jax.tree.leaves(states)[0].shape[0]))

    def ready_for(self, kernel: Kernel) -> Callable | None:
        return self._advance_slowly if jit_is_off() else self.executables.get(signature(kernel))

    def compile_for(self, kernel: Kernel, data: PyTree) -> Callable:
        """The executable for `advance`. Warm-up may give a kernel a part that needs another."""
        if (ready := self.ready_for(kernel)) is not None:
            return ready
        width = self.chains * (1 if self.mesh is None else self.mesh.size)
        states = _reshaped(self._states, lambda shape: (width, *shape[1:]))
        whole, chains, chunk = jax.P(), jax.P(AXIS), jax.P(None, AXIS)
        specs = (chunk, whole, chains, whole), (chunk, chains)
        advance = self._jit(self._advance, *specs, donate_argnums=0)
        counters = make_counters(np.zeros(2, np.uint32), 0)
        lowered = advance.lower(self.shapes, kernel, states, data, counters)
        return self.executables.setdefault(signature(kernel), self._compiled(lowered))

    def advance(self, executable: Callable, *arguments: PyTree, receive: Callable) -> PyTree:
        """Run on (kernel, states, data, counters), and return the new states.

        `receive` gets (kept rows, rows of statistics, records, watched row), as (capacity, chain,
        ...), and must fetch and copy what it wants: the buffers are used again, because
        fresh memory costs more than a short chunk does.
        """
        try:
            buffers = self._spare_buffers.pop()
        except IndexError:
            buffers = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self.shapes)
            buffers = self.place(buffers, axis=1)
        buffers, states = executable(buffers, *arguments)
        receive(buffers)
        self._spare_buffers.append(buffers)
        return states

    def curvature(self, data: PyTree, points: Array, directions: Array) -> tuple[Array, Array]:
        """A `Curvature` on the host. It is compiled when first used, which most runs never do."""
        dtype = find(VectorState, self._states)[0].layout.dtype
        pair = [x.astype(dtype) for x in np.broadcast_arrays(points, directions)]
        return in_batches(
            lambda rows: self._curvature(rows, data), min(self.chains, _MOST_PROBES), *pair
        )

    def place(self, arrays: PyTree, axis: int = 0) -> PyTree:
        """Deal out host arrays to the devices, by their axis of chains."""
        if self.mesh is None:
            return arrays
        return jax.device_put(arrays, jax.NamedSharding(self.mesh, jax.P(*[None] * axis, AXIS)))

    @jax.disable_jit(False)
    def trace_step(self, kernel: Kernel, data: PyTree) -> ClosedJaxpr:
        """The jaxpr of one step of a group."""
        counters = make_counters(np.zeros(2, np.uint32), 0)[:-1]  # stored runs know it by this form
        return self._step.trace(lean(kernel), self._states, data, counters, _ZERO).jaxpr

    def _jit(
        self, function: Callable, inputs: tuple, outputs: PyTree, **options: Any
    ) -> jax.stages.Wrapped:
        """`inputs` says how to split each argument among the devices, but the last: counters."""
        if (mesh := self.mesh) is None:
            return jax.jit(function, **options)

        def on_device(*arguments: PyTree) -> PyTree:
            first_chain = (lax.axis_index(AXIS) * self.chains).astype(np.uint32)
            return function(*arguments[:-1], arguments[-1].at[2].add(first_chain))

        inputs = (*inputs, jax.P())
        mapped = jax.shard_map(
            on_device, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        split = jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), (inputs, outputs))
        return jax.jit(mapped, in_shardings=split[0], out_shardings=split[1], **options)

    def _keys(self, counters: jax.Array, steps_on: jax.typing.ArrayLike) -> jax.Array:
        chains = counters[2] + lax.iota(np.uint32, self.chains)
        return chain_keys(counters[:2], chains, counters[3] + steps_on)

    def _begin(self, kernel: Kernel, starts: PyTree, data: PyTree, counters: jax.Array) -> PyTree:
        keys = self._keys(counters, scan.START)
        return scan.init_chains(kernel, keys, starts, self.model.target(data))

    def _step_group(
        self, kernel: Kernel, states: PyTree, data: PyTree, counters: jax.Array, steps_on: jax.Array
    ) -> tuple[PyTree, Info]:
        keys = self._keys(counters, steps_on)
        with full_precision():  # for a kernel of the user's, and the rules of their derivatives
            return scan.step_chains(kernel, keys, states, self.model.target(data))

    def _curvature_group(self, rows: jax.Array, data: PyTree) -> jax.Array:
        layout, target = find(VectorState, self._states)[0].layout, self.model.target(data)
        each = jax.vmap(functools.partial(curvature_at, layout, target))
        return jnp.stack(self._quickened(each)(*rows))

    def _quickened(self, function: Callable[..., T]) -> Callable[..., T]:
        """Only a CPU has options."""
        return rewritten_for_cpu(function) if self._options and self.mesh is None else function

    def _observe_one(self, state: PyTree, info: Info, data: PyTree) -> PyTree:
        position = state.position
        kept = self.model.kept(position, data)
        watched = self.model.watch(position, kept)
        return Layout.to_rows(kept), Layout.to_rows(info), records_of(state), watched

    def _move(
        self, kernel: Kernel, states: PyTree, data: PyTree, counters: jax.Array, index: jax.Array
    ) -> tuple[PyTree, Info]:
        """The steps of a call's draw."""
        step, thin = self._quickened(self._step), counters[5]
        if not self.thins:
            return step(kernel, states, data, counters, index)

        def tallied(inner: jax.Array, carry: tuple) -> PyTree:
            states, info = step(kernel, carry[0], data, counters, index * thin + inner)
            return states, infos.add(carry[1], info)

        states, tally = lax.fori_loop(_ZERO, thin, tallied, (states, infos.empty_tally(self._info)))
        return states, infos.close(tally)

    def _advance(
        self, buffers: PyTree, kernel: Kernel, states: PyTree, data: PyTree, counters: jax.Array
    ) -> PyTree:
        def draw(index: jax.Array, carry: tuple) -> PyTree:
            states, info = self._move(kernel, carry[1], data, counters, index)
            put = functools.partial(
                lax.dynamic_update_index_in_dim, index=counters[6] + index, axis=0
            )
            seen = self._buffered(self._observe(states, info, data))
            return jax.tree.map(put, carry[0], seen), states

        return lax.fori_loop(_ZERO, counters[4], draw, (buffers, states))

    def _advance_slowly(
        self, buffers: PyTree, kernel: Kernel, states: PyTree, data: PyTree, counters: np.ndarray
    ) -> PyTree:
        """`_advance` under `jax.disable_jit()`, a chain at a time: `vmap` would hide the values
        from `print` and from a debugger."""
        buffers, target = jax.tree.map(np.array, buffers), self.model.target(data)
        first, step, count, thin = counters[2:6].tolist()
        moved = []
        for chain in range(jax.tree.leaves(buffers)[0].shape[1]):
            state = jax.tree.map(operator.itemgetter(chain), states)
            own = np.array([first + chain], np.uint32)
            for index in range(count):
                reports = []
                for number in range(step + index * thin, step + (index + 1) * thin):
                    key = chain_keys(counters[:2], own, np.uint32(number))[0]
                    state, info = _step_one(kernel, key, state, target)
                    reports.append(info)
                seen = self._observe_one(state, infos.combine(reports), data)
                for buffer, row in zip(*map(jax.tree.leaves, (buffers, seen)), strict=True):
                    buffer[index, chain] = row
            moved.append(state)
        return self.place(buffers, axis=1), jax.tree.map(lambda *rows: jnp.stack(rows), *moved)


def signature(tree: PyTree) -> Hashable:
    """What a compiled function depends on: the structure, shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = (x if hasattr(x, "dtype") else np.asarray(x) for x in leaves)
    return structure, tuple((x.shape, x.dtype) for x in arrays)


def _step_one(kernel: Kernel[S], key: jax.Array, state: S, target: Target) -> tuple[S, Info]:
    return with_suitable_key(lambda key: kernel.step(key, state, target), key)


def _reshaped(arrays: PyTree, change: Callable[[tuple], tuple]) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(change(x.shape), x.dtype), arrays)


def make_counters(
    seed: np.ndarray,
    first_chain: int,
    step: int = 0,
    count: int = 0,
    thin: int = 1,
    row: int = 0,
    *more: int,
) -> np.ndarray:
    """The small whole numbers of a call, as one argument. Its first draw goes in the `row`."""
    return np.array([*seed, first_chain, step, count, thin, row, *more], np.uint32)


def _compile(lowered: jax.stages.Lowered, options: dict) -> Callable:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "option" not in str(error):
            raise
    return lowered.compile()  # this XLA has dropped an option, and each is only for speed


def compiled_meanwhile(lowered: jax.stages.Lowered, options: dict) -> Callable:
    """Compiling releases the GIL, so another core can do it until the first call."""
    pool = ThreadPoolExecutor(1)
    executable = pool.submit(_compile, lowered, options)
    pool.shutdown(wait=False)
    return jax.disable_jit(False)(lambda *arguments: executable.result()(*arguments))


def jit_with(options: dict, function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` with XLA's `options`, or without them if this XLA has dropped one."""
    choices = [jax.jit(function), jax.jit(function, compiler_options=options)]

    def call(*arguments: PyTree) -> T:
        try:
            return choices[-1](*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "option" not in str(error):
                raise
        del choices[1:]
        return choices[0](*arguments)

    return call


def quick(options: dict) -> dict:
    """For a function that runs once, optimising costs more than it saves."""
    # XLA's older emitters, which JAX 0.11 no longer has, take a third of the time.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return options and {"xla_backend_optimization_level": 0} | older
