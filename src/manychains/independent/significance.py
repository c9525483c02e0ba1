"""Monte Carlo and permutation tests, whose level is exact for any number of simulations."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import fast_key
from manychains.independent.estimates import describe
from manychains.independent.functions import BoundFunction, bind, count_numbers, in_batches
from manychains.independent.samples import (
    bind_simulator,
    check_sample,
    count_rows,
    resamples_at_once,
    rounding_of,
    simulated_statistics,
    split_entries,
    take_rows,
    tie_tolerance,
)
from manychains.tracing.cache import compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_choice, check_count, check_key
from manychains.utils.problems import Problem, Result, reported, upheld
from manychains.utils.pytrees import PyTree, is_traced, pytree

ALTERNATIVES = ("greater", "less", "two-sided")


_NO_STATISTIC = Problem(
    "not_finite", "The statistic of the observed sample is NaN. Drop or fill in missing values."
)
_UNDEFINED = Problem(
    "nan",
    "Some simulated statistics are NaN. They were counted as extreme, so the p-value is too "
    "large. Define the statistic for every sample.",
)
_CONSTANT = Problem(
    "constant",
    "The statistic took one value on every simulated sample. Check that it depends on what the "
    "simulation or permutation changes.",
)


@pytree
class SignificanceTest(Result):
    """The outcome of a Monte Carlo or permutation test.

    Attributes:
        p_value: (1 + the draws at least as extreme) / (n + 1); doubled if two-sided.
        standard_error: the Monte Carlo error of the p-value.
        statistic: its value on the observed sample.
        draws: its `n` values under the null hypothesis.
        problems: why the p-value may not be trusted, and what to try.
    """

    p_value: Array
    standard_error: Array
    statistic: Array
    draws: Array
    _doubts: dict[Problem, Array] = dataclasses.field(default_factory=dict)

    def _findings(self) -> Iterator[Problem]:
        draws = np.asarray(self.draws)
        doubts = {
            _NO_STATISTIC: np.isnan(self.statistic),
            _UNDEFINED: np.isnan(draws),
            _CONSTANT: np.all(draws == draws[..., :1], axis=-1) & (draws.shape[-1] >= 100),
        }
        yield from upheld(doubts)

    def __repr__(self) -> str:
        return describe(
            self, p_value=self.p_value, standard_error=self.standard_error, statistic=self.statistic
        )


@entry_point
def monte_carlo_test(
    key: Array,
    statistic: Callable[[PyTree], Array],
    observed: PyTree,
    simulate: Callable[..., PyTree],
    n: int,
    *,
    alternative: str = "greater",
    break_ties: bool = False,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> SignificanceTest:
    """Rank the statistic of `observed` among those of `n` samples from `simulate(key)`.

    The p-value is (1 + the number at least as extreme) / (n + 1). Under the null it is at most
    alpha with probability exactly alpha, if (n + 1) alpha is whole and nothing ties. Ties make
    the test conservative unless `break_ties` ranks them at random. `alternative` says which
    values are extreme: "greater", "less", or "two-sided", which doubles the smaller p-value.
    `data` goes to `simulate`. Source: Besag and Clifford (1989), "Generalized Monte Carlo
    significance tests".

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> null = lambda key: jax.random.normal(key, (3,))
    >>> test = monte_carlo_test(jax.random.key(0), jnp.mean, [4, 5, 6], null, 99)
    >>> print(f"{test.p_value:.2f}")
    0.01
    """
    key, n = check_key(key), check_count("n", n)
    check_choice("alternative", alternative, ALTERNATIVES)
    with Inspection(observed, "observed") as inspection:
        observed = inspection.data
        simulator = bind_simulator(simulate, observed, data)
        function = bind("statistic", statistic, observed, scalar=True)
    test = _simulate(key, function, observed, simulator, n, alternative, bool(break_ties))
    return _checked(test, inspection)


@entry_point
def permutation_test(
    key: Array,
    statistic: Callable[[PyTree], Array],
    samples: PyTree,
    n: int,
    *,
    permute: str = "groups",
    alternative: str = "greater",
    break_ties: bool = False,
    dtype: DTypeLike | None = None,
) -> SignificanceTest:
    """A Monte Carlo test against `n` random rearrangements of `samples`, a tuple or dict.

    `permute` names what the null leaves exchangeable. "groups" deals the pooled rows out
    again (the samples share a distribution). "pairings" shuffles each sample's rows apart from
    the others' (they are independent). "signs" flips each row's sign, and takes one array,
    such as paired differences (it is symmetric about 0). `statistic(samples)` returns one
    number. `alternative` and `break_ties` are as in `monte_carlo_test`.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> gap = lambda samples: samples[1].mean() - samples[0].mean()
    >>> test = permutation_test(jax.random.key(0), gap, ([1, 2, 3], [4, 5, 6]), 99_999)
    >>> print(f"{test.p_value:.2f}")
    0.05
    """
    key, n = check_key(key), check_count("n", n)
    check_choice("permute", permute, _REARRANGEMENTS)
    check_choice("alternative", alternative, ALTERNATIVES)
    inspection = Inspection(samples, "samples")
    samples = check_sample("samples", inspection.data, same_rows=permute != "groups")
    groups = split_entries(samples)[0]
    if permute != "signs" and len(groups) < 2:
        raise ValueError(
            f"samples must be a tuple or dict of two samples or more to permute {permute}"
        )
    if permute == "groups":
        forms = [jax.tree.map(lambda x: x.shape[1:], group) for group in groups]
        if any(form != forms[0] for form in forms):
            raise ValueError(f"samples must have rows of one shape to be pooled; got {forms}")
        for group in groups:
            check_sample("each of samples", group, same_rows=True)

    with inspection:
        function = bind("statistic", statistic, samples, scalar=True)
    test = _permute(key, function, samples, permute, n, alternative, bool(break_ties))
    return _checked(test, inspection)


def _checked(test: SignificanceTest, inspection: Inspection) -> SignificanceTest:
    if not is_traced(test) and np.isnan(test.statistic):
        raise ValueError(_NO_STATISTIC)
    return reported(test, *inspection.doubts)


@compiled("n", "alternative", "break_ties")
def _simulate(
    key: Array,
    statistic: BoundFunction,
    observed: PyTree,
    simulate: BoundFunction,
    n: int,
    alternative: str,
    break_ties: bool,
) -> SignificanceTest:
    key, tie_key = jax.random.split(fast_key(key))
    draws = simulated_statistics(key, statistic, simulate, n)
    return _rank(statistic, observed, draws, alternative, tie_key if break_ties else None)


@compiled("permute", "n", "alternative", "break_ties")
def _permute(
    key: Array,
    statistic: BoundFunction,
    samples: PyTree,
    permute: str,
    n: int,
    alternative: str,
    break_ties: bool,
) -> SignificanceTest:
    key, tie_key = jax.random.split(fast_key(key))
    rearrange = jax.vmap(_REARRANGEMENTS[permute], in_axes=(0, None))

    def batch(key: Array, size: int) -> Array:
        return statistic.over(rearrange(jax.random.split(key, size), samples))

    draws = in_batches(key, batch, n, resamples_at_once(count_numbers(samples)))
    return _rank(statistic, samples, draws, alternative, tie_key if break_ties else None)


def _rank(
    statistic: BoundFunction, sample: PyTree, draws: Array, alternative: str, tie_key: Array | None
) -> SignificanceTest:
    value = jnp.asarray(statistic(sample))
    n, tied = len(draws), draws == value
    if jnp.issubdtype(draws.dtype, jnp.floating) and jnp.issubdtype(value.dtype, jnp.floating):
        most = tie_tolerance(value, draws, sample)
        tied |= jnp.abs(draws - value) <= jnp.minimum(most, rounding_of(statistic, sample, value))
    ties = ties_above = ties_below = jnp.sum(tied)
    if tie_key is not None:
        ties_above = jax.random.randint(tie_key, (), 0, ties + 1)
        ties_below = ties - ties_above
    # Written as negations so that a NaN counts on both sides.
    greater = (1 + ties_above + jnp.sum(~tied & ~(draws < value))) / (n + 1)
    less = (1 + ties_below + jnp.sum(~tied & ~(draws > value))) / (n + 1)
    sides = 2 if alternative == "two-sided" else 1
    p = {"greater": greater, "less": less, "two-sided": jnp.minimum(greater, less)}[alternative]
    p = jnp.where(jnp.isnan(value), jnp.nan, p)
    return SignificanceTest(
        jnp.minimum(sides * p, 1), sides * jnp.sqrt(p * (1 - p) / n), value, draws
    )


def _deal_groups(key: Array, samples: PyTree) -> PyTree:
    groups, structure = split_entries(samples)
    pooled = jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups)
    ends = np.cumsum([count_rows(group) for group in groups])
    hands = jnp.split(jax.random.permutation(key, int(ends[-1])), ends[:-1])
    return structure.unflatten([take_rows(pooled, rows) for rows in hands])


def _shuffle_pairings(key: Array, samples: PyTree) -> PyTree:
    (first, *others), structure = split_entries(samples)
    shuffled = [
        take_rows(sample, jax.random.permutation(key, count_rows(first)))
        for sample, key in zip(others, jax.random.split(key, len(others)), strict=True)
    ]
    return structure.unflatten([first, *shuffled])


def _flip_signs(key: Array, samples: PyTree) -> PyTree:
    signs = jax.random.rademacher(key, (count_rows(samples),), jnp.int8)
    return jax.tree.map(lambda x: (x.T * signs).T, samples)


_REARRANGEMENTS = {"groups": _deal_groups, "pairings": _shuffle_pairings, "signs": _flip_signs}
