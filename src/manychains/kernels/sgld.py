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
from manychains.kernels.gradient import check_one_positive
from manychains.kernels.metric import Metric
from manychains.kernels.metropolis_hastings import conform
from manychains.kernels.roles import Exclusive
from manychains.kernels.vector import VectorKernel, VectorState, cholesky, fit_scale
from manychains.tracing.cache import Code, cached
from manychains.tracing.calls import call, standing_for
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_count
from manychains.utils.linalg import dot
from manychains.utils.numerics import Array, Flag, Scalar
from manychains.utils.pytrees import PyTree, T, is_traced, pytree, static

_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
_NUMBERS_AT_ONCE = 2**20


@pytree
class Expansion:
    """Free coordinates, the whole log likelihood's gradient there, and a factor of the metric."""

    vector: jax.Array
    gradient: jax.Array
    scale: Array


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


_Search = tuple[int, Flag, jax.Array, Expansion]


def count_rows(data: PyTree) -> int:
    lengths = {leaf.shape[0] if leaf.shape else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "sgld needs data= with the same first axis of rows in each leaf. Let the functions "
            "capture anything that is not a column"
        )
    return lengths.pop()


def find_expansion(
    log_prior: Callable,
    terms: Callable,
    data: PyTree,
    start: jax.Array,
    *,
    search: bool,
    scale: Array | None,
) -> Expansion:
    """Climb from `start` by Newton's method if `search`. A given `scale` replaces the curvature.

    `terms(vector, rows)` is the log likelihood of each row.
    """
    curved = search or scale is None

    def expand(vector: jax.Array, function: Callable) -> tuple[jax.Array, Scalar]:
        return jax.grad(function)(vector), jax.hessian(function)(vector) if curved else 0.0

    def rise(old: jax.Array, new: jax.Array) -> jax.Array:
        # Subtracting row by row keeps a small rise clear of the total's rounding.
        change = _sum_over(
            lambda rows: jnp.sum(terms(new, rows) - terms(old, rows)), data, start.size
        )
        return change + log_prior(new) - log_prior(old)

    def iterate(carry: _Search) -> _Search:
        count, _, vector, _ = carry
        gradient, hessian = _sum_over(
            lambda rows: expand(vector, lambda v: jnp.sum(terms(v, rows))), data, start.size
        )
        slope, curvature = expand(vector, log_prior)
        factor = _inverse_root(-hessian - curvature) if search or scale is None else scale
        expansion = Expansion(vector, gradient, factor if scale is None else jnp.asarray(scale))
        if not search:
            return count + 1, False, vector, expansion
        force = dot(gradient + slope, factor)
        move = dot(factor, force)
        halvings = lax.while_loop(
            lambda k: (k < _MOST_HALVINGS) & ~(rise(vector, vector + move * 0.5**k) > 0),
            lambda k: k + 1,
            jnp.zeros((), vector.dtype),
        )
        # Within a tenth of a standard deviation of the mode is close enough.
        go_on = (jnp.sum(force**2) > 0.01) & (halvings < _MOST_HALVINGS)
        return count + 1, go_on, vector + move * 0.5**halvings, expansion

    blank = jnp.zeros((start.size,) * 2, start.dtype) if scale is None else jnp.asarray(scale)
    first: _Search = 0, True, start, Expansion(start, start, blank)
    return lax.while_loop(lambda now: now[1] & (now[0] < _MOST_ITERATIONS), iterate, first)[3]


def compiled_once(work: Callable[..., T], *arguments: PyTree, uses: Callable) -> T:
    """Call `work`, which `uses` a function of the user's, reusing code that does the same.

    `jit` cannot: `work` is a new closure in each run, and has captured that run's data.
    """
    program, shapes = jax.make_jaxpr(work, return_shape=True)(*arguments)
    inputs = program.consts, jax.tree.leaves(arguments)
    equations = program.jaxpr
    run = jax.jit(lambda captured, given: jax.core.eval_jaxpr(equations, captured, *given))
    text = run.lower(*inputs).as_text()  # which says all, so there is nothing else to compare
    with cached(Code([uses]), text, lambda: run, jax.make_jaxpr(lambda: ())) as known:
        return jax.tree.unflatten(jax.tree.structure(shapes), known(*inputs))


def _inverse_root(curvature: jax.Array) -> jax.Array:
    """A with A A' the inverse of `curvature`, whose eigenvalues are first made positive."""
    unit = jnp.sqrt(jnp.abs(jnp.diag(curvature)))
    unit = jnp.where(unit == 0, 1, unit)
    values, vectors = jnp.linalg.eigh(curvature / jnp.outer(unit, unit))
    values = jnp.maximum(jnp.abs(values), 10 * jnp.finfo(values.dtype).eps)
    return vectors / jnp.outer(unit, jnp.sqrt(values))


def _sum_over(function: Callable[[PyTree], PyTree], data: PyTree, width: int) -> PyTree:
    """Add up `function` over runs of rows, in bounded memory."""
    rows = count_rows(data)
    size = min(rows, max(_NUMBERS_AT_ONCE // width, 1))

    def run(first: int | jax.Array, length: int) -> PyTree:
        return function(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, length), data))

    whole = (rows - 1) // size
    total = run(whole * size, rows - whole * size)
    if not whole:
        return total
    return lax.fori_loop(
        0, whole, lambda index, total: jax.tree.map(jnp.add, total, run(index * size, size)), total
    )
