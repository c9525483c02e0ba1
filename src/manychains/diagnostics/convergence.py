"""Decide whether chains agree, in a way that suits few long chains and many short ones.

A fixed limit on R-hat cannot: at stationarity R-hat^2 is about 1 + (tau - 1) / n for half chains
of n draws, so short chains always exceed it, and one stray chain among many hardly moves it.
Instead, each way of failing has a test on the chains' normal scores, bulk and folded. A test
fires only if the effect is large enough to matter and too large to be chance, given how many
parameters were tested. With few chains these tests are weak, but there any disagreement drags
the effective sample size below its floor.
"""

from typing import NamedTuple

import numpy as np

from manychains.diagnostics import formulas
from manychains.diagnostics.blocks import dot
from manychains.diagnostics.ranks import Scores
from manychains.utils.numerics import Block, Scalar, namespace

# The chance that a test fires on stationary chains, for all parameters together.
_FALSE_ALARM = 2e-4
# The share of the variance that chains may keep to themselves; for long chains, R-hat = 1.01.
_LASTING_SHARE = 0.02
# The variance ratio of autoregressive chains that are about 1.4 autocorrelation times long.
_SHORT_CHAIN_RATIO = 4.0
# An R-hat above this needs an explanation.
USUAL_RHAT = 1.01
# Differences that do not matter, in standard deviations.
_SMALL_DRIFT = 0.05
_SMALL_OFFSET = 0.25
_SMALL_EXCURSION = 1.0


class Findings(NamedTuple):
    """For each parameter, which tests fired."""

    separated: Block
    drifting: Block
    copied: Block
    stray_chain: Block  # the index of one such chain, or -1
    stuck_chain: Block  # likewise
    stuck_count: Block
    moves: Block  # how often a draw differs from the one before


def no_findings(count: int) -> Findings:
    return Findings(*(np.full(count, empty) for empty in (False, False, False, -1, -1, 0, 0)))


def examine(block: np.ndarray, scores: Scores, parameters: int) -> Findings:
    """Test a block of two or more chains, as part of a run with so many `parameters`."""
    both = [part.reshape(*block.shape[:2], 2, -1) for part in (scores.bulk, scores.folded)]
    half = both[0].shape[-1]
    # The axes are (kind of score, parameter, chain, half or quarter).
    sums = np.stack([np.add.reduceat(part, [0, half // 2], axis=-1) for part in both])
    halves = sums.sum(axis=-1) / half
    quarters = (sums / [half // 2, half - half // 2]).reshape(*halves.shape[:-1], 4)
    squares = np.stack([dot(part, part).mean(axis=(1, 2)) for part in both])
    variance = squares / half - halves.mean(axis=(2, 3)) ** 2  # below 1 if draws are tied
    return compare(block, quarters, halves, variance, half, parameters)


def compare(
    block: Block, quarters: Block, halves: Block, variance: Block, half: Scalar, parameters: int
) -> Findings:
    """The tests, given the mean scores of the chains' quarters and halves, of `half` draws."""
    level = _FALSE_ALARM / (2 * parameters)
    moved = block[..., 1:] != block[..., :-1]
    on_host = namespace(moved) is np  # where counting row by row is far quicker
    moves = np.array([*map(np.count_nonzero, moved)]) if on_host else moved.sum(axis=(1, 2))
    stuck = _stuck(moved, moves, level)
    return Findings(
        separated=_separated(quarters, level).any(axis=0),
        drifting=_drifting(quarters, level).any(axis=0),
        copied=(block == block[:, :1]).all(axis=(1, 2)),
        stray_chain=_first(_stray(halves, variance, half, level).any(axis=0)),
        stuck_chain=_first(stuck),
        stuck_count=stuck.sum(axis=-1),
        moves=moves,
    )


def unexplained(halves: Block, parameters: int) -> Block:
    """Do half chains differ by more than their own autocorrelation accounts for?

    Shortness alone gives their means the variance W tau / n. Here tau comes from within each
    half, because the usual estimate counts any disagreement as autocorrelation.
    """
    from scipy.special import chdtri

    _, count, length = halves.shape
    means, variances = formulas.means_and_variances(halves)
    time = formulas.time_within(halves - means[..., None]).clip(1)
    # Centring a short chain hides part of its autocorrelation. These numbers bound how much, for
    # autoregressive chains down to the shortest that `_separated` lets pass.
    hidden = 1.25 / (1 - 4.5 * time / length).clip(1 / _SHORT_CHAIN_RATIO)
    chance = chdtri(count - 1, _FALSE_ALARM / (2 * parameters)) / (count - 1)
    return means.var(axis=-1, ddof=1) > chance * hidden * variances.mean(axis=-1) * time / length


def _first(flags: Block) -> Block:
    return namespace(flags).where(flags.any(axis=-1), flags.argmax(axis=-1), -1)


def _critical_t(degrees: int, level: float) -> float:
    from scipy.special import stdtrit

    return -stdtrit(degrees, level) if degrees > 0 else np.inf


def _separated(quarters: Block, level: float) -> Block:
    """Do chains remember where they were? Compare their first and last quarters across chains.

    The covariance of the two is the share of the variance that lasts. Short-lived
    autocorrelation, which inflates R-hat, adds nothing to it.
    """
    from scipy.special import fdtri

    chains = quarters.shape[-2]
    centred = quarters - quarters.mean(axis=-2, keepdims=True)
    first, last = centred[..., 0], centred[..., -1]
    lasting = dot(first, last) / (chains - 1)
    correlation = lasting / (first.std(axis=-1, ddof=1) * last.std(axis=-1, ddof=1))
    correlated = correlation > (1 + (chains - 2) / _critical_t(chains - 2, level) ** 2) ** -0.5
    # With few chains, an analysis of variance on all four quarters is the sharper test.
    between = 4 * centred.mean(axis=-1).var(axis=-1, ddof=1)
    within = centred.var(axis=-1, ddof=1).sum(axis=-1) / (chains - 1)
    ratio = max(_SHORT_CHAIN_RATIO, 1 / fdtri(3 * (chains - 1), chains - 1, level))
    return (lasting > _LASTING_SHARE) & (correlated | (between > ratio * within))


def _drifting(quarters: Block, level: float) -> Block:
    """Do chains move together? A paired t test of the first quarter against the last half."""
    chains = quarters.shape[-2]
    change = quarters[..., 2:].mean(axis=-1) - quarters[..., 0]
    error = change.std(axis=-1, ddof=1) / chains**0.5
    chance = _critical_t(chains - 1, level / 2) * error
    return abs(change.mean(axis=-1)) > chance.clip(_SMALL_DRIFT)


def _stray(halves: Block, variance: Block, half: Scalar, level: float) -> Block:
    """Is a chain an outlier among the rest, all along or for half of the run? (Grubbs's test.)"""
    chains = halves.shape[-2]
    critical = _critical_t(chains - 2, level / (6 * chains))

    def offsets(means: Block, length: Scalar) -> tuple[Block, Block]:
        centred = means - means.mean(axis=-2, keepdims=True)
        offset = centred * chains / (chains - 1)  # from the mean of the other chains
        others = ((centred**2).sum(axis=-2, keepdims=True) - centred * offset) / (chains - 2)
        noise = (others / variance[..., None, None]).clip(1 / length)
        limit = critical * (noise * chains / (chains - 1)) ** 0.5
        # The means of short chains have longer tails than a normal, hence the second term.
        return offset, abs(offset) > limit + limit**2 / 4

    offset, half_is_outlier = offsets(halves, half)
    _, is_outlier = offsets(halves.mean(axis=-1, keepdims=True), 2 * half)
    all_along = (offset > _SMALL_OFFSET).all(axis=-1) | (offset < -_SMALL_OFFSET).all(axis=-1)
    excursion = half_is_outlier & (abs(offset) > _SMALL_EXCURSION)
    return (is_outlier[..., 0] & all_along) | excursion.any(axis=-1)


def _stuck(moved: Block, moves: Block, level: float) -> Block:
    """Does a chain stand still for the run, or half of it, when the others' pace rules that out?"""
    _, chains, steps = moved.shape
    half = steps // 2
    still: list = [~moved[..., :half].any(axis=-1), ~moved[..., half:].any(axis=-1)]
    frozen = still[0] & still[1]
    if (xp := namespace(moved)) is np and not np.any(still):
        return frozen
    pace = moves / ((~frozen).sum(axis=-1) * steps + 1)
    # Waiting times have longer tails than the geometric, so count a third of the surprise.
    surprise = -xp.log1p(-pace[:, None]) * half * sum(still) / 3
    return (surprise > np.log(chains / level)) | frozen.all(axis=-1, keepdims=True)
