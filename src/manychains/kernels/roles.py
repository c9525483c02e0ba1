"""What a kernel does to each parameter, the dtypes that follow, and which kernels exclude."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import numpy as np

from manychains.core.kernel import Kernel, Role, S
from manychains.core.parts import get_part
from manychains.core.target import Target
from manychains.kernels.combinators import Block, Cycle, Mixture
from manychains.kernels.gibbs import Conditional
from manychains.utils.numerics import Array, is_floating
from manychains.utils.pytrees import PyTree, find, leaf_names


def roles_of(kernel: Kernel, position: PyTree, target: Target) -> PyTree:
    """`kernel.roles`, asked again after promotion, since one fraction can lead to another."""
    roles = jax.tree.map(lambda _: Role.FIXED, position)
    for _ in jax.tree.leaves(position):
        roles = jax.tree.map(max, roles, kernel.roles(position, target))
        before, position = position, promote(position, roles)
        if all(jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype == b.dtype, before, position))):
            break
    check_exclusive(kernel, position)
    return roles


def promote(positions: PyTree, roles: PyTree) -> PyTree:
    """Make floats of the integers that the kernel gives fractional values, and the reverse."""
    floats = [leaf.dtype for leaf in jax.tree.leaves(positions) if is_floating(leaf)]
    dtype = np.result_type(*floats) if floats else jax.dtypes.canonicalize_dtype(float)

    def convert(leaf: Array, role: Role) -> Array:
        if leaf.dtype == bool:
            if role in (Role.REAL, Role.FREE):
                raise TypeError(
                    "a start of True or False is a binary variable, but the kernel would give it "
                    "fractions. Leave it to the default kernel or to mc.gibbs, or start from floats"
                )
            return leaf
        if role == Role.WHOLE:
            whole = leaf.round() if is_floating(leaf) else leaf
            return whole.astype(jax.dtypes.canonicalize_dtype(int))
        return leaf.astype(dtype) if role >= Role.REAL and not is_floating(leaf) else leaf

    return jax.tree.map(convert, positions, roles)


class Exclusive(Kernel[S]):
    """Its target is the log density plus a term that no other kernel knows of.

    In a block the term sees that block alone. So other kernels remain right if, and only if, they
    move none of the same parameters.
    """

    factory: ClassVar[str]

    def refuse_tempering(self, target: Target) -> None:
        if target.tempered:
            raise ValueError(f"{self.factory} holds a likelihood that cannot be tempered")


def check_exclusive(kernel: Kernel, position: PyTree) -> None:
    """Refuse a kernel in which the parameters of an `Exclusive` are moved by another too."""
    if not find(Exclusive, kernel):
        return
    names = jax.tree.unflatten(jax.tree.structure(position), leaf_names(position))
    movers = list(_movers(kernel, names))
    for index, (mover, moved) in enumerate(movers):
        others = {name for _, more in movers[:index] + movers[index + 1 :] for name in more}
        if isinstance(mover, Exclusive) and (shared := sorted(moved & others)):
            raise ValueError(
                f"{', '.join(shared)} would be moved both by {mover.factory} and by a kernel that "
                "does not share its likelihood, which gives wrong draws. Put each in an mc.block "
                "of its own parameters, or pass the whole combination as pseudo_marginal's kernel"
            )


def _movers(kernel: Kernel, names: PyTree) -> Iterator[tuple[Kernel, set[str]]]:
    """Each kernel that acts by itself, with the names of the leaves that it may change."""
    if isinstance(kernel, Block):
        yield from _movers(kernel.kernel, get_part(names, kernel.names))
    elif isinstance(kernel, Cycle | Mixture):
        for inner in kernel.kernels:
            yield from _movers(inner, names)
    elif isinstance(kernel, Conditional):
        yield kernel, set(jax.tree.leaves(get_part(names, kernel.names)))
    elif hidden := [inner for inner in find(Exclusive, kernel) if inner is not kernel]:
        raise ValueError(
            f"{hidden[0].factory} cannot go inside {type(kernel).__name__}, which would part it "
            "from its likelihood. It may go in mc.block, mc.cycle and mc.mixture"
        )
    else:
        yield kernel, set(jax.tree.leaves(names))
