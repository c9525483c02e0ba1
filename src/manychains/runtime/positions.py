"""Where the chains are, on the host."""

import operator
from collections.abc import Callable

import jax
import numpy as np

from manychains.core.kernel import Role
from manychains.core.pytrees import PyTree, find, leaf_names
from manychains.kernels.vector import VectorState
from manychains.runtime.driver import Chains

_read = jax.vmap(operator.attrgetter("position"))
_compiled_read = jax.jit(_read)


def positions_of(chains: Chains, read: Callable[[PyTree], PyTree] = _compiled_read) -> PyTree:
    """What `read` finds in the states of all chains, in every process: by default, positions."""
    groups = [jax.device_get(read(group)) for group in chains.states]
    return jax.tree.map(lambda *shares: chains.placement.join(list(shares)), *groups)


def further_draws(chains: Chains, rounds: int, spacing: int) -> PyTree:
    """Whole positions, which the run may not have kept: the chains' own, and so many later ones of
    each, along one axis. The chains are left as they were."""
    found = [positions_of(chains)]
    for _ in range(rounds):
        chains = chains.advance(spacing, chains.thin, lambda *_: None)
        found.append(positions_of(chains))
    return jax.tree.map(lambda *rows: np.concatenate(rows), *found)


def shared_starts(chains: Chains) -> dict[str, np.ndarray]:
    """The parameters that chains which have just begun all have at one value, and those values."""
    roles = jax.tree.leaves(chains.program.model.roles)
    if chains.placement.chains < 2:
        return {}
    if set(roles) == {Role.FREE}:  # seldom shared, and the states show so with nothing to compile
        vectors = positions_of(chains, lambda group: [x.vector for x in find(VectorState, group)])
        if not any(np.all(vector == vector[:1]) for vector in vectors):
            return {}
    return common_starts(positions_of(chains, _read), roles)


def whole_origins(start: PyTree, roles: PyTree, constraints: PyTree) -> dict[str, np.ndarray]:
    """Of one start for all chains: the whole numbers that have other values to go to, by name."""
    each = zip(leaf_names(start), *map(jax.tree.leaves, (start, roles, constraints)), strict=True)
    return {
        name: np.asarray(leaf)
        for name, leaf, role, own in each
        if role == Role.WHOLE and np.any(np.less(*own.limits(leaf.shape)))
    }


def common_starts(starts: PyTree, roles: PyTree) -> dict[str, np.ndarray]:
    roles = jax.tree.leaves(roles)
    return {
        name: leaf[0]
        for name, leaf, role in zip(leaf_names(starts), jax.tree.leaves(starts), roles, strict=True)
        if role != Role.FIXED and len(leaf) > 1 and leaf.size and np.all(leaf == leaf[:1])
    }
