"""Driving chains to a goal, and judging where they got."""

import contextlib
import dataclasses
import functools
import itertools
import time
from typing import Any, NamedTuple

import jax

from manychains.adaptation.adaptive import detach
from manychains.core import precision
from manychains.core.black_box import hosting
from manychains.core.kernel import Kernel, map_functions
from manychains.core.pytrees import find
from manychains.core.weak import strongly
from manychains.diagnostics.faults import Survey
from manychains.diagnostics.verdict import Case, Verdict
from manychains.kernels.fitted import Fitted
from manychains.kernels.gibbs import Conditional
from manychains.kernels.pseudo_marginal import PseudoMarginal
from manychains.runtime import walls
from manychains.runtime.driver import FINAL, Chains, drive
from manychains.runtime.positions import further_draws
from manychains.runtime.progress import Progress
from manychains.runtime.scene import sets_scene
from manychains.runtime.signals import Interrupts
from manychains.runtime.statistics_check import MOST_COMPARED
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


def complete(goal: Goal, chains: Chains, home: Store | Checkpoint, progress: Progress) -> Run:
    """Go on from where `home` stands. Draws that it has already are not made again."""
    hosts, saver = chains.placement.hosts, home if isinstance(home, Checkpoint) else None
    alone, computed_in = hosts.count == 1, precision.current()
    shared = None if saver and alone else Interrupts(wanted=True, ends_quietly=alone)
    held: Any = contextlib.nullcontext((chains, home)) if saver is None else saver.held(chains)
    with shared or contextlib.nullcontext(), contextlib.closing(progress), held as (chains, store):
        if saver and saver.restarting:
            progress.note("the save is from other software, so warm-up will begin again")
        if saver and chains.step:
            progress.note(f"resuming after {chains.step:,} steps")
        (chains, length, verdict, _), store = _pursue(goal, progress, shared, chains, store, saver)
        if saver and length == store.length:
            saver.record(verdict, chains, length)

    @sets_scene
    def go_on(draws: int, shown: bool | str, model: dict[str, object]) -> Run:
        if model:
            raise TypeError(f"this run knows its model, so extend takes no {', '.join(model)}")
        bar = Progress(shown, silent=hosts.index > 0)
        final = dataclasses.replace(chains, attempt=FINAL)  # the user has had these draws
        with precision.computing_in(computed_in), hosting(chains.boxes):
            return complete(Goal(draws, draws), final, saver or store.fork(), bar)

    shape = store.contents.chains, length
    folder = None if saver is None else str(saver.folder)
    model = {"logdensity": chains.functions[0], "keep": chains.functions[1], "data": chains.data}
    workings = Workings(
        shape, verdict.table, chains.seconds, go_on, chains, folder, store.contents.angles, model
    )
    untuned = saver is not None and saver.restarting
    kernel = None if untuned else map_functions(strongly, detach(chains.warmup.kernel))
    warmup = warmup_steps(chains, store.length)
    return Run._announce(store.read(length), kernel, warmup, verdict, workings)


def _pursue(
    goal: Goal,
    progress: Progress,
    shared: Interrupts | None,
    chains: Chains,
    store: Store,
    saver: Checkpoint | None,
) -> tuple[_Reached, Store]:
    """Reach the goal, dropping the draws and going back whenever they show a better way.

    A fitted proposal first has some short trials, since a chain that sticks in a tail which the fit
    has missed is its best teacher. Then comes one chance to warm up a second time.
    """
    reach = functools.partial(_reach, progress=progress, shared=shared, saver=saver)
    hosts = chains.placement.hosts
    fitted = find(Fitted, chains.warmup.kernel) and not chains.warmup.budget
    trials = [draws for draws in _TRIALS if fitted and draws <= goal.most]
    while True:  # each turn is a later attempt, but for one that gives up sufficient statistics
        on_trial = chains.attempt < len(trials)
        most = trials[chains.attempt] if on_trial else goal.most
        reached = reach(
            dataclasses.replace(goal, first=min(goal.first, most), most=most), chains, store
        )
        chains, verdict, attempt = reached.chains, reached.verdict, FINAL
        late = time.monotonic() > goal.deadline or bool(shared and shared.received)
        late = bool(hosts.largest(late)[0])
        if not _statistics_hold(chains, store):
            progress.note("sufficient statistics miss the density, so the run will begin again")
            chains = chains.given_up()
        elif on_trial and (verdict.table.converged or late):
            if late:
                return reach(goal, chains, store), store
            chains = dataclasses.replace(chains, attempt=len(_TRIALS))
            continue
        elif chains.attempt == FINAL or verdict.converged or late:
            return reached, store
        else:
            news = _news(chains, reached.diverged)
            if on_trial:
                news, attempt = "the chains do not mix", chains.attempt + 1
            if not news:
                return reached, store
            progress.note(f"{news}, so warm-up will go on")
            chains = dataclasses.replace(chains.resumed(reached.diverged), attempt=attempt)
        store = type(store)(store.contents, hosts) if saver is None else saver.drop_draws(chains)


def _news(chains: Chains, diverged: bool) -> str:
    """What sampling has shown, if anything, that would have changed the warm-up."""
    if chains.found_better_mode():
        return "a chain has found a far better mode"
    surprised = diverged and chains.warmup.foresaw_no_divergence
    return "trajectories have diverged" if surprised else ""


def _statistics_hold(chains: Chains, store: Store) -> bool:
    """Whether any sufficient statistics give the user's own density at the draws."""
    if chains.statistics_hold is None:
        return True
    if (seen := store.sketch.positions(store.length, store.length)).complete:
        count = seen.values.shape[0] * seen.values.shape[1]
        leaves = [
            x.reshape(count, *leaf.shape).astype(leaf.dtype) for leaf, x in seen if not leaf.kept
        ]
        positions = jax.tree.unflatten(jax.tree.structure(chains.program.model.roles), leaves)
    else:
        rounds = (MOST_COMPARED - 1) // chains.placement.chains * chains.warmup.done
        positions = further_draws(chains, rounds, spacing=1)
    return not chains.placement.hosts.largest(not chains.statistics_hold(positions))[0]


def _reach(
    goal: Goal,
    chains: Chains,
    store: Store,
    progress: Progress,
    shared: Interrupts | None,
    saver: Checkpoint | None,
) -> _Reached:
    """Stored draws are looked at as new ones would be, so resuming cannot move the end."""
    hosts = chains.placement.hosts
    stops, shortfall = list(goal.stops()), ""
    for stop, following in itertools.zip_longest(stops, stops[1:]):
        if store.length < stop:
            chains = drive(chains, store, stop, progress, goal.deadline, saver, shared)
        length = store.prefix(stop)
        ending = (
            "interrupt" if length < stop and shared is not None and shared.received
            else "max_seconds" if length < stop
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
    if length < goal.most and (goal.cap == "draws" or (ending == "interrupt" and not shortfall)):
        shortfall = f"each chain has {length:,} draws, not {goal.most:,}"
    began = time.perf_counter()
    # The search for walls takes steps. Past the deadline, only a run that might pass is worth them.
    cut_short = ending in ("max_seconds", "interrupt")
    lost = cut_short and hosts.largest(bool(shortfall) or any(case.unsettled()))[0]
    survey = Survey() if lost else walls.survey(chains, case, length)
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
        origins=chains.origins,
        thinned=chains.thinned,
        temperable=not any(
            isinstance(x, Conditional | PseudoMarginal) for x in find(Kernel, kernel)
        ),
    )
