"""SAME: the maximum of a density from which latent variables are integrated out."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from manychains.core.advance import Chains, by_chain, step_chains
from manychains.core.entry import entry_point
from manychains.core.kernel import brief, check_kernel
from manychains.core.random import seed_from
from manychains.kernels.combinators import as_names
from manychains.kernels.random_walk import random_walk
from manychains.optimization.replicates import GibbsReplicates, KernelReplicates
from manychains.optimization.schedules import check_replicates
from manychains.optimization.steering import steer
from manychains.runtime.driver import Clock
from manychains.runtime.loops import Loop, Scan, Status, run_loop
from manychains.runtime.progress import Progress
from manychains.sampling.starts import Starter
from manychains.tracing.derivatives import refusing_derivative
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_callable, check_count, check_key
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, is_traced, pytree, scalar_names

_CHAINS, _STORED = 16, 128
_JUDGED = 10  # the fewest steps that show where a chain is
_FALSE_ALARMS = 1e-4  # of the test for drift, over all parameters
_NO_DERIVATIVE = (
    "the derivative of same would hold every accept step fixed, and might be exactly 0. Give draws "
    "of the latents at the maximum to mc.posterior_mean, whose derivative is right"
)


@pytree
class MarginalModes(Result):
    """Each chain's last parameters as `positions`, and all of them as a `trace` (chain, step).

    `replicates` holds beta for each step, and `acceptance` the rate at each step of "kernel" and
    "latent_kernel", if these were used.
    """

    positions: PyTree
    trace: PyTree
    replicates: Any
    acceptance: dict[str, Any]
    _doubts: dict[Problem, Any] = dataclasses.field(default_factory=dict)

    def _last(self, steps: int) -> np.ndarray:
        """The end of the trace, with axes (chain, step, number)."""
        leaves = [np.asarray(leaf)[:, -steps:] for leaf in jax.tree.leaves(self.trace)]
        return np.dstack([leaf.reshape(*leaf.shape[:2], -1) for leaf in leaves]).astype(float)

    def _findings(self) -> Iterator[Problem]:
        steps = max(-(-len(self.replicates) // 10), _JUDGED)
        ending, names = self._last(2 * steps), scalar_names(self.positions, 1)
        broken = ~np.isfinite(ending[:, -steps:]).all(axis=(1, 2))
        yield from [
            Problem(
                "stuck",
                f"The {name} is stuck: its moves are hardly ever accepted. Check that logdensity "
                "is finite at init, and leave the kernel's scale as None.",
            )
            for name, rates in self.acceptance.items()
            if np.mean(np.asarray(rates)[-steps:]) < 0.005
        ]
        if broken.any():
            yield Problem(
                "not_finite",
                f"{broken.sum()} of {len(broken)} chains ended at NaN or infinite parameters. "
                "Check that their distribution is proper for any latents, such as those that "
                "leave a component empty.",
            )
        elif ending.shape[1] < 2 * steps:
            yield Problem(
                "few_draws",
                f"There are too few steps to tell whether the chains have settled. Give replicates "
                f"{2 * _JUDGED} entries or more.",
            )
        else:
            yield from _apart(ending[:, steps:], names)
            yield from _drifting(ending, names)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.replicates) > 1:
            return f"MarginalModes(positions={self.positions})"
        last = self._last(1)[:, -1]
        heading = (
            f"SAME with {len(last):,} chains, {len(self.replicates):,} steps and up to "
            f"{self.replicates[-1]:,} replicates"
        )
        rows = [
            f"{name}: median {brief(np.median(x))}, from {brief(x.min())} to {brief(x.max())}"
            for name, x in zip(scalar_names(self.positions, 1)[:20], last.T, strict=False)
        ]
        return "\n".join([heading, *rows, *(f"- {problem}" for problem in self.problems)])


def _apart(ending: np.ndarray, names: list[str]) -> Iterator[Problem]:
    centres, widths = ending.mean(axis=1), np.median(ending.std(axis=1), axis=0)
    if (apart := np.abs(centres - np.median(centres, axis=0)) > 8 * widths).any():
        yield Problem(
            "chains_disagree",
            f"The chains ended at different values of {names[apart.sum(axis=0).argmax()]}: "
            f"{apart.any(axis=1).sum()} of {len(apart)} are far from the median. Unless they "
            "differ only by labels, some are at local maxima. Raise replicates more slowly, or "
            "rank the chains by the marginal density.",
        )


def _drifting(ending: np.ndarray, names: list[str]) -> Iterator[Problem]:
    """A t test, over the chains, of the change between the two halves of `ending`."""
    from scipy.special import stdtrit

    if (chains := len(ending)) < 2:
        return
    before, after = (half.mean(axis=1) for half in np.split(ending, 2, axis=1))
    shift, spread = (after - before).mean(axis=0), (after - before).std(axis=0, ddof=1)
    chance = -stdtrit(chains - 1, _FALSE_ALARMS / (2 * len(names))) * spread / chains**0.5
    # Enough chains would also detect the harmless shift of a skewed density as beta rises.
    harmless = ending[:, -1].std(axis=0) / 4 + 1e-6 * np.abs(after.mean(axis=0))
    if (moving := np.abs(shift) > np.maximum(chance, harmless)).any():
        yield Problem(
            "drift",
            f"The chains have not arrived: {names[moving.argmax()]} is still "
            f"{'rising' if shift[moving.argmax()] > 0 else 'falling'}. Give replicates more steps.",
        )


@entry_point
def same(
    key: jax.Array,
    init: Any,
    sample_statistics: Callable | None = None,
    sample_parameters: Callable | None = None,
    *,
    replicates: Any,
    chains: int | None = None,
    data: PyTree = None,
    logdensity: Callable | None = None,
    latents: Any = None,
    latent_kernel: Any = None,
    kernel: Any = None,
    instrumental_prior: Callable | None = None,
    constraints: Any = None,
    stored: int | None = None,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    dtype: DTypeLike | None = None,
) -> MarginalModes:
    """Maximise p(theta), the integral of p(theta, z) over z (Doucet, Godsill and Robert, 2002).

    Under p(theta, z_1) ... p(theta, z_beta), theta has the density p(theta)^beta, which closes in
    on the maximum as beta grows. Give the arguments of one of two forms. In the kernel form,
    `init` is a dict of the parameters and one copy of the latents.

    Args:
        key: A PRNG key.
        init: As for `sample`: a position, a function of a key, or `per_chain(starts)`.
        replicates: Beta for each step: whole numbers that never decrease.
        chains: Independent runs; 16 by default.
        data: A pytree of arrays, given last to each function that takes it.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.
        max_seconds: A time limit. A run that it cuts short has the steps so far, and says so.
        progress: As for `sample`. Nothing is shown under `jit`.

    Gibbs form:
        sample_statistics: `(key, theta)` draws z given theta, and returns sufficient statistics.
        sample_parameters: `(key, total, beta)` draws theta, given their sum over beta replicates.

    Kernel form:
        logdensity: log p(theta, z), of such a dict. For a marginal MAP it includes the prior.
        latents: The name of the latents, or a list of names.
        latent_kernel: Moves a dict of the latents.
        kernel: Moves a dict of the parameters; by default `random_walk()`.
        instrumental_prior: A log density of that dict, counted once, for maximum likelihood.
        constraints: For the parameters and the latents, by name.
        stored: The most replicates in memory, by default 128. Further ones are successive steps
            of these, and so are as good as independent only if `latent_kernel` mixes quickly.

    >>> def latent(key, theta):  # z ~ N(theta, 1), and an observation of 3 ~ N(z, 1)
    ...     return (theta + 3) / 2 + jax.random.normal(key) / 2**0.5
    >>> def parameter(key, total, beta):
    ...     return total / beta + jax.random.normal(key) / beta**0.5
    >>> result = mc.same(jax.random.key(0), 0.0, latent, parameter, replicates=np.arange(1, 500))
    >>> round(float(result.positions.mean()), 1)
    3.0
    """
    key, replicates = check_key(key), check_replicates(replicates)
    clock = Clock(Progress(progress), max_seconds)
    sampler: GibbsReplicates | KernelReplicates
    if sample_statistics is not None or sample_parameters is not None:
        others = logdensity, latents, latent_kernel, kernel, instrumental_prior, constraints, stored
        if any(argument is not None for argument in others):
            raise ValueError(
                "give sample_statistics and sample_parameters, or logdensity with its latents, "
                "kernels and other options, but not some of each"
            )
        sampler = GibbsReplicates(
            check_callable("sample_statistics", sample_statistics, "of (key, theta)"),
            check_callable("sample_parameters", sample_parameters, "of (key, total, beta)"),
        )
    else:
        check_callable("logdensity", logdensity, "of a dict, unless sample_statistics is given")
        if instrumental_prior is not None:
            check_callable("instrumental_prior", instrumental_prior, "of the parameters")
        names = as_names("latents", latents)
        room = _STORED if stored is None else check_count("stored", stored)
        most = 2**31 if is_traced(replicates) else int(replicates[-1])
        sampler = KernelReplicates(
            steer(random_walk() if kernel is None else check_kernel("kernel", kernel)),
            steer(check_kernel("latent_kernel", latent_kernel)),
            (names,) if isinstance(names, str) else names,
            instrumental_prior,
            stored=min(most, room),
            replays=most > room,
        )

    def show(status: Status) -> None:
        clock.progress.update("sharpening", int(status.steps), len(replicates))

    with clock, Inspection(data) as inspection:
        starter = Starter.of(init, chains, _CHAINS, inspection.data, constraints)
        result = run_loop(
            _same, clock, show, key, starter, sampler, replicates, logdensity=logdensity
        )
    if clock.stopped_by:
        result = _cut_short(result, clock.taken, clock.ending)
    if isinstance(sampler, KernelReplicates):
        result = refusing_derivative(result, (starter, sampler), _NO_DERIVATIVE)
    return reported(result, *inspection.doubts)


def _cut_short(result: MarginalModes, done: int, ending: str) -> MarginalModes:
    doubt = Problem(
        "cut_short",
        f"{ending}, after {done:,} of {len(result.replicates):,} steps, so the chains are further "
        "from the maximum than they would have been. Raise max_seconds.",
    )
    trace = jax.tree.map(lambda leaf: np.asarray(leaf)[:, :done], result.trace)
    betas, rates = jax.tree.map(
        lambda x: np.asarray(x)[:done], (result.replicates, result.acceptance)
    )
    return MarginalModes(result.positions, trace, betas, rates, {doubt: np.True_})


def _same(
    key: jax.Array, starter: Starter, sampler: Any, replicates: Any, *, logdensity: Callable | None
) -> Loop:
    seed, steps = seed_from(key), len(replicates)
    sampler, starts, target = starter.begin(seed, sampler, logdensity)

    @jax.jit  # traced once for its shapes and the run
    def sharpen(states: Any, inputs: Any) -> Any:
        step, beta, progress = inputs
        states, rates = step_chains(
            sampler.at(beta, progress), starter.keys(seed, step), states, target
        )
        return states, (Chains(states, seed).positions, jax.tree.map(jnp.mean, rates))

    def conclude(last: Scan) -> MarginalModes:
        trace, acceptance = last.outputs
        return MarginalModes(
            Chains(last.carry, seed).positions, by_chain(trace), replicates, acceptance
        )

    inputs = jnp.arange(steps, dtype=jnp.uint32), replicates, jnp.linspace(0, 1, steps)
    return Loop(
        Scan.of(sharpen, Chains.start(sampler, target, seed, starts).states, inputs),
        lambda now, most: now.advance(sharpen, inputs, most),
        lambda now: Status(now.steps, now.finished),
        conclude,
    )
