"""`path_mean`: a mean over finite runs, with an unbiased gradient."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from manychains.core.advance import START
from manychains.core.constraints import Constraint
from manychains.core.entry import entry_point
from manychains.core.kernel import Kernel, check_kernel, map_kernels
from manychains.core.random import seed_from
from manychains.core.starts import as_starts
from manychains.sampling.starts import Starter
from manychains.sensitivity.means import Mean, as_row, mean_of
from manychains.sensitivity.paths import CHAINS, WALLED, Path, follow, with_score
from manychains.sensitivity.scoring import check_scorable
from manychains.tracing.cache import run_compiled
from manychains.tracing.discontinuities import moving_jumps, moving_support
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import (
    check_callable,
    check_choice,
    check_count,
    check_key,
    check_positive,
)
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree, first_chain

_BAD_START = Problem(
    "not_finite",
    "logdensity is NaN or infinite at some of the starts, so the gradient may be NaN. Start every "
    "chain inside the support.",
)


@entry_point
def path_mean(
    key: jax.Array,
    f: Callable,
    kernel: Kernel,
    logdensity: Callable,
    starts: PyTree,
    steps: int,
    data: PyTree = None,
    *,
    constraints: Constraint | Mapping | None = None,
    temperatures: ArrayLike | None = None,
    estimator: str | None = None,
    dtype: DTypeLike | None = None,
) -> Mean:
    """The mean over chains of `f` of each chain's draws, with an unbiased gradient.

    Its `value` can be differentiated once, in the kernel's settings, the starts, the data, the
    temperatures and whatever a function captures. The gradient is that of the expectation for
    this finite run: autodiff follows each path, and every accept step and mixture's choice adds
    its score, times `f` less the other chains' mean. Its variance grows with `steps`.

    Args:
        f: `f(draws)` or `f(draws, data)`, for one chain's positions after each step, along a first
            axis. It returns an array or a pytree of them, and must be continuous in what is
            differentiated.
        kernel: `random_walk`, `mala`, `hmc(steps=)`, `metropolis_hastings`, `independence`, a
            subclass of `Metropolis`, or a nest of these.
        key, logdensity, starts, steps, data, constraints: As for `run_chains`, with two chains or
            more.
        temperatures: One for each step, which then targets the density to the power 1 / T, as
            in `anneal`.
        estimator: For the proposals. "pathwise", the default for continuous ones, differentiates
            through them. "score" holds them fixed and adds their scores too; it sees walls and
            jumps, and needs the proposal's density.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> def mean(shift):
    ...     kernel, logdensity = mc.random_walk(2.4), lambda x: -((x - shift) ** 2) / 2
    ...     last, starts = lambda draws: draws[-1], jnp.zeros(100_000)
    ...     return mc.path_mean(jax.random.key(0), last, kernel, logdensity, starts, 20).value
    >>> round(float(jax.grad(mean)(0.0)))
    1
    """
    key, kernel = check_key(key), map_kernels(check_scorable, check_kernel("kernel", kernel))
    check_callable("f", f, "f(draws)")
    check_callable("logdensity", logdensity, "logdensity(position)")
    starts = as_starts(starts)
    if starts.chains < 2:
        raise ValueError("starts must hold two chains or more: each is the others' baseline")
    steps = check_count("steps", steps)
    if temperatures is not None:
        temperatures = check_positive("temperatures", temperatures)
        if (shape := np.shape(temperatures)) != (steps,):
            raise ValueError(
                f"temperatures must have one entry for each of {steps} steps; got {shape}"
            )
    with Inspection(data) as inspection:
        mean = run_compiled(
            _path_mean,
            key,
            kernel,
            Starter.of(starts, None, starts.chains, inspection.data, constraints),
            temperatures,
            f=f,
            logdensity=logdensity,
            steps=steps,
            estimator=check_choice("estimator", estimator, (None, "pathwise", "score")),
        )
    return reported(mean, *inspection.doubts)


def _path_mean(
    key: jax.Array,
    kernel: Kernel,
    starter: Starter,
    temperatures: jax.Array | None,
    *,
    f: Callable,
    logdensity: Callable,
    steps: int,
    estimator: str | None,
) -> Mean:
    seed = seed_from(key)
    kernel, starts, target = starter.begin(seed, kernel, logdensity)
    numbers = jnp.append(START, jnp.arange(steps, dtype=jnp.uint32))
    keys = jax.vmap(lambda step: starter.keys(seed, step), out_axes=1)(numbers)

    def run(keys: jax.Array, start: PyTree) -> Path:
        return follow(kernel, keys, start, target, estimator, temperatures)

    paths = jax.vmap(run)(keys, starts)
    row, example = as_row(f, target, first_chain(paths.draws))
    rows = jax.vmap(with_score, axis_name=CHAINS)(jax.vmap(row)(paths.draws), paths.log_chance)
    ends = jax.tree.map(lambda leaf: leaf[:, -1], paths.draws)
    doubts = {
        _BAD_START: ~jnp.all(jnp.isfinite(jax.vmap(target)(starts))),
        WALLED: jnp.any(paths.walled),
    }
    pathwise = estimator != "score"
    jumps = moving_jumps(target, ends, pathwise), moving_jumps(row, paths.draws, pathwise)
    return mean_of(
        example, jnp.zeros_like(rows[0]), rows, doubts, moving_support(target, ends), *jumps
    )
