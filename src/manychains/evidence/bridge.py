"""Bridge sampling, from the log ratios of a density p to a normalised q at draws of each.

Pool the draws. If Z is the integral of p, and s the share of the pool that came from it, then a
draw came from p with probability s p / (s p + (1 - s) Z q). The estimate is the Z at which each
sample is expected to be mistaken for the other equally often.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_sigmoid, logsumexp

from manychains.core.random import normals
from manychains.diagnostics.formulas import effective_size
from manychains.diagnostics.ranks import split_chains
from manychains.utils import linalg
from manychains.utils.pytrees import pytree

_BISECTIONS = 64  # which narrow any bracket to its rounding


class Bridge(NamedTuple):
    log_normalizer: jax.Array
    standard_error: jax.Array
    ess: jax.Array  # of the terms that come from p's draws
    misfit: jax.Array  # about standard normal, if those draws are truly from p


def bridge(at_draws: jax.Array, at_proposals: jax.Array) -> Bridge:
    """`at_draws` has the axes (chain, draw). The proposals are independent, and may be at -inf."""
    level = at_draws.mean()  # taken out, so that sums lose no digits
    at_draws, at_proposals = at_draws - level, at_proposals - level
    # Correlated draws count for fewer.
    log_prior_odds = jnp.log(jnp.minimum(_ess(at_draws), at_draws.size) / at_proposals.size)

    def log_mistakes(log_z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each draw and each proposal, the log chance that it is of the other kind."""
        shift = log_prior_odds - log_z
        return log_sigmoid(-at_draws - shift), log_sigmoid(at_proposals + shift)

    def bisect(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (low, high), middle = bracket, (bracket[0] + bracket[1]) / 2
        draws, proposals = (logsumexp(x) - math.log(x.size) for x in log_mistakes(middle))
        too_low = proposals > draws + log_prior_odds
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    low = jnp.minimum(at_draws.min(), at_proposals.max()) - math.log(at_proposals.size)
    high = jnp.maximum(at_draws.max(), at_proposals.max())
    log_z = lax.fori_loop(0, _BISECTIONS, bisect, (low, high))[0]

    of_draws, of_proposals = log_mistakes(log_z)
    terms = _over_mean(of_draws), _over_mean(of_proposals)
    # Not only are the mistakes equally many: they are alike in any function of the ratio.
    chances = -jnp.expm1(of_draws), jnp.exp(of_proposals)
    centre = (jnp.mean(terms[0] * chances[0]) + jnp.mean(terms[1] * chances[1])) / 2
    offsets = terms[0] * (chances[0] - centre), terms[1] * (chances[1] - centre)
    rounding = jnp.finfo(level.dtype).eps * (1 + jnp.abs(level))
    misfit = (offsets[0].mean() - offsets[1].mean()) / jnp.hypot(_error(*offsets), rounding)
    return Bridge(level + log_z, jnp.hypot(_error(*terms), rounding), _ess(terms[0]), misfit)


def _over_mean(logs: jax.Array) -> jax.Array:
    return jnp.exp(logs - logsumexp(logs) + math.log(logs.size))


def _error(of_draws: jax.Array, of_proposals: jax.Array) -> jax.Array:
    """Of the difference between the two means (Frühwirth-Schnatter, 2004)."""
    return jnp.sqrt(of_draws.var() / _ess(of_draws) + of_proposals.var() / of_proposals.size)


def _ess(values: jax.Array) -> jax.Array:
    varies = values.min() < values.max()
    return jnp.where(varies, effective_size(split_chains(values[None]))[0], values.size)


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
