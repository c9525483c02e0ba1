"""The multivariate normal, whose covariance may be singular."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg, special

from manychains.distributions.base import Distribution, Parameter, Shape, family, public
from manychains.distributions.stirling import HALF_LOG_TWO_PI
from manychains.utils.checks import check_finite
from manychains.utils.pytrees import is_traced


@family
class MultivariateNormal(Distribution):
    """mean + L Z, where L L' = covariance and Z is standard normal.

    A singular covariance confines the draws to a subspace. `log_prob` is then the density
    within it, as in SciPy, and minus infinity off it. `mean` may have leading axes.

    >>> x, y = MultivariateNormal([0, 1], [[1, 1], [1, 1]]).sample(jax.random.key(0))
    >>> round(float(y - x), 6)
    1.0
    """

    mean: Parameter
    covariance: Parameter
    _factor: Array = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check(mean=check_finite)
        self._check(covariance=check_finite)
        if np.ndim(self.mean) == 0 or np.shape(self.covariance) != self.mean.shape[-1:] * 2:
            raise ValueError(
                "mean must be a vector and covariance a square matrix of its length; "
                f"got shapes {np.shape(self.mean)} and {np.shape(self.covariance)}"
            )
        vars(self)["_factor"] = _square_root(self.covariance)
        if not is_traced(self._factor) and np.isnan(self._factor).any():
            raise ValueError(
                f"covariance must be symmetric and positive semi-definite; got {self.covariance}"
            )

    @public
    def tilt(self, t: Parameter) -> "MultivariateNormal":
        """Multiply the density by exp(t . x) and normalise it."""
        return MultivariateNormal(self.mean + jnp.asarray(t) @ self.covariance, self.covariance)

    @public
    def quantile(self, p: Parameter) -> Array:
        """Map a point of the unit cube to a draw: mean + L z, with z the normal quantiles of p."""
        return self._colour(special.ndtri(self._as_probabilities(p)))

    @property
    def _batch_shape(self) -> Shape:
        return self.mean.shape

    def _colour(self, z: Array) -> Array:
        return self.mean + jnp.matmul(z, self._factor.T, precision="highest")

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._colour(jax.random.normal(key, shape, self._dtype))

    def _log_prob(self, x: Array) -> Array:
        factor, size = self._factor.astype(x.dtype), len(self._factor)
        if x.shape[-1:] != (size,):
            raise ValueError(f"x must have a last axis of length {size}; got shape {x.shape}")
        flat = jnp.diagonal(factor) == 0
        # With ones for the missing pivots, those entries of z measure the way off the subspace.
        whiten = linalg.solve_triangular(
            factor + jnp.diag(flat), jnp.eye(size, dtype=x.dtype), lower=True
        )
        z = jnp.matmul(x - self.mean, whiten.T, precision="highest")
        eps = jnp.finfo(self._dtype).eps
        slack = eps**0.5 * jnp.sqrt(jnp.diagonal(self.covariance)) + 8 * size * eps * (
            (jnp.abs(x) + jnp.abs(self.mean)) @ jnp.abs(whiten.T)
        )
        off = jnp.any(flat & (jnp.abs(z) > slack), axis=-1)
        # The flat coordinates are linear in the rest, which stretches the subspace's volume.
        slopes = jnp.where(flat[:, None] & ~flat, whiten, 0)
        stretch = jnp.linalg.slogdet(jnp.eye(size, dtype=x.dtype) + slopes @ slopes.T)[1] / 2
        terms = jnp.log(jnp.diagonal(whiten)) - z**2 / 2 - HALF_LOG_TWO_PI
        return jnp.where(off, -jnp.inf, jnp.sum(jnp.where(flat, 0, terms), axis=-1) - stretch)


@jax.jit
def _square_root(covariance: Array) -> Array:
    """Cholesky's factor, with a zero column for each coordinate that the earlier ones fix.

    Each pivot is judged against its own variance, so unlike scales do not look singular.
    The result is NaN for a matrix that is not a covariance.
    """
    size, variances = len(covariance), jnp.diagonal(covariance)
    eps = jnp.finfo(covariance.dtype).eps

    def eliminate(left: Array, j: Array) -> tuple[Array, Array]:
        free = left[j, j] > 8 * size * eps * variances[j]
        pivot = jnp.sqrt(jnp.where(free, left[j, j], 1))
        column = jnp.where(free & (jnp.arange(size) >= j), left[j] / pivot, 0)
        return left - jnp.outer(column, column), column

    symmetric = (covariance + covariance.T) / 2
    factor = lax.scan(eliminate, symmetric, jnp.arange(size))[1].T
    error = jnp.abs(jnp.matmul(factor, factor.T, precision="highest") - covariance)
    scales = jnp.sqrt(lax.stop_gradient(variances))
    valid = jnp.all(error <= (8 * size * eps) ** 0.5 * jnp.outer(scales, scales))
    return jnp.where(valid, factor, jnp.nan)
