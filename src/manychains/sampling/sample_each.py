"""`sample_each`: one model, many data sets."""

import contextlib
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.core.cache import cached, code_in
from manychains.core.checks import check_callable, check_count, check_key
from manychains.core.entry import host_entry_point
from manychains.core.inspection import Inspection
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.problems import unannounced, warn
from manychains.core.pytrees import PyTree
from manychains.core.starts import PerChain
from manychains.core.weak import weakly
from manychains.diagnostics.problems import ENOUGH_ESS
from manychains.kernels.defaults import completed, needs_help
from manychains.runtime.devices import Hardware
from manychains.runtime.limits import check_size
from manychains.runtime.model import Model, trace_of_step
from manychains.runtime.program import signature
from manychains.runtime.progress import Progress
from manychains.runtime.scene import sets_scene
from manychains.sampling.fits import Fits
from manychains.sampling.groups import DataSets, Groups, Lengths
from manychains.sampling.launch import Launch, example_of
from manychains.sampling.ledger import Ledger
from manychains.sampling.sample import host_seed, sample
from manychains.sampling.starts import explain_failure
from manychains.sampling.transformed import refuse_tracers

_CHAINS, _DRAWS_IN_ALL = 4, 2000  # the fewest chains that R-hat needs; and five times enough ESS
_SECOND_THIN = 4  # for a data set that is fitted again, in case its chains are merely slow
_LEAST_TO_CONVERGE = 2 * ENOUGH_ESS  # draws; whoever asks for fewer wants no second fit


@sets_scene
@host_entry_point
def sample_each(
    key: jax.Array,
    logdensity: Callable | None,
    init: Any,
    *,
    data: PyTree,
    kernel: Kernel | None = None,
    constraints: Any = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int = 1,
    keep: Callable | None = None,
    devices: Any = None,
    progress: Any = "auto",
    dtype: DTypeLike | None = None,
) -> Fits:
    """Fit one model to many data sets, each with its own warm-up and its own verdict.

    A data set that cannot be fitted, say for a NaN, fails alone and says why. The arguments that
    are not listed are as for `sample`.

    Args:
        data: A pytree whose every leaf has a leading axis of data sets. `logdensity` sees one.
        chains: For each data set; 4 by default.
        draws: For each chain. By default a data set gets 2,000 in all.
        warmup: Steps before the first draw. By default they are 300 for `hmc()`, and a data set
            that then fails to converge is fitted again by `sample`, with four times the `thin`.
        devices: A list of this process's devices, or how many to use. By default, all of them.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> y = np.array([[1.0, 2, 3], [11, 12, 13]])
    >>> fits = mc.sample_each(jax.random.key(0), lambda m, y: -sum((y - m) ** 2) / 2, 0.0, data=y)
    >>> fits.converged.tolist(), fits.draws.mean(axis=(1, 2)).round().tolist()
    ([True, True], [2.0, 12.0])
    """
    refuse_tracers("sample_each", key, logdensity, init, data, kernel, keep, stacked=True)
    for name, function in {"logdensity": logdensity, "keep": keep}.items():
        if function is not None:
            check_callable(name, function, f"{name}(position, data)")
    kernel = None if kernel is None else jax.device_get(check_kernel("kernel", kernel))
    key, sets, bar = check_key(key), DataSets.of(data), Progress(progress, unit="data sets")
    launch = Launch.of(init, chains, _CHAINS, None, constraints)
    draws = -(-_DRAWS_IN_ALL // launch.chains) if draws is None else check_count("draws", draws)
    warmup = None if warmup is None else check_count("warmup", warmup, minimum=0)
    check_size(init, launch.chains, draws, thin := check_count("thin", thin), held=True)
    hardware, one, first = Hardware(Hardware.choose(devices).mesh), example_of(init), sets[0]
    launch = launch.with_whole_numbers(init, logdensity, first) if needs_help(kernel) else launch
    kernel = completed(kernel, one, launch.constraints)
    code = code_in(kernel, logdensity, keep, launch.draw)
    parts = weakly(logdensity), kernel, one, first, launch.constraints, weakly(keep)
    build, trace = functools.partial(Model, *parts), functools.partial(trace_of_step, *parts)
    variant = "each", signature((kernel, one, first)), launch.constraints
    # Having no data, this inspection collects the calls on which each data set is then tried.
    with (
        contextlib.closing(bar),
        Inspection() as calls,
        cached(code, variant, build, trace) as model,
    ):
        groups = Groups.plan(model, sets, launch.chains, hardware, Lengths(warmup, draws, thin))
        ledger = Ledger(model, sets, calls, launch)
        seeds = np.random.default_rng(host_seed(key)).integers(
            2**32, size=(len(sets), 2), dtype="u4"
        )
        starts, good = groups.find_starts(kernel, launch, seeds)
        for index in np.flatnonzero(~good.all(axis=1)).tolist():
            chain = np.argmin(good[index])
            position = jax.tree.map(operator.itemgetter((index, chain)), starts)
            target = model.target(jax.device_put(sets[index]))
            ledger.fail(index, explain_failure(int(chain), position, target, retried=False))
        with ledger.keeping_fits():
            for indices, outcome, tables in groups.fit(
                kernel, starts, seeds, np.flatnonzero(good.all(axis=1))
            ):
                ledger.enter(indices, outcome, tables, starts)
                bar.update("fitting", len(ledger.fits), len(sets))
        ledger.check_any_fitted()

    # `sample` can find where NaN cuts mass away, and warms up for as long as it takes.
    persists = warmup is None and launch.chains * draws >= _LEAST_TO_CONVERGE
    again = sorted({*ledger.met_nan, *(ledger.unsettled if persists else ())})
    # The default device, but said outright: None would mean all, and those of other processes too.
    device = groups.lanes[0] or (None if jax.default_device.value else jax.local_devices()[0])
    options = {"kernel": kernel, "constraints": constraints, "keep": keep, "devices": device}
    options |= {"draws": draws, "warmup": warmup, "progress": False, "on_device": False}
    with contextlib.closing(bar), unannounced(), ledger.keeping_fits():
        for done, index in enumerate([] if ledger.interrupted else again, 1):
            options["thin"] = thin * (_SECOND_THIN if persists and index in ledger.unsettled else 1)
            # From where the chains are, since fresh starts might agree where these did not.
            own, ends = jax.random.fold_in(key, index), PerChain(ledger.ends[index])
            run = sample(own, logdensity, ends, data=sets[index], **options)
            if run.stopped_by == "interrupt":
                raise KeyboardInterrupt
            ledger.replace(index, run)
            bar.update("fitting again", done, len(again))
    fits = ledger.close({"logdensity": logdensity, "keep": keep})
    warn(fits._digest())
    return fits
