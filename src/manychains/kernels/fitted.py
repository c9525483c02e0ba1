"""The kernel for a density with no gradient, whose proposals come from a fit to the target."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from manychains.core.info import Info
from manychains.core.kernel import UNSET, in_dtype
from manychains.core.layout import Layout
from manychains.core.random import normals, uniforms
from manychains.core.target import Target
from manychains.kernels.metropolis import (
    Proposal,
    acceptance_probability,
    defects,
    is_accepted,
    select,
)
from manychains.kernels.random_walk import optimal_scale
from manychains.kernels.reparameterisation import KNOTS, basis
from manychains.kernels.vector import VectorKernel, VectorState, transform
from manychains.utils import angles
from manychains.utils.numerics import Array, namespace
from manychains.utils.pytrees import PyTree, pytree, static

JUMP, AUTOREGRESSION, WALK = range(3)
BENDS = 2
SLOTS = 7  # for components, of which a fit may leave some empty
_SHORT_SHARE = 0.3  # of local moves, whose step is anywhere down to 0, for the tight places


class Bends(NamedTuple):
    """Shears, each of which shifts a point by a smooth function of one linear combination of its
    coordinates, and leaves that combination as it is. So volumes stay the same."""

    directions: Array
    offsets: Array
    coefficients: Array

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.zeros((BENDS, size)), np.zeros(BENDS), np.zeros((BENDS, len(KNOTS), size)))

    def straighten(self, points: Array) -> Array:
        for layer in range(len(self.offsets)):
            points = points - self._shift(layer, points)
        return points

    def bend(self, points: Array) -> Array:
        for layer in reversed(range(len(self.offsets))):
            points = points + self._shift(layer, points)
        return points

    def _shift(self, layer: int, points: Array) -> Array:
        along = points @ self.directions[layer] - self.offsets[layer]
        return basis(along)[0][..., 1:] @ self.coefficients[layer]


class Students(NamedTuple):
    """A mixture of multivariate Student distributions."""

    log_weights: Array
    centres: Array
    scales: Array  # lower triangular
    inverses: Array
    df: Array
    log_constants: Array

    @classmethod
    def of(cls, weights: Any, centres: Any, scales: Any, df: Any) -> Self:
        weights, centres, scales = (np.asarray(x, float) for x in (weights, centres, scales))
        df, size = np.broadcast_to(df, len(weights)).astype(float), centres.shape[1]
        constants = scipy.special.gammaln((df + size) / 2) - scipy.special.gammaln(df / 2)
        constants -= size / 2 * np.log(np.pi * df) + np.log(np.diagonal(scales, 0, 1, 2)).sum(1)
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights / weights.sum())
        return cls(log_weights, centres, scales, np.linalg.inv(scales), df, constants)

    def padded(self) -> "Students":
        """With a component of no weight in each of the other `SLOTS`."""
        rows = np.minimum(np.arange(SLOTS), len(self.df) - 1)
        full = Students(*(field[rows] for field in self))
        return full._replace(log_weights=np.where(rows == range(SLOTS), full.log_weights, -np.inf))

    @property
    def centre(self) -> Array:
        return (namespace(self).exp(self.log_weights)[:, None] * self.centres).sum(axis=0)

    def log_terms(self, points: Array) -> Array:
        """Of the density at each row, as (row, component)."""
        xp, offsets = namespace(points, self), points[None] - self.centres[:, None]
        squares = ((offsets @ self.inverses.mT) ** 2).sum(axis=-1) / self.df[:, None]
        powers = (self.df + points.shape[-1])[:, None] / 2
        return ((self.log_weights + self.log_constants)[:, None] - powers * xp.log1p(squares)).T


@pytree
class Trying(VectorState):
    """It keeps the last proposal, whose density tells warm-up something even if it is rejected."""

    tried: Any = None
    tried_log_p: Any = None
    move: Any = None


class Fitted(VectorKernel):
    """Each step evaluates the density once, after one of three moves about a mixture q:

    - a jump to an independent draw from q;
    - an autoregression that is reversible for one of its components, as in `smc`;
    - a random walk with that component's shape.

    The component is drawn given the position, so the local moves follow a target that bends.
    """

    students: Students = UNSET
    bends: Bends = UNSET  # all of this is in the coordinates that they straighten
    jumps: Array = UNSET  # their share of the moves
    steps: Array = UNSET  # of the autoregression and of the walk
    circular: tuple[bool, ...] = static(default=())

    def evaluate(self, vector: jax.Array, layout: Layout, target: Target) -> Trying:
        new = super().evaluate(vector, layout, target)
        return Trying(**vars(new), tried=new.vector, tried_log_p=new.logdensity, move=jnp.int32(0))

    def step(self, key: jax.Array, state: Trying, target: Target) -> tuple[Trying, Info]:
        move, vector, correction = self._propose(
            key, self.bends.straighten(state.vector), state.layout
        )
        new = self.evaluate(jnp.asarray(self.bends.bend(vector)), state.layout, target)
        probability = acceptance_probability(state, Proposal(new, correction))
        state = select(is_accepted(key, probability), new, state)
        state = dataclasses.replace(state, tried=new.vector, tried_log_p=new.logdensity, move=move)
        info = {"acceptance": probability, "logdensity": state.logdensity}
        return state, info | defects(new.logdensity)

    def _propose(self, key: jax.Array, vector: Array, layout: Layout) -> tuple[jax.Array, ...]:
        """The kind of move, where it leads, and its correction."""
        fit, size, dtype = jax.tree.map(jnp.asarray, self.students), layout.size, vector.dtype
        for_move, for_step = uniforms(key, 2, dtype, start=size)
        move = (for_move > self.jumps).astype(np.int32) + (for_move > (1 + self.jumps) / 2)
        step = self.steps[jnp.maximum(move, 1) - 1] * jnp.minimum(for_step / _SHORT_SHARE, 1) ** 2
        # An angle is taken in the turn about the centre, where the fit has most of its mass.
        origin = angles.about(fit.centre, vector, layout.angles)
        [before] = fit.log_terms(origin[None])
        for_component, for_radius = jax.random.split(key)
        chosen = jax.random.categorical(
            for_component, jnp.where(move == JUMP, fit.log_weights, before)
        )

        start, df = transform(fit.inverses[chosen], origin - fit.centres[chosen]), fit.df[chosen]
        shape, rate = select(move == JUMP, (df, df), (df + size, df + jnp.sum(start**2)))
        spread = jnp.sqrt(rate / jax.random.chisquare(for_radius, shape, dtype=dtype))
        noise, turn = normals(key, size, dtype), jnp.where(move == JUMP, 1, jnp.minimum(step, 1))
        end = jnp.sqrt(1 - turn**2) * start + turn * spread * noise
        change = jnp.where(move == WALK, step * noise, end - start)
        unwrapped = origin + transform(fit.scales[chosen], change)

        proposed = angles.about(fit.centre, unwrapped, layout.angles)
        [after] = fit.log_terms(proposed[None])
        correction = jax.nn.logsumexp(before) - jax.nn.logsumexp(after)
        beyond = jnp.where(jnp.any(proposed != unwrapped), -jnp.inf, 0)
        correction += jnp.where(move == WALK, after[chosen] - before[chosen], beyond)
        return move, jnp.asarray(proposed), correction

    def fit_to(self, layout: Layout) -> Self:
        if self.students is not None:
            if self.students.centres.shape[-1] != layout.size:
                raise ValueError("kernel was fitted to a position of another size; leave it out")
            return in_dtype(self, layout.dtype)
        students = Students.of([1], np.zeros((1, layout.size)), np.eye(layout.size)[None], 4)
        steps = np.full(2, optimal_scale(layout.size) / 2)
        settings: PyTree = in_dtype(
            (students.padded(), Bends.none(layout.size), 0.0, steps), layout.dtype
        )
        return type(self)(*settings, tuple(layout.angles.tolist()))

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["students"] if self.students is None else [])
