"""`warm_up`: tuning as a pure function."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from manychains.adaptation.adaptive import detach
from manychains.adaptation.burn_in import Arrival
from manychains.adaptation.recipes import Context, attach
from manychains.adaptation.scan import adapt_chains
from manychains.core.cache import run_compiled
from manychains.core.checks import check_callable, check_count, check_key
from manychains.core.entry import entry_point
from manychains.core.expense import expense
from manychains.core.inspection import Inspection
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.numerics import Array
from manychains.core.problems import warn
from manychains.core.pytrees import PyTree, find, is_traced
from manychains.core.random import seed_from
from manychains.core.scan import first_chain
from manychains.core.starts import as_starts
from manychains.core.target import Target
from manychains.kernels.vector import usable
from manychains.sampling.launch import Launch
from manychains.sampling.transformed import refusing_warm_up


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
    launch = Launch.of(starts, None, starts.chains, inspection.data, constraints)
    settings = {"logdensity": logdensity, "steps": check_count("steps", steps)}
    with inspection:
        kernel, positions, good = run_compiled(_warm_up, key, given, launch, **settings)
    if (known := not is_traced(positions)) and not np.all(good):
        raise ValueError(
            f"chain {np.argmin(good)} found no position at which logdensity and its gradient are "
            "finite. Change starts, or declare the parameter's range with constraints="
        )
    warn(inspection.doubts)
    for arrival in find(Arrival, kernel := jax.device_get(kernel)) if known else ():
        warn([*arrival.doubts, *arrival.remarks])
    return refusing_warm_up((detach(kernel), positions), given, logdensity, starts, inspection.data)


def _warm_up(
    key: jax.Array, kernel: Kernel, launch: Launch, *, logdensity: Callable | None, steps: int
) -> tuple[Kernel, PyTree, Array]:
    kernel, launch = jax.lax.stop_gradient((kernel, launch))
    # With the key that `run_chains` is given too, the two would take the same steps.
    seed = seed_from(jax.random.fold_in(key, steps))
    starts, target = launch.place(seed, kernel, logdensity)
    kernel = with_adapters(kernel, starts, target, logdensity is not None)
    kernel, states = adapt_chains(seed, kernel, starts, target, steps)
    positions = jax.vmap(lambda state: state.position)(states)
    return jax.lax.stop_gradient((kernel, positions, usable(states, launch.chains)))


def with_adapters(kernel: Kernel, starts: PyTree, target: Target, has_density: bool) -> Kernel:
    """The prepared kernel for a warm-up that is traced."""
    one = first_chain(starts)
    cost = expense(target if has_density else None, one)
    return attach(kernel, Context(*cost, traced=True)).prepare(one, target)
