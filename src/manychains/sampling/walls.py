"""Whether the NaNs that a run rejected have cut mass away, and where, and why.

Draws are nudged in random directions. The share that land on a NaN measures how much mass lies
against such places, in any dimension. Bisection then finds the edge, which is harmless if the
density falls to zero there, as that of log(x) - x does at 0. Otherwise it is a wall.
"""

import dataclasses

import jax
import numpy as np

from manychains.core.constraints import Bounded
from manychains.core.kernel import Role
from manychains.diagnostics.checks import advice
from manychains.diagnostics.checks.faults import Survey
from manychains.diagnostics.verdict import Case
from manychains.sampling.sampler import Sampler
from manychains.sampling.surface import Surface
from manychains.utils.numerics import is_floating
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree

_DRAWS, _MOST_NUMBERS = 2048, 2**22  # fresh draws, which take at most a quarter of the run's steps
_SPACING = 2  # between them, in autocorrelation times: more would make them no more independent
_NUDGES, _NUDGE = 4, 0.25  # for each draw; and in standard deviations
# A wall that this share of nudges cross shifts a normal's mean by 0.01 sd: a usual run's error.
_LEAST_SHARE = 0.001
_EDGES, _HALVINGS = 64, 20  # how many crossings are bisected, and how far
# From the first of these shares of a nudge before the edge to the second, a smooth log density
# hardly changes, and that of x^a falls by 4 a.
_NEAR, _NEARER, _FALL = 2.0**-6, 2.0**-12, 0.2
_FAR = 1e3  # in free coordinates, where every float has rounded onto its bound


def survey(sampler: Sampler, case: Case, length: int) -> Survey:
    """Nothing is compiled or computed, unless the run met a NaN or an infinite density."""
    model, totals = sampler.model, case.measures.totals
    if model.logdensity is None or not (totals.total("nan") or totals.total("infinite")):
        return Survey()
    if sampler.setup.boxes:  # the search would cost more evaluations than the run
        return Survey()
    now = sampler.positions()
    moving = jax.tree.map(lambda x, role: role != Role.FIXED and is_floating(x), now, model.roles)
    if not any(jax.tree.leaves(moving)):  # a count's mass need not fall to 0 where its support ends
        return Survey()
    view = Surface(sampler, now, moving)
    at_bound = bool(totals.total("infinite")) and _infinite_at_bound(view, now)
    if not totals.total("nan"):
        return Survey(infinite_at_bound=at_bound)
    count, numbers = sampler.placement.chains, sum(leaf.size for leaf in jax.tree.leaves(now))
    rounds = min(_DRAWS // count, _MOST_NUMBERS // numbers, length // 4)
    spacing = np.ceil(_SPACING * count * length / case.least_ess)
    spacing = sampler.placement.hosts.largest(np.fmin(length // (4 * max(rounds, 1)), spacing))[0]
    draws = _rows(sampler.further_draws(rounds, int(spacing)), slice(-_DRAWS, None))
    with np.errstate(all="ignore"):
        found = _search(view, draws, np.random.default_rng(sampler.setup.seed))
    return found._replace(infinite_at_bound=at_bound)


def _infinite_at_bound(view: Surface, positions: PyTree) -> bool:
    """Whether the density is +inf where a value has rounded onto a bound, as Beta(0.5, 0.5) is."""
    one = _rows(positions, [0, 0])
    vectors, ends = view.pack(one), np.cumsum(view.layout.sizes)
    for constraint, end, size in zip(view.layout.constraints, ends, view.layout.sizes, strict=True):
        if isinstance(constraint, Bounded):
            pushed = vectors.copy()
            pushed[:, end - size : end] = [[-_FAR], [_FAR]]
            if np.any(view.evaluate(pushed, one)[0] == np.inf):
                return True
    return False


@dataclasses.dataclass(frozen=True)
class _Nudges:
    """Straight paths from draws, in free coordinates."""

    view: Surface
    positions: PyTree
    starts: np.ndarray
    moves: np.ndarray

    def at(self, share: float | np.ndarray) -> np.ndarray:
        return self.starts + np.reshape(share, (-1, 1)) * self.moves

    def evaluate(self, share: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.view.evaluate(self.at(share), self.positions)

    def only(self, rows: np.ndarray) -> "_Nudges":
        return _Nudges(self.view, *_rows((self.positions, self.starts, self.moves), rows))

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each path just before the NaNs begin, and just after."""
        before, after = np.zeros(len(self.starts)), np.ones(len(self.starts))
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            broken = self.evaluate(middle)[1]
            before, after = np.where(broken, before, middle), np.where(broken, middle, after)
        return before, after


def _search(view: Surface, draws: PyTree, generator: np.random.Generator) -> Survey:
    vectors = view.pack(draws)
    log_ps, broken = view.evaluate(vectors, draws)
    usable = np.flatnonzero(np.isfinite(log_ps) & ~broken & np.isfinite(vectors).all(axis=1))
    if not len(usable):
        return Survey()
    rows = generator.permutation(np.repeat(usable, _NUDGES))
    # The difference of two draws has the posterior's own scales and correlations.
    moves = _NUDGE / 2**0.5 * (vectors[generator.permutation(rows)] - vectors[np.roll(rows, 1)])
    nudges = _Nudges(view, _rows(draws, rows), vectors[rows], moves)
    crossed = np.flatnonzero(nudges.evaluate(1.0)[1])
    if (share := len(crossed) / len(rows)) < _LEAST_SHARE:
        return Survey(searched=True)

    nudges, log_ps = nudges.only(crossed[:_EDGES]), log_ps[rows[crossed[:_EDGES]]]
    before, after = nudges.edges()
    near, nearer, edge = (nudges.evaluate(before - gap)[0] for gap in (_NEAR, _NEARER, 0))
    # A nudge itself lowers a normal's log density, by about a quarter of this.
    standing = edge > log_ps - 10 - 2 * _NUDGE**2 * vectors.shape[1]
    walled = standing & ~(near - nearer > _FALL)
    if share * walled.mean() < _LEAST_SHARE:
        return Survey(searched=True, adjacent=True)
    # Just beyond a wall the fault may be too slight to show, so ask a little further on.
    beyond = np.where(nudges.evaluate(after + _NEAR)[1], after + _NEAR, after)
    row = np.flatnonzero(walled)[:1]
    wall = _describe(nudges.only(row), after[row], beyond[row])
    return Survey((wall,), searched=True, adjacent=True)


def _describe(nudge: _Nudges, edge: np.ndarray, beyond: np.ndarray) -> Problem:
    view, position, inside, outside = nudge.view, nudge.positions, nudge.starts, nudge.at(beyond)
    # Change ever more coordinates, to find one that takes the point over the edge.
    few, many, order = 0, inside.shape[1], np.arange(inside.shape[1])
    while many - few > 1:
        middle = (few + many) // 2
        broken = view.evaluate(np.where(order < middle, outside, inside), position)[1][0]
        few, many = (few, middle) if broken else (middle, many)
    place = view.describe(nudge.at(edge)[0], inside[0], few, _rows(position, 0))

    undefined = np.isnan(view.evaluate(outside, position)[0][0])
    stable = "rewrite it with functions such as log_sigmoid, logaddexp, log1p and gammaln"
    if undefined:
        cause = (
            ". If the support ends there, say so with constraints= or by returning -inf. If "
            "something overflows: "
        )
        cause += advice.more_precision(view.layout.dtype, stable)
    else:
        cause = (
            ", though its value is finite. A jnp.where gives NaN gradients if the branch not taken "
            "is NaN, so guard that branch's input too; or use kernel=mc.slice_sampler()."
        )
    return Problem(
        "nan_wall",
        f"Part of the posterior is cut away by a wall at {place}, where the density is not small: "
        f"beyond it the {'' if undefined else 'gradient of the '}log density is NaN{cause}",
    )


def _rows(tree: PyTree, rows: int | slice | list[int] | np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)
