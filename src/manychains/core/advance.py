"""The one loop of MCMC: `advance` steps many chains, and shows each draw to an observer.

It is pure. `run_chains` is this loop with an observer that records the draws, a round of warm-up is
the same with one that records what the adapters read, and `sample` runs it a segment at a time.
"""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from manychains.core import info as infos
from manychains.core.info import Info, as_info
from manychains.core.kernel import Kernel, S
from manychains.core.random import chain_keys, with_suitable_key
from manychains.core.target import Target
from manychains.tracing.cache import code_in
from manychains.tracing.traces import afresh_if_traced, full_precision
from manychains.utils.context import is_transformed, jit_is_off
from manychains.utils.numerics import Array
from manychains.utils.pytrees import PyTree, is_traced, pytree

START = np.uint32(2**32 - 1)  # the step whose keys go to a kernel's `init`
_ZERO = np.uint32(0)


@pytree
class Chains:
    """The kernel's `states`, along a first axis of chains, and what fixes their random numbers.

    A key is made from the seed and the numbers of the chain and of the step. So it makes no
    difference where a run pauses, and no key is split inside the loop.
    """

    states: PyTree
    seed: Array
    step: Any = _ZERO  # how many have been taken
    first: Any = _ZERO  # the number of the first chain, if these are only some of a run's

    @classmethod
    def start(
        cls, kernel: Kernel, target: Target, seed: Array, positions: PyTree, first: Any = _ZERO
    ) -> Self:
        keys = cls(positions, seed, first=first).keys(START)
        return cls(init_chains(kernel, keys, positions, target), seed, first=first)

    @property
    def positions(self) -> PyTree:
        return jax.vmap(lambda state: state.position)(self.states)

    def keys(self, step: ArrayLike) -> jax.Array:
        count = len(jax.tree.leaves(self.states)[0])
        return chain_keys(self.seed, self.first + lax.iota(np.uint32, count), step)


class Observer(Protocol):
    """Keeps what it wants of each draw, in a pytree called `seen`. Both methods are pure."""

    def init(self, states: PyTree, info: Info) -> PyTree:
        """Before any draw. Only the shapes of the statistics in `info` are known."""

    def update(self, seen: PyTree, index: jax.Array, states: PyTree, info: Info) -> PyTree:
        """After the draw that has this `index` within one call of `advance`."""


class Record:
    """The observer that keeps `read(state, info)` of every chain, in arrays of (row, chain, ...).

    `rows` is their number, or a function that chooses it from the bytes of one. A draw goes in the
    row of its index, unless `row_of` gives another.
    """

    def __init__(
        self,
        read: Callable[[Any, Info], PyTree],
        rows: int | Callable[[int], int],
        row_of: Callable[[jax.Array], jax.Array] = lambda index: index,
    ) -> None:
        self._read = jax.jit(_over_chains(read))  # traced once, for its shapes and for the loop
        self._rows, self._row_of = rows, row_of

    def init(self, states: PyTree, info: Info) -> PyTree:
        one = _shapes_of(self._read, states, info)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
        rows = self._rows(size) if callable(self._rows) else self._rows
        leaves, structure = jax.tree.flatten(one)
        shapes = tuple(((rows, *leaf.shape), leaf.dtype) for leaf in leaves)
        return jax.tree.unflatten(structure, blank_rows(shapes))

    def update(self, seen: PyTree, index: jax.Array, states: PyTree, info: Info) -> PyTree:
        put = functools.partial(lax.dynamic_update_index_in_dim, index=self._row_of(index), axis=0)
        return jax.tree.map(put, seen, self._read(states, info))


@functools.partial(jax.jit, static_argnums=0)
def blank_rows(forms: tuple) -> list[jax.Array]:
    """One named step of a trace, so that a compiled program can put used rows in their place."""
    return [jnp.zeros(shape, dtype) for shape, dtype in forms]


def advance(
    kernel: Kernel,
    target: Target,
    chains: Chains,
    draws: Any,
    observer: Observer,
    seen: PyTree = None,
    thin: Any = 1,
) -> tuple[Chains, PyTree]:
    """Make so many `draws` of each chain, `thin` steps apart. `seen` goes on from an earlier call.

    With counts that are known, the loop is a `lax.scan`, which has derivatives. With counts that
    are traced, one compiled program serves for any length.
    """
    draws, thin = (np.uint32(x) if isinstance(x, int) else x for x in (draws, thin))

    @jax.jit  # traced once, for the shapes of its statistics and for the loop
    def step(states: PyTree, steps_on: jax.Array) -> tuple[PyTree, Info]:
        one = functools.partial(_step_one, kernel, target)
        with full_precision(), _tracing(kernel):
            return _over_chains(one)(chains.keys(chains.step + steps_on), states)

    states, shapes = _shapes_of(step, chains.states, _ZERO)

    def draw(index: jax.Array, carry: tuple) -> tuple:
        def tallied(inner: jax.Array, so_far: tuple) -> tuple:
            states, info = step(so_far[0], index * thin + inner)
            return states, infos.add(so_far[1], info)

        if not is_traced(thin) and thin == 1:
            states, info = step(carry[0], index)
        else:
            states, tally = lax.fori_loop(
                _ZERO, thin, tallied, (carry[0], infos.empty_tally(shapes))
            )
            info = infos.close(tally)
        return states, observer.update(carry[1], index, states, info)

    seen = observer.init(states, shapes) if seen is None else seen
    states, seen = lax.fori_loop(_ZERO, draws, draw, (chains.states, seen))
    return dataclasses.replace(chains, states=states, step=chains.step + draws * thin), seen


def by_chain(seen: PyTree) -> PyTree:
    """What a `Record` has seen, with the axes (chain, draw) that users get."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), seen)


def init_chains(kernel: Kernel[S], keys: jax.Array, positions: PyTree, target: Target) -> S:
    def init(key: jax.Array, position: PyTree) -> S:
        return with_suitable_key(lambda key: kernel.init(key, position, target), key)

    with _tracing(kernel):
        return jax.vmap(init)(keys, positions)


def step_chains(kernel: Kernel[S], keys: jax.Array, states: S, target: Target) -> tuple[S, Info]:
    """One step, for a method whose kernel or target changes from each to the next."""
    with _tracing(kernel):
        return jax.vmap(functools.partial(_step_one, kernel, target))(keys, states)


def _step_one(kernel: Kernel[S], target: Target, key: jax.Array, state: S) -> tuple[S, Info]:
    state, info = with_suitable_key(lambda key: kernel.step(key, state, target), key)
    return state, as_info(info)


def _over_chains(function: Callable) -> Callable:
    """`vmap`, but a loop under `jax.disable_jit()`, so that `print` and debuggers see values."""

    def mapped(*stacks: PyTree) -> PyTree:
        if not jit_is_off() or is_transformed():
            return jax.vmap(function)(*stacks)
        count = len(jax.tree.leaves(stacks)[0])
        results = [function(*jax.tree.map(operator.itemgetter(i), stacks)) for i in range(count)]
        return jax.tree.map(lambda *rows: jnp.stack(rows), *results)

    return mapped


@jax.disable_jit(False)  # which would unroll every loop in the trace
def _shapes_of(jitted: Any, *arguments: PyTree) -> PyTree:
    return jitted.eval_shape(*arguments)


def _tracing(kernel: Kernel) -> contextlib.AbstractContextManager:
    """A kernel of the user's may call a function of which JAX holds an outdated trace."""
    return afresh_if_traced() if code_in(kernel).has_classes else contextlib.nullcontext()
