"""Stochastic-gradient Langevin dynamics with a control variate."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from manychains.core import info as infos
from manychains.core.info import Info
from manychains.core.kernel import UNSET, cast
from manychains.core.layout import Layout
from manychains.core.random import normals
from manychains.core.target import Target, as_log_value
from manychains.kernels.exclusive import Exclusive
from manychains.kernels.gradient import check_one_positive
from manychains.kernels.metric import Metric
from manychains.kernels.metropolis_hastings import conform
from manychains.kernels.mode_search import Expansion, compiled_once, count_rows, find_expansion
from manychains.kernels.vector import VectorKernel, VectorState, cholesky, fit_scale
from manychains.tracing.calls import call, standing_for
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_count
from manychains.utils.numerics import Array, Scalar
from manychains.utils.pytrees import PyTree, is_traced, static


class SGLD(Exclusive[VectorState], VectorKernel):
    factory: ClassVar[str] = "sgld"

    loglikelihood: Callable = static()
    batch_size: int = static()
    steps: int = static()
    step_size: Array
    centre: PyTree = None
    scale: Array | None = None
    expansion: Expansion = UNSET  # made from the data of each run

    def step(self, key: jax.Array, state: VectorState, target: Target) -> tuple[VectorState, Info]:
        self.refuse_tempering(target)
        layout, metric, size = state.layout, Metric(self.expansion.scale), self.step_size

        def log_prior(vector: jax.Array) -> jax.Array:
            return self.evaluate(vector, layout, target).logdensity

        def change(rows: PyTree, vector: jax.Array) -> jax.Array:
            """These rows' estimate of how the gradient differs from that at the centre."""
            slope = jax.grad(lambda v: jnp.mean(self._terms(v, rows, layout)))
            return count_rows(target.data) * (slope(vector) - slope(self.expansion.vector))

        def update(vector: jax.Array, key: jax.Array) -> tuple[jax.Array, Info]:
            rows_key, noise_key = jax.random.split(key)
            shape = 2, -(-self.batch_size // 2)  # the halves' disagreement measures the noise
            indices = jax.random.randint(rows_key, shape, 0, count_rows(target.data), jnp.int32)
            halves = jax.tree.map(lambda column: column[indices], target.data)
            first, second = jax.vmap(change, in_axes=(0, None))(halves, vector)
            gradient = jax.grad(log_prior)(vector) + self.expansion.gradient + (first + second) / 2
            drift = size**2 / 2 * metric.pull(gradient)
            # The cap is far beyond any drift in the bulk, and stops a distant start exploding.
            drift *= jnp.minimum(1, (4 + 2 * layout.size**0.5) / jnp.linalg.norm(drift))
            moved = vector + metric.push(drift + size * normals(noise_key, layout.size, size.dtype))
            valid = jnp.all(jnp.isfinite(moved)) & jnp.isfinite(log_prior(moved))
            noise = jnp.max((size / 4 * metric.pull(first - second)) ** 2)
            return jnp.where(valid, moved, vector), {"nan": ~valid, "gradient_noise": noise}

        vector, reports = lax.scan(update, state.vector, jax.random.split(key, self.steps))
        info = infos.combine_rows(reports) | {"approximate": jnp.bool(True)}
        return self.evaluate(vector, layout, target), info

    def _terms(self, vector: jax.Array, rows: PyTree, layout: Layout) -> jax.Array:
        position = layout.unpack(vector)[0]

        def term(row: PyTree) -> jax.Array:
            with standing_for("row", row):
                value = call("loglikelihood", self.loglikelihood, position, row)
            return as_log_value("loglikelihood", value).astype(vector.dtype)

        return jax.vmap(term)(rows)

    def prepare(self, position: PyTree, target: Target) -> Self:
        count_rows(target.data)
        layout = Layout.of(position, target.constraints)
        start = position if self.centre is None else conform("centre", self.centre, position)
        scale = None if self.scale is None else fit_scale("metric", self.scale, layout)

        def find(data: PyTree, start: PyTree, scale: Array | None) -> Expansion:
            return find_expansion(
                lambda vector: self.evaluate(vector, layout, target).logdensity,
                lambda vector, rows: self._terms(vector, rows, layout),
                data,
                layout.pack(start),
                search=self.centre is None,
                scale=scale,
            )

        inputs = target.data, start, scale
        traced = is_traced(inputs)
        found = find(*inputs) if traced else compiled_once(find, *inputs, uses=self.loglikelihood)
        if not is_traced(found):
            found = jax.device_get(found)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)):
                raise ValueError(
                    "sgld found no finite gradient and curvature of the posterior. Look for NaN in "
                    "data, change init, declare constraints=, or give centre= and metric="
                )
        return self.replace(expansion=found, step_size=cast(self.step_size, layout.dtype))

    @property
    def unset(self) -> frozenset[str]:
        return frozenset()


def sgld(
    loglikelihood: Callable,
    *,
    batch_size: int = 100,
    step_size: Scalar = 0.3,
    steps: int = 16,
    centre: PyTree = None,
    metric: ArrayLike | None = None,
) -> SGLD:
    """Approximate draws from a posterior, at a cost for each step that ignores the data's length.

    The run's `logdensity` is the log prior, and `loglikelihood(position, row)` is that of one row
    of `data`. Each of `steps` updates is x + (h^2 / 2) M g + h N(0, M), with no accept step. g
    is the full gradient at `centre`, plus an estimate of the change from there on `batch_size`
    rows. On a normal posterior the variance is too large by about h^2 / 4, for `step_size` h.

    By default Newton's method finds the mode as the `centre`, and the `metric` M is the inverse
    curvature there. With thousands of parameters, give both. Source: Baker, Fearnhead, Fox and
    Nemeth (2019).

    >>> kernel = mc.sgld(lambda mu, y: -((y - mu) ** 2) / 2, batch_size=10)
    >>> data, starts = np.linspace(2, 4, 10_000), np.zeros(4)
    >>> draws, _ = mc.run_chains(jax.random.key(0), kernel, lambda mu, y: 0.0, starts, 50, data)
    >>> draws[:, -1].round(1).tolist()
    [3.0, 3.0, 3.0, 3.0]
    """
    return SGLD(
        check_callable("loglikelihood", loglikelihood, "loglikelihood(position, row)"),
        check_count("batch_size", batch_size, 2),
        check_count("steps", steps),
        check_one_positive("step_size", step_size),
        as_arrays(centre, "centre"),
        None if metric is None else cholesky("metric", metric),
    )
