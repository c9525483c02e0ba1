"""The SMC sampler's own move: an autoregression about a Student fitted to the particles."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from manychains.core.layout import Layout
from manychains.core.random import normals, uniforms
from manychains.core.target import Target
from manychains.kernels.metropolis import Metropolis, Proposal
from manychains.kernels.vector import VectorKernel, VectorState, transform
from manychains.utils import angles
from manychains.utils.pytrees import PyTree, pytree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tempered(Target):
    """prior(x) likelihood(x)^beta, which can also tell the likelihood apart."""

    loglikelihood: Callable[[PyTree], jax.Array]
    join: Callable[[PyTree, jax.Array], jax.Array]  # the log density, given the log likelihood

    @classmethod
    def between(
        cls, prior: Any, loglikelihood: Callable, beta: Any, data: PyTree, constraints: Any
    ) -> Self:
        def join(position: PyTree, log_p: jax.Array) -> jax.Array:
            base = prior.log_prob(position).astype(log_p.dtype)
            # Where the prior rules a position out, the likelihood is free to be NaN.
            return jnp.where(base == -jnp.inf, base, base + beta * log_p)

        return cls(
            lambda position: join(position, loglikelihood(position)),
            data,
            constraints,
            tempered=True,
            loglikelihood=loglikelihood,
            join=join,
        )


@pytree
class Scored(VectorState):
    """It keeps the log likelihood, so a change of beta costs no evaluation."""

    loglikelihood: Any = None


class Autoregressive(Metropolis, VectorKernel):
    """In whitened coordinates, propose z' = sqrt(1 - s^2) z + s sqrt(V) noise.

    V is the Student's variance factor, drawn given z, so the proposal is reversible for the
    Student: the t-preconditioned Crank-Nicolson proposal. For small s it is a random walk. At
    s = 1, V ignores z too, so the proposal is independent, which suits a nearly normal target.
    """

    step_size: Any = 1.0
    centre: Any = None
    scale: Any = None
    inverse_scale: Any = None

    def evaluate(self, vector: jax.Array, layout: Layout, target: Any) -> Scored:
        position, log_jacobian = layout.unpack(vector)
        log_p = target.loglikelihood(position)
        return Scored(vector, target.join(position, log_p) + log_jacobian, None, layout, log_p)

    def propose(self, key: jax.Array, state: Scored, target: Target) -> Proposal:
        size, dtype = state.layout.size, state.vector.dtype
        terms, afresh = size + 4, self.step_size == 1
        # The degrees of freedom are such that the chi-squared is a sum of exponentials.
        df = jnp.where(afresh, 2 * terms, 2 * terms - size).astype(dtype)
        # An angle is confined to the turn about the centre, where the Student has most of its mass.
        origin = angles.about(self.centre, state.vector, circular := state.layout.angles)
        start = transform(self.inverse_scale, origin - self.centre)
        radius = df + jnp.sum(start**2)
        chi_squared = -2 * jnp.sum(jnp.log(uniforms(key, terms, dtype, start=size)))
        noise = jnp.sqrt(jnp.where(afresh, df, radius) / chi_squared) * normals(key, size, dtype)
        end = jnp.sqrt(1 - self.step_size**2) * start + self.step_size * noise
        vector = transform(self.scale, end - start) + origin
        correction = (df + size) / 2 * jnp.log((df + jnp.sum(end**2)) / radius)
        if circular.any():
            beyond = jnp.any(circular & (jnp.abs(vector - self.centre) > jnp.pi))
            correction = jnp.where(beyond, -jnp.inf, correction)
        return Proposal(self.evaluate(vector, state.layout, target), correction)

    def fit_to(self, layout: Layout) -> Self:
        return self.replace(step_size=jnp.asarray(self.step_size, layout.dtype))

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["step_size", "metric"])
