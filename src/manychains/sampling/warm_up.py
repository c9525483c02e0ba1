"""`warm_up`: tuning as a pure function."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.adaptation.traced import warm_chains
from manychains.adaptation.warmup_kernel import detach, problems_of_warm_up
from manychains.core.entry import entry_point
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.random import seed_from
from manychains.core.starts import as_starts
from manychains.kernels.vector import usable
from manychains.sampling.starts import Starter
from manychains.sampling.transformed import refusing_warm_up
from manychains.tracing.cache import run_compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_callable, check_count, check_key
from manychains.utils.numerics import Array
from manychains.utils.problems import warn
from manychains.utils.pytrees import PyTree, is_traced


@entry_point
def warm_up(
    key: jax.Array,
    kernel: Kernel,
    logdensity: Callable | None,
    starts: PyTree,
    steps: int,
    data: PyTree = None,
    constraints: Any = None,
    *,
    dtype: DTypeLike | None = None,
) -> tuple[Kernel, PyTree]:
    """Tune the settings of `kernel` that are None, in `steps` steps from `starts`.

    Returns the tuned kernel and the chains' positions, ready for `run_chains`, whose arguments
    these are. This is a pure function, for use under `jit` and `vmap`. Its results have no
    derivative. It makes no diagnosis. Some 300 steps suit most posteriors under `hmc()`, and a
    random walk needs that many for each coordinate.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> def variance(key, scale):
    ...     first, second = jax.random.split(key)
    ...     logdensity = lambda x: -((x / scale) ** 2) / 2
    ...     kernel, positions = mc.warm_up(first, mc.mala(), logdensity, jnp.zeros(64), 300)
    ...     return mc.run_chains(second, kernel, logdensity, positions, 500)[0].var() / scale**2
    >>> jax.vmap(variance, (None, 0))(jax.random.key(0), jnp.array([1e-3, 1e3])).round(1).tolist()
    [1.0, 1.0]
    """
    key, given = check_key(key), check_kernel("kernel", kernel)
    if logdensity is not None:
        check_callable("logdensity", logdensity, "logdensity(position)")
    starts = as_starts(starts)
    inspection = Inspection(data)
    starter = Starter.of(starts, None, starts.chains, inspection.data, constraints)
    settings = {"logdensity": logdensity, "steps": check_count("steps", steps)}
    with inspection:
        kernel, positions, good = run_compiled(_warm_up, key, given, starter, **settings)
    if (known := not is_traced(positions)) and not np.all(good):
        raise ValueError(
            f"chain {np.argmin(good)} found no position at which logdensity and its gradient are "
            "finite. Change starts, or declare the parameter's range with constraints="
        )
    warn(inspection.doubts)
    if known:
        warn(problems_of_warm_up(kernel := jax.device_get(kernel)))
    return refusing_warm_up((detach(kernel), positions), given, logdensity, starts, inspection.data)


def _warm_up(
    key: jax.Array, kernel: Kernel, starter: Starter, *, logdensity: Callable | None, steps: int
) -> tuple[Kernel, PyTree, Array]:
    kernel, starter = jax.lax.stop_gradient((kernel, starter))
    # With the key that `run_chains` is given too, the two would take the same steps.
    seed = seed_from(jax.random.fold_in(key, steps))
    starts, target = starter.place(seed, kernel, logdensity)
    kernel, chains = warm_chains(kernel, target, seed, starts, steps)
    return jax.lax.stop_gradient((kernel, chains.positions, usable(chains.states, starter.chains)))
