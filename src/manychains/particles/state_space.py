"""A user's state-space model and its observations, as filters and smoothers call them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from manychains.core.random import with_suitable_key
from manychains.core.target import Target, as_log_value
from manychains.independent.functions import as_columns
from manychains.kernels.metropolis import select
from manychains.kernels.metropolis_hastings import conform
from manychains.utils.arrays import as_arrays, as_data
from manychains.utils.checks import check_callable
from manychains.utils.numerics import is_floating, is_key
from manychains.utils.pytrees import PyTree

_FORMS = {
    "initial": "initial(key)",
    "transition": "transition(key, x, t)",
    "log_observation": "log_observation(y, x, t)",
    "proposal": "proposal(key, x, y, t)",
    "log_proposal": "log_proposal(to, start, y, t)",
    "log_transition": "log_transition(to, start, t)",
}
_COMPARED = 32  # particles, whose entries are tried in one state


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """The functions by name, each for one particle. `noise` is a key, or a vector of uniforms."""

    functions: Mapping[str, Any]
    data: PyTree

    @property
    def guided(self) -> bool:
        return self.functions["proposal"] is not None

    def draw(self, name: str, noise: jax.Array, *arguments: Any) -> PyTree:
        def call(noise: jax.Array) -> PyTree:
            return self._call(name, noise, *arguments)

        drawn = with_suitable_key(call, noise) if is_key(noise) else call(noise)
        return jax.tree.map(jnp.asarray, as_arrays(drawn, f"the result of {name}"))

    def move(self, name: str, noise: jax.Array, x: PyTree, *arguments: Any) -> PyTree:
        """The next state, by the transition or the proposal."""
        return conform(name, self.draw(name, noise, x, *arguments), x)

    def density(self, name: str, *arguments: Any) -> jax.Array:
        return as_log_value(name, self._call(name, *arguments))

    def start(self, noises: jax.Array, t: jax.Array) -> PyTree:
        """The first particles. A start such as `0` takes the type that the transition gives it."""
        xs = each(lambda noise: self.draw("initial", noise))(noises)
        later = jax.eval_shape(each(lambda *pair: self.move("transition", *pair, t)), noises, xs)
        return jax.tree.map(lambda x, like: x.astype(like.dtype), xs, later)

    def log_arrivals(self, to: PyTree, xs: PyTree, t: jax.Array) -> jax.Array:
        """The log density of reaching one state at time t, from each of the particles before."""
        return each(lambda x: self.density("log_transition", to, x, t))(xs)

    def has_whole_density(self, noises: jax.Array, xs: PyTree, t: jax.Array) -> jax.Array:
        """Whether `log_transition` can be the density of the whole state, judged from particles.

        It cannot if it ignores an entry that varies, or if the transition has no noise in some
        direction. It would then join a state to one that it cannot have come from.
        """
        start = pick(xs, jnp.int32(0))
        moved = each(lambda u, x: self.move("transition", u, x, t))(noises, xs)
        siblings = each(lambda u: self.move("transition", u, start, t))(noises)
        one, unravel = ravel_pytree(pick(siblings, jnp.int32(0)))
        others = jax.vmap(lambda x: ravel_pytree(x)[0], -1)(moved)[:_COMPARED]

        def log_p(vector: jax.Array) -> jax.Array:
            return self.density("log_transition", unravel(vector), start, t)

        def is_ignored(entry: jax.Array) -> jax.Array:
            log_ps = jax.vmap(lambda other: log_p(one.at[entry].set(other[entry])))(others)
            return jnp.any(others[:, entry] != one[entry]) & jnp.all(log_ps == log_p(one))

        whole = ~lax.map(is_ignored, jnp.arange(one.size)).any()
        if not (reals := [x for x in jax.tree.leaves(in_rows(siblings)) if is_floating(x)]):
            return whole
        columns = as_columns(reals)
        centred = columns - columns[:1]
        sizes = jnp.sqrt(jnp.sum(centred**2, axis=0))
        noisy = sizes > 0  # any other entry is one that a density must read, as was just checked
        values = jnp.linalg.svd(centred / jnp.where(noisy, sizes, 1), compute_uv=False)
        rank = jnp.sum(values > jnp.finfo(values.dtype).eps ** 0.5)
        return whole & (rank >= jnp.minimum(noisy.sum(), len(centred) - 1))

    def _call(self, name: str, *arguments: Any) -> Any:
        return Target.of(None, self.data).call(name, self.functions[name], *arguments)


def check_functions(looks_back: bool, **functions: Any) -> dict[str, Callable | None]:
    """A method that `looks_back` needs `log_transition` even without a proposal."""
    guide = {"proposal", "log_proposal"} | (set() if looks_back else {"log_transition"})
    idle = guide if all(functions[name] is None for name in guide) else set()
    return {
        name: None if name in idle else check_callable(name, functions[name], form)
        for name, form in _FORMS.items()
    }


def check_observations(observations: PyTree) -> PyTree:
    observations = as_data(observations, "observations")
    lengths = {leaf.shape[0] if leaf.shape else 0 for leaf in jax.tree.leaves(observations)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("observations must have the same first axis of times in each leaf")
    return observations


def mark_missing(observations: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
    """The observations with zeros for the missing ones, which those are, and the times."""
    floats = [leaf for leaf in jax.tree.leaves(observations) if is_floating(leaf)]
    times = jnp.arange(len(jax.tree.leaves(observations)[0]))
    if len(floats) < len(jax.tree.leaves(observations)):  # integers are never missing
        return observations, jnp.zeros(times.shape, bool), times
    missing = jnp.all(jnp.isnan(as_columns(floats)), axis=1)
    zeros = jax.tree.map(jnp.zeros_like, observations)
    return jax.vmap(select)(missing, zeros, observations), missing, times


def each(function: Callable) -> Callable:
    """Particles lie along the last axis, the one that XLA vectorises."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def pick(xs: PyTree, indices: jax.Array) -> PyTree:
    return jax.tree.map(lambda x: x.at[..., indices].get(mode="promise_in_bounds"), xs)


def in_rows(xs: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), xs)


def without_nan(log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With zero weight for NaN, and whether there was any."""
    undefined = jnp.isnan(log_weights)
    return jnp.where(undefined, -jnp.inf, log_weights), jnp.any(undefined)
