"""Estimates and diagnostics from sums over batches of each chain, in NumPy or on a device.

Means and deviations are exact. R-hat is that of split chains, without ranks. An error is that of
the batch means, allowing for their own autocorrelation by Geyer's sequence.
"""

import jax
import numpy as np

from manychains.diagnostics import convergence, formulas, ranks, tails
from manychains.diagnostics.convergence import Findings
from manychains.utils.numerics import Block, Scalar, cond, namespace

_CHAINS_FOR_TAILS = 256  # whose batches show a heavy tail as well as any more would, sorted sooner


def measure(
    origin: Block, sums: Block, count: Scalar, width: Scalar, full: int, total: int
) -> tuple[dict[str, Block], Findings]:
    """Of some of `total` parameters, with the arrays of `Moments`.

    `full` batches are complete, or 0 if the draws are too few to judge.
    """
    xp = namespace(origin, sums)
    first, second, *beyond = xp.moveaxis(sums, -1, 1)  # (parameter, chain, batch)
    origin, (parameters, chains, _) = origin.T[..., None], first.shape
    own = first.sum(axis=-1, keepdims=True) / count
    mean = (origin + own).mean(axis=1, keepdims=True)
    within = second.sum(axis=(1, 2)) - count * (own**2).sum(axis=(1, 2))
    between = count * ((origin + own - mean) ** 2).sum(axis=(1, 2))
    finite = xp.isfinite(within + between)
    constant = finite & (second.sum(axis=(1, 2)) == 0) & (xp.ptp(origin, axis=(1, 2)) == 0)
    variance = xp.where(constant, 0, (within + between) / (chains * count - 1))
    usable = finite & ~constant

    columns: dict[str, Block] = dict.fromkeys(("rhat", "mcse_mean", "ess_bulk", "ess_tail"), np.nan)
    findings, heavy = convergence.no_findings(parameters), np.zeros(parameters)
    if full:

        def error_of(means: Block) -> Block:
            return formulas.error_of_mean(means) * (full * width / count) ** 0.5

        sd = xp.sqrt(variance)[:, None, None]
        offsets, squares, *shares = (x[..., :full] / width for x in (first, second, *beyond))
        centres = (offsets + (origin - mean)) / sd
        powers = xp.maximum(squares - offsets**2, 0) / sd**2 + centres**2
        error = error_of(centres)
        columns |= {"mcse_mean": error * sd.ravel(), "ess_bulk": error**-2}
        for share in shares:
            level = share.mean(axis=(1, 2))
            size = level * (1 - level) / error_of(share) ** 2
            columns["ess_tail"] = xp.fmin(columns["ess_tail"], size)
        # A batch's mean square has the tail of its largest square.
        spreads = xp.sort(ranks.pool(powers[:, :_CHAINS_FOR_TAILS]))
        ess = error**-2 * min(_CHAINS_FOR_TAILS / chains, 1)
        heavy = xp.where(usable, tails.heavy_tail(spreads, ess, power=2), 0)
        if chains > 1:
            columns["rhat"] = _split_rhat(centres, powers, width * (full // 2))
            examined = _examine(centres, powers, width, total, columns["rhat"])
            findings = jax.tree.map(lambda x, no: xp.where(usable, x, no), examined, findings)
    return {name: xp.where(usable, column, np.nan) for name, column in columns.items()} | {
        "mean": xp.where(constant, origin[:, 0, 0], mean.ravel()),
        "sd": xp.where(finite, xp.sqrt(variance), np.nan),
        "finite": finite | (count == 0),
        "constant": constant,
        "heavy": heavy,
    }, findings


def _split_rhat(centres: Block, powers: Block, half: Scalar) -> Block:
    means, squares = (ranks.split_chains(part).mean(axis=-1) for part in (centres, powers))
    within = namespace(means).maximum(squares - means**2, 0).mean(axis=-1) * half / (half - 1)
    return (1 - 1 / half + means.var(axis=-1, ddof=1) / within) ** 0.5


def _examine(centres: Block, powers: Block, width: Scalar, total: int, rhat: Block) -> Findings:
    """The usual tests, with standardised means and spreads in the place of normal scores."""
    xp = namespace(centres)
    location, power = (
        xp.stack([part.mean(axis=-1) for part in xp.array_split(values, 4, axis=-1)], axis=-1)
        for values in (centres, powers)
    )
    quarters = xp.stack([location, xp.sqrt(2 * power)])
    halves = quarters.reshape(*quarters.shape[:-1], 2, 2).mean(axis=-1)
    half, variance = width * centres.shape[-1] // 2, xp.ones((2, len(centres)))
    found = convergence.compare(centres, quarters, halves, variance, half, total)
    high = rhat > convergence.USUAL_RHAT
    apart = cond(
        high.any(), lambda: high & convergence.unexplained(ranks.split_chains(centres), total), high
    )
    return found._replace(separated=found.separated | apart)
