"""R-hat and the effective sample size of a block of shape (parameter, chain, draw)."""

import math

import jax
import numpy as np

from manychains.diagnostics.blocks import BLOCK_SIZE, dot
from manychains.diagnostics.ranks import Scores, pool, quantile, split_chains
from manychains.utils.numerics import AnyArray, Scalar, namespace

MINIMUM_DRAWS = 4  # a half chain needs two draws to have a variance
_DIRECT_LAGS = (10, 24, 48)  # up to here, dot products are quicker than Fourier transforms
_SLOW_DECAY = 0.2  # an autocorrelation from which the cut-off is too far for dot products


def prepare(block: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the block in new units, those units, and which parameters are finite and vary.

    The units are powers of two, which round nothing, and keep squares of very large or small
    draws in range. A NumPy block is overwritten.
    """
    xp = namespace(block)
    low, high = pool(block).min(axis=-1), pool(block).max(axis=-1)
    _, exponent = xp.frexp(xp.nan_to_num(xp.maximum(-low, high), posinf=0))
    unit = xp.ldexp(xp.ones_like(low), exponent - 1)
    block /= unit[:, None, None]
    return block, unit, (low < high) & (low > -np.inf) & (high < np.inf)


def means_and_variances(block: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean and the unbiased variance along the last axis."""
    means = block.mean(axis=-1)
    centred = block - means[..., None]
    return means, dot(centred, centred) / (block.shape[-1] - 1)


def plain_rhat(halves: AnyArray) -> AnyArray:
    means, variances = means_and_variances(halves)
    return (1 - 1 / halves.shape[-1] + means.var(axis=-1, ddof=1) / variances.mean(-1)) ** 0.5


def rank_rhat(scores: Scores[AnyArray]) -> AnyArray:
    # Two values equally far from the median fold to a constant, whose R-hat is NaN.
    xp = namespace(scores.bulk)
    return xp.fmax(plain_rhat(scores.bulk), plain_rhat(scores.folded))


def power_spectrum(centred: AnyArray) -> AnyArray:
    """Of each chain, padded so that its inverse transform holds the sums of lagged products."""
    from scipy.fft import next_fast_len

    size = 2 * next_fast_len(centred.shape[-1], real=True)
    spectrum = namespace(centred).fft.rfft(centred, size)
    return spectrum.real**2 + spectrum.imag**2


def effective_size(halves: AnyArray) -> AnyArray:
    """S / tau, where tau sums the autocorrelations of all chains up to Geyer's cut-off."""
    xp = namespace(halves)
    _, chains, length = halves.shape
    size = chains * length
    means = halves.mean(axis=-1)
    centred = halves - means[..., None]
    between = means.var(axis=-1, ddof=1)
    return size / xp.maximum(_time(centred, between), 1 / math.log10(size))


def time_within(centred: AnyArray) -> AnyArray:
    """The autocorrelation time that centred chains show, with no regard to their differences."""
    return _time(centred, namespace(centred).zeros(len(centred), centred.dtype))


def quantile_size(halves: AnyArray, ordered: AnyArray, probability: Scalar) -> AnyArray:
    """The effective size for a quantile: that of the indicator of lying at or below it."""
    below = halves <= quantile(ordered, probability)[:, None, None]
    # The indicator is constant where the quantile is the largest value, and so known exactly.
    constant = pool(below).all(axis=-1) | ~pool(below).any(axis=-1)
    size = effective_size(below.astype(halves.dtype))
    return namespace(halves).where(constant, pool(halves).shape[-1], size)


def tail_size(halves: AnyArray, ordered: AnyArray) -> AnyArray:
    lower, upper = (quantile_size(halves, ordered, probability) for probability in (0.05, 0.95))
    return namespace(halves).minimum(lower, upper)


def error_of_mean(block: AnyArray) -> AnyArray:
    _, variance = means_and_variances(pool(block))
    return (variance / effective_size(split_chains(block))) ** 0.5


def beta_quantile(probability: float, a: AnyArray, b: AnyArray) -> AnyArray:
    if not isinstance(a, jax.Array):
        from scipy.special import betaincinv

        return betaincinv(a, b, probability)
    from jax.scipy.special import betainc, ndtri

    xp = namespace(a)

    def bisect(step: AnyArray, x: AnyArray) -> AnyArray:
        move = 0.5 ** (step + 2).astype(x.dtype)
        return xp.where(betainc(a, b, x) < probability, x + move, x - move)

    bisected = jax.lax.fori_loop(0, xp.finfo(a.dtype).nmant, bisect, xp.full_like(a, 0.5))
    # For large shapes betainc loses its digits, but by then the distribution is normal.
    mean = a / (a + b)
    normal = mean + ndtri(probability) * xp.sqrt(mean * (1 - mean) / (a + b + 1))
    return xp.where(xp.minimum(a, b) > (1e5 if a.dtype == np.float64 else 1e3), normal, bisected)


def _time(centred: AnyArray, between: AnyArray) -> AnyArray:
    if isinstance(centred, jax.Array):
        return _autocorrelation_time(_autocovariance(centred), between, centred.shape[-1])[0]
    return _time_from_fewest_lags(centred, between)


def _autocovariance(centred: AnyArray) -> AnyArray:
    """At every lag, averaged over chains. The transform is linear, so one inverse serves all."""
    xp = namespace(centred)
    _, chains, length = centred.shape
    if xp is not np and length <= _DIRECT_LAGS[0]:
        products = xp.matmul(centred.mT, centred, precision="highest") / (chains * length)
        return xp.stack([xp.trace(products, lag, 1, 2) for lag in range(length)], axis=1)
    step = max(1, BLOCK_SIZE // length) if xp is np else chains
    groups = (centred[:, start : start + step] for start in range(0, chains, step))
    power = sum(power_spectrum(group).sum(axis=1) for group in groups)
    return xp.fft.irfft(power)[:, :length] / (chains * length)


def _time_from_fewest_lags(centred: np.ndarray, between: np.ndarray) -> np.ndarray:
    """Chains that mix well reach the cut-off within a few lags, so try those first."""
    parameters, chains, length = centred.shape
    time, pending = np.empty(parameters), np.arange(parameters)
    covariance = np.empty((parameters, 0))
    for lags in _DIRECT_LAGS:
        more = _lagged_products(centred, range(covariance.shape[1], min(lags, length)))
        covariance = np.hstack([covariance, more / (chains * length)])
        time[pending], settled = _autocorrelation_time(covariance, between[pending], length)
        if settled.all():
            return time
        if settled.any():
            centred, covariance, pending = (x[~settled] for x in (centred, covariance, pending))
        if np.all(covariance[:, -2:].mean(axis=-1) > _SLOW_DECAY * covariance[:, 0]):
            break
    time[pending], _ = _autocorrelation_time(_autocovariance(centred), between[pending], length)
    return time


def _lagged_products(centred: np.ndarray, lags: range) -> np.ndarray:
    _, chains, length = centred.shape
    if chains > length:  # dot products are quickest along the longer axis
        rows = np.ascontiguousarray(centred.mT)
        sums = [dot(rows[:, k:], rows[:, : length - k]).sum(axis=-1) for k in lags]
        return np.transpose(sums)
    return np.sum([dot(centred[..., k:], centred[..., : length - k]) for k in lags], -1).T


def _autocorrelation_time(
    covariance: AnyArray, between: AnyArray, length: int
) -> tuple[AnyArray, AnyArray]:
    """Geyer's initial monotone sequence estimate, and whether more lags could not change it."""
    xp = namespace(covariance)
    variance = covariance[:, :1]
    correlation = 1 - (variance * length / (length - 1) - covariance) / (
        variance + between[:, None]
    )
    correlation = xp.where(xp.arange(covariance.shape[-1])[None] == 0, 1, correlation)

    last = max(0, (length - 3) // 2)  # the last pair of lags that may be looked at
    count = min(last + 1, covariance.shape[-1] // 2)
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    index = xp.arange(count)[None]
    stops = ~(pairs > 0) | (index == last)
    cutoff = stops.argmax(axis=-1)[:, None]
    monotone = np.minimum.accumulate(pairs, axis=-1) if xp is np else jax.lax.cummin(pairs, axis=1)
    # Counting the next even lag too steadies the estimate for antithetic chains.
    remainder = xp.where((index == cutoff) & ((even > 0) | (pairs >= 0)), even, 0)
    return xp.where(index < cutoff, 2 * monotone, remainder).sum(axis=-1) - 1, stops.any(axis=-1)
