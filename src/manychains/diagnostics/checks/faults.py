"""What a run's statistics say is wrong, beyond what its draws show."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from manychains.diagnostics import Summary
from manychains.diagnostics.checks import advice, divergences, necks
from manychains.diagnostics.totals import Totals
from manychains.utils.problems import Problem

_LEAST_ROUND_TRIPS = 100
_RUNAWAY = 1e6  # a standard deviation that, in chains that disagree, suggests no finite mass
_RARE_NAN = 0.01  # of the draws
_OFTEN_UNSOLVED = 0.2  # of the steps: four times the rejections that warm-up aims for


class Survey(NamedTuple):
    """What a search around the draws found of the places where the density is NaN or infinite."""

    walls: tuple[Problem, ...] = ()  # one for each that cuts mass away
    searched: bool = False
    adjacent: bool = False  # whether NaNs lie next to the draws, with a wall or without
    infinite_at_bound: bool = False  # so +inf is what rounding onto a constraint's bound gives


def divergent(stats: Totals, thinned: bool) -> Iterator[Problem]:
    if divergences.cast_doubt(stats, thinned):
        yield Problem(
            "divergences",
            f"{_count(stats, 'divergent')} had a divergent trajectory, so the chains may be "
            "missing a region of high curvature, such as the neck of a funnel. Reparameterise "
            "(write a group's effects as mean + scale * z), or take smaller steps by raising the "
            "kernel's target_acceptance, to 0.98 or more.",
        )


def narrow_neck(stats: Totals) -> Iterator[Problem]:
    failing = stats.total(necks.FAILED) / (stats.total(necks.WEIGHT) or np.inf)
    if necks.bar_the_way(failing, stats.mean("acceptance")):
        yield Problem(
            "funnel_neck",
            f"Where the density is highest, {failing:.0%} of the trajectories are all but sure to "
            "be rejected, so the chains may be missing the neck of a funnel. Make its scale a "
            "parameter of its own, and write the effects as mean + scale * z or leave the metric "
            "to warm-up.",
        )


def unopened_funnel(stats: Totals, size: int) -> Iterator[Problem]:
    """Of chains that agree, in so many dimensions. Tempering moves between scales on purpose."""
    chains = len(stats.latest)
    variance = stats.mean(necks.SPREAD) * (chains - 1) / chains  # the others' mean varies too
    if "round_trips" not in stats and necks.scale_varies(variance, size):
        yield Problem(
            "funnel",
            f"The energy varies {variance / size:.0f} times as much as a normal's would, so the "
            "target's scale changes more than one step size can follow. The chains may be missing "
            "the mouth or the neck of a funnel. Make its scale a parameter of its own, and write "
            "the effects as mean + scale * z or leave the metric to warm-up.",
        )


def faults(
    stats: Totals, table: Summary, fixed: Sequence[str], survey: Survey
) -> Iterator[Problem]:
    """Signs that the draws may not be from the target, however many there are."""
    if (count := _count(stats, "infinite")) and not survey.infinite_at_bound:
        yield Problem(
            "infinite_density",
            f"{count} met a log density of +inf, which was rejected. The density is unbounded and "
            "may be improper: look for a scale that can reach 0, and declare constraints=.",
        )
    for name in stats.sums:
        if name.endswith(".acceptance") and stats.mean(name) < 1e-3:
            yield Problem(
                "stuck",
                f"The update of {name.removesuffix('.acceptance')} is stuck: it is hardly ever "
                "accepted. Propose smaller moves, or leave the scale to warm-up.",
            )
    yield from _inexactness(stats, table)
    if fixed:
        yield Problem(
            "not_updated",
            f"The kernel never updates {', '.join(fixed)}, so the draws are conditional on the "
            "start. Add a block for each, or pass what is known as data.",
        )
    yield from _imprecision(stats, table)


def unsearched(stats: Totals) -> Iterator[Problem]:
    """For a run that has not ended, and so has not looked for walls."""
    if count := _count(stats, "nan"):
        yield Problem(
            "nan_unchecked",
            f"{count} met a NaN, and the run has not yet looked whether that cuts mass away. It "
            "does so at its end: resume it.",
        )


def few_round_trips(stats: Totals) -> Iterator[Problem]:
    if "round_trips" in stats and (trips := int(stats.total("round_trips"))) < _LEAST_ROUND_TRIPS:
        yield Problem(
            "few_round_trips",
            f"Replicas made {trips} round trips between the coldest temperature and the hottest, "
            f"and the weights of separate modes need {_LEAST_ROUND_TRIPS} or more. The lowest swap "
            f"rate is {stats.means('swap_acceptance').min():.2f}: if it is "
            "below 0.3, raise temperatures or give a reference closer to the target, such as the "
            "prior. Otherwise raise thin or draws.",
        )


def uneven_logdensity(stats: Totals, logdensity: Callable[[], Summary]) -> Iterator[Problem]:
    """`logdensity()` summarises the log density, which speaks for parameters that nobody saw."""
    if "logdensity" in stats and logdensity().remarks[0] in ("chains disagree", "stray chain"):
        yield Problem(
            "chains_disagree",
            "The chains have not converged: they agree on what is kept, but not on the log "
            "density. Run without keep= to see which parameters differ.",
        )


def unmoved(table: Summary, continuous: Collection[str]) -> Iterator[Problem]:
    """A constant is no fault in general, but it is in a parameter that the kernel should move."""
    for name, remark in zip(table.names, table.remarks, strict=True):
        if remark == "constant" and {name, name.rpartition("[")[0]}.intersection(continuous):
            yield Problem(
                "not_updated",
                f"The kernel treats {name} as continuous but never moved it, so the draws are "
                "conditional on its start. If it is discrete, declare it with "
                "mc.constraints.integers, or give it a kernel of its own, such as mc.gibbs.",
            )
            return


def coarse(table: Summary, dtypes: Mapping[str, DTypeLike]) -> Problem | None:
    """A problem if any of these leaves varies by little more than its rounding."""
    relative = table.sd / np.where(table.mean == 0, np.nan, np.abs(table.mean))
    for row in np.flatnonzero((relative > 0) & (relative < 8 * np.finfo(np.float32).eps)):
        name = table.names[row]
        dtype = np.dtype(dtypes.get(name, dtypes.get(name.rpartition("[")[0], int)))
        if dtype.kind == "f" and relative[row] < 8 * np.finfo(dtype).eps:
            return Problem(
                "rounding",
                f"There is too little precision: {name} varies by little more than the rounding "
                f"of {dtype}. {advice.more_precision(dtype, 'centre the parameter')}",
            )
    return None


def notes(stats: Totals, survey: Survey) -> Iterator[str]:
    """What is worth a line under the table of a run without faults, but no warning."""
    if count := _count(stats, "divergent"):
        yield (
            f"{count} had a divergent trajectory: too few, where they were, to cast doubt on the "
            "rest. A higher target_acceptance would remove them."
        )
    if (count := _count(stats, "unsolved")) and stats.mean("unsolved") <= _OFTEN_UNSOLVED:
        yield f"{count} rejected a trajectory whose equations had no reversible solution."
    if (count := _count(stats, "nan")) and _remote(stats, survey):
        yield f"{count} met a NaN, far from the draws, which was rejected and cut nothing away."


def cautions(stats: Totals, survey: Survey) -> Iterator[Problem]:
    """What the user should know, though the draws may well be right."""
    if (count := _count(stats, "nan")) and not survey.walls and not _remote(stats, survey):
        harmless = (
            "No mass was found to be cut away by that"
            if survey.searched
            else "That is harmless if the density is zero there"
        )
        yield Problem(
            "nan",
            f"{count} met a NaN log density or gradient, which was rejected. {harmless}; "
            "declare constraints= or return -inf to mark where the support ends.",
            "caution",
        )
    if "approximate" in stats:
        yield Problem(
            "approximate",
            "The draws are approximate: stochastic-gradient Langevin has no accept step, so it has "
            "a bias that the standard errors leave out. Halve step_size to see how much.",
            "caution",
        )
    if "noisy" in stats:
        yield Problem(
            "approximate",
            "The draws are approximate: noisy Metropolis-Hastings has a bias that the standard "
            "errors leave out. Halve the variance of the estimate to see how much, or leave out "
            "noisy=True for exact draws.",
            "caution",
        )
    if stats.mean("unsolved") > _OFTEN_UNSOLVED:
        yield Problem(
            "unsolved_equations",
            f"{_count(stats, 'unsolved')} rejected a trajectory whose equations had no reversible "
            "solution, so the chains may be slow to enter some region. Take smaller steps, or give "
            "a metric_tensor that changes more gently.",
            "caution",
        )
    if stats.mean("saturated") > 0.1:
        yield Problem(
            "max_depth",
            f"{_count(stats, 'saturated')} reached NUTS's max_depth, which makes the chains slow. "
            "Raise it, or reparameterise.",
            "caution",
        )


def _inexactness(stats: Totals, table: Summary) -> Iterator[Problem]:
    """The faults of kernels that lean on a bound, a minibatch, an estimate or a second model."""
    if count := _count(stats, "bound_violated"):
        yield Problem(
            "bound_violated",
            f"{count} met a zig-zag rate above its bound, or a density that is not finite, so "
            "they are not from the target. Correct the bound: it must hold along the whole line.",
        )
    if count := _count(stats, "cut_short"):
        yield Problem(
            "max_events",
            f"{count} reached zigzag's max_events, which biases them. Raise it, or lower speed.",
        )
    if (noise := stats.mean("gradient_noise")) > 0.1:
        yield Problem(
            "noisy_gradients",
            f"The minibatches are so noisy that they inflate a variance by up to {noise:.0%}. "
            "Raise batch_size, lower step_size, or leave centre unset.",
        )
    if count := _count(stats, "indefinite"):
        yield Problem(
            "indefinite_metric",
            f"{count} met a metric_tensor that is not positive definite, where the chains cannot "
            "go although the density is not zero. Add to its diagonal, or use SoftAbs.",
        )
    if count := _count(stats, "path_mismatch"):
        yield Problem(
            "path_mismatch",
            f"{count} found that logdensity and the functions given to particle_gibbs disagree "
            "about the path, so the kernels have different targets. Check that they have the same "
            "terms, and that parameters= hands over all that the functions need.",
        )
    if count := _count(stats, "path_impossible"):
        yield Problem(
            "impossible_path",
            f"{count} had a time at which particle_gibbs found no possible state, so they are not "
            "from the target. Start from a path of positive density, and check the observations.",
        )
    if not table.converged and stats.mean("renewed") < 0.5:
        yield Problem(
            "path_not_renewed",
            f"A step of particle_gibbs renews only {stats.mean('renewed'):.0%} of the path. Raise "
            "particles, or give a proposal.",
        )
    if "log_estimate" in stats and not table.converged and stats.mean("acceptance") < 0.1:
        yield Problem(
            "noisy_estimate",
            "Few proposals are accepted, as happens when the likelihood's estimate is noisy. Use "
            "more particles or replicates in it, or raise thin.",
        )


def _imprecision(stats: Totals, table: Summary) -> Iterator[Problem]:
    log_ps = stats.latest
    log_p = np.max(np.abs(log_ps), initial=0, where=np.isfinite(log_ps))
    if np.spacing(log_p) > 0.05:
        yield Problem(
            "rounding",
            f"There is too little precision: log densities near {log_p:.2g} in size are rounded "
            f"to steps of {np.spacing(log_p):.2g} in {log_ps.dtype}, which distorts the target. "
            + advice.more_precision(
                log_ps.dtype, "drop its constant terms, and check that it is proper"
            ),
        )
    if not table.converged and (far := table.sd > _RUNAWAY).any():
        yield Problem(
            "runaway",
            f"The chains have run away: {table.names[np.argmax(far)]} ranges over "
            f"{table.sd[far].max():.2g}. Check that the density is proper; a flat prior may need "
            "to be replaced.",
        )


def _remote(stats: Totals, survey: Survey) -> bool:
    """Whether the NaNs were only those of a few wild proposals."""
    return survey.searched and not survey.adjacent and stats.mean("nan") < _RARE_NAN


def _count(stats: Totals, flag: str) -> str:
    count = int(stats.total(flag))
    return f"{count:,} of {np.sum(stats.reports[flag]):,} draws" if count else ""
