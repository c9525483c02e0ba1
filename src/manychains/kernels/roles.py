"""What a kernel does to each parameter, and the dtypes that follow."""

import jax
import numpy as np

from manychains.core.kernel import Kernel, Role
from manychains.core.target import Target
from manychains.kernels.exclusive import check_exclusive
from manychains.utils.numerics import Array, is_floating
from manychains.utils.pytrees import PyTree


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
