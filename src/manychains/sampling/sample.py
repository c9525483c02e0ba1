"""`sample`: from a log density to a diagnosed posterior."""

import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.adaptation.recipes import CHEAP, Adapted, Context, attach
from manychains.adaptation.schedule import Warmup
from manychains.core import scan
from manychains.core.arrays import as_arrays
from manychains.core.black_box import any_exists, boxes_met
from manychains.core.cache import cached, code_in
from manychains.core.checks import check_callable, check_choice, check_count, check_key
from manychains.core.constraints import Integers
from manychains.core.entry import host_entry_point
from manychains.core.inspection import Inspection
from manychains.core.kernel import Kernel, check_kernel, map_functions
from manychains.core.layout import resolve_constraints
from manychains.core.precision import computing_in
from manychains.core.pytrees import PyTree, find
from manychains.core.starts import PerChain, check_position, count_chains
from manychains.core.weak import weakly
from manychains.kernels.defaults import completed, needs_help
from manychains.kernels.roles import promote
from manychains.runtime.devices import Hardware
from manychains.runtime.driver import Chains
from manychains.runtime.limits import check_size
from manychains.runtime.model import Model, trace_of_step
from manychains.runtime.placement import Placement, default_chains
from manychains.runtime.positions import shared_starts, whole_origins
from manychains.runtime.program import signature
from manychains.runtime.progress import Progress
from manychains.runtime.resident import ResidentChains
from manychains.runtime.scene import sets_scene
from manychains.runtime.statistics_check import comparison
from manychains.runtime.store import MemoryStore, SummingStore
from manychains.runtime.sufficient import Summarised
from manychains.sampling import starts
from manychains.sampling.completion import complete
from manychains.sampling.run import Run
from manychains.sampling.stopping import Goal
from manychains.sampling.transformed import refuse_tracers
from manychains.sampling.whole_numbers import traced_at, with_whole_numbers
from manychains.storage import identity
from manychains.storage.checkpoints import Checkpoint
from manychains.storage.folder import Folder

P = ParamSpec("P")

_BLACK_BOX_ESS = 1000  # which leaves a mean an error of 3% of its standard deviation


def _in_stored_precision(method: Callable[P, Run]) -> Callable[P, Run]:
    """A stored run goes on in the precision in which it began."""

    @functools.wraps(method)
    def within(*arguments: P.args, **options: P.kwargs) -> Run:
        path = options.get("checkpoint")
        stored = None if path is None else Folder.at("checkpoint", path).precision()
        if stored is None or options.get("dtype") is not None:
            return method(*arguments, **options)
        with computing_in(stored):
            return method(*arguments, **options)

    return within


@sets_scene
@host_entry_point
@_in_stored_precision
def sample(
    key: jax.Array,
    logdensity: Callable | None,
    init: PyTree,
    *,
    data: PyTree = None,
    kernel: Kernel | None = None,
    constraints: PyTree = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    keep: Callable | None = None,
    keep_draws: bool = True,
    until: Mapping[str, object] | None = None,
    checkpoint: str | os.PathLike | None = None,
    devices: int | Sequence[jax.Device] | None = None,
    progress: bool | str = "auto",
    on_device: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Run:
    """Draw by MCMC from the given unnormalised log density, and diagnose the draws.

    Without a `checkpoint`, Ctrl-C during sampling returns the draws so far.

    Args:
        key: A PRNG key, which on one set-up fixes the result.
        logdensity: `logdensity(position)`, or `logdensity(position, data)`, for one chain. It may
            be None under a pure Gibbs kernel.
        init: One position, about which chains are spread; a function of a key that returns one;
            or `per_chain(starts)`.
        data: A pytree of arrays. New data of the same shapes compile nothing.
        kernel: By default `hmc()`, or for a `black_box` with no gradient, one that needs none.
            Settings left as None are tuned in warm-up.
        constraints: One of `mc.constraints`, or a dict of them by name.
        chains: By default 16 or more on a CPU, and 256 for each GPU.
        draws: For each chain. By default about 20,000 are kept in all. With a target in `until`,
            it is the least to take. A `black_box` is by default sampled until its ESS is 1,000.
        warmup: Steps of burn-in and tuning before the first draw. By default, as many as they need.
        thin: Steps for each draw that is kept.
        keep: `keep(position)` is stored in place of the position.
        keep_draws: If False, only the summary is kept, from running sums.
        until: Targets, "ess" and "mcse" (a number, or a dict by name), and caps, "max_draws" and
            "max_seconds". A target counts as reached only when the chains agree too.
        checkpoint: A folder to which the draws stream and the run is saved. The same call again
            resumes it, with the same draws as if it had not stopped.
        devices: A list of devices, or how many of each process's to use. By default, all of them.
        progress: True, False, "log" for timed lines, or "auto" for a bar on a terminal or in a
            notebook.
        on_device: Whether warm-up and the running sums stay on the devices. By default they do,
            unless those are CPUs.
        dtype: "float32" to compute in 32 bits. The default is float64, or that of a stored run.

    >>> def logdensity(p, y):
    ...     return jnp.sum(jax.scipy.stats.norm.logpdf(y, p["mu"], p["sigma"]))
    >>> run = mc.sample(
    ...     jax.random.key(0), logdensity, {"mu": 0, "sigma": 1},
    ...     data=np.linspace(2, 4, 50), constraints={"sigma": mc.constraints.positive},
    ... )
    >>> run.converged, round(run.summary()["mu"]["mean"], 1)
    (True, 3.0)
    """
    refuse_tracers("sample", key, logdensity, init, data, kernel, keep)
    began = time.perf_counter()
    check_choice("on_device", on_device, (None, True, False))
    key, inspection = check_key(key), Inspection(data)
    seed = host_seed(key)
    keep_draws = bool(check_choice("keep_draws", keep_draws, (True, False)))
    for name, function in {"logdensity": logdensity, "keep": keep}.items():
        if function is not None:
            check_callable(name, function, f"{name}(position)")
    given = None if kernel is None else jax.device_get(check_kernel("kernel", kernel))
    folder = None if checkpoint is None else Folder.at("checkpoint", checkpoint)
    warmup = None if warmup is None else check_count("warmup", warmup, minimum=0)
    thin, grouping = check_count("thin", thin), folder and folder.grouping()

    def plan(devices: Any, on_device: bool | None, until: Any) -> tuple[Hardware, Goal, PyTree]:
        """What depends on the machine is as it was when a stored run began."""
        hardware = Hardware.choose(devices, on_device)
        usual, _, resident = grouping or (default_chains(hardware), None, None)
        hardware = hardware if resident is None else Hardware.choose(devices, resident)
        count = count_chains(chains, init, usual)
        goal = Goal.of(draws, until, count, thin)
        check_size(init, count, goal.first, thin, held=keep_draws and folder is None)
        return hardware, goal, starts.draw_starts(init, seed, count, attempt=0)

    hardware, goal, positions = plan(devices, on_device, until)
    one = check_position("init", scan.first_chain(positions))
    resolved = resolve_constraints(constraints, one)
    if needs_help(given):
        resolved = with_whole_numbers(resolved, one, logdensity, inspection.data)
    if logdensity is not None and any_exists():  # its trace shows whether it calls a black box
        whole = {place for place, own in enumerate(resolved) if isinstance(own, Integers)}
        if not traced_at(logdensity, one, inspection.data, whole):
            traced_at(logdensity, one, inspection.data, _integers_in(one))
    if boxes := boxes_met():  # the host does the work, and each evaluation is dear
        until = {"ess": _BLACK_BOX_ESS} if draws is None and until is None else until
        hardware, goal, positions = plan(devices or jax.local_devices()[:1], False, until)
    count, hosts = len(jax.tree.leaves(positions)[0]), hardware.hosts
    bar, data = Progress(progress, silent=hosts.index > 0), hardware.replicate(inspection.data)
    given = completed(given, one, resolved, all(box.has_gradient for box in boxes))
    code = code_in(given, logdensity, keep)
    given = map_functions(weakly, given)  # since what is compiled holds the kernel's structure
    parts = weakly(logdensity), given, one, data, resolved, weakly(keep)
    variant = signature((given, one, data)), resolved
    build, trace = functools.partial(Model, *parts), functools.partial(trace_of_step, *parts)

    with inspection, cached(code, variant, build, trace) as model:
        positions = promote(positions, model.roles)
        start, summarised = scan.first_chain(positions), hardware.replicate(model.summarised(data))
        footprint = model.expense(summarised).footprint
        placement = Placement.plan(count, footprint, hardware, grouping[1] if grouping else None)
        placement = placement.undivided() if boxes else placement

        def begin(read: PyTree) -> Chains:
            """Chains whose steps `read` the data, or their sufficient statistics."""
            cost, summed = model.expense(read), isinstance(read, Summarised)
            check = comparison(model, start, read) if summed else None
            context = Context(*cost, branches=not hardware.resident, curvature=not boxes)
            kernel = given if warmup == 0 else attach(given, context)
            leaves, structure = jax.tree.flatten(kernel.prepare(start, model.target(data)))
            kernel = jax.tree.unflatten(structure, as_arrays(tuple(leaves), "kernel"))
            kernel = kernel if hardware.mesh is None else jax.device_get(kernel)
            cheap = cost.footprint < CHEAP and not boxes
            schedule = Warmup.plan(kernel, count, warmup, not find(Adapted, given), cheap)
            schedule = dataclasses.replace(schedule, whole_rounds=hardware.resident)
            thins = max(thin, schedule.pace) > 1
            program, states = starts.begin(
                model, kernel, placement, thins, init, positions, read, seed, bar
            )
            kind: Any = ResidentChains if hardware.resident else Chains
            held = inspection.doubts, tuple(code.functions), boxes or boxes_met()
            begun = kind(program, placement, read, seed, thin, schedule, states, *held).started()
            spread = not (callable(init) or isinstance(init, PerChain))
            return dataclasses.replace(
                begun,
                plain=functools.partial(begin, data) if summed else None,
                statistics_hold=check,
                origins=whole_origins(start, model.roles, model.constraints) if spread else {},
                shared=shared_starts(begun),
                step_seconds=math.inf if boxes else begun.step_seconds,
            )

        try:
            begun = begin(summarised)
        except ValueError:  # no chain can start, which may be the statistics' fault
            if not isinstance(summarised, Summarised):
                raise
            begun = begin(data)
        if folder is not None or hosts.count > 1:
            settings = {"chains": count, "warmup": warmup, "thin": thin, "keep_draws": keep_draws}
            described = identity.describe(key, begun, start, init, given, settings)
            identity.check_agreed(described, (goal.first, goal.most, goal.ess, goal.mcse), hosts)

    begun, contents = begun.spent("setup", began), begun.contents
    if isinstance(goal.mcse, dict):
        goal.limits(contents.names)  # a wrong name is refused before any sampling
    store = MemoryStore if keep_draws else SummingStore
    home = store(contents, hosts) if folder is None else Checkpoint(folder, begun, described)
    return complete(goal, begun, home, bar)


def _integers_in(position: PyTree) -> set[int]:
    return {place for place, x in enumerate(jax.tree.leaves(position)) if x.dtype.kind in "iu"}


def host_seed(key: jax.Array) -> np.ndarray:
    """Two well-mixed words from a key, without compiling anything."""
    return np.random.SeedSequence(np.asarray(jax.random.key_data(key)).tolist()).generate_state(2)
