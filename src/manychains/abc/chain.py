"""ABC by MCMC: a pseudo-marginal chain whose estimate is the share of close simulations."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from manychains.abc.comparison import Comparison, check_tolerance, compare
from manychains.core.entry import entry_point
from manychains.core.kernel import UNSET, Kernel
from manychains.core.target import Target
from manychains.kernels.pseudo_marginal import PseudoMarginal, inner_settings
from manychains.runtime.limits import check_particles
from manychains.tracing.inspection import Inspection
from manychains.utils.numerics import Array, Scalar
from manychains.utils.problems import warn
from manychains.utils.pytrees import PyTree, static

_FIRST_SIMULATIONS = 10_000  # at most, at each start that a chain tries


class ABCKernel(PseudoMarginal):
    factory: ClassVar[str] = "abc.mcmc"

    comparison: Comparison = UNSET
    tolerance: Array = UNSET
    replicates: int = static(default=1)

    def log_estimate(self, key: jax.Array, position: PyTree, target: Target) -> jax.Array:
        keys = jax.random.split(key, self.replicates)
        gaps = jax.vmap(lambda key: self.comparison(key, position, target.data))(keys)
        share = jnp.mean(gaps <= self.tolerance.astype(gaps.dtype), dtype=gaps.dtype)
        # A NaN is a miss. Passing it on when all miss has the run count it.
        return jnp.where((share == 0) & jnp.any(jnp.isnan(gaps)), jnp.nan, jnp.log(share))


@entry_point
def mcmc(
    simulate: Callable,
    observed: PyTree,
    *,
    tolerance: Scalar,
    summary: Callable | None = None,
    distance: Callable | None = None,
    kernel: Kernel | None = None,
    replicates: int = 1,
) -> ABCKernel:
    """A kernel for `mc.sample` that moves only where a simulation falls within `tolerance`.

    The run's `logdensity` is the log prior. Each step of `kernel`, by default `random_walk()`,
    makes `replicates` simulations. `simulate`, `observed`, `summary` and `distance` are as for
    `rejection`, whose draws make good starts. Source: Marjoram, Molitor, Plagnol and Tavare
    (2003).

    >>> kernel = mc.abc.mcmc(lambda key, x: x + jax.random.normal(key), 2.0, tolerance=0.2)
    >>> run = mc.sample(jax.random.key(0), lambda x: -x**2 / 2, 1.0, kernel=kernel, thin=100)
    >>> round(float(run.draws.mean()), 1)
    1.0
    """
    replicates = check_particles("replicates", replicates)
    with Inspection() as inspection:
        comparison = compare(simulate, observed, summary, distance)
    tolerance = check_tolerance(tolerance)
    warn(inspection.doubts)
    return ABCKernel(
        **inner_settings(kernel),
        estimator=simulate,
        attempts=-(-_FIRST_SIMULATIONS // replicates),
        comparison=comparison,
        tolerance=tolerance,
        replicates=replicates,
    )
