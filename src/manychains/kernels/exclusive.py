"""Kernels that bring a likelihood of their own, and the rule for combining them with others."""

from collections.abc import Iterator
from typing import ClassVar

import jax

from manychains.core.kernel import Kernel, S
from manychains.core.parts import get_part
from manychains.core.target import Target
from manychains.kernels.combinators import Block, Cycle, Mixture
from manychains.kernels.gibbs import Conditional
from manychains.utils.pytrees import PyTree, find, leaf_names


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
