"""The geometry that gradient kernels move in: a map from a round space to free coordinates."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from manychains.core.kernel import brief
from manychains.core.pytrees import pytree

KINDS = ("diagonal", "dense", "low_rank")


def dot(rows: Any, matrix: Any, transposed: bool = False) -> Any:
    """`rows @ matrix` in full precision, on the host if both sides are there."""
    if isinstance(rows, np.ndarray) and isinstance(matrix, np.ndarray):
        return rows @ (matrix.T if transposed else matrix)
    if rows.ndim > 1:
        return jnp.matmul(rows, matrix.T if transposed else matrix, precision="highest")
    if matrix.size <= 256:  # XLA fuses this, where a library call would cost more
        return jnp.sum(rows[:, None] * (matrix.T if transposed else matrix), axis=0)
    return jnp.tensordot(rows, matrix, (0, int(transposed)), precision="highest")


@pytree
class Metric:
    """A factor A of the target's covariance (the inverse mass matrix), so that A A' > 0 always.

    A is `scale` if that is a matrix. Otherwise it is diag(scale) (I + U diag(stretch - 1) U'),
    where U holds orthonormal `directions` as columns, or is absent. A `warp` bends the space
    before A stretches it. The methods take vectors along the last axis.
    """

    scale: Any
    directions: Any = None
    stretch: Any = None
    warp: Any = None

    def push(self, velocity: Any) -> Any:
        """A v: a displacement of the round space as one of the target's."""
        if self.scale.ndim == 2:
            return dot(velocity, self.scale, transposed=True)
        return self.scale * self._stretched(velocity, self.stretch)

    def pull(self, gradient: Any) -> Any:
        """A' g: a gradient of the target's space as a force in the round one."""
        if self.scale.ndim == 2:
            return dot(gradient, self.scale)
        return self._stretched(self.scale * gradient, self.stretch)

    def whiten(self, offsets: np.ndarray) -> np.ndarray:
        """Undo `push`, on the host."""
        if self.scale.ndim == 2:
            return offsets @ np.linalg.inv(self.scale).T
        inverse = None if self.stretch is None else 1 / self.stretch
        return self._stretched(offsets / self.scale, inverse)

    def _stretched(self, vector: Any, stretch: Any) -> Any:
        if self.directions is None:
            return vector
        return vector + dot(
            dot(vector, self.directions) * (stretch - 1), self.directions, transposed=True
        )

    def __repr__(self) -> str:
        rank = "" if self.directions is None else f", rank={self.directions.shape[-1]}"
        warped = ", warped" if self.warp is not None and self.warp.active else ""
        return f"Metric(scale={brief(self.scale)}{rank}{warped})"
