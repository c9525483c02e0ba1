"""A mass matrix that depends on the position, and the SoftAbs map that makes one of a Hessian."""

from typing import Self

import jax
import jax.numpy as jnp

from manychains.utils import linalg
from manychains.utils.numerics import Array
from manychains.utils.pytrees import pytree


@pytree
class Mass:
    """G = L L' at one point, as a matrix or a diagonal. It is NaN unless G is positive."""

    root: jax.Array
    inverse_root: jax.Array

    @classmethod
    def of(cls, tensor: jax.Array) -> Self:
        if tensor.ndim == 2:
            return cls(*linalg.cholesky_and_inverse(tensor))
        root = jnp.sqrt(jnp.where(tensor > 0, tensor, jnp.nan))
        return cls(root, 1 / root)

    def momentum(self, noise: jax.Array) -> jax.Array:
        return _times(self.root, noise)

    def noise(self, momentum: jax.Array) -> jax.Array:
        return _times(self.inverse_root, momentum)

    def velocity(self, momentum: jax.Array) -> jax.Array:
        return _times(self.inverse_root.T, self.noise(momentum))

    def pace(self, velocity: jax.Array) -> jax.Array:
        """A velocity in the units of the noise."""
        return _times(self.root.T, velocity)

    def energy(self, momentum: jax.Array) -> jax.Array:
        """Minus the log density of a momentum under N(0, G), but for a constant."""
        diagonal = self.root if self.root.ndim < 2 else jnp.diagonal(self.root)
        return jnp.sum(self.noise(momentum) ** 2 / 2 + jnp.log(diagonal))

    def energy_slope(self, momentum: jax.Array) -> jax.Array:
        """The derivative of `energy` in G."""
        velocity, inverse = self.velocity(momentum), self.inverse_root
        if inverse.ndim < 2:
            return (inverse**2 - velocity**2) / 2
        return (_times(inverse.T, inverse) - jnp.outer(velocity, velocity)) / 2


def _times(factor: Array, other: Array) -> jax.Array:
    if factor.ndim < 2:
        return jnp.multiply(factor, other)
    return jnp.matmul(factor, other, precision="highest")


@jax.custom_jvp
def softabs(matrix: jax.Array) -> jax.Array:
    """The symmetric matrix with each eigenvalue v changed to v coth(v): about |v|, and at least 1.

    Source: Betancourt (2013), "A general metric for Riemannian manifold Hamiltonian Monte Carlo".
    """
    values, vectors = linalg.eigh(matrix)
    return _times(vectors * _soften(values)[0][None], vectors.T)


@softabs.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Autodiff of the eigenvectors is infinite where eigenvalues are equal, as they are in a funnel.
    values, vectors = linalg.eigh(*primals)
    soft, slopes = _soften(values)
    gaps, sizes = values[:, None] - values[None], soft[:, None] + soft[None]
    close = jnp.abs(gaps) < float(jnp.finfo(gaps.dtype).eps) ** (1 / 3) * sizes
    quotients = (soft[:, None] - soft[None]) / jnp.where(close, 1, gaps)
    quotients = jnp.where(close, (slopes[:, None] + slopes[None]) / 2, quotients)
    change = quotients * _times(_times(vectors.T, *tangents), vectors)
    return _times(vectors * soft[None], vectors.T), _times(_times(vectors, change), vectors.T)


def _soften(values: Array) -> tuple[jax.Array, jax.Array]:
    """v coth(v) and its derivative, by their series where the formulas cancel."""
    small = jnp.abs(values) < float(jnp.finfo(values.dtype).eps) ** (1 / 4)
    coth = 1 / jnp.tanh(jnp.where(small, 1, values))
    return (
        jnp.where(small, 1 + values**2 / 3, values * coth),
        jnp.where(small, 2 * values / 3, coth - values / jnp.sinh(values) ** 2),
    )
