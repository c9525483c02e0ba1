"""The normal distribution at the other end of the bridge."""

import math
from typing import Self

import jax
import jax.numpy as jnp

from manychains.core.random import normals
from manychains.utils import linalg
from manychains.utils.pytrees import pytree


@pytree
class FittedNormal:
    """After each coordinate is standardised, its variances along the `axes` are `widths` ** 2."""

    mean: jax.Array
    sd: jax.Array
    axes: jax.Array
    widths: jax.Array

    @classmethod
    def to(cls, vectors: jax.Array) -> Self:
        """Fit to draws with the axes (chain, draw, coordinate).

        A sample covariance takes its own noise for narrow directions, which in many dimensions
        ruins the overlap. So the first three quarters of each chain give the principal axes, and
        the rest the widths along them (Lam, 2016).
        """
        mean, sd = vectors.mean(axis=(0, 1)), vectors.std(axis=(0, 1))
        scores = (vectors - mean[None, None]) / sd[None, None]
        early, late = (
            part.reshape(-1, len(mean)) for part in jnp.split(scores, [3 * scores.shape[1] // 4], 1)
        )
        axes = jnp.asarray(linalg.eigh(early.T @ early / len(early))[1])
        return cls(mean, sd, axes, jnp.sqrt(jnp.mean((late @ axes) ** 2, axis=0)))

    def sample(self, key: jax.Array) -> jax.Array:
        noise = normals(key, len(self.mean), self.mean.dtype)
        return self.mean + self.sd * (self.axes @ (self.widths * noise))

    def log_prob(self, vector: jax.Array) -> jax.Array:
        noise = (vector - self.mean) / self.sd @ self.axes / self.widths
        log_scales = jnp.log(self.sd) + jnp.log(self.widths) + math.log(2 * math.pi) / 2
        return -jnp.sum(noise**2 / 2 + log_scales)
