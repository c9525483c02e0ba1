"""Derivatives that stay finite when a proposal leaves the support.

A rejected proposal has no effect, yet autodiff multiplies its NaN derivative by zero, which is
NaN. The whole proposal is cut off, for the NaN also reaches momenta, step sizes and data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from manychains.core.kernel import Kernel, map_kernels
from manychains.core.target import Target
from manychains.kernels.metropolis import Metropolis, Proposal, proposes_once, select
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree

PROPOSAL = "proposal"  # the name by which a checkpoint may keep one


class Guarded(Metropolis):
    """A prepared Metropolis kernel, whose proposals have zero derivatives unless all is finite."""

    kernel: Metropolis

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Any:
        return self.kernel.init(key, position, target)

    def refresh(self, state: Any, position: PyTree, target: Target) -> Any:
        return self.kernel.refresh(state, position, target)

    def propose(self, key: jax.Array, state: Any, target: Target) -> Proposal:
        return guarded(lambda: self.kernel.propose(key, state, target))


def guarded(
    make: Callable[[], Proposal], remake: Callable[[jax.Array], Proposal] | None = None
) -> Proposal:
    """The proposal, with zero derivatives unless all of it is finite.

    `remake(True)` is the same proposal, and `remake(False)` any that is finite. It saves time,
    since under `vmap` the general way copies the data for each chain.
    """

    def propose() -> Proposal:
        return jax.tree.map(jnp.asarray, make())

    plain = jax.tree.map(lambda x: checkpoint_name(x, PROPOSAL), jax.lax.stop_gradient(propose()))
    numbers = jax.tree.leaves((plain.state, plain.correction))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in numbers]).all()
    if remake is None:
        # Unlike `where`, `cond` keeps derivatives out of the branch not taken, under `vmap` too.
        twin = jax.lax.cond(finite, propose, lambda: plain)
    else:
        twin = select(finite, remake(finite), plain)
    return jax.tree.map(
        lambda a, b: _unless_differentiated(a, b) if is_floating(a) else a, plain, twin
    )


@jax.custom_jvp
def _unless_differentiated(plain: jax.Array, twin: jax.Array) -> jax.Array:
    """Of two equal values, the second is dead code until a derivative is taken."""
    return plain


# With symbolic zeros, a part that has no derivative is still known to have none.
_unless_differentiated.defjvp(lambda values, tangents: (values[1], tangents[1]), True)


def guard(kernel: Kernel) -> Kernel:
    """Guard every nested kernel that takes the shared accept step."""
    return map_kernels(lambda inner: Guarded(inner) if proposes_once(inner) else inner, kernel)
