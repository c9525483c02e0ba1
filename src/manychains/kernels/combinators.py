"""Kernels made of other kernels: cycles, mixtures and blocks.

Each refreshes a kernel's state just before that kernel steps, so no cache is ever stale.
"""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from manychains.core import info as infos
from manychains.core.info import Info
from manychains.core.kernel import Kernel, Role, S, check_kernel
from manychains.core.parts import Names, check_names, get_part, set_part
from manychains.core.random import common, uniforms
from manychains.core.target import Target
from manychains.utils.checks import check_finite
from manychains.utils.numerics import Array
from manychains.utils.pytrees import PyTree, is_traced, pytree, static


@pytree
class Nested:
    """A position, and the states of inner kernels as they last left them."""

    position: PyTree
    inner: PyTree


class Combinator(Kernel[Nested]):
    def refresh(self, state: Nested, position: PyTree, target: Target) -> Nested:
        return Nested(position, state.inner)


def resume(
    kernel: Kernel[S], key: jax.Array, state: S, position: PyTree, target: Target
) -> tuple[S, Info]:
    """Step an inner kernel from a position that others may have changed."""
    state, info = kernel.step(key, kernel.refresh(state, position, target), target)
    return state, infos.as_info(info)


class _Several(Combinator):
    kernels: tuple[Kernel, ...]

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Nested:
        pairs = zip(self.kernels, jax.random.split(key, len(self.kernels)), strict=True)
        return Nested(position, tuple(kernel.init(key, position, target) for kernel, key in pairs))

    def prepare(self, position: PyTree, target: Target) -> Self:
        return self.replace(kernels=tuple(k.prepare(position, target) for k in self.kernels))

    def roles(self, position: PyTree, target: Target) -> PyTree:
        each = [kernel.roles(position, target) for kernel in self.kernels]
        return jax.tree.map(lambda *roles: max(roles), *each)

    def _step_one(
        self, index: int, key: jax.Array, state: Nested, target: Target
    ) -> tuple[Nested, Info]:
        moved, info = resume(self.kernels[index], key, state.inner[index], state.position, target)
        return Nested(
            moved.position, (*state.inner[:index], moved, *state.inner[index + 1 :])
        ), info


class Cycle(_Several):
    def step(self, key: jax.Array, state: Nested, target: Target) -> tuple[Nested, Info]:
        reports = []
        for index, own_key in enumerate(jax.random.split(key, len(self.kernels))):
            state, info = self._step_one(index, own_key, state, target)
            reports.append(info)
        return state, infos.combine(reports)


class Mixture(_Several):
    weights: Array

    def step(self, key: jax.Array, state: Nested, target: Target) -> tuple[Nested, Info]:
        choice_key, key = jax.random.split(key)
        totals = jnp.cumsum(self.weights)
        level = common(uniforms(choice_key, 1, totals.dtype)[0]) * totals[-1]
        steps = [
            jax.jit(lambda key, state, index=index: self._step_one(index, key, state, target))
            for index in range(len(self.kernels))
        ]
        # Every branch must report the same names.
        blank: Info = {}
        for step in steps:
            blank |= infos.blank(step.eval_shape(key, state)[1])

        def branch(step: Callable) -> tuple[Nested, Info]:
            moved, info = step(key, state)
            return moved, blank | {name: x.astype(blank[name].dtype) for name, x in info.items()}

        branches = [lambda step=step: branch(step) for step in steps]
        return jax.lax.switch(jnp.sum(level > totals), branches)


class Block(Combinator):
    names: Names = static()
    kernel: Kernel

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Nested:
        return Nested(position, self.kernel.init(key, *self.view(position, target)))

    def step(self, key: jax.Array, state: Nested, target: Target) -> tuple[Nested, Info]:
        moved, info = resume(self.kernel, key, state.inner, *self.view(state.position, target))
        if "acceptance" in info:
            label = self.names if isinstance(self.names, str) else ",".join(self.names)
            info[f"{label}.acceptance"] = info["acceptance"]
        return Nested(set_part(state.position, self.names, moved.position), moved), info

    def prepare(self, position: PyTree, target: Target) -> Self:
        return self.replace(kernel=self.kernel.prepare(*self.view(position, target)))

    def roles(self, position: PyTree, target: Target) -> PyTree:
        inner = self.kernel.roles(*self.view(position, target))
        return set_part(jax.tree.map(lambda _: Role.FIXED, position), self.names, inner)

    def view(self, position: PyTree, target: Target) -> tuple[PyTree, Target]:
        check_names("block", self.names, position)
        return get_part(position, self.names), target.given_rest(self.names, position)


def cycle(*kernels: Kernel) -> Cycle:
    """Apply each of `kernels` in turn. Each keeps the target invariant, so their product does.

    See `block` for an example.
    """
    return Cycle(_check_kernels(kernels))


def mixture(kernels: Sequence[Kernel], weights: ArrayLike | None = None) -> Mixture:
    """Apply one of `kernels`, chosen with probability proportional to `weights` (or equal).

    Chains that run side by side make the same choice, so a step costs one kernel, not all.

    >>> kernel, starts = mc.mixture([mc.random_walk(1), mc.random_walk(9)], [4, 1]), np.zeros(100)
    >>> draws, _ = mc.run_chains(jax.random.key(0), kernel, lambda x: -abs(x - 3), starts, 2000)
    >>> round(float(draws[:, 100:].mean()), 1)
    3.0
    """
    kernels = _check_kernels(kernels)
    weights = check_finite("weights", np.ones(len(kernels)) if weights is None else weights)
    if weights.shape != (len(kernels),):
        raise ValueError(f"weights must have one entry for each of the {len(kernels)} kernels")
    if not is_traced(weights) and (np.any(weights < 0) or not np.any(weights)):
        raise ValueError(f"weights must be at least 0, and not all 0; got {weights}")
    return Mixture(kernels, weights)


def block(names: str | Sequence[str], kernel: Kernel) -> Block:
    """Apply `kernel` to the parameters in `names`, holding the others fixed.

    Given one name, the kernel sees that parameter itself; given a list, it sees a dict of them.
    A dot reaches into a nested position, as in `"group.scale"`.

    >>> def logdensity(x):
    ...     return -(x["a"] ** 2 + (x["b"] - 3) ** 2) / 2
    >>> kernel = mc.cycle(mc.block("a", mc.random_walk()), mc.block("b", mc.mala()))
    >>> run = mc.sample(jax.random.key(0), logdensity, {"a": 0, "b": 0}, kernel=kernel)
    >>> round(float(run.draws["b"].mean()), 1)
    3.0
    """
    return Block(as_names("names", names), check_kernel("kernel", kernel))


def as_names(argument: str, names: object) -> Names:
    if isinstance(names, str):
        return names
    if not isinstance(names, Sequence) or not names or not all(isinstance(n, str) for n in names):
        raise TypeError(f"{argument} must be a parameter's name or a list of names; got {names!r}")
    for index, name in enumerate(names):
        for other in names[:index]:
            if f"{name}.".startswith(f"{other}.") or other.startswith(f"{name}."):
                raise ValueError(
                    f"{argument} holds {other!r} and {name!r}, which overlap; drop one"
                )
    return tuple(names)


def _check_kernels(kernels: object) -> tuple[Kernel, ...]:
    if not isinstance(kernels, Sequence) or not kernels:
        raise ValueError(f"kernels must list at least one kernel; got {kernels!r}")
    return tuple(check_kernel("each of kernels", kernel) for kernel in kernels)
