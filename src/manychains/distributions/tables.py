"""Inversion from a table of masses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from manychains.distributions.base import (
    Distribution,
    Parameter,
    Shape,
    family,
    on_support,
    public,
    require,
)
from manychains.distributions.uniforms import open_uniform
from manychains.utils.checks import check_finite, check_numbers
from manychains.utils.pytrees import is_traced

_SHORT_TABLE = 1024  # beyond this, a running sum in float32 gathers too much rounding


def invert_masses(masses: Array, u: Array) -> Array:
    """For each u in (0, 1], the first index at which the running share of `masses` reaches u.

    An index of zero mass is never returned, whatever the rounding.
    """
    # A parallel cumulative sum is neither monotone nor flat across zeros until it is made so.
    running = lax.cummax(jnp.where(masses > 0, jnp.cumsum(masses), 0))
    targets = jnp.clip(u * running[-1], jnp.finfo(running.dtype).tiny, running[-1])
    return jnp.searchsorted(running, targets).astype(int)


def _invert_once(masses: Array, u: Array) -> Array:
    """The same for a single u, by one walk along the table: the quickest way under `vmap`."""
    target = u * jnp.sum(masses)

    def advance(state: tuple[Array, Array], entry: tuple[Array, Array]) -> tuple[Any, None]:
        (start, chosen), (index, mass) = state, entry
        return (start + mass, jnp.where((mass > 0) & (start <= target), index, chosen)), None

    state = (jnp.zeros_like(target), jnp.array(-1, int))
    return lax.scan(advance, state, (jnp.arange(masses.size), masses))[0][1]


def log_masses(name: str, masses: Parameter) -> Parameter:
    """Check a table whose last axis holds relative masses, and return its log."""
    masses = require(lambda mass: mass >= 0, "be 0 or more")(name, masses)
    if masses.ndim == 0 or masses.shape[-1] == 0:
        raise ValueError(f"{name} must have an entry for each outcome; got {masses}")
    if is_traced(masses):
        return jnp.log(masses)
    if not np.all(masses.sum(axis=-1) > 0):
        raise ValueError(f"{name} must have a positive entry; got {masses}")
    with np.errstate(divide="ignore"):
        return np.log(masses)


@family
class Categorical(Distribution):
    """An index 0, 1, ... along the last axis of `probs`, or of their logs, `logits`.

    Neither need be normalised. A draw takes one uniform, and never has zero mass. Traced
    logits that hold NaN or no mass give -1.

    >>> Categorical([0, 1, 0]).sample(jax.random.key(0), 3).tolist()
    [1, 1, 1]
    """

    logits: Parameter

    def __init__(self, probs: Parameter = None, *, logits: Parameter = None) -> None:
        if (probs is None) == (logits is None):
            raise TypeError("give Categorical either probs or logits, and not both")
        vars(self)["logits"] = log_masses("probs", probs) if logits is None else logits
        self._check(logits=check_numbers)
        if np.ndim(self.logits) == 0 or self.logits.shape[-1] == 0:
            raise ValueError(f"logits must have an entry for each outcome; got {logits}")
        if not is_traced(self.logits):
            check_finite("the largest of the logits", self.logits.max(axis=-1))

    @property
    def probs(self) -> Array:
        """The masses, normalised."""
        return jax.nn.softmax(self.logits, axis=-1)

    @public
    def tilt(self, t: Parameter) -> "Categorical":
        """Multiply the masses by exp(t x) and normalise them."""
        outcomes = jnp.arange(self.logits.shape[-1])
        return Categorical(logits=self.logits + jnp.asarray(t)[..., None] * outcomes)

    @public
    def quantile(self, p: Parameter) -> Array:
        """The least index with P(X <= index) >= p."""
        p = self._as_probabilities(p)
        return jnp.vectorize(invert_masses, signature="(k),()->()")(self.probs, p)

    @property
    def _batch_shape(self) -> Shape:
        return self.logits.shape[:-1]

    def _sample(self, key: Array, shape: Shape) -> Array:
        masses = jnp.exp(self.logits - jnp.max(self.logits, axis=-1, keepdims=True))
        u = open_uniform(key, shape, self._dtype)
        if shape == self._batch_shape and masses.shape[-1] <= _SHORT_TABLE:
            return jnp.vectorize(_invert_once, signature="(k),()->()")(masses, u)
        index = jnp.vectorize(invert_masses, signature="(k),()->()")(masses, u)
        return jnp.where(jnp.sum(masses, axis=-1) > 0, index, -1)

    def _log_prob(self, x: Array) -> Array:
        def formula(x: Array) -> Array:
            look_up = jnp.vectorize(lambda row, index: row[index], signature="(k),()->()")
            return look_up(jax.nn.log_softmax(self.logits, axis=-1), x.astype(int))

        inside = (x >= 0) & (x < self.logits.shape[-1]) & (x == jnp.floor(x))
        return on_support(inside, x, formula, safe=0)


@family
class FromTable(Distribution):
    """The number `values[i]` with probability proportional to `masses[i]`.

    >>> round(float(jnp.exp(FromTable([-1, 2.5], [1, 3]).log_prob(2.5))), 6)
    0.75
    """

    values: Parameter
    masses: Parameter
    _index: Categorical = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_finite("values", self.values)
        # Outside a method, JAX would round the table to the precision of the process.
        as_array: Any = jnp.asarray if is_traced((self.values, self.masses)) else np.asarray
        values, logits = as_array(self.values), log_masses("masses", self.masses)
        if values.ndim != 1 or values.shape != logits.shape:
            raise ValueError(
                "values and masses must be vectors of one length; "
                f"got shapes {values.shape} and {logits.shape}"
            )
        order = values.argsort(stable=True)
        masses, logits = as_array(self.masses)[order], as_array(logits)[order]
        vars(self).update(values=values[order], masses=masses, _index=Categorical(logits=logits))

    @public
    def quantile(self, p: Parameter) -> Array:
        """The least value with P(X <= value) >= p."""
        return jnp.asarray(self.values)[self._index.quantile(p)]

    @property
    def _batch_shape(self) -> Shape:
        return ()

    def _sample(self, key: Array, shape: Shape) -> Array:
        return jnp.asarray(self.values)[self._index._sample(key, shape)]

    def _log_prob(self, x: Array) -> Array:
        # Values may repeat, so gather each one's mass at its first place in the table.
        values = jnp.asarray(self.values)
        first = jnp.searchsorted(values, values)
        pooled = jnp.zeros(values.shape, x.dtype).at[first].add(self._index.probs)
        place = jnp.minimum(jnp.searchsorted(values, x), values.size - 1)
        return on_support(values[place] == x, x, lambda _: jnp.log(pooled[place]))
