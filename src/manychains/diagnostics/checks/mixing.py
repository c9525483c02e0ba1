"""Say in plain words what is wrong with a set of draws, and what to try."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from manychains.diagnostics.checks import advice
from manychains.diagnostics.convergence import Findings
from manychains.diagnostics.tails import INFINITE_VARIANCE
from manychains.utils.problems import Problem

# Below this, R-hat and the effective size are themselves unreliable (Vehtari et al. 2021).
ENOUGH_ESS = 400
# Shorter chains leave no lag from which to estimate an effective size.
ENOUGH_DRAWS = 10
# With fewer moves in every parameter, nearly frozen chains look just like rare events.
_ENOUGH_MOVES = 100
# With too few effective draws, an R-hat above this is reported as disagreement.
_PLAIN_DISAGREEMENT = 1.1


def listed(names: Sequence[str], flags: np.ndarray | None = None) -> str:
    chosen = np.arange(len(names)) if flags is None else np.flatnonzero(flags)
    shown = ", ".join(names[index] for index in chosen[:3])
    return shown if len(chosen) <= 3 else f"{shown} and {len(chosen) - 3:,} more"


def unusable_draws(
    names: Sequence[str], finite: np.ndarray, constant: np.ndarray, chains: int, length: int
) -> Iterator[Problem]:
    if not finite.all():
        yield Problem(
            "not_finite",
            f"Some draws of {listed(names, ~finite)} are NaN or infinite. Look for an overflow, "
            "or a value outside its domain, in the model or in the quantities kept.",
        )
    if length < ENOUGH_DRAWS:
        yield Problem(
            "few_draws",
            f"There are too few draws to judge convergence: {length} in each chain. "
            f"Take at least {ENOUGH_DRAWS}, and better hundreds.",
        )
    elif constant.all():
        yield Problem(
            "stuck",
            f"The draws are constant: every chain is stuck at one point. {advice.SMALLER_STEPS}, "
            "and check the density around the start.",
        )
    if chains < 2:
        yield Problem(
            "one_chain",
            "One chain cannot show convergence. Run four or more, from different starts.",
        )


def poor_mixing(
    names: Sequence[str],
    findings: Findings,
    rhat: np.ndarray,
    ess: np.ndarray,
    chains: int,
    enough: float,
) -> Iterator[Problem]:
    """`ess` is the lesser of bulk and tail; `findings` name no parameter where it is NaN."""
    scarce = ess < enough
    if (stuck := findings.stuck_count > 0).any():
        worst = findings.stuck_count.argmax()
        yield Problem(
            "stuck",
            f"Chains are stuck in {listed(names, stuck)}: {findings.stuck_count[worst]} of "
            f"{chains}, such as chain {findings.stuck_chain[worst]}, did not move for half of the "
            f"run or more. {advice.SMALLER_STEPS}, a longer warm-up or other starts.",
        )
    elif 0 < findings.moves.max() < _ENOUGH_MOVES and not scarce.any():
        yield Problem(
            "stuck",
            f"The chains may be stuck: no parameter changed more than {findings.moves.max()} times "
            f"in all. {advice.SMALLER_STEPS} or, if the draws record a rare event, more of them.",
        )
    if (apart := findings.separated | (scarce & (rhat > _PLAIN_DISAGREEMENT))).any():
        yield Problem(
            "chains_disagree",
            f"The chains have not converged: they disagree about {listed(names, apart)} (R-hat up "
            f"to {format_rhat(rhat[apart].max())}). Run them for longer. If they sit in separate "
            f"modes, {advice.TEMPERING}; otherwise try a reparameterisation.",
        )
    if (stray := (findings.stray_chain >= 0) & ~apart & ~stuck).any():
        yield Problem(
            "stray_chain",
            f"The chains have not converged: chain {findings.stray_chain[stray][0]} strays from "
            f"the rest (see {listed(names, stray)}). It may have found another mode, or need a "
            "longer warm-up. Look at its trace, and do not just drop it.",
        )
    if findings.copied.any():
        yield Problem(
            "copied_chains",
            f"The chains are copies of each other in {listed(names, findings.copied)}, so their "
            "agreement shows nothing. Give each chain its own key.",
        )
    if (drifting := findings.drifting & ~findings.copied).any():
        yield Problem(
            "drift",
            f"The chains have not converged: they are still drifting in {listed(names, drifting)}. "
            "Lengthen the warm-up, and check that the density is proper.",
        )
    if scarce.any():
        least = ess[scarce].min()
        yield Problem(
            "low_ess",
            f"The effective sample size is too small for {listed(names, scarce)}: as low as "
            f"{min(round(least), ENOUGH_ESS - 1)}, where {ENOUGH_ESS} are needed to trust the "
            f"estimates and their errors. Take at least {math.ceil(1.25 * ENOUGH_ESS / least)} "
            "times as many draws, or use a kernel that mixes faster.",
        )


def heavy_tails(names: Sequence[str], k: np.ndarray) -> Iterator[Problem]:
    if k.any():
        lacking = "mean and variance" if k.max() > 1 else "variance"
        yield Problem(
            "heavy_tail",
            f"The tail of {listed(names, k > 0)} is so heavy (Pareto k of up to {k.max():.2f}, "
            f"above {INFINITE_VARIANCE}) that the {lacking} may be infinite. Trust the quantiles, "
            "and not the mean, sd or mcse_mean.",
            "caution",
        )


def format_rhat(value: float) -> str:
    return f"{value:.3f}" if not value >= 100 else f"{value:.3g}"
