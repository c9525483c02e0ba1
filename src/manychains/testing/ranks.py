"""Simulation-based calibration."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.core.random import fast_key, host_seed
from manychains.particles.moves import in_chunks
from manychains.sampling.fits import Fits
from manychains.testing.verdicts import (
    Verdict,
    as_source,
    check_statistics,
    conclude,
    draw,
    named_columns,
    watch,
)
from manychains.tracing.cache import run_compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_callable, check_choice, check_count, check_key
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

_FITS_AT_ONCE = 500
_THINNING, _MOST_RANKED = 3, 100  # autocorrelation times between ranked draws; and how many


@entry_point
def calibration(
    key: jax.Array,
    fit: Callable,
    prior: Any,
    simulate: Callable,
    *,
    n: int = 2000,
    statistics: Callable | None = None,
    each: bool = False,
    dtype: DTypeLike | None = None,
) -> Verdict:
    """Test a whole method: the truth's rank among its posterior draws must be uniform.

    For each of `n` positions from `prior`, and data from `simulate(key, position)`, the pure
    function `fit(key, data)` returns nearly independent draws along a first axis. The ranks of each
    parameter, and of `statistics(position, data)`, are tested for bias, spread and shape. Give the
    log likelihood as a statistic: without it, a method that returns the prior passes. Source:
    Talts, Betancourt, Simpson, Vehtari and Gelman (2018).

    With `each`, `fit` is called once with all the data sets stacked, and returns what
    `mc.sample_each` does. Its draws are thinned here.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> def too_sure(key, y):  # the variance should be 1 / 2
    ...     return y / 2 + 0.5 * jax.random.normal(key, (20,))
    >>> prior, simulate = mc.distributions.Normal(), lambda key, x: x + jax.random.normal(key)
    >>> mc.testing.calibration(jax.random.key(0), too_sure, prior, simulate).p_value < 1e-6
    True
    """
    from scipy import stats

    key, source, n = check_key(key), as_source("prior", prior), check_count("n", n, 20)
    check_callable("fit", fit, "fit(key, data)")
    check_callable("simulate", simulate, "simulate(key, position)")
    functions: dict = {"simulate": simulate, "statistics": check_statistics(statistics)}
    doubts: list[Problem] = []
    with Inspection() as inspection:
        if check_choice("each", each, (True, False)):
            results, doubts = _run_each(key, source, fit, n=n, **functions)
        else:
            results = run_compiled(_run, key, source, fit=fit, n=n, **functions)
    truth, draws = jax.device_get(results)
    truth, generator = named_columns(truth, axes=1), np.random.default_rng(host_seed(key))
    p_values, dependent = {}, []
    for name, values in named_columns(draws, axes=2).items():
        true = truth[name][:, None]
        # Spreading each rank over its cell, and over its ties, makes it exactly uniform.
        cells = generator.uniform(size=n) * (1 + np.sum(values == true, axis=1))
        ranks = (np.sum(values < true, axis=1) + cells) / (values.shape[1] + 1)
        if np.isnan(values).any() or np.isnan(true).any():
            ranks = np.full(n, np.nan)
        scores = stats.norm.ppf(ranks)
        below = stats.chi2.cdf(scores @ scores, n), stats.chi2.sf(scores @ scores, n)
        p_values[f"bias of {name}"] = 2 * stats.norm.sf(abs(scores.sum()) / np.sqrt(n))
        p_values[f"spread of {name}"] = 2 * min(below)
        p_values[f"shape of {name}"] = stats.kstest(ranks, "uniform").pvalue
        if _are_dependent(stats.rankdata(values, axis=1)):
            dependent.append(name)
    harsh = Problem(
        "test_too_harsh",
        f"Successive draws of {', '.join(dependent[:5])} are correlated, which can fail a right "
        "method. Thin them in fit, or return the last draw of separate chains.",
    )
    return conclude(p_values, [*inspection.doubts, *doubts, *([harsh] if dependent else [])])


def _are_dependent(ranks: np.ndarray) -> bool:
    """In a random order, L values have a lag-1 autocorrelation of -1 / L on average."""
    centred = ranks - ranks.mean(axis=1, keepdims=True)
    if not (total := np.sum(centred**2)) > 0:
        return False
    correlation = np.sum(centred[:, 1:] * centred[:, :-1]) / total + 1 / ranks.shape[1]
    return bool(correlation > max(0.1, 4 / np.sqrt(ranks.size)))


def _run(
    key: jax.Array,
    source: Any,
    *,
    fit: Callable,
    simulate: Callable,
    statistics: Callable | None,
    n: int,
) -> Any:
    def replicate(inputs: Any) -> Any:
        (data_key, fit_key), position = jax.random.split(inputs[0]), inputs[1]
        data = draw("simulate", simulate, data_key, position)
        draws = draw("fit", fit, fit_key, data)
        return _watched(position, data, draws, statistics)

    prior_key, key = jax.random.split(fast_key(key))
    inputs = jax.random.split(key, n), source.sample(prior_key, (n,))
    return in_chunks(jax.vmap(replicate), inputs, _FITS_AT_ONCE)


def _run_each(
    key: jax.Array,
    source: Any,
    fit: Callable,
    *,
    simulate: Callable,
    statistics: Callable | None,
    n: int,
) -> tuple[PyTree, list[Problem]]:
    """What `_run` gives, and any doubt about the fits."""
    key, fit_key = jax.random.split(key)
    positions, data = run_compiled(_simulate, key, source, simulate=simulate, n=n)
    if not isinstance(fits := fit(fit_key, data), Fits) or len(fits) != n:
        raise TypeError(f"with each=True, fit must return sample_each's fits to all {n} data sets")
    chains, length = fits[0].shape
    least = np.nanmedian(
        [np.nanmin(run.summary().ess_bulk, initial=chains * length) for run in fits]
    )
    stride = int(chains * length / min(least / _THINNING, _MOST_RANKED)) + 1
    draws = jax.tree.map(lambda x: x[:, :, ::stride].reshape(n, -1, *x.shape[3:]), fits.draws)
    doubt = Problem(
        "fits_unconverged",
        f"{n - fits.converged.sum():,} of the {n:,} fits did not converge; see their problems.",
    )
    results = run_compiled(_watch_each, positions, data, draws, statistics=statistics)
    return results, [] if fits.converged.all() else [doubt]


def _simulate(key: jax.Array, source: Any, *, simulate: Callable, n: int) -> tuple[PyTree, PyTree]:
    prior_key, key = jax.random.split(fast_key(key))
    positions = source.sample(prior_key, (n,))
    one = functools.partial(draw, "simulate", simulate)
    return positions, jax.vmap(one)(jax.random.split(key, n), positions)


def _watch_each(*stacked: PyTree, statistics: Callable | None) -> PyTree:
    watched = jax.vmap(functools.partial(_watched, statistics=statistics))
    return in_chunks(lambda rows: watched(*rows), stacked, _FITS_AT_ONCE)


def _watched(position: PyTree, data: PyTree, draws: PyTree, statistics: Callable | None) -> tuple:
    _check_draws(draws, position)
    watched = jax.vmap(lambda one: (one, watch(statistics, one, data)))(draws)
    return (position, watch(statistics, position, data)), watched


def _check_draws(draws: PyTree, position: PyTree) -> None:
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(draws)}
    got = jax.tree.map(lambda leaf: str(leaf.shape[1:]), draws)
    wanted = jax.tree.map(lambda leaf: str(leaf.shape), position)
    if got != wanted or len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"fit must return positions like the prior's, of shapes {wanted}, with one more first "
            f"axis of draws; got {jax.tree.map(lambda leaf: str(leaf.shape), draws)}"
        )
