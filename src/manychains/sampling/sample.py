"""`sample`: from a log density to a diagnosed posterior."""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from manychains.adaptation.recipes import CHEAP, Adapted, Context, attach
from manychains.adaptation.schedule import Warmup
from manychains.core import scan
from manychains.core.arrays import as_arrays
from manychains.core.black_box import boxes_in, hosts_black_boxes
from manychains.core.cache import cached, static_parts
from manychains.core.captures import weakly
from manychains.core.checks import check_callable, check_choice, check_count, check_key
from manychains.core.inspection import Inspection
from manychains.core.kernel import Kernel, check_kernel, map_functions
from manychains.core.layout import resolve_constraints
from manychains.core.pytrees import PyTree, find
from manychains.core.starts import check_position, count_chains
from manychains.kernels.defaults import completed
from manychains.kernels.roles import promote
from manychains.runtime.devices import Hardware
from manychains.runtime.driver import Chains
from manychains.runtime.limits import check_size
from manychains.runtime.model import Model
from manychains.runtime.placement import Placement, default_chains
from manychains.runtime.program import signature
from manychains.runtime.progress import Progress
from manychains.runtime.resident import ResidentChains
from manychains.runtime.scene import sets_scene
from manychains.runtime.store import MemoryStore, SummingStore
from manychains.sampling import starts
from manychains.sampling.completion import complete
from manychains.sampling.run import Run
from manychains.sampling.stopping import Goal
from manychains.sampling.transformed import refuse_tracers
from manychains.storage import identity
from manychains.storage.checkpoints import Checkpoint
from manychains.storage.folder import Folder

_BLACK_BOX_ESS = 1000  # which leaves a mean an error of 3% of its standard deviation


@sets_scene
@hosts_black_boxes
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
) -> Run:
    """Draw by MCMC from the given unnormalised log density, and diagnose the draws.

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
    if boxes := boxes_in([logdensity]):  # the host does the work, and each evaluation is dear
        devices, on_device = devices or jax.local_devices()[:1], False
        until = {"ess": _BLACK_BOX_ESS} if draws is None and until is None else until
    key, hardware = check_key(key), Hardware.choose(devices, on_device)
    seed, hosts = host_seed(key), hardware.hosts
    bar = Progress(progress, silent=hosts.index > 0)
    keep_draws = bool(check_choice("keep_draws", keep_draws, (True, False)))
    for name, function in {"logdensity": logdensity, "keep": keep}.items():
        if function is not None:
            check_callable(name, function, f"{name}(position)")
    given = None if kernel is None else jax.device_get(check_kernel("kernel", kernel))
    folder = None if checkpoint is None else Folder.at("checkpoint", checkpoint)
    # What depends on the machine is as it was when a stored run began.
    fresh = default_chains(hardware), None, None
    usual, size, resident = (folder and folder.grouping()) or fresh
    hardware = hardware if resident is None else Hardware.choose(devices, resident)
    count = count_chains(chains, init, usual)
    warmup = None if warmup is None else check_count("warmup", warmup, minimum=0)
    inspection = Inspection(data)
    thin, data = check_count("thin", thin), hardware.replicate(inspection.data)
    goal = Goal.of(draws, until, count, thin)
    check_size(init, count, goal.first, thin, held=keep_draws and folder is None)

    positions = starts.draw_starts(init, seed, count, attempt=0)
    one = check_position("init", scan.first_chain(positions))
    resolved = resolve_constraints(constraints, one)
    given = completed(given, one, resolved, all(box.has_gradient for box in boxes))
    functions = [logdensity, keep, *static_parts(given)]
    given = map_functions(weakly, given)  # since what is compiled holds the kernel's structure
    variant = signature((given, one, data)), resolved

    def build() -> Model:
        return Model(weakly(logdensity), given, one, data, resolved, weakly(keep))

    with inspection, cached(functions, variant, build) as model:
        positions = promote(positions, model.roles)
        summarised = hardware.replicate(model.summarised(data))
        cost = model.expense(summarised)
        context = Context(*cost, branches=not hardware.resident, curvature=not boxes)
        kernel = given if warmup == 0 else attach(given, context)
        kernel = kernel.prepare(scan.first_chain(positions), model.target(data))
        leaves, structure = jax.tree.flatten(kernel)
        kernel = jax.tree.unflatten(structure, as_arrays(tuple(leaves), "kernel"))
        kernel = kernel if hardware.mesh is None else jax.device_get(kernel)
        placement = Placement.plan(count, cost.footprint, hardware, size)
        placement = placement.undivided() if boxes else placement
        cheap = cost.footprint < CHEAP and not boxes
        schedule = Warmup.plan(kernel, count, warmup, not find(Adapted, given), cheap)
        schedule = dataclasses.replace(schedule, whole_rounds=hardware.resident)
        thins = max(thin, schedule.pace) > 1
        program, states = starts.begin(
            model, kernel, placement, thins, init, positions, summarised, seed, bar
        )

        held = inspection.doubts, tuple(functions)
        kind: Any = ResidentChains if hardware.resident else Chains
        begun = kind(program, placement, summarised, seed, thin, schedule, states, *held).started()
        begun = dataclasses.replace(begun, step_seconds=math.inf) if boxes else begun
        if folder is not None or hosts.count > 1:
            settings = {"chains": count, "warmup": warmup, "thin": thin, "keep_draws": keep_draws}
            start = scan.first_chain(positions)
            described = identity.describe(key, begun, start, init, given, settings)
            identity.check_agreed(described, (goal.first, goal.most, goal.ess, goal.mcse), hosts)

    begun, contents = begun.spent("setup", began), begun.contents
    if isinstance(goal.mcse, dict):
        goal.limits(contents.names)  # a wrong name is refused before any sampling
    store = MemoryStore if keep_draws else SummingStore
    home = store(contents, hosts) if folder is None else Checkpoint(folder, begun, described)
    return complete(goal, begun, home, bar, inspection)


def host_seed(key: jax.Array) -> np.ndarray:
    """Two well-mixed words from a key, without compiling anything."""
    return np.random.SeedSequence(np.asarray(jax.random.key_data(key)).tolist()).generate_state(2)
