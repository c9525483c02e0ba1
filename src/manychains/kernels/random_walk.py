"""Random-walk Metropolis."""

from typing import Self

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from manychains.core.kernel import UNSET, cast
from manychains.core.layout import Layout
from manychains.core.random import normals, uniforms
from manychains.core.target import Target
from manychains.kernels.metropolis import Metropolis, Proposal
from manychains.kernels.vector import (
    Scale,
    VectorKernel,
    VectorState,
    check_scale,
    cholesky,
    fit_scale,
    transform,
)
from manychains.utils.checks import check_choice, check_positive
from manychains.utils.numerics import Array, Scalar
from manychains.utils.pytrees import PyTree, static


class RandomWalk(Metropolis[VectorState], VectorKernel):
    scale: PyTree = None
    increment: str = static(default="normal")
    df: Array = UNSET

    def propose(
        self, key: jax.Array, state: VectorState, target: Target, stride: jax.Array | float = 1.0
    ) -> Proposal:
        noise = self.noise(key, state.layout.size).astype(state.vector.dtype)
        vector = state.vector + stride * transform(self.scale, noise)
        return Proposal(self.evaluate(vector, state.layout, target))

    def noise(self, key: jax.Array, size: int) -> jax.Array:
        # Any symmetric increment is exact, so the cheaper single precision serves for both.
        if self.increment == "normal":
            return normals(key, size, jnp.float32)
        angle = uniforms(key, size, jnp.float32) - 0.5
        if self.increment == "uniform":
            return 2 * angle
        if self.increment == "cauchy":
            return jnp.tan(jnp.pi * angle)
        df, radial = self.df.astype(jnp.float32), uniforms(key, size, jnp.float32, start=size)
        radius = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(radial)))  # Bailey (1994)
        return radius * jnp.sin(jnp.pi * angle)

    def fit_to(self, layout: Layout) -> Self:
        scale = optimal_scale(layout.size) if self.scale is None else self.scale
        df = None if self.df is None else cast(self.df, layout.dtype)
        return self.replace(scale=fit_scale("scale", scale, layout), df=df)

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["step_size", "metric"] if self.scale is None else [])


def optimal_scale(size: int) -> float:
    """For a standard normal target (Gelman, Roberts and Gilks, 1996)."""
    return 2.38 / size**0.5


def random_walk(
    scale: Scale | None = None,
    increment: str = "normal",
    *,
    covariance: ArrayLike | None = None,
    df: Scalar = 3.0,
) -> RandomWalk:
    """Propose y = x + scale * noise, and accept with probability min(1, p(y) / p(x)).

    `scale` is a number, a vector, a dict by name, or a matrix such as a Cholesky factor; or give
    its square as `covariance`. With neither, warm-up learns a matrix. `increment` is the law of
    each coordinate of the noise: "normal", "uniform" on (-1, 1), "cauchy", or "student" with `df`
    degrees of freedom. Source: Metropolis et al. (1953).

    >>> run = mc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=mc.random_walk(2.38))
    >>> round(float(run.stats["acceptance"].mean()), 1)
    0.4
    """
    check_choice("increment", increment, ("normal", "uniform", "cauchy", "student"))
    if covariance is not None and scale is not None:
        raise ValueError("give scale or covariance, not both")
    return RandomWalk(
        check_scale("scale", scale) if covariance is None else cholesky("covariance", covariance),
        increment,
        check_positive("df", df) if increment == "student" else UNSET,
    )
