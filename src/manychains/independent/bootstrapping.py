"""The bootstrap: a statistic's bias, standard error and confidence intervals."""

import contextlib
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import fast_key
from manychains.diagnostics.measures import check_probability
from manychains.independent.estimates import describe
from manychains.independent.functions import (
    BoundFunction,
    as_columns,
    batch_size,
    bind,
    count_numbers,
    in_batches,
    like,
)
from manychains.independent.samples import (
    bind_simulator,
    check_sample,
    count_rows,
    resamples_at_once,
    simulated_statistics,
    split_entries,
    take_rows,
    tie_tolerance,
)
from manychains.independent.tails import root_mean_square
from manychains.tracing.cache import compiled
from manychains.tracing.calls import Call
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_choice, check_count, check_key
from manychains.utils.context import is_transformed
from manychains.utils.precision import USE_64_BITS, Precision, computing_in, current
from manychains.utils.problems import Problem, Result, reported, upheld, warn
from manychains.utils.pytrees import PyTree, is_traced, pytree, static

INTERVALS = ("bca", "percentile", "pivotal", "normal")

_NOT_FINITE = Problem(
    "not_finite",
    "The statistic is NaN or infinite on the sample or on some resamples. Drop missing values, "
    "and define it for a resample whose rows repeat.",
)
_POINT = Problem(
    "constant",
    "Every resample gave the same statistic, so each interval is a point that says nothing of "
    "the uncertainty. The observations may all be equal, or differ by less than rounding.",
)
_LUMPY = Problem(
    "ties",
    "Over half the resamples gave exactly the observed statistic, as happens for a maximum or "
    "for the median of tied values. The bootstrap fails there: try a parametric one.",
)
_FEW_ROWS = Problem(
    "few_rows",
    "A sample has only two or three rows, too few to resample. Observations go along the first "
    "axis, and several arrays in a tuple or dict: a list of lists is one array.",
)
_WRAPPED = Problem(
    "overflow",
    "The statistic spans the whole range of 32-bit integers, so it seems to overflow on some "
    f"resamples. {USE_64_BITS}, or give the sample as floats.",
)
_CHANGED = (
    'a variable that statistic reads has changed since bootstrap ran, and method="bca" calls it '
    'again. Ask for the interval before the change, or use method="percentile"'
)
_UNRESOLVED = Problem(
    "few_draws",
    "An end of the interval lies beyond the most extreme resample, or is undefined. Raise n or "
    'lower the level; if the resamples lie to one side of the statistic, try method="pivotal".',
)

# Leaving out single rows takes time in the square of their number. Beyond this many, leave out
# random groups of rows: the same acceleration on average, give or take 0.4 / groups.
_MOST_GROUPS = 1000


@pytree
class Bootstrap(Result):
    """A statistic and its spread over resamples, each arranged as the statistic returns it.

    Attributes:
        value: the statistic of the sample itself.
        bias: the mean of the draws, less the value.
        standard_error: the standard deviation of the draws. This is the value's sampling error,
            which a larger `n` does not shrink.
        draws: the statistic of each resample, along the first axis.
        problems: why the result may not be trusted, and what to try.
    """

    value: PyTree
    bias: PyTree
    standard_error: PyTree
    draws: PyTree
    _doubts: dict[Problem, Array]
    _statistic: BoundFunction
    _sample: PyTree  # kept for the jackknife; None after a parametric bootstrap
    _paired: bool = static()
    _precision: Precision = static(default=Precision.DOUBLE)
    _digest: str = static(default="")  # of the statistic's trace, unless it captures tracers

    @entry_point
    def interval(self, level: float = 0.95, *, method: str | None = None) -> tuple[PyTree, PyTree]:
        """A confidence interval of coverage `level`, or 1 - alpha.

        With T the value and q the quantiles of the draws, `method` is one of:

        - "normal": T -+ z standard_error.
        - "percentile": q(alpha / 2) to q(1 - alpha / 2); the default if parametric.
        - "pivotal": 2 T - q(1 - alpha / 2) to 2 T - q(alpha / 2).
        - "bca": the percentile interval, with its two probabilities corrected for bias and
          skewness (Efron, 1987); the default otherwise.
        """
        parametric = self._sample is None
        if method is None:
            method = "percentile" if parametric else "bca"
        check_choice("method", method, INTERVALS)
        if parametric and method == "bca":
            raise ValueError('method="bca" is for resampled rows; use "percentile" or "pivotal"')
        coverage = check_probability("level", level)
        with contextlib.nullcontext() if is_transformed() else computing_in(self._precision):
            lower, upper, unresolved = _interval(self, coverage, method)
        if not is_traced(unresolved):
            warn(upheld({_UNRESOLVED: unresolved}))
        return lower, upper

    def __repr__(self) -> str:
        return describe(self, value=self.value, bias=self.bias, standard_error=self.standard_error)


@entry_point
def bootstrap(
    key: Array,
    statistic: Callable[[PyTree], PyTree],
    sample: PyTree,
    n: int,
    *,
    paired: bool = True,
    simulate: Callable[..., PyTree] | None = None,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> Bootstrap:
    """Compute `statistic` on `n` resamples, each drawn with replacement from `sample`'s rows.

    `sample` is an array, or a tuple, dict or table of arrays, and `statistic` gets each resample
    in that form. Rows stay together across the arrays; with `paired=False` each entry is a
    sample of its own. For a parametric bootstrap give `simulate(key)`, which draws a sample
    from the fitted model and takes `data`, if any. Source: Efron and Tibshirani (1993), "An
    introduction to the bootstrap".

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> result = bootstrap(jax.random.key(0), jnp.mean, [1, 2, 3, 4, 5, 6, 7, 8], 100_000)
    >>> print(f"{result.value:.1f} {result.standard_error:.1f}")
    4.5 0.8
    """
    key, n = check_key(key), check_count("n", n, 2)
    if simulate is None and data is not None:
        raise TypeError("data is for simulate; put what the statistic needs into sample")
    with Inspection(sample, "sample") as inspection:
        if simulate is None:
            sample, simulator = _check_rows(inspection.data, paired), None
        else:
            sample, simulator = inspection.data, bind_simulator(simulate, inspection.data, data)
        function = bind("statistic", statistic, sample)
    result = _bootstrap(key, function, sample, simulator, n, bool(paired))
    # Returned by the compiled program, the function would live as long as that does.
    digest = _digest_of(function, sample)
    result = dataclasses.replace(result, _statistic=function, _precision=current(), _digest=digest)
    return reported(result, *inspection.doubts)


def _digest_of(statistic: BoundFunction, sample: PyTree) -> str:
    return Call(statistic.name, statistic.function, [sample]).trace.fingerprint.digest


def _check_rows(sample: PyTree, paired: bool) -> PyTree:
    sample = check_sample("sample", sample, paired, ". For separate samples, pass paired=False")
    if not paired and hasattr(sample, "shape"):
        raise ValueError(
            "with paired=False, sample must be a tuple or dict of samples; got one array, of "
            f"shape {sample.shape}. A list of equally long lists is one array"
        )
    for part in independent_parts(sample, paired)[0]:
        if count_rows(check_sample("sample", part, same_rows=True)) < 2:
            raise ValueError("sample must have at least two rows, along its first axis")
    return sample


@compiled("n", "paired")
def _bootstrap(
    key: Array,
    statistic: BoundFunction,
    sample: PyTree,
    simulate: BoundFunction | None,
    n: int,
    paired: bool,
) -> Bootstrap:
    if simulate is None:
        draws = _resampled_statistics(fast_key(key), statistic, sample, n, paired)
    else:
        draws = simulated_statistics(fast_key(key), statistic, simulate, n)
    example = statistic(sample)
    value, columns = _as_row(example), as_columns(draws)
    bias = jnp.mean(columns - value, axis=0)
    error = root_mean_square(columns - value - bias, 1 / (n - 1))
    tolerance = tie_tolerance(value, columns)
    point = jnp.ptp(columns, axis=0) <= tolerance
    doubts = {
        _NOT_FINITE: ~jnp.isfinite(bias + error),
        _POINT: point,
        _LUMPY: (jnp.mean(jnp.abs(columns - value) <= tolerance, axis=0) > 0.5) & ~point,
    }
    if any(leaf.dtype == np.int32 for leaf in jax.tree.leaves(draws)):
        doubts[_WRAPPED] = jnp.any(jnp.ptp(columns, axis=0) > 1.9 * 2**31)
    if simulate is None:
        doubts[_FEW_ROWS] = jnp.array(min(map(len, jax.tree.leaves(sample))) < 4)
    value, bias, error = (like(example, x) for x in (value, bias, error))
    kept = sample if simulate is None else None
    return Bootstrap(value, bias, error, draws, doubts, None, kept, paired)  # type: ignore[arg-type]


def _resampled_statistics(
    key: Array, statistic: BoundFunction, sample: PyTree, n: int, paired: bool
) -> PyTree:
    parts, structure = independent_parts(sample, paired)

    def batch(key: Array, size: int) -> PyTree:
        resamples = [
            take_rows(part, _random_rows(key, size, count_rows(part)))
            for part, key in zip(parts, jax.random.split(key, len(parts)), strict=True)
        ]
        return statistic.over(structure.unflatten(resamples))

    return in_batches(key, batch, n, resamples_at_once(count_numbers(sample)))


def _random_rows(key: Array, size: int, rows: int) -> Array:
    """Indices for `size` resamples: the leading base-`rows` digits of random binary fractions.

    Random words cost more than most statistics, so a word serves as many resamples as leave
    twelve of its bits to spare. A row's chance is off by one part in 4,096 at the very most, or
    by rows / 2^32 if that is more.
    """
    digits = max(1, int(20 / math.log2(rows)))
    words = jax.random.bits(key, (-(-size // digits) * rows,), jnp.uint32)
    shifts = (rows ** np.arange(digits)).astype(np.uint32)[:, None]
    # Without the barriers, XLA makes these numbers again for each array that they index.
    indices = lax.mulhi(lax.optimization_barrier(words) * shifts, np.uint32(rows))
    return lax.optimization_barrier(indices.reshape(-1, rows)[:size])


def _as_row(value: PyTree) -> Array:
    return as_columns(jax.tree.map(lambda x: jnp.asarray(x)[None], value))[0]


@compiled("method")
def _interval(result: Bootstrap, level: Array, method: str) -> tuple[PyTree, PyTree, Array]:
    if result._doubts[_POINT].ndim > 1:  # a batch of results, made by vmap
        return jax.vmap(lambda one: _interval(one, level, method))(result)
    value, draws = _as_row(result.value), as_columns(result.draws)
    tail = jnp.broadcast_to((1 - level) / 2, value.shape).astype(draws.dtype)
    z = special.ndtri(tail) * jnp.array([[1], [-1]])
    point, unresolved = result._doubts[_POINT], jnp.array(False)
    if method == "normal":
        ends = value + z * _as_row(result.standard_error)
    else:
        p = _bca_probabilities(result, z) if method == "bca" else jnp.stack([tail, 1 - tail])
        ends = jax.vmap(jnp.quantile, in_axes=1, out_axes=1)(draws, p)
        ends = jnp.where(jnp.isnan(p), jnp.nan, ends)
        if method == "pivotal":
            ends = 2 * value - ends[::-1]
        resolved = jnp.minimum(p, 1 - p) * (len(draws) + 1) >= 1 - 1e-3
        unresolved = jnp.any(~resolved & ~point & ~result._doubts[_NOT_FINITE])
    lower, upper = jnp.where(point, value, ends)
    return like(result.value, lower), like(result.value, upper), unresolved


def _bca_probabilities(result: Bootstrap, z: Array) -> Array:
    """Phi(b + (b + z) / (1 - a (b + z))), for the bias correction b and the acceleration a."""
    value, draws = _as_row(result.value), as_columns(result.draws)
    tied = jnp.abs(draws - value) <= tie_tolerance(value, draws)
    b = special.ndtri(jnp.mean(jnp.where(tied, 0.5, draws < value), axis=0, dtype=draws.dtype))
    alike = result._digest and result._precision == current()
    if alike and _digest_of(result._statistic, result._sample) != result._digest:
        raise ValueError(_CHANGED)
    a = acceleration(result._statistic, result._sample, result._paired)
    stretch = 1 - a * (b + z)
    return jnp.where(stretch > 0, special.ndtr(b + (b + z) / stretch), jnp.nan)


def independent_parts(sample: PyTree, paired: bool) -> tuple[list[PyTree], jax.tree_util.PyTreeDef]:
    """The samples that are resampled apart, and the structure that joins them again."""
    return ([sample], jax.tree.structure(0)) if paired else split_entries(sample)


@compiled("paired")
def acceleration(statistic: BoundFunction, sample: PyTree, paired: bool) -> Array:
    """sum U^3 / (6 (sum U^2)^1.5) for each number of the statistic (Efron, 1987).

    U is the influence of a row or group on the statistic, in any of the samples.
    """
    parts, structure = independent_parts(sample, paired)

    def influences(which: int) -> Array:
        rows = count_rows(parts[which])
        size = -(-rows // _MOST_GROUPS)
        groups, kept = rows // size, jnp.arange(rows - size)
        order = np.random.default_rng(0).permutation(rows) if size > 1 else np.arange(rows)
        shuffled = take_rows(parts[which], jnp.asarray(order))

        def without(group: Array) -> PyTree:
            def drop(x: Array) -> Array:
                before = (kept < group * size).reshape(-1, *(1,) * (x.ndim - 1))
                return jnp.where(before, x[:-size], x[size:])

            rest = jax.tree.map(drop, shuffled)
            return statistic(structure.unflatten([*parts[:which], rest, *parts[which + 1 :]]))

        at_once = min(groups, batch_size(max(count_numbers(sample), statistic.footprint)))
        values = as_columns(lax.map(without, jnp.arange(groups), batch_size=at_once))
        values -= values[0]
        return (values.mean(axis=0) - values) * (groups - 1) / groups

    u = jnp.concatenate([influences(which) for which in range(len(parts))])
    largest = jnp.abs(u).max(axis=0)
    u /= largest
    # A median's jackknife values can all be equal, which shows no skewness.
    return jnp.where(largest == 0, 0, jnp.sum(u**3, axis=0) / (6 * jnp.sum(u**2, axis=0) ** 1.5))
