"""The adapter of the `Fitted` kernel. It runs on the host, since the density is the dearer."""

import dataclasses
from typing import ClassVar

import numpy as np

from manychains.adaptation import efficiency
from manychains.adaptation.adapter import Adapter, Window
from manychains.adaptation.proposal import bends, mixtures, quadratic
from manychains.adaptation.proposal.mixtures import Normals
from manychains.kernels.fitted import AUTOREGRESSION, JUMP, WALK, Fitted, Students
from manychains.utils import angles
from manychains.utils.numerics import Array, Flag, Scalar
from manychains.utils.pytrees import is_traced, pytree

_LINE_SEARCH = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 3])  # multiples of Newton's step
_BURN_IN_DF, _BURN_IN_JUMPS = 8.0, 0.6
_MIXTURE_DF = 5.0  # a target that needs several components has places that none of them covers
# One component is wide and heavy-tailed, so that no chain sticks in a tail. If the target bends, it
# is chosen more often, and reaches so much further along the curves.
_GUARD_SHARE, _GUARD_WIDTH, _GUARD_DF = 0.05, 1.5, 4.0
_CURVED_SHARE, _CURVED_REACH = 0.25, 3.0
# Jumps are this share of the moves while so many are accepted, and fewer in proportion below that.
_MOST_JUMPS, _FEWEST_JUMPS, _FREQUENT = 0.9, 0.2, 0.1
_WARY = 0.7  # their share unless the fit is plainly good: only local moves free a stuck chain
_LOCAL_ACCEPTANCE, _LOCAL_GAIN = 0.3, 4.0  # the goal, and the logarithm of a step for a miss of 1
_LONGEST_STEPS = 1.0, 2.5  # which suit a target that the fit matches
_GOOD = 0.65  # an acceptance of jumps at which a better fit would not repay its warm-up
# Otherwise warm-up lasts for so many accepted moves, in all and for each dimension; and until the
# chains have stopped finding new ground, as shown by the growth of a standard deviation.
_LEAST_MOVES, _MOVES_FOR_EACH, _STILL_GROWING = 3000, 60, 1.05
_MEMORY = 4.0  # times that of a chain whose every accepted jump is a fresh draw


@pytree
class Learning:
    scale: Array  # a Cholesky factor of the latest quadratic's covariance
    spread: Array  # of the latest window
    moves: Scalar = 0.0  # accepted in this phase
    wary: Flag = False  # once a fit has been frozen, since warm-up resumes only if that failed
    settled: Flag = False


class FitProposal(Adapter[Fitted, Learning]):
    """In burn-in the mixture lies along Newton's step, so that jumps search that line. Then it is
    fitted to the draws, as far as they improve on the quadratic."""

    patience: ClassVar[int] = 4  # since a draw here is one evaluation, and not a trajectory
    # A fair fit converges within about 200 draws. Otherwise, a chain that has stuck in a tail which
    # the fit missed is its best teacher.
    trials: ClassVar[tuple[int, ...]] = 600, 1200, 2400

    def init(self, kernel: Fitted, position: Array) -> tuple[Learning, Fitted]:
        return Learning(np.eye(len(position)), np.zeros(len(position))), kernel

    def enter(self, state: Learning, kernel: Fitted, window: Window) -> tuple[Learning, Fitted]:
        if is_traced(window.positions):
            raise TypeError("this kernel can be tuned only by sample; choose mc.random_walk()")
        if window.phase != "initial":
            final = window.phase == "final"
            return Learning(state.scale, state.spread, 0.0, state.wary | final, final), kernel
        starts = window.positions[-1]
        spread = np.where(np.ptp(starts, axis=0) > 0, starts.std(axis=0), 1)
        students = Students.of([1], [starts.mean(axis=0)], [np.diag(spread)], _BURN_IN_DF)
        kernel = kernel.replace(students=students.padded(), jumps=_BURN_IN_JUMPS)
        return Learning(np.diag(spread), spread), kernel

    def update(self, state: Learning, kernel: Fitted, window: Window) -> tuple[Learning, Fitted]:
        moves, chances = (window.stats[name][-window.fresh :] for name in ("move", "acceptance"))
        jumps, *local = (
            (chances[moves == kind].sum() + _LOCAL_ACCEPTANCE) / (np.sum(moves == kind) + 1)
            for kind in (JUMP, AUTOREGRESSION, WALK)
        )
        if window.phase != "initial":
            most = _MOST_JUMPS if jumps > _GOOD and not kernel.bends.directions.any() else _WARY
            kernel = kernel.replace(jumps=np.clip(jumps / _FREQUENT, _FEWEST_JUMPS, most))
        if window.phase == "final":
            return state, kernel
        steps = kernel.steps * np.exp(_LOCAL_GAIN * (np.array(local) - _LOCAL_ACCEPTANCE))
        kernel = kernel.replace(steps=np.minimum(steps, _LONGEST_STEPS))
        try:
            kernel, scale, settled = _refitted(kernel, state.scale, window)
        except np.linalg.LinAlgError:
            return dataclasses.replace(state, settled=False), kernel

        total, spread = state.moves + chances.sum(), window.positions.std(axis=(0, 1))
        if window.phase == "slow":
            easy = jumps > _GOOD and not (kernel.bends.directions.any() or state.wary)
            enough = total > _LEAST_MOVES + _MOVES_FOR_EACH * len(spread)
            explored = enough and np.all(spread < _STILL_GROWING * state.spread)
            mixing = efficiency.autocorrelation_time(window) < _MEMORY * (2 / jumps - 1)
            settled = bool((easy or explored) and mixing)
        return Learning(scale, spread, total, state.wary, settled), kernel


def _refitted(kernel: Fitted, scale: Array, window: Window) -> tuple[Fitted, np.ndarray, bool]:
    """With the quadratic's scale, and whether its summit is among the chains."""
    draws, size, circular = np.asarray(window.positions), len(scale), np.array(kernel.circular)
    tried = angles.about(draws.mean(axis=(0, 1)), window.stats["tried"], circular).reshape(-1, size)
    curves = bends.fit(draws) if window.phase == "slow" and not circular.any() else kernel.bends
    draws, tried = (np.asarray(curves.straighten(points)) for points in (draws, tried))
    found = quadratic.fit(tried, np.ravel(window.stats["tried_log_p"]), np.asarray(scale))
    factor, arrived = np.linalg.cholesky(found.covariance), found.gain < size / 2 + 2
    if window.phase == "initial" and not arrived:
        centres = found.origin + _LINE_SEARCH[:, None] * found.step
        count = len(centres)
        students = Students.of(np.ones(count), centres, count * [factor], _BURN_IN_DF)
    else:
        guess = Normals(np.ones(1), (found.origin + found.step)[None], found.covariance[None])
        latest = draws[len(draws) // 2 :] if window.phase == "initial" else draws
        students = _guarded(*mixtures.fit(latest, guess), np.asarray(curves.directions))
    return kernel.replace(students=students.padded(), bends=curves), factor, arrived


def _guarded(normals: Normals, df: float, curves: np.ndarray) -> Students:
    """Light components get more than their share, since it is in those that chains linger."""
    weights = normals.weights / normals.weights.sum()
    own = normals.as_students(df if len(weights) == 1 else _MIXTURE_DF)
    mean = weights @ normals.means
    gaps, curves = normals.means - mean, curves[curves.any(axis=1)]
    whole = np.tensordot(weights, normals.covariances + gaps[:, None] * gaps[..., None], 1)
    share, wide = _GUARD_SHARE, _GUARD_WIDTH**2 * whole
    if len(curves):
        along = curves @ whole / np.sqrt(np.sum(curves @ whole * curves, axis=1, keepdims=True))
        share, wide = _CURVED_SHARE, whole + (_CURVED_REACH**2 - 1) * along.T @ along
    return Students.of(
        [*(1 - share) * weights**0.5 / np.sum(weights**0.5), share],
        [*own.centres, mean],
        [*own.scales, np.linalg.cholesky(wide)],
        [*own.df, _GUARD_DF],
    )
