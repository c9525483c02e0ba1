"""Simulated annealing."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from manychains.core.advance import START, Chains
from manychains.core.entry import entry_point
from manychains.core.kernel import Kernel, brief, check_kernel
from manychains.core.random import seed_from, with_suitable_key
from manychains.core.target import Target, as_log_value
from manychains.kernels.combinators import cycle, resume
from manychains.kernels.defaults import with_integers
from manychains.kernels.metropolis import select
from manychains.kernels.one_at_a_time import one_at_a_time
from manychains.kernels.parallel_tempering import temper
from manychains.kernels.random_walk import random_walk
from manychains.optimization import schedules
from manychains.optimization.steering import Steered, steer
from manychains.runtime.driver import Clock
from manychains.runtime.loops import Loop, Scan, Status, run_loop
from manychains.runtime.progress import Progress
from manychains.sampling.starts import Starter
from manychains.tracing.calls import call
from manychains.tracing.derivatives import refusing_derivative
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import (
    check_callable,
    check_choice,
    check_count,
    check_key,
    check_positive,
)
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, find, is_traced, pytree, static

_STEPS, _CHAINS, _PROBES = 2000, 16, 16
_NO_DERIVATIVE = (
    "the derivative of anneal would hold every accept step fixed, so it would miss how they "
    "respond, and might be exactly 0. To train a schedule or a kernel, use mc.path_mean with "
    "temperatures=. To hold them fixed all the same, pass hold_accepts=True"
)


@pytree
class Annealed(Result):
    """The `best` position that any chain saw, and its `best_energy`.

    `positions` and `best_energies` are the same for each chain. `energies` has axes (chain, step);
    `temperatures` and the chains' mean `acceptance` have one entry a step.
    """

    best: PyTree
    best_energy: Any
    positions: PyTree
    best_energies: Any
    energies: Any
    temperatures: Any
    acceptance: Any
    _unbounded: Any  # whether a proposal had an energy of -inf
    _doubts: dict[Problem, Any] = dataclasses.field(default_factory=dict)
    _finished: bool = static(default=True)

    @property
    def agreeing(self) -> int:
        """How many chains reached the best energy, as closely as the temperatures can tell."""
        energies, heat = np.asarray(self.best_energies), np.asarray(self.temperatures)
        rounding = 16 * np.spacing(np.abs(energies.min()))
        if not heat.size:
            return int(np.sum(energies <= energies.min() + rounding))
        # Chains in one valley may not have settled; but a distant start inflates the first heat.
        creep = min(1e-5 * heat[0], 1e3 * heat[heat > 0].min())
        return int(np.sum(energies <= energies.min() + creep + 10 * heat[-1] + rounding))

    def _findings(self) -> Iterator[Problem]:
        chains = len(self.best_energies)
        if self._unbounded:
            yield Problem(
                "infinite_density",
                "A proposal had an energy of -inf, and was rejected. The energy has no minimum: "
                "look for a scale that can reach 0, and declare constraints=.",
            )
        if not self._finished:  # chains that are still hot cannot be judged
            return
        if np.all(np.asarray(self.acceptance) < 1e-6):
            yield Problem(
                "stuck",
                "The chains never moved. Propose smaller moves, or start at a higher temperature.",
            )
        elif chains > 1 and self.agreeing == 1:
            yield Problem(
                "chains_disagree",
                f"Only one of {chains} chains reached the best energy, so there may well be a "
                "lower one. Take more steps.",
            )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.best_energy):
            return f"Annealed(best_energy={brief(self.best_energy)})"
        (chains, steps), heat = self.energies.shape, np.asarray(self.temperatures)
        cooling = f", from temperature {heat[0]:.3g} to {heat[-1]:.3g}" if steps else ""
        support = f"reached by {self.agreeing:,} of them" if self._finished else "unfinished"
        lines = [
            f"Annealed {chains:,} chains for {steps:,} steps{cooling}",
            f"best energy {self.best_energy:.8g}, {support}",
            f"best position {jax.tree.map(brief, self.best)}".replace("'", ""),
        ]
        return "\n".join([*lines, *(f"- {problem}" for problem in self.problems)])


@entry_point
def anneal(
    key: jax.Array,
    energy: Callable,
    init: Any,
    *,
    steps: int | None = None,
    chains: int | None = None,
    schedule: Any = "geometric",
    kernel: Kernel | None = None,
    temperature: Any = None,
    final_temperature: Any = None,
    data: PyTree = None,
    constraints: Any = None,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    hold_accepts: bool = False,
    dtype: DTypeLike | None = None,
) -> Annealed:
    """Minimise `energy` by sampling from exp(-energy / T) as T falls (Kirkpatrick et al., 1983).

    Args:
        key: A PRNG key.
        energy: `energy(position)`, or `energy(position, data)`. NaN counts as +inf.
        init: As for `sample`: a position, a function of a key, or `per_chain(starts)`.
        steps: 2,000 by default, or the length of a `schedule` that is an array.
        chains: Independent runs; 16 by default.
        schedule: "geometric", "linear" or "logarithmic"; or the temperatures themselves, as an
            array or as a function of the step, such as an optax schedule.
        kernel: By default a random walk on each number in turn, then on all together. A step
            size left as None follows the temperature. Declare whole numbers with
            `constraints.integers`; other discrete states need a kernel of their own.
        temperature: Where a named schedule starts; by default, the typical change of energy in
            one move from the start.
        final_temperature: Where a geometric or linear schedule ends.
        data: A pytree of arrays.
        constraints: One of `mc.constraints`, or a dict of them by name.
        max_seconds: A time limit, outside `jit`. A run that it cuts short has the best found so
            far, and says so.
        progress: As for `sample`. Nothing is shown under `jit`.
        hold_accepts: Allow `grad`, which then holds the outcome of every accept step fixed.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> result = mc.anneal(jax.random.key(0), lambda x: (x - 1) ** 2 - 5 * jnp.cos(7 * x - 7), 4.0)
    >>> round(float(result.best), 3), round(float(result.best_energy), 3)
    (1.0, -5.0)
    """
    key, clock = check_key(key), Clock(Progress(progress), max_seconds)
    check_callable("energy", energy, "energy(position)")
    inspection = Inspection(data)
    starter = Starter.of(init, chains, _CHAINS, inspection.data, constraints)
    if kernel is None:
        starter = starter.with_whole_numbers(energy)
        walks = cycle(one_at_a_time(random_walk()), random_walk())
        kernel = with_integers(walks, starter.example, starter.constraints)
    name, steps, given = _check_cooling(schedule, steps, temperature, final_temperature)
    arguments = key, starter, steer(check_kernel("kernel", kernel)), given

    def show(status: Status) -> None:
        done, temperature = status.detail
        detail = f"temperature {temperature:.3g}" if done else f"{status.steps} trial moves"
        clock.progress.update("annealing", int(done), steps, detail)

    with clock, inspection:
        result, done = run_loop(
            _anneal, clock, show, *arguments, energy=energy, name=name, steps=steps
        )
    if not check_choice("hold_accepts", hold_accepts, (True, False)):
        result = refusing_derivative(result, arguments, _NO_DERIVATIVE)
    if clock.stopped_by:
        result = _cut_short(result, int(done), clock.ending)
    if not is_traced(result) and not np.isfinite(result.best_energy):
        raise ValueError(
            "energy was NaN or infinite wherever the chains went. Give an init at which it "
            "is finite, strictly inside any constraints"
        )
    return reported(result, *inspection.doubts)


def _cut_short(result: Annealed, done: int, ending: str) -> Annealed:
    """Keep the trace of the steps that were taken, and say why there are no more."""
    doubt = Problem(
        "cut_short",
        f"{ending}, after {done:,} of {len(result.temperatures):,} steps, so the chains had not "
        "cooled and there may be a far lower energy. Raise max_seconds, or lower steps so that "
        "the whole schedule fits.",
    )
    traces: dict[str, Any] = {
        name: jax.device_put(np.asarray(getattr(result, name))[..., :done])
        for name in ("energies", "temperatures", "acceptance")
    }
    return dataclasses.replace(result, **traces, _doubts={doubt: np.True_}, _finished=False)


def _check_cooling(schedule: Any, steps: Any, first: Any, last: Any) -> tuple[str | None, int, Any]:
    """A schedule's name, length and two ends; or None, its length and all its temperatures."""
    count = _STEPS if steps is None else check_count("steps", steps)
    if not isinstance(schedule, str):
        if first is not None or last is not None:
            raise ValueError("schedule gives every temperature; leave out the first and the final")
        if callable(schedule):
            schedule = call("schedule", jax.vmap(schedule), np.arange(count))
        values = schedules.check_temperatures(schedule)
        if steps is not None and count != len(values):
            raise ValueError(f"steps is {steps}, but schedule has {len(values)}; leave steps out")
        return None, len(values), values
    if check_choice("schedule", schedule, schedules.NAMES) == "logarithmic" and last is not None:
        raise ValueError("a logarithmic schedule sets its own end; leave out final_temperature")
    ends: list[Any] = []
    for name, value in {"temperature": first, "final_temperature": last}.items():
        ends.append(None if value is None else check_positive(name, value))
        if np.ndim(ends[-1]):
            raise ValueError(f"{name} must be one number; give a list of them as schedule")
    if first is not None and last is not None and not is_traced(ends) and last > first:
        raise ValueError(f"final_temperature must not exceed temperature; got {last} and {first}")
    return schedule, count, tuple(ends)


def _anneal(
    key: jax.Array,
    starter: Starter,
    kernel: Kernel,
    given: Any,
    *,
    energy: Callable,
    name: str | None,
    steps: int,
) -> Loop:
    """Trial moves find the first temperature, if it is not given. Then the chains cool."""

    def logdensity(*arguments: Any) -> jax.Array:
        value = as_log_value("energy", call("energy", energy, *arguments))
        return jnp.where(jnp.isnan(value), -jnp.inf, -value)

    seed = seed_from(key)
    kernel, starts, target = starter.begin(seed, kernel, logdensity, "energy")
    states = Chains.start(kernel, temper(target, 0.0), seed, starts).states
    energies = jax.vmap(lambda start: _energy(target, start))(starts)
    steered = bool(find(Steered, kernel))

    @jax.jit  # traced once for the probes and the run
    @lambda move: jax.vmap(move, in_axes=(0, 0, None))
    def move(key: jax.Array, state: Any, beta: jax.Array) -> Any:
        state, info = with_suitable_key(
            lambda key: resume(kernel, key, state, state.position, temper(target, beta)), key
        )
        return state, _energy(target, state.position), info

    def probe(_: None, index: jax.Array) -> tuple[None, jax.Array]:
        keys = starter.keys(seed, START - 2 - index)
        return None, move(keys, states, jnp.zeros((), energies.dtype))[1] - energies

    def temperatures_from(probes: Scan | None) -> jax.Array:
        if name is None:
            return jnp.asarray(given, energies.dtype)
        first, last = (None if end is None else jnp.asarray(end, energies.dtype) for end in given)
        if probes is not None:
            typical = _typical_size(probes.outputs)
            first = typical if last is None else jnp.maximum(typical, last)
        assert first is not None
        if last is None:  # only a proposal that shrinks can profit from very low temperatures
            last = jnp.minimum(1e-8 * first, 1e-6) if steered else 1e-3 * first
        return schedules.named_temperatures(name, first, last, steps)

    size = sum(leaf[0].size for leaf in jax.tree.leaves(starts))

    def cool(carry: Any, inputs: Any) -> Any:
        (states, best_states, lowest), (step, beta) = carry, inputs
        states, now, info = move(starter.keys(seed, step), states, beta)
        best_states, lowest = jax.vmap(select)(now < lowest, (states, now), (best_states, lowest))
        if steered:
            # A growing stride can carry a chain off over a plateau for good. One that is far
            # higher above its best than the temperature explains goes back there.
            lost = beta * (now - lowest) > 12 + 2 * size
            states, now = jax.vmap(select)(lost, (best_states, lowest), (states, now))
        acceptance = jnp.nanmean(info.get("acceptance", jnp.nan))
        unbounded = jnp.any(info.get("infinite", False))
        return (states, best_states, lowest), (now, acceptance, unbounded)

    trials, numbers = (jnp.arange(count, dtype=jnp.uint32) for count in (_PROBES, steps))

    def advance(old: _Cooling, most: jax.Array | None) -> _Cooling:
        probes = old.probes
        if probes is not None and most is None:
            probes = probes.advance(probe, trials, None)
        elif probes is not None:
            # XLA lifts the energy at the starts out of this loop, even if it has no step to take.
            idle = probes.finished | (most == 0)
            probes = jax.lax.cond(
                idle, lambda x: x, lambda x: x.advance(probe, trials, most), probes
            )
            most -= probes.steps - old.probes.steps
        heat = temperatures_from(probes)
        betas = 1 / jnp.where(heat > 0, heat, 1e-12 * heat[0])
        return _Cooling(probes, heat, old.chains.advance(cool, (numbers, betas), most))

    unknown = jnp.ones(steps, energies.dtype)
    probes = Scan.of(probe, None, trials) if name is not None and given[0] is None else None
    chains = Scan.of(cool, (states, states, energies), (numbers, unknown))
    return Loop(_Cooling(probes, unknown, chains), advance, _status, _conclude)


class _Cooling(NamedTuple):
    probes: Any  # a `Scan`, or None
    temperatures: jax.Array
    chains: Scan


def _status(now: _Cooling) -> Status:
    done, probed = now.chains.steps, 0 if now.probes is None else now.probes.steps
    return Status(probed + done, now.chains.finished, (done, now.temperatures[done - 1]))


def _conclude(last: _Cooling) -> tuple[Annealed, jax.Array]:
    """The result, and how many steps of it are filled in."""
    _, best_states, lowest = last.chains.carry
    trace, acceptance, unbounded = last.chains.outputs
    positions = jax.vmap(lambda state: state.position)(best_states)
    best = jax.tree.map(lambda leaf: leaf[jnp.argmin(lowest)], positions)
    traces = trace.T, last.temperatures, acceptance, unbounded.any()
    return Annealed(best, lowest.min(), positions, lowest, *traces), last.chains.steps


def _typical_size(changes: jax.Array) -> jax.Array:
    """The geometric mean of those that are neither zero nor infinite."""
    sizes = jnp.abs(changes)
    return jnp.exp(jnp.nan_to_num(jnp.mean(jnp.log(sizes), where=(sizes > 0) & (sizes < jnp.inf))))


def _energy(target: Target, position: PyTree) -> jax.Array:
    log_p = target(position)
    return jnp.where(jnp.isfinite(log_p), -log_p, jnp.inf)
