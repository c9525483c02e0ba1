"""The target as a run's kernel sees it, at points that the host chooses."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.kernel import Kernel, Role
from manychains.core.layout import Layout
from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.kernels.pseudo_marginal import PseudoMarginal
from manychains.kernels.vector import VectorKernel
from manychains.sampling.sampler import Sampler
from manychains.utils.pytrees import PyTree, find, scalar_names

_MOST_POINTS, _MOST_BYTES = 64, 2**24  # of one call


class Surface:
    """The log density over the free coordinates of the `moving` leaves.

    Methods take `vectors` of those, and `positions` for the other leaves, along a first axis.
    """

    def __init__(self, sampler: Sampler, positions: PyTree, moving: PyTree) -> None:
        self.model, self.moving = sampler.model, moving
        self.data, self.kernel = jax.device_get((sampler.data, sampler.schedule.kernel))
        part = self._part(jax.tree.map(lambda leaf: leaf[0], positions))
        self.constraints = self._part(self.model.constraints)
        self.layout = Layout.of(part, self.constraints)

    def pack(self, positions: PyTree) -> np.ndarray:
        def pack(position: PyTree, *_: object) -> jax.Array:
            return self.layout.pack(self._part(position))

        return self._each(pack, positions).astype(float)

    def evaluate(self, vectors: np.ndarray, positions: PyTree) -> tuple[np.ndarray, np.ndarray]:
        """The log densities, and whether each is NaN or has a NaN gradient that the kernel uses."""
        return self._each(self._evaluate, (self._cast(vectors), positions))

    def describe(self, vector: np.ndarray, other: np.ndarray, axis: int, position: PyTree) -> str:
        """The value at `vector` of the parameter that one coordinate moves most towards `other`."""
        moved = np.where(np.arange(len(vector)) == axis, other, vector)
        here, there = (self._place(self._cast(x), position) for x in (vector, moved))
        values, others = _by_name(here), _by_name(there)
        name = max(values, key=lambda name: abs(values[name] - others[name]))
        leaf = name.rpartition("[")[0] or name
        if any(watched.kept and watched.name == leaf for watched in self.model.watched):
            values |= _by_name(self.model.kept(here, jax.device_put(self.data)))
        # The edge is known only to a small share of the way to `other`.
        small = abs(values[name]) < 1e-4 * abs(_by_name(here)[name] - others[name])
        return f"{name} = {0 if small else values[name]:.4g}"

    def _part(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x, moves: x if moves else None, tree, self.moving)

    def _join(self, part: PyTree, position: PyTree) -> PyTree:
        return jax.tree.map(lambda old, new: old if new is None else new, position, part)

    def _cast(self, vectors: np.ndarray) -> np.ndarray:
        return vectors.astype(self.layout.dtype)

    def _place(self, vector: np.ndarray, position: PyTree) -> PyTree:
        return self._join(self.layout.unpack(jnp.asarray(vector))[0], position)

    def _evaluate(
        self, point: PyTree, data: PyTree, kernel: Kernel | None
    ) -> tuple[jax.Array, jax.Array]:
        vector, position = point
        target = self.model.target(data)
        if isinstance(kernel, PseudoMarginal):
            estimated = functools.partial(_estimated, kernel, target)
            target = dataclasses.replace(target, logdensity=estimated)

        def embed(part: PyTree) -> PyTree:
            return jax.tree.map(
                lambda leaf, role: leaf if role == Role.FREE else jax.lax.stop_gradient(leaf),
                self._join(part, position),
                self.model.roles,
            )

        users = [x for x in find(VectorKernel, kernel) if x.uses_gradient]
        layout = Layout.of(self._part(position), self.constraints)
        state = (users or [VectorKernel()])[0].evaluate(vector, layout, target.through(embed))
        broken = jnp.isnan(state.logdensity)
        if users:
            broken |= jnp.isfinite(state.logdensity) & jnp.isnan(state.gradient).any()
        return state.logdensity, broken

    def _each(self, function: Callable, points: PyTree) -> PyTree:
        """`function(point, data, kernel)` for each point, in calls of one size."""
        program = self.model.program(
            function.__name__, lambda: jax.jit(jax.vmap(function, in_axes=(0, None, None)))
        )
        count = len(jax.tree.leaves(points)[0])
        size = int(np.clip(_MOST_BYTES // self.model.footprint, 1, _MOST_POINTS))
        fixed = jax.device_put((self.data, self.kernel))
        results = []
        for start in range(0, count, size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            some = jax.tree.map(lambda leaf, rows=rows: leaf[rows], points)
            results.append(jax.device_get(program(some, *fixed)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _estimated(kernel: PseudoMarginal, prior: Target, position: PyTree) -> jax.Array:
    """With the estimator's random numbers held fixed."""
    key = jax.random.key(0)
    estimate = with_suitable_key(lambda key: kernel.log_estimate(key, position, prior), key)
    return prior.logdensity(position) + estimate


def _by_name(tree: PyTree) -> dict[str, float]:
    values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)
    return dict(zip(scalar_names(tree), values.tolist(), strict=True))
