"""Tests that start many chains from exact draws, and see whether their distribution drifts."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from manychains.core.advance import START, init_chains, step_chains
from manychains.core.entry import entry_point
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.random import chain_keys, fast_key, seed_from
from manychains.core.target import Target
from manychains.kernels.roles import promote, roles_of
from manychains.kernels.sgld import SGLD
from manychains.particles.priors import freeze, spread_over
from manychains.testing import hidden
from manychains.testing.verdicts import (
    Verdict,
    as_source,
    check_statistics,
    conclude,
    draw,
    named_columns,
    overall,
    watch,
)
from manychains.tracing.cache import run_compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.arrays import as_data
from manychains.utils.checks import check_callable, check_count, check_key
from manychains.utils.problems import Problem
from manychains.utils.pytrees import PyTree, find, first_chain

_LEAST_REPLICATES = 100
_MOST_PAIRS = 500


@entry_point
def invariance(
    key: jax.Array,
    kernel: Kernel,
    logdensity: Callable | None,
    exact: Any,
    *,
    n: int = 10_000,
    steps: int = 10,
    data: PyTree = None,
    constraints: Any = None,
    statistics: Callable | None = None,
    dtype: DTypeLike | None = None,
) -> Verdict:
    """Test that `steps` steps of `kernel` leave exact draws from the target exact.

    `exact` is a distribution, a dict of independent ones, or a function of a key that returns one
    draw. For `n` independent chains, each f(end) - f(start) must have mean 0. The f are the normal
    scores of every parameter, of the log density and of `statistics(position)`, with their squares
    and products. Nothing is tuned. `logdensity`, `data` and `constraints` are as for `sample`.
    Adapted from Gandy and Scott (2020).

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> target, key = mc.distributions.Gamma(3, 1), jax.random.key(0)
    >>> lopsided = mc.metropolis_hastings(lambda key, x: x * jnp.exp(jax.random.normal(key)))
    >>> mc.testing.invariance(key, lopsided, target.log_prob, target).p_value < 1e-6
    True
    """
    source, data = as_source("exact", exact), as_data(data)
    return _test(key, kernel, logdensity, source, None, data, n, steps, constraints, statistics)


@entry_point
def geweke(
    key: jax.Array,
    kernel: Kernel,
    logdensity: Callable | None,
    prior: Any,
    simulate: Callable,
    *,
    n: int = 10_000,
    steps: int = 10,
    constraints: Any = None,
    statistics: Callable | None = None,
    dtype: DTypeLike | None = None,
) -> Verdict:
    """Test a kernel for a posterior, with no need for exact draws from it.

    A position from `prior` and data from `simulate(key, position)` are a draw from the joint
    distribution. So they remain after `steps` rounds of new data and a step of `kernel` on
    `logdensity(position, data)`, if all the parts agree. `prior` is like the `exact` of
    `invariance`, and `constraints`, `statistics` and the comparison are as there; here that takes
    in the data too. Source: Geweke (2004), with `n` short chains in place of one long one.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> def careless(key, x, y):  # the mean should be y / 2
    ...     return y + 0.5**0.5 * jax.random.normal(key)
    >>> verdict = mc.testing.geweke(
    ...     jax.random.key(0), mc.gibbs({"mu": careless}), None, {"mu": mc.distributions.Normal()},
    ...     lambda key, x: x["mu"] + jax.random.normal(key),
    ... )
    >>> verdict.p_value < 1e-6
    True
    """
    check_callable("simulate", simulate, "simulate(key, position)")
    if find(SGLD, kernel):
        raise ValueError("sgld is centred on one data set, so geweke cannot test it")
    source = as_source("prior", prior)
    return _test(key, kernel, logdensity, source, simulate, None, n, steps, constraints, statistics)


def _test(
    key: jax.Array,
    kernel: Kernel,
    logdensity: Callable | None,
    source: Any,
    simulate: Callable | None,
    data: PyTree,
    n: int,
    steps: int,
    constraints: Any,
    statistics: Callable | None,
) -> Verdict:
    if logdensity is not None:
        check_callable("logdensity", logdensity, "logdensity(position)")
    with Inspection(data) as inspection:
        before, after = jax.device_get(
            run_compiled(
                _run,
                check_key(key),
                check_kernel("kernel", kernel),
                source,
                inspection.data,
                np.uint32(steps := check_count("steps", steps)),
                logdensity=logdensity,
                simulate=simulate,
                statistics=check_statistics(statistics),
                n=check_count("n", n, _LEAST_REPLICATES),
                constraints=freeze(constraints),
                settling=hidden.settling(kernel, steps),
            )
        )
    start, end = named_columns(before, axes=1), named_columns(after, axes=1)
    for name, column in start.items():
        if not np.isfinite(column).all():
            raise ValueError(
                f"{name} is not finite at some of the exact draws, before any step. Check that the "
                "draws, logdensity and constraints describe one model"
            )
    # Passing through free coordinates may round a number that no step has changed.
    still = [
        name
        for name, column in named_columns(before[:1], axes=1).items()
        if np.ptp(column) and np.sum(np.abs(end[name] - column) > 1e-4 * column.std()) < 30
    ]
    blind = Problem(
        "stuck",
        f"The kernel hardly moved {', '.join(still[:5])}, so the test says little about that. "
        "Change the kernel's settings, or raise steps.",
    )
    p_values, problems = _compare(start, end), [*inspection.doubts, *([blind] if still else [])]
    if hidden.settling(kernel, steps) and overall(p_values) < 1e-3:
        problems.append(hidden.UNSETTLED)
    return conclude(p_values, problems)


def _run(
    key: jax.Array,
    kernel: Kernel,
    source: Any,
    data: PyTree,
    steps: jax.Array,
    *,
    logdensity: Callable | None,
    simulate: Callable | None,
    statistics: Callable | None,
    n: int,
    constraints: Any,
    settling: int,
) -> Any:
    """What each chain shows at its start and at its end."""
    source_key, data_key, move_key = jax.random.split(fast_key(key), 3)
    positions, chains = source.sample(source_key, (n,)), jnp.arange(n, dtype=jnp.uint32)
    binder, resolved = Target.binder(logdensity), spread_over(constraints, first_chain(positions))
    axis = None if simulate is None else 0

    def keys(key: jax.Array, step: Any) -> jax.Array:
        return chain_keys(seed_from(key), chains, step)

    def datasets(positions: PyTree, step: Any) -> PyTree:
        if simulate is None:
            return data
        return jax.vmap(lambda *pair: draw("simulate", simulate, *pair))(
            keys(data_key, step), positions
        )

    def observe(position: PyTree, data: PyTree) -> Any:
        extra = watch(statistics, position, data)
        if logdensity is not None:
            extra["logdensity"] = binder(data, resolved)(position)
        return position, extra if simulate is None else extra | {"data": data}

    def sweep(step: jax.Array, carry: Any) -> Any:
        def move(start_key: jax.Array, key: jax.Array, position: PyTree, data: PyTree) -> PyTree:
            alone = jax.tree.map(lambda x: x[None], (start_key, key, position))
            target = binder(data, resolved)
            states = init_chains(kernel, alone[0], alone[2], target)
            return first_chain(step_chains(kernel, alone[1], states, target)[0]).position

        fresh = datasets(carry[0], step)
        own = keys(move_key, 2 * step), keys(move_key, 2 * step + 1)
        return jax.vmap(move)(*own, carry[0], fresh), fresh

    def advance(step: jax.Array, states: Any) -> Any:
        return step_chains(kernel, keys(move_key, step), states, target)[0]

    first = datasets(positions, np.uint32(0))
    target = binder(first if simulate is None else first_chain(first), resolved)
    positions = promote(positions, roles_of(kernel, first_chain(positions), target))
    kernel = hidden.settled(kernel.prepare(first_chain(positions), target), settling)
    if simulate is None:  # the state is carried along, so that a stale cache shows
        states = init_chains(kernel, keys(move_key, START), positions, target)
        states = lax.fori_loop(np.uint32(0), steps, advance, states)
        last = jax.vmap(lambda state: state.position)(states), data
    else:
        last = lax.fori_loop(np.uint32(0), steps, sweep, (positions, first))
    return [jax.vmap(observe, in_axes=(0, axis))(*pair) for pair in ((positions, first), last)]


def _compare(start: dict[str, np.ndarray], end: dict[str, np.ndarray]) -> dict[str, float]:
    """Paired tests of the first two moments of normal scores, which exist whatever the tails."""
    from scipy import special, stats

    scores = {}
    for name, column in start.items():
        # Rounding must not count as a move: it may lean one way, and would break ties.
        same = np.abs(end[name] - column) <= 1e-6 * np.abs(column)
        pooled = np.concatenate([column, np.where(same, column, end[name])])
        scores[name] = special.ndtri(stats.rankdata(pooled) / (pooled.size + 1)).reshape(2, -1)

    def p_value(values: np.ndarray) -> float:
        change = values[1] - values[0]
        size = np.sqrt(np.sum(change**2))
        return 1.0 if size == 0 else 2 * special.ndtr(-np.abs(change.sum()) / size)

    names = list(scores)
    neighbours_first = (
        pair for gap in range(1, len(names)) for pair in zip(names, names[gap:], strict=False)
    )
    pairs = itertools.islice(neighbours_first, _MOST_PAIRS)
    return (
        {f"mean of {name}": p_value(z) for name, z in scores.items()}
        | {f"spread of {name}": p_value(z**2) for name, z in scores.items()}
        | {f"{a} with {b}": p_value(scores[a] * scores[b]) for a, b in pairs}
    )
