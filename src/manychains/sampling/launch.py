"""Starting and compiling the methods that are one pure program, such as annealing and tuning."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from manychains.core import scan
from manychains.core.arrays import as_arrays, as_data
from manychains.core.calls import call
from manychains.core.kernel import Kernel
from manychains.core.layout import resolve_constraints
from manychains.core.pytrees import PyTree, pytree, static
from manychains.core.random import chain_keys, uniforms, with_suitable_key
from manychains.core.starts import PerChain, as_starts, check_position, count_chains
from manychains.core.target import Target
from manychains.kernels.roles import promote, roles_of
from manychains.runtime.limits import check_size
from manychains.sampling.spreading import offsets_for, spread
from manychains.sampling.whole_numbers import with_whole_numbers


@pytree
class Launch:
    """A method's `init`, `chains`, `data` and `constraints`, checked, as one argument of `jit`."""

    given: PyTree  # one position, or a `PerChain`
    data: PyTree
    draw: Callable | None = static()
    chains: int = static()
    constraints: tuple = static()

    @classmethod
    def of(
        cls, init: PyTree, chains: int | None, default: int, data: PyTree, constraints: object
    ) -> "Launch":
        count, draw = count_chains(chains, init, default), init if callable(init) else None
        check_size(init, count)
        given = None
        if draw is None:
            given = as_starts(init) if isinstance(init, PerChain) else as_arrays(init, "init")
        resolved = tuple(resolve_constraints(constraints, check_position("init", example_of(init))))
        return cls(given, as_data(data), draw, count, resolved)

    def with_whole_numbers(
        self, init: PyTree, logdensity: Callable | None, data: PyTree
    ) -> "Launch":
        found = with_whole_numbers(self.constraints, example_of(init), logdensity, data)
        return dataclasses.replace(self, constraints=found)

    def keys(self, seed: jax.Array, step: jax.typing.ArrayLike) -> jax.Array:
        numbers = jnp.arange(self.chains, dtype=jnp.uint32)
        return chain_keys(seed, numbers, jnp.asarray(step, jnp.uint32))

    def begin(
        self, seed: jax.Array, kernel: Kernel, logdensity: Callable | None, name: str = "logdensity"
    ) -> tuple[Kernel, PyTree, Target]:
        """The prepared kernel, a start for each chain, and the target."""
        starts, target = self.place(seed, kernel, logdensity, name)
        return kernel.prepare(scan.first_chain(starts), target), starts, target

    def place(
        self, seed: jax.Array, kernel: Kernel, logdensity: Callable | None, name: str = "logdensity"
    ) -> tuple[PyTree, Target]:
        keys = self.keys(seed, scan.START - 1)
        if self.draw is not None:
            starts = jax.vmap(functools.partial(_draw, self.draw))(keys)
        elif isinstance(self.given, PerChain):
            starts = self.given.starts
        else:
            starts = jax.vmap(lambda _: self.given)(keys)
        constraints = jax.tree.unflatten(jax.tree.structure(starts), self.constraints)
        target = Target.binder(logdensity, name)(self.data, constraints)
        roles = roles_of(kernel, scan.first_chain(starts), target)
        starts = promote(starts, roles)
        if self.draw is not None or isinstance(self.given, PerChain):
            return starts, target
        size, dtype = offsets_for(one := scan.first_chain(starts), roles, target)
        if not size:
            return starts, target
        offsets = 2 * jax.vmap(lambda key: uniforms(key, size, dtype))(keys) - 1
        return spread(one, offsets, roles, target, kernel), target


def example_of(init: PyTree) -> PyTree:
    """One position, or its shapes."""
    if isinstance(init, PerChain):
        return scan.first_chain(as_starts(init).starts)
    if callable(init):
        return jax.eval_shape(lambda: _draw(init, jax.random.key(0)))
    return as_arrays(init, "init")


def _draw(init: Callable, key: jax.Array) -> PyTree:
    drawn = with_suitable_key(functools.partial(call, "init", init), key)
    return jax.tree.map(jnp.asarray, as_arrays(drawn, "init(key)"))
