"""A kernel's settings as free numbers, so that no optimiser can make them invalid."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.kernel import Kernel
from manychains.kernels.combinators import Mixture
from manychains.kernels.gradient import GradientKernel
from manychains.kernels.hmc import HMC
from manychains.kernels.metropolis import Metropolis
from manychains.kernels.metropolis_hastings import Independence, MetropolisHastings
from manychains.kernels.random_walk import RandomWalk
from manychains.utils.numerics import is_floating

_LOG_LIMIT = 30.0  # so that a factor neither overflows nor vanishes in float32


def _itself(first: jax.Array, free: jax.Array) -> jax.Array:
    return free


def _positive(first: jax.Array, free: jax.Array) -> jax.Array:
    return first * jnp.exp(jnp.clip(free, -_LOG_LIMIT, _LOG_LIMIT))


def _weights(first: jax.Array, free: jax.Array) -> jax.Array:
    weights = _positive(first, free)
    return weights / weights.sum(axis=-1, keepdims=True)


def _factor(first: jax.Array, free: jax.Array) -> jax.Array:
    """first D (I + N), for a positive diagonal D and a strictly lower N, which has no units."""
    size = len(first)
    shear = jnp.eye(size, dtype=free.dtype) + jnp.tril(free, -1) / size**0.5
    return jnp.matmul(_positive(first, jnp.diag(free)[None]), shear, precision="highest")


def _rule(owner: Kernel, name: str, leaf: jax.Array) -> Callable | None:
    """How the setting `name` comes from its first value and a free one; None if it is held."""
    if not is_floating(leaf):
        return None
    if isinstance(owner, Mixture):
        return _weights
    if isinstance(owner, MetropolisHastings):
        return _itself
    if not isinstance(owner, Metropolis):
        return None
    if has_length(owner):
        return _positive if name in ("step_size", "length") else None
    last = name.rpartition(".")[2]
    if last in ("scale", "step_size"):
        return _factor if leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1] > 1 else _positive
    if isinstance(owner, Independence):
        return _itself if last in ("loc", "mean") else None
    return None if isinstance(owner, RandomWalk | GradientKernel) else _itself


def has_length(kernel: Kernel) -> bool:
    """Whether its number of leapfrog steps is random, which reverse mode cannot follow."""
    return isinstance(kernel, HMC) and kernel.steps is None


def _settings(kernel: Kernel, prefix: str = "") -> Iterator[tuple[str, jax.Array, Any]]:
    """The name, value and rule of each leaf, in the order of `jax.tree.leaves`."""

    def is_child(node: Any) -> bool:
        return isinstance(node, Kernel) and node is not kernel

    for path, node in jax.tree.leaves_with_path(kernel, is_leaf=is_child):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if isinstance(node, Kernel):
            yield from _settings(node, f"{prefix}{name}.")
        else:
            leaf = jnp.asarray(node)
            yield prefix + name, leaf, _rule(kernel, name, leaf)


def free_settings(kernel: Kernel) -> dict[str, jax.Array]:
    """By name, the free numbers from which `with_settings` makes this same kernel."""
    return {
        name: leaf.astype(leaf.dtype) if rule is _itself else jnp.zeros(leaf.shape, leaf.dtype)
        for name, leaf, rule in _settings(kernel)
        if rule is not None
    }


def with_settings(kernel: Kernel, free: dict[str, jax.Array]) -> Kernel:
    leaves = [rule(leaf, free[name]) if rule else leaf for name, leaf, rule in _settings(kernel)]
    return jax.tree.unflatten(jax.tree.structure(kernel), leaves)
