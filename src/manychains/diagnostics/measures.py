"""R-hat, effective sample sizes and Monte Carlo standard errors of pytrees of draws.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization: an improved R-hat for assessing convergence of
MCMC". A parameter whose draws are constant, not finite, or fewer than four a chain gets NaN.
With four to nine, the effective sizes and errors are unreliable, and warn that they are.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from manychains.diagnostics import formulas, ranks
from manychains.diagnostics.blocks import chains_and_draws, check_draws, map_parameters
from manychains.diagnostics.checks.mixing import ENOUGH_DRAWS
from manychains.utils.checks import check_count, check_fraction
from manychains.utils.numerics import AnyArray, Array, Scalar, namespace
from manychains.utils.problems import Problem, warn
from manychains.utils.pytrees import PyTree, is_traced

_NO_LAGS = (
    "Chains of {} draws are too short to show their autocorrelation, so the effective size is its "
    f"upper limit and errors are too small. Take at least {ENOUGH_DRAWS} draws a chain."
)


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat, which is near 1 when the chains agree.

    R-hat = sqrt((n - 1) / n + B / W), for half chains of n draws whose means have variance B and
    whose variances have mean W. It is the larger of the values for the normal scores of the
    draws and of their distances from the median (Vehtari et al. 2021). One chain gives NaN.

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> print(f"{rhat(draws):.2f} {rhat(draws + np.arange(4)[:, None]):.1f}")
    1.00 1.6
    """

    def formula(block: AnyArray) -> AnyArray:
        return formulas.rank_rhat(ranks.bulk_and_folded_scores(ranks.split_chains(block)))

    return measure(formula, draws, minimum_chains=2)


def nested_rhat(draws: PyTree, *, superchains: ArrayLike) -> PyTree:
    """R-hat between groups of chains, which can be near 1 however short each chain is.

    It is sqrt(1 + B / W), where B is the variance of the groups' means and W the mean variance
    within a group (Margossian et al. 2024, "Nested R-hat"), split, ranked and folded as in
    `rhat`. `superchains` is a number of equal groups of neighbouring chains, or a label for each
    chain. **The chains of a group must share their start**: otherwise the groups agree
    whether or not the chains have moved.

    >>> draws = np.random.default_rng(0).normal(size=(512, 6))
    >>> print(f"{nested_rhat(draws, superchains=8):.2f}")
    1.00
    """
    draws = check_draws(draws)
    members = _superchain_members(superchains, chains_and_draws(draws)[0])
    halves = np.concatenate([2 * members, 2 * members + 1], axis=1)

    def nested(scores: AnyArray) -> AnyArray:
        means, variances = (part[:, halves] for part in formulas.means_and_variances(scores))
        within = means.var(axis=-1, ddof=1) + variances.mean(axis=-1)
        return (1 + means.mean(axis=-1).var(axis=-1, ddof=1) / within.mean(axis=-1)) ** 0.5

    def formula(block: AnyArray) -> AnyArray:
        scores = ranks.bulk_and_folded_scores(ranks.split_chains(block))
        return namespace(block).fmax(nested(scores.bulk), nested(scores.folded))

    return measure(formula, draws)


def ess_bulk(draws: PyTree) -> PyTree:
    """The effective sample size for the centre: `ess_mean` of the draws' normal scores.

    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> print(round(ess_bulk(draws), -3), round(ess_bulk(draws.repeat(5, axis=1)), -3))
    4000.0 4000.0
    """
    return _measure_from_lags(
        lambda block: formulas.effective_size(ranks.normal_scores(ranks.split_chains(block))), draws
    )


def ess_tail(draws: PyTree) -> PyTree:
    """The lesser `ess_mean` of the indicators that draws lie below the 5% and the 95% quantile.

    >>> print(round(ess_tail(np.random.default_rng(0).normal(size=(4, 1000))), -3))
    4000.0
    """
    return _measure_from_lags(
        lambda block: formulas.tail_size(ranks.split_chains(block), ranks.sort_draws(block)), draws
    )


def ess_mean(draws: PyTree) -> PyTree:
    """The number of independent draws that would estimate the mean as well.

    For S draws it is S / (1 + 2 sum_t rho_t), at most S log10 S. The autocorrelations rho_t count
    disagreement between half chains, and are summed by the initial monotone sequence of Geyer
    (1992). Chains of under ten draws leave no lag to sum, so get that limit and a warning.

    >>> print(round(ess_mean(np.random.default_rng(0).normal(size=(4, 1000))), -3))
    4000.0
    """
    return _measure_from_lags(
        lambda block: formulas.effective_size(ranks.split_chains(block)), draws
    )


def mcse_mean(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean: sd / sqrt(`ess_mean`).

    >>> print(f"{mcse_mean(np.random.default_rng(0).normal(size=(10, 1000))):.3f}")
    0.010
    """
    return _measure_from_lags(formulas.error_of_mean, draws, has_units=True)


def mcse_sd(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of the standard deviation, by the delta method.

    With v = (x - mean)^2, it is sqrt(var(v) / `ess_mean(v)`) / (2 sqrt(mean(v))).

    >>> print(f"{mcse_sd(np.random.default_rng(0).normal(size=(10, 1000))):.3f}")
    0.007
    """

    def formula(block: AnyArray) -> AnyArray:
        squares = (block - block.mean(axis=(1, 2), keepdims=True)) ** 2
        size = formulas.effective_size(ranks.split_chains(squares))
        return (squares.var(axis=(1, 2)) / size / squares.mean(axis=(1, 2))) ** 0.5 / 2

    return _measure_from_lags(formula, draws, has_units=True)


def mcse_quantile(draws: PyTree, probability: float) -> PyTree:
    """The Monte Carlo standard error of the quantile at `probability`, p.

    With E the effective size of the indicator of lying below it, the quantile's true probability
    is about Beta(E p + 1, E (1 - p) + 1). The error is half the distance between the draws at
    that distribution's 16% and 84% points (Vehtari et al. 2021).

    >>> print(f"{mcse_quantile(np.random.default_rng(0).normal(size=(10, 1000)), 0.5):.2f}")
    0.01
    """

    def formula(block: AnyArray, probability: Scalar) -> AnyArray:
        xp = namespace(block)
        ordered = ranks.sort_draws(block)
        total = ordered.shape[-1]
        size = formulas.quantile_size(ranks.split_chains(block), ordered, probability)
        shapes = size * probability + 1, size * (1 - probability) + 1
        lower = xp.floor(formulas.beta_quantile(0.1586553, *shapes) * total - 1)
        upper = xp.ceil(formulas.beta_quantile(0.8413447, *shapes) * total - 1)
        index = xp.clip(xp.stack([lower, upper], axis=-1).astype(int), 0, total - 1)
        ends = xp.take_along_axis(ordered, index, axis=-1)
        return (ends[:, 1] - ends[:, 0]) / 2

    checked = check_probability("probability", probability)
    return _measure_from_lags(formula, draws, checked, has_units=True)


def autocorrelation(draws: PyTree, *, max_lag: int | None = None) -> PyTree:
    """Each chain's autocorrelation at lags 0 to `max_lag`, with axes (chain, lag, ...).

    rho_k = sum_t (x_t - mean) (x_(t+k) - mean) / sum_t (x_t - mean)^2, and is NaN for a chain
    that never moves. By default, and at most, the lags reach the length of a chain.

    >>> autocorrelation([[1, -1, 1, -1]], max_lag=2).round(2)
    array([[ 1.  , -0.75,  0.5 ]])
    """
    draws = check_draws(draws)
    lags = chains_and_draws(draws)[1]
    if max_lag is not None:
        lags = min(lags, check_count("max_lag", max_lag, minimum=0) + 1)

    def formula(block: AnyArray) -> AnyArray:
        block, _, _ = formulas.prepare(block)
        shifted = block - block[..., :1]  # exactly zero for a chain that never moves
        power = formulas.power_spectrum(shifted - shifted.mean(axis=-1, keepdims=True))
        products = namespace(block).fft.irfft(power)[..., :lags]
        return products / products[..., :1]

    return map_parameters(formula, draws)


def measure(
    formula: Callable[..., Array],
    draws: PyTree,
    *arguments: object,
    minimum_chains: int = 1,
    has_units: bool = False,
) -> PyTree:
    """One number for each parameter, or NaN where the draws cannot support one."""

    def guarded(block: AnyArray, *arguments: object) -> AnyArray:
        xp = namespace(block)
        parameters, chains, length = block.shape
        if length < formulas.MINIMUM_DRAWS or chains < minimum_chains:
            return xp.full(parameters, np.nan, block.dtype)
        block, unit, usable = formulas.prepare(block)
        return xp.where(usable, formula(block, *arguments) * (unit if has_units else 1), np.nan)

    return map_parameters(guarded, check_draws(draws), *arguments)


def _measure_from_lags(
    formula: Callable[..., Array], draws: PyTree, *arguments: object, has_units: bool = False
) -> PyTree:
    """`measure`, for a formula that sums autocorrelations."""
    draws = check_draws(draws)
    if formulas.MINIMUM_DRAWS <= (length := chains_and_draws(draws)[1]) < ENOUGH_DRAWS:
        warn([Problem("few_draws", _NO_LAGS.format(length))])
    return measure(formula, draws, *arguments, has_units=has_units)


def check_probability(name: str, value: object) -> Array:
    value = check_fraction(name, value)
    if value.ndim:
        raise ValueError(f"{name} must be one number; got an array of shape {value.shape}")
    return value


def _superchain_members(superchains: ArrayLike, chains: int) -> np.ndarray:
    """The chains of each group, with axes (group, member)."""
    if is_traced(superchains) or np.ndim(superchains) == 0:
        count = check_count("superchains", superchains, minimum=2)
        if chains % count:
            raise ValueError(f"superchains must divide the {chains} chains evenly; got {count}")
        return np.arange(chains).reshape(count, -1)
    labels = np.asarray(superchains)
    _, sizes = np.unique(labels, return_counts=True)
    if labels.shape != (chains,) or len(sizes) < 2 or np.ptp(sizes):
        raise ValueError(
            f"superchains must label each of the {chains} chains, to make two or more groups of "
            f"one size; got groups of sizes {sizes}"
        )
    return np.argsort(labels, stable=True).reshape(len(sizes), -1)
