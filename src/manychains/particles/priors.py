"""A prior is one distribution, or a dict of independent ones by name."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from manychains.core.constraints import Bounded, circular, real
from manychains.core.layout import resolve_constraints
from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.distributions.foreign import as_pytree, support_of
from manychains.particles import edges
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, pytree

OUTSIDE = Problem(
    "prior_outside",
    "The prior gives draws that constraints rules out. Give a prior with the same support, such "
    "as mc.distributions.Truncated, or leave that constraint out.",
)
MOST_OUTSIDE = 0.01  # the share of a prior's draws that may be rounded onto a bound


@pytree
class Prior:
    """Draws whole positions, and gives one log density for each."""

    parts: Any

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> PyTree:
        if not isinstance(self.parts, dict):
            draws = with_suitable_key(lambda key: self.parts.sample(key, shape), key)
            return edges.spread(self.parts, key, draws)
        named = zip(sorted(self.parts), jax.random.split(key, len(self.parts)), strict=True)
        return {name: self.parts[name].sample(key, shape) for name, key in named}

    def log_prob(self, position: PyTree) -> jax.Array:
        """For one position."""
        if not isinstance(self.parts, dict):
            return edges.log_prob(self.parts, position)
        return jnp.asarray(sum(part.log_prob(position[name]) for name, part in self.parts.items()))

    def complete(self, constraints: PyTree) -> PyTree:
        """Put in those that no kernel could keep to by rejection alone, such as a simplex."""
        if isinstance(self.parts, dict):
            return {name: part.complete(constraints[name]) for name, part in self.parts.items()}
        support = support_of(self.parts)
        loose = constraints == real or isinstance(constraints, Bounded)
        joined = (constraints, support) == (real, circular)
        return support if joined or (loose and support.tied) else constraints


def as_prior(name: str, prior: Any) -> Prior:
    if not isinstance(prior, Mapping):
        return Prior(as_pytree(name, prior))
    if not prior:
        raise ValueError(f"{name} is empty; give a distribution for each parameter")
    return Prior({key: as_prior(f"{name}[{key!r}]", part) for key, part in prior.items()})


def freeze(constraints: Any) -> tuple:
    """The user's constraints in a form that can be a static argument."""
    leaves, structure = jax.tree.flatten(constraints)
    return tuple(leaves), structure


def spread_over(frozen: tuple, position: PyTree, prior: Prior | None = None) -> PyTree:
    """One constraint for each leaf of `position`, which is a draw from any `prior`."""
    given = frozen[1].unflatten(frozen[0])
    each = jax.tree.unflatten(jax.tree.structure(position), resolve_constraints(given, position))
    return each if prior is None else prior.complete(each)


def are_inside(positions: PyTree, constraints: PyTree) -> jax.Array:
    """Whether each position meets the constraints. One that does not has no free coordinates."""
    return jax.vmap(Target(lambda _: jnp.zeros(()), None, constraints))(positions) == 0
