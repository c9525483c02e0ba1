"""Run a function on the arrays of all chains, where they lie. XLA adds the collectives."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.pytrees import PyTree, T
from manychains.runtime.devices import AXIS
from manychains.runtime.placement import Placement


class Pool:
    def __init__(self, placement: Placement, compiled: dict[Hashable, Callable]) -> None:
        self.placement, self._compiled = placement, compiled
        self.mesh = placement.hardware.everyone or placement.hardware.mesh

    def run(
        self,
        function: Callable[..., T],
        groups: Sequence[PyTree],
        *arguments: PyTree,
        **static: Hashable,
    ) -> T:
        """`function(self.joined, groups, *arguments, **static)`, whose result every host gets.

        `groups` has a tree for each group of this process.
        """
        if (key := (function, self.placement.chains, *static.items())) not in self._compiled:
            everywhere = None if self.mesh is None else jax.NamedSharding(self.mesh, jax.P())
            self._compiled[key] = jax.jit(
                lambda *inputs: function(self.joined, *inputs, **static), out_shardings=everywhere
            )
        return jax.device_get(self._compiled[key](jax.tree.map(self._global, groups), *arguments))

    def joined(self, shares: Sequence[jax.Array], axis: int = 0) -> jax.Array:
        """One array of all chains in order, with no spare ones, from one of each group."""
        placement, whole = self.placement, jnp.concatenate(shares, axis)
        hosts = placement.hosts.count
        places = np.arange(whole.shape[axis]).reshape(len(shares), hosts, -1).swapaxes(0, 1)
        order = places.reshape(hosts, -1)[:, : placement.chains // hosts].ravel()
        if np.array_equal(order, np.arange(whole.shape[axis])):
            return whole
        return jnp.take(whole, order, axis, mode="clip")

    def _global(self, array: jax.Array) -> jax.Array:
        """The same shards, as part of an array that spans every process."""
        if self.placement.hosts.count == 1:
            return array
        assert self.mesh is not None and isinstance(array.sharding, jax.NamedSharding)
        spec, shape = array.sharding.spec, list(array.shape)
        shape[list(spec).index(AXIS)] *= self.placement.hosts.count
        shards = [shard.data for shard in array.addressable_shards]
        sharding = jax.NamedSharding(self.mesh, spec)
        return jax.make_array_from_single_device_arrays(tuple(shape), sharding, shards)
