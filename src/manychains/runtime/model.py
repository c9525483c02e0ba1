"""A density and a kernel, traced once for their shapes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from manychains.core.arrays import as_arrays
from manychains.core.constraints import Constraint, circular, correlation_cholesky, real
from manychains.core.expense import Expense, expense
from manychains.core.kernel import Kernel, Role, is_floating
from manychains.core.layout import Layout
from manychains.core.pytrees import PyTree, leaf_names
from manychains.core.scan import init_chains, step_chains
from manychains.core.target import Target
from manychains.core.tracing import abstract, jit_is_off, traced_as_is
from manychains.diagnostics.parameters import Watched
from manychains.kernels.roles import promote, roles_of
from manychains.runtime.sketch import row_dtype, spacings
from manychains.runtime.sufficient import Sufficient, Summarised


class Model:
    """What tracing shows about a density and a kernel, whatever the values of data and settings."""

    @jax.disable_jit(False)  # which would unroll every loop in the traces
    def __init__(
        self,
        logdensity: Callable | None,
        kernel: Kernel,
        position: PyTree,
        data: PyTree,
        constraints: Sequence[Constraint],
        keep: Callable | None,
    ) -> None:
        self.logdensity, self.keep = logdensity, keep
        self.constraints = jax.tree.unflatten(jax.tree.structure(position), constraints)
        self._bind = Target.binder(logdensity)
        self.programs: dict[Any, Any] = {}  # compiled, by what else they depend on
        jax.eval_shape(self._inspect, kernel, position, data)

    def target(self, data: PyTree) -> Target:
        if not isinstance(data, Summarised):
            return self._bind(data, self.constraints)
        sufficient = self._sufficient
        assert sufficient is not None
        plain = self.target(data.data)
        return dataclasses.replace(plain, logdensity=lambda x: sufficient.logdensity(x, data))

    def summarised(self, data: PyTree) -> PyTree:
        """What a step is to get as its data: with sufficient statistics, if there are any."""
        sufficient = None if self.logdensity is None or jit_is_off() else self._sufficient
        if sufficient is None or (statistics := sufficient.statistics(data)) is None:
            return data
        return Summarised(data, statistics)

    def expense(self, data: PyTree) -> Expense:
        if isinstance(data, Summarised) and self._sufficient is not None:
            return self._sufficient.expense
        return Expense(self.footprint, self.work)

    @functools.cached_property
    def _sufficient(self) -> Sufficient | None:
        return Sufficient.find(self.target, *self._shapes)

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that the kernel never updates."""
        pairs = zip(leaf_names(self.roles), jax.tree.leaves(self.roles), strict=True)
        return [name for name, role in pairs if role == Role.FIXED]

    @property
    def continuous(self) -> list[str]:
        """The parameters of which every entry should vary. A Cholesky factor's cannot all."""
        roles, constraints = jax.tree.leaves(self.roles), jax.tree.leaves(self.constraints)
        return [
            name
            for name, role, own in zip(leaf_names(self.roles), roles, constraints, strict=True)
            if role == Role.FREE and own != correlation_cholesky
        ]

    @property
    def angles(self) -> tuple[str, ...]:
        """The names of the circular leaves of a draw. Under `keep`, they are known by name."""
        layout = self.kept_layout
        names = leaf_names(layout.structure.unflatten(range(len(layout.shapes))))
        kept = dict(zip(names, layout.shapes, strict=True))
        return tuple(x.name for x in self.watched if x.circular and kept.get(x.name) == x.shape)

    def kept(self, position: PyTree, data: PyTree) -> PyTree:
        if self.keep is None:
            return position
        kept = as_arrays(self.target(data).call("keep", self.keep, position), "keep(position)")
        if not jax.tree.leaves(kept):
            raise ValueError("keep must return at least one number to store")
        return jax.tree.map(jnp.asarray, kept)

    def watch(self, position: PyTree, kept: PyTree) -> jax.Array | None:
        """The numbers of the `watched` leaves, as one row."""
        if not self.watched:
            return None
        named = dict(zip(leaf_names(kept), jax.tree.leaves(kept), strict=True))
        leaves = jax.tree.leaves(position) + [named[x.name] for x in self.watched if x.kept]
        pairs = zip(leaves, self.watched, strict=True)
        pieces = [leaf.ravel()[:: watched.step] for leaf, watched in pairs]
        return jnp.concatenate(pieces, dtype=row_dtype(self.watched))

    def _twins(self, position: PyTree, kept: PyTree) -> dict[str, jax.Array]:
        """What `keep` returns under a parameter's name, as for a model with its own constraints."""
        if self.keep is None or not isinstance(kept, dict):
            return {}
        own = dict(zip(leaf_names(position), jax.tree.leaves(position), strict=True))
        return {
            name: leaf
            for name, leaf in zip(leaf_names(kept), jax.tree.leaves(kept), strict=True)
            if name in own and leaf is not own[name] and leaf.ndim == own[name].ndim
            if is_floating(leaf)
        }

    def _plan_watch(self, position: PyTree, kept: PyTree) -> tuple[Watched, ...]:
        """Nothing, if the run's table shows all: nothing is hidden, bounded or left unspread."""
        constraints = jax.tree.leaves(self.constraints)
        plain = set(constraints) == {real} and set(jax.tree.leaves(self.roles)) == {Role.FREE}
        if plain and self.keep is None:
            return ()
        own = zip(leaf_names(position), jax.tree.leaves(position), constraints, strict=True)
        leaves = [(name, leaf, False, kind.tied, kind == circular) for name, leaf, kind in own]
        twins = self._twins(position, kept).items()
        leaves += [(name, leaf, True, False, False) for name, leaf in twins]
        steps = spacings([leaf.size for _, leaf, *_ in leaves])
        return tuple(
            Watched(name, leaf.shape, step, leaf.dtype.name, *flags)
            for (name, leaf, *flags), step in zip(leaves, steps, strict=True)
        )

    def _inspect(self, kernel: Kernel, position: PyTree, data: PyTree) -> None:
        target = self.target(data)
        self.roles = roles_of(kernel, position, target)
        position = promote(position, self.roles)
        self._shapes = jax.tree.map(jax.typeof, (position, data))
        kept = self.kept(position, data)
        self.kept_layout, self.watched = Layout.of(kept), self._plan_watch(position, kept)
        self.footprint, self.work = expense(None if self.logdensity is None else target, position)


def trace_of_step(
    logdensity: Callable | None,
    kernel: Kernel,
    position: PyTree,
    data: PyTree,
    constraints: Sequence[Constraint],
    keep: Callable | None,
) -> ClosedJaxpr:
    """A chain's first step and what is kept of it, in which all of the user's code takes part."""

    def first_step(kernel: Kernel, position: PyTree, data: PyTree, keys: jax.Array) -> PyTree:
        target = Target.binder(logdensity)(
            data, jax.tree.unflatten(jax.tree.structure(position), constraints)
        )
        position = promote(position, roles_of(kernel, position, target))
        kernel, starts = kernel.prepare(position, target), jax.vmap(lambda _: position)(keys)
        states = step_chains(kernel, keys, init_chains(kernel, keys, starts, target), target)
        return states, keep and target.call("keep", keep, position)

    keys = jax.eval_shape(lambda: jax.random.key(0, impl="philox4x32")[None])
    return traced_as_is(first_step, *abstract((kernel, position, data, keys)))[0]
