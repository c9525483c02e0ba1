"""`sample_each`: one model, many data sets."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.core.entry import host_entry_point
from manychains.core.kernel import Kernel
from manychains.core.random import host_seed
from manychains.core.starts import PerChain
from manychains.diagnostics.checks.mixing import ENOUGH_ESS
from manychains.runtime.devices import Hardware, without_mesh
from manychains.runtime.limits import check_size
from manychains.runtime.progress import Progress
from manychains.runtime.signals import sigterm_reclaimed
from manychains.sampling.bad_starts import explain_failure
from manychains.sampling.collecting import Collector
from manychains.sampling.fits import Fits
from manychains.sampling.groups import DataSets, Groups, Lengths
from manychains.sampling.model import traced_model
from manychains.sampling.sample import check_arguments, sample
from manychains.sampling.starts import Starter
from manychains.sampling.transformed import refuse_tracers
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_count
from manychains.utils.problems import unannounced, warn
from manychains.utils.pytrees import PyTree

_CHAINS, _DRAWS_IN_ALL = 4, 2000  # the fewest chains that R-hat needs; and five times enough ESS
_SECOND_THIN = 4  # for a data set that is fitted again, in case its chains are merely slow
_LEAST_TO_CONVERGE = 2 * ENOUGH_ESS  # draws; whoever asks for fewer wants no second fit


@without_mesh()
@sigterm_reclaimed()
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
    key, kernel, warmup, thin = check_arguments(key, logdensity, keep, kernel, warmup, thin)
    sets, bar = DataSets.of(data), Progress(progress, unit="data sets")
    starter = Starter.of(init, chains, _CHAINS, None, constraints)
    draws = -(-_DRAWS_IN_ALL // starter.chains) if draws is None else check_count("draws", draws)
    check_size(init, starter.chains, draws, thin, held=True)
    hardware = Hardware(Hardware.choose(devices).mesh)
    given = starter.example, sets[0], constraints, keep, starter.draw
    # Having no data, this inspection collects the calls on which each data set is then tried.
    with (
        contextlib.closing(bar),
        Inspection() as calls,
        traced_model(logdensity, kernel, *given) as (model, completed),
    ):
        starter = dataclasses.replace(
            starter, constraints=tuple(jax.tree.leaves(model.constraints))
        )
        collector = Collector(model, sets, calls, starter)
        groups = Groups.plan(model, sets, starter.chains, hardware, Lengths(warmup, draws, thin))
        if not model.is_black_box:
            _fit_together(groups, completed, starter, host_seed(key), collector, bar)

    # The default device, but said outright: None would mean all, and those of other processes too.
    device = groups.lanes[0] or (None if jax.default_device.value else jax.local_devices()[0])
    options = {"kernel": kernel, "constraints": constraints, "keep": keep, "devices": device}
    options |= {"chains": starter.chains, "draws": draws, "warmup": warmup, "progress": False}

    def fit_alone(index: int, start: PyTree, thin: int) -> None:
        own = jax.random.fold_in(key, index)
        run = sample(own, logdensity, start, data=sets[index], thin=thin, **options)
        if run.stopped_by == "interrupt":
            raise KeyboardInterrupt
        collector.enter_run(index, run)

    # `sample` can find where NaN cuts mass away, and warms up for as long as it takes.
    persists = warmup is None and starter.chains * draws >= _LEAST_TO_CONVERGE
    with contextlib.closing(bar), unannounced(), collector.keeping_fits():
        # A black box's proposal is fitted on the host, so its data sets go one at a time.
        for index in range(len(sets)) if model.is_black_box else ():
            try:
                fit_alone(index, init, thin)
            except ValueError as error:
                collector.fail(index, str(error))
            bar.update("fitting", index + 1, len(sets))
        slow = set(collector.unsettled) if persists else set()
        again = [] if collector.interrupted else sorted(collector.met_nan | slow)
        for done, index in enumerate(again, 1):
            # From where the chains are, since fresh starts might agree where these did not.
            start = PerChain(collector.ends[index])
            fit_alone(index, start, thin * (_SECOND_THIN if index in slow else 1))
            bar.update("fitting again", done, len(again))
    fits = collector.close({"logdensity": logdensity, "keep": keep})
    warn(fits._digest())
    return fits


def _fit_together(
    groups: Groups,
    kernel: Kernel,
    starter: Starter,
    seed: np.ndarray,
    collector: Collector,
    bar: Progress,
) -> None:
    """Each data set is one row of a `vmap` over a whole warm-up and run."""
    sets, model = groups.sets, collector.model
    seeds = np.random.default_rng(seed).integers(2**32, size=(len(sets), 2), dtype="u4")
    starts, good = groups.starts(kernel, starter, seeds)
    for index in np.flatnonzero(~good.all(axis=1)).tolist():
        chain = np.argmin(good[index])
        position = jax.tree.map(operator.itemgetter((index, chain)), starts)
        target = model.target(jax.device_put(sets[index]))
        collector.fail(index, explain_failure(int(chain), position, target, retried=False))
    with collector.keeping_fits():
        for fitted in groups.fit(kernel, starts, seeds, np.flatnonzero(good.all(axis=1))):
            collector.enter(*fitted, starts)
            bar.update("fitting", len(collector.fits), len(sets))
