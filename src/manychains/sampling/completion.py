"""Driving chains to a goal, and judging where they got."""

import contextlib
import dataclasses
import functools
import itertools
import time
from typing import NamedTuple

from manychains.adaptation.adaptive import detach, lean
from manychains.core.black_box import boxes_in, hosting
from manychains.core.captures import strongly
from manychains.core.inspection import Inspection
from manychains.core.kernel import Kernel, map_functions
from manychains.core.precision import rounding_doubts
from manychains.core.pytrees import find
from manychains.diagnostics.faults import Survey
from manychains.diagnostics.verdict import Case, Verdict
from manychains.kernels.fitted import Fitted
from manychains.kernels.gibbs import Conditional
from manychains.kernels.hmc import HMC
from manychains.kernels.pseudo_marginal import PseudoMarginal
from manychains.runtime import walls
from manychains.runtime.driver import Chains, drive
from manychains.runtime.positions import positions_of, shared_starts
from manychains.runtime.progress import Progress
from manychains.runtime.scene import sets_scene
from manychains.runtime.signals import Interrupts
from manychains.runtime.store import Store
from manychains.sampling.run import Run, Workings
from manychains.sampling.stopping import Goal
from manychains.storage.checkpoints import Checkpoint
from manychains.storage.snapshots import warmup_steps

_TRIALS = 600, 1200, 2400  # draws of each chain, of which a fair fit needs about 200 to converge


class _Reached(NamedTuple):
    chains: Chains
    length: int
    verdict: Verdict
    diverged: bool


def complete(
    goal: Goal,
    chains: Chains,
    home: Store | Checkpoint,
    progress: Progress,
    inspection: Inspection | None = None,
) -> Run:
    """Go on from where `home` stands. Draws that it has already are not made again.

    What the `inspection` finds stays with the chains, so an extension needs none.
    """
    if not chains.step:
        chains = dataclasses.replace(chains, shared=shared_starts(chains))
    hosts = chains.placement.hosts
    shared = Interrupts(wanted=True) if hosts.count > 1 else None
    reach = functools.partial(_reach, goal, progress, shared)
    with shared or contextlib.nullcontext(), contextlib.closing(progress):
        if isinstance(home, Store):
            store, first = home, not chains.step
            if first and find(Fitted, chains.warmup.kernel) and not chains.warmup.budget:
                chains, store = _tried_out(goal, progress, shared, chains, store)
                home = store
            chains, length, verdict, diverged = reach(chains, store, None, inspection)
            late = hosts.largest(time.monotonic() > goal.deadline)[0]
            if first and not (verdict.converged or late) and (news := _news(chains, diverged)):
                progress.note(f"{news}, so warm-up will go on")
                home = store = type(home)(home.contents, hosts)
                chains, length, verdict, _ = reach(chains.resumed(diverged), store, None, None)
        else:
            with home.held(chains) as (chains, store):
                if home.restarting:
                    progress.note("the save is from other software, so warm-up will begin again")
                if chains.step:
                    progress.note(f"resuming after {chains.step:,} steps")
                chains, length, verdict, _ = reach(chains, store, home, inspection)
                if length == store.length:
                    home.record(verdict, chains, length)

    @sets_scene
    def go_on(draws: int, shown: bool | str, model: dict[str, object]) -> Run:
        if model:
            raise TypeError(f"this run knows its model, so extend takes no {', '.join(model)}")
        bar = Progress(shown, silent=hosts.index > 0)
        own = home if isinstance(home, Checkpoint) else home.fork()
        with hosting(boxes_in(chains.functions)):
            return complete(Goal(draws, draws), chains, own, bar)

    shape = store.contents.chains, length
    folder = str(home.folder) if isinstance(home, Checkpoint) else None
    model = {"logdensity": chains.functions[0], "keep": chains.functions[1], "data": chains.data}
    workings = Workings(
        shape, verdict.table, chains.seconds, go_on, chains, folder, store.contents.angles, model
    )
    untuned = isinstance(home, Checkpoint) and home.restarting
    kernel = None if untuned else map_functions(strongly, detach(chains.warmup.kernel))
    warmup = warmup_steps(chains, store.length)
    return Run._announce(store.read(length), kernel, warmup, verdict, workings)


def _news(chains: Chains, diverged: bool) -> str:
    """What sampling has shown, if anything, that would have changed the warm-up."""
    if chains.found_better_mode():
        return "a chain has found a far better mode"
    surprised = diverged and chains.warmup.foresaw_no_divergence
    return "trajectories have diverged" if surprised else ""


def _tried_out(
    goal: Goal, progress: Progress, shared: Interrupts | None, chains: Chains, store: Store
) -> tuple[Chains, Store]:
    """A chain that sticks in a tail which a fitted proposal has missed is its best teacher. So if
    the first draws do not mix, they are dropped and warm-up goes on."""
    for draws in _TRIALS:
        if goal.most < draws:
            break
        trial = dataclasses.replace(goal, first=min(goal.first, draws), most=draws)
        chains, _, verdict, _ = _reach(trial, progress, shared, chains, store, None, None)
        if verdict.table.converged or verdict.stopped_by == "max_seconds":
            break
        progress.note("the chains do not mix, so warm-up will go on")
        chains, store = chains.resumed(), type(store)(store.contents, store.hosts)
    return chains, store


def _reach(
    goal: Goal,
    progress: Progress,
    shared: Interrupts | None,
    chains: Chains,
    store: Store,
    saver: Checkpoint | None,
    inspection: Inspection | None,
) -> _Reached:
    """Stored draws are looked at as new ones would be, so resuming cannot move the end."""
    hosts = chains.placement.hosts
    stops, shortfall = list(goal.stops()), ""
    for stop, following in itertools.zip_longest(stops, stops[1:]):
        if store.length < stop:
            chains = drive(chains, store, stop, progress, goal.deadline, saver, shared)
        length = store.prefix(stop)
        ending = (
            "max_seconds" if length < stop
            else goal.cap if following is None
            else "memory" if following > store.most_draws
            else None
        )  # fmt: skip
        seen = length < store.length and length <= store.sketch.doubted
        if ending is None and (length > stop or seen or not goal.has_target):
            continue
        began = time.perf_counter()
        case = _case(chains, store, length, saver)
        if goal.has_target:
            shortfall = goal.shortfall(case)
            progress.note(f"after {length:,} draws, {shortfall or 'the target is reached'}")
            ending = ending if hosts.largest(bool(shortfall))[0] else "target"
        chains = chains.spent("diagnosis", began)
        if ending is not None:
            break
        if case.filtered and not goal.lacking(case.evidence.table):
            store.sketch.doubted = length  # it will have been thinned before any second look
    if goal.cap == "draws" and length < goal.most:
        shortfall = f"each chain has {length:,} draws, not {goal.most:,}"
    began = time.perf_counter()
    # The search for walls takes steps. Past the deadline, only a run that might pass is worth them.
    lost = ending == "max_seconds" and hosts.largest(bool(shortfall) or any(case.unsettled()))[0]
    survey = Survey() if lost else walls.survey(chains, case, length)
    if inspection is not None:  # only draws from the target show whether rounding matters there
        rounding = rounding_doubts(inspection, lambda: positions_of(chains))
        chains = dataclasses.replace(chains, doubts=chains.doubts + rounding)
    doubts = *chains.doubts, *chains.warmup.doubts, *goal.doubts(case.evidence.table)
    verdict = Verdict.on(dataclasses.replace(case, doubts=doubts, survey=survey), ending, shortfall)
    return _Reached(chains.spent("diagnosis", began), length, verdict, case.diverged)


def _case(chains: Chains, store: Store, length: int, saver: Checkpoint | None) -> Case:
    model, kernel = chains.program.model, chains.warmup.kernel
    return Case(
        store.evidence(length),
        store.sketch.positions(length, store.length),
        model.kept_layout.dtype,
        model.fixed,
        model.continuous,
        filtered=model.keep is not None,
        remarks=chains.warmup.remarks if saver is None else saver.remarks(chains),
        starts=chains.shared,
        thinned=chains.thin > 1 or any(x.trajectories for x in find(HMC, lean(kernel))),
        temperable=not any(
            isinstance(x, Conditional | PseudoMarginal) for x in find(Kernel, kernel)
        ),
    )
