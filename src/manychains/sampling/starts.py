"""Where chains start: `init` in any form, spread about, and drawn again until it will do."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from manychains.core.advance import START
from manychains.core.kernel import Kernel, Role
from manychains.core.layout import resolve_constraints
from manychains.core.random import chain_keys, uniforms, with_suitable_key
from manychains.core.starts import PerChain, as_starts, check_position, count_chains
from manychains.core.target import Target
from manychains.kernels.roles import promote, roles_of
from manychains.runtime.limits import check_size
from manychains.sampling.spreading import offsets_for, spread
from manychains.sampling.whole_numbers import with_whole_numbers
from manychains.tracing.cache import Code, cached
from manychains.tracing.calls import call
from manychains.tracing.traces import afresh_if_traced, traced_as_is
from manychains.utils.arrays import as_arrays, as_data
from manychains.utils.pytrees import PyTree, first_chain, leaf_names, pytree, static

_ATTEMPTS = 40  # at random starts
_WIDE_ATTEMPTS = 8  # after which each closes in on the start that was given


@pytree
class Starter:
    """A method's `init`, `chains`, `data` and `constraints`, checked, as one argument of `jit`."""

    given: PyTree  # one position, or a `PerChain`
    data: PyTree
    draw: Callable | None = static()
    chains: int = static()
    constraints: tuple = static()

    @classmethod
    def of(
        cls, init: PyTree, chains: int | None, default: int, data: PyTree, constraints: object
    ) -> "Starter":
        count, draw = count_chains(chains, init, default), init if callable(init) else None
        check_size(init, count)
        given = None
        if draw is None:
            given = as_starts(init) if isinstance(init, PerChain) else as_arrays(init, "init")
        own = cls(given, as_data(data), draw, count, ())
        resolved = resolve_constraints(constraints, check_position("init", own.example))
        return dataclasses.replace(own, constraints=tuple(resolved))

    @property
    def example(self) -> PyTree:
        """One position, or its shapes."""
        if (draw := self.draw) is not None:
            return jax.eval_shape(lambda: _draw(draw, jax.random.key(0)))
        return first_chain(self.given.starts) if isinstance(self.given, PerChain) else self.given

    @property
    def is_spread(self) -> bool:
        return is_spread(self.draw or self.given)

    def with_whole_numbers(self, logdensity: Callable | None) -> "Starter":
        found = with_whole_numbers(self.constraints, self.example, logdensity, self.data)
        return dataclasses.replace(self, constraints=found)

    def keys(self, seed: jax.Array, step: jax.typing.ArrayLike) -> jax.Array:
        numbers = jnp.arange(self.chains, dtype=jnp.uint32)
        return chain_keys(seed, numbers, jnp.asarray(step, jnp.uint32))

    def begin(
        self, seed: jax.Array, kernel: Kernel, logdensity: Callable | None, name: str = "logdensity"
    ) -> tuple[Kernel, PyTree, Target]:
        """The prepared kernel, a start for each chain, and the target."""
        starts, target = self.place(seed, kernel, logdensity, name)
        return kernel.prepare(first_chain(starts), target), starts, target

    def place(
        self,
        seed: jax.Array,
        kernel: Kernel,
        logdensity: Callable | None,
        name: str = "logdensity",
        radius: jax.Array | float = 1.0,
    ) -> tuple[PyTree, Target]:
        """The same, but for the kernel. See `radius_of`."""
        keys = self.keys(seed, START - 1)
        if self.draw is not None:
            starts = jax.vmap(functools.partial(_draw, self.draw))(keys)
        elif isinstance(self.given, PerChain):
            starts = self.given.starts
        else:
            starts = jax.vmap(lambda _: self.given)(keys)
        target = Target.of(logdensity, self.data, self.constraints, starts, name)
        roles = roles_of(kernel, first_chain(starts), target)
        starts = promote(starts, roles)
        if not self.is_spread:
            return starts, target
        size, dtype = offsets_for(one := first_chain(starts), roles, target)
        if not size:
            return starts, target
        offsets = 2 * jax.vmap(lambda key: uniforms(key, size, dtype))(keys) - 1
        return spread(one, radius * offsets, roles, target, kernel), target


def find_starts(
    propose: Callable[[int, np.ndarray | None], tuple[PyTree, np.ndarray]], random: bool
) -> tuple[PyTree, np.ndarray]:
    """Starts, and which of them a kernel can begin from. Bad ones are drawn again, if `random`.

    `propose(attempt, good)` gives the same pair, and may skip the starts that are `good` already.
    """
    positions, good = propose(0, None)
    for attempt in range(1, _ATTEMPTS if random else 1):
        if good.all():
            break
        fresh, usable = propose(attempt, good)
        positions = jax.tree.map(
            lambda a, b, good=good: np.where(good.T, a.T, b.T).T, positions, fresh
        )
        good = good | usable
    return positions, good


def radius_of(attempt: int) -> float:
    """Of the spread about one start, as a share of the usual."""
    return 0.5 ** max(attempt - _WIDE_ATTEMPTS, 0)


def is_spread(init: PyTree) -> bool:
    """Whether `init` is one position, and not each chain's or a function that draws them."""
    return not (callable(init) or isinstance(init, PerChain))


def _draw(init: Callable, key: jax.Array) -> PyTree:
    drawn = with_suitable_key(functools.partial(call, "init", init), key)
    return jax.tree.map(jnp.asarray, as_arrays(drawn, "init(key)"))


def draw_starts(init: Any, seed: np.ndarray, chains: int, attempt: int) -> PyTree:
    """A position for each chain, before any spreading. On the host, `init` may draw from NumPy."""
    if isinstance(init, PerChain):
        return jax.device_get(as_starts(init).starts)
    if callable(init):
        step = np.uint32(2**32 - 2 - attempt)

        def trace() -> ClosedJaxpr:
            return traced_as_is(lambda: _start(init, jax.random.key(0)))[0]

        with cached(Code([init]), chains, lambda: _start_maker(init, chains), trace) as make:
            return jax.device_get(make(seed, step))
    position = jax.device_get(as_arrays(init, "init"))
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (chains, *leaf.shape)), position)


def _start(init: Callable, key: jax.Array) -> PyTree:
    with afresh_if_traced():
        return as_arrays(with_suitable_key(init, key), "init(key)")


def _start_maker(init: Callable, chains: int) -> Callable:
    one = functools.partial(_start, init)

    def keys(seed: Any, step: Any) -> jax.Array:
        return chain_keys(seed, np.arange(chains, dtype=np.uint32), step)

    def one_by_one(seed: Any, step: Any) -> PyTree:
        return jax.tree.map(lambda *rows: np.stack(rows), *map(one, keys(seed, step)))

    # Traced once, a function that draws from NumPy would give every chain the same start.
    together = jax.jit(lambda seed, step: jax.vmap(one)(keys(seed, step)))

    @functools.cache
    def traceable() -> bool:
        try:
            starts = jax.device_get(together(np.zeros(2, np.uint32), np.uint32(0)))
        except jax.errors.JAXTypeError:
            return False
        return any(np.any(leaf != leaf[:1]) for leaf in jax.tree.leaves(starts))

    return lambda seed, step: (together if traceable() else one_by_one)(seed, step)


def whole_origins(start: PyTree, roles: PyTree, constraints: PyTree) -> dict[str, np.ndarray]:
    """Of one start for all chains: the whole numbers that have other values to go to, by name."""
    each = zip(leaf_names(start), *map(jax.tree.leaves, (start, roles, constraints)), strict=True)
    return {
        name: np.asarray(leaf)
        for name, leaf, role, own in each
        if role == Role.WHOLE and np.any(np.less(*own.limits(leaf.shape)))
    }


def common_starts(starts: PyTree, roles: PyTree) -> dict[str, np.ndarray]:
    """The parameters that all chains start at one value, and those values.

    If all are continuous, chains that differ in any of them soon differ in all, so none counts.
    """
    names, leaves, roles = leaf_names(starts), jax.tree.leaves(starts), jax.tree.leaves(roles)
    shared = [len(leaf) > 1 and np.all(leaf == leaf[:1]) for leaf in leaves]
    if set(roles) == {Role.FREE} and not all(shared):
        return {}
    each = zip(names, leaves, roles, shared, strict=True)
    return {name: x[0] for name, x, role, same in each if same and x.size and role != Role.FIXED}
