"""`tune`: stochastic gradient ascent on a kernel's settings, over many chains at once."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from manychains.core.advance import Chains, step_chains
from manychains.core.entry import entry_point
from manychains.core.kernel import Kernel, brief, check_kernel, map_kernels
from manychains.core.layout import Layout
from manychains.core.random import seed_from
from manychains.core.target import Target, as_log_value
from manychains.kernels.metropolis import select
from manychains.kernels.random_walk import RandomWalk
from manychains.runtime.driver import Clock
from manychains.runtime.loops import Loop, Scan, Status, run_loop
from manychains.runtime.progress import Progress
from manychains.sampling.starts import Starter
from manychains.sensitivity.paths import CHAINS
from manychains.sensitivity.scoring import check_scorable
from manychains.tracing.derivatives import refusing_derivative
from manychains.tracing.inspection import Inspection
from manychains.tuning.gains import Gain, Judge, PathJudge
from manychains.tuning.objectives import OBJECTIVES, Transition
from manychains.tuning.settings import free_settings, has_length, with_settings
from manychains.utils.checks import (
    check_callable,
    check_choice,
    check_count,
    check_fraction,
    check_key,
)
from manychains.utils.numerics import is_floating
from manychains.utils.problems import Problem, Result, reported
from manychains.utils.pytrees import PyTree, find, first_chain, is_traced, pytree

_CHAINS = 64
_WEIGHT_RATE, _LOG_WEIGHT_LIMIT = 0.05, 10.0  # for the weight of the entropy
_NO_DERIVATIVE = (
    "the derivative of tune would hold every accept step fixed. For that of a finite run, use "
    "mc.path_mean; to take the tuned kernel as a constant, apply jax.lax.stop_gradient to it"
)


@pytree
class Tuned(Result):
    """A trained `kernel`, and the `positions` where its chains ended.

    For each step, `losses` is minus the objective's mean over the chains, `acceptance` the mean
    probability of a proposal, and `dropped` the share of chains whose gradient was not finite.
    """

    kernel: Kernel
    positions: PyTree
    losses: Any
    acceptance: Any
    dropped: Any
    _doubts: dict[Problem, Any] = dataclasses.field(default_factory=dict)

    def _findings(self) -> Iterator[Problem]:
        if (rate := _ending(self.acceptance)) < 0.02:
            yield Problem(
                "stuck",
                f"The tuned kernel accepts only {rate:.2%} of its proposals. If the density drops "
                "to zero at a wall, which its gradient does not show, declare constraints= or use "
                'estimator="score". Otherwise start from a smaller scale, or learn more slowly.',
            )
        elif rate > 0.98 and _ending(self.losses) < 2 * _ending(self.losses, before=4) < 0:
            yield Problem(
                "undertrained",
                "Nearly every proposal is accepted and the loss is still falling fast. Take more "
                "steps, or raise the learning rate.",
            )
        elif rate > 0.95 and isinstance(self.kernel, RandomWalk):
            yield Problem(
                "undertrained",
                f"The tuned walk accepts {rate:.0%} of its proposals, so its scale is far too "
                "small. Take more steps, or start from a larger scale.",
            )
        if (share := _ending(self.dropped)) > 0.05:
            yield Problem(
                "nan",
                f"{share:.0%} of the gradients were NaN or infinite, and were dropped, so the "
                "kernel may be far from the best. Check the derivatives of the objective and of "
                "the proposal.",
            )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.losses) > 1:
            return f"Tuned(kernel={self.kernel}, losses={brief(self.losses)})"
        summary = (
            f"loss {self.losses[0]:.4g} at first and {_ending(self.losses):.4g} by the end of "
            f"{len(self.losses):,} steps; acceptance {_ending(self.acceptance):.2f}"
        )
        return "\n".join([f"Tuned {self.kernel}", summary, *(f"- {p}" for p in self.problems)])


def _ending(series: Any, before: int = 0) -> float:
    """The mean of the last tenth, or of an earlier one."""
    tenths = np.array_split(np.asarray(series), min(len(series), 10))
    return float(tenths[max(len(tenths) - 1 - before, 0)].mean())


@entry_point
def tune(
    key: jax.Array,
    logdensity: Callable,
    init: Any,
    kernel: Kernel,
    *,
    objective: str | Callable = "squared_jump",
    optimizer: Any = None,
    steps: int = 1000,
    chains: int | None = None,
    estimator: str | None = None,
    target_acceptance: Any = None,
    data: PyTree = None,
    constraints: Any = None,
    horizon: int | None = None,
    max_seconds: float | None = None,
    progress: bool | str = "auto",
    dtype: DTypeLike | None = None,
) -> Tuned:
    """Train a kernel's settings by gradient, starting from the values that it holds.

    Each step moves every chain, then follows the gradient of the objective's mean over a fresh
    proposal y from each position x. The positions are held fixed, and the accept step enters
    through its probability a(x, y), since the decision itself has no derivative.

    Args:
        key, logdensity, init, data, constraints: As for `sample`.
        kernel: A Metropolis kernel, or a nest that holds some. A setting keeps its shape.
        objective: What to maximise: "squared_jump", a |y - x|^2; "entropy", log a + w H(q), with
            w steered to the target acceptance; "chees", a (|y - m|^2 - |x - m|^2)^2 / 4, for the
            chains' mean m; or a function of a `Transition`.
        optimizer: From optax. By default Adam, with a rate that decays from 0.05.
        steps: Of the optimiser.
        chains: 64 by default.
        estimator: "pathwise" differentiates through y, with its noise fixed. "score" holds y
            fixed and differentiates its log density; it is the default for discrete states.
        target_acceptance: For "entropy", and for the step size of `hmc` with a `length`.
        horizon: Judge a run of so many steps from x, with the gradient of `path_mean`, whose
            kernels it takes. For "squared_jump" and "chees", y is then the run's end and a is 1;
            a function gets the run's draws, as in `path_mean`.
        max_seconds: A time limit, outside `jit`. A run that it cuts short has the kernel as
            trained so far, and says so.
        progress: As for `sample`. Nothing is shown under `jit`.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> tuned = mc.tune(jax.random.key(0), lambda x: -x**2 / 2, 0.0, mc.random_walk(0.1))
    >>> bool(2 < tuned.kernel.scale < 2.9)  # the best is 2.4
    True
    """
    key, kernel = check_key(key), check_kernel("kernel", kernel)
    steps, clock = check_count("steps", steps), Clock(Progress(progress), max_seconds)
    check_callable("logdensity", logdensity, "logdensity(position)")
    if not callable(objective):
        check_choice("objective", objective, OBJECTIVES)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be from optax, such as optax.adam(0.01); got {optimizer!r}"
        )
    if target_acceptance is not None:
        target_acceptance = check_fraction("target_acceptance", target_acceptance)
        if objective != "entropy" and not any(map(has_length, find(Kernel, kernel))):
            raise ValueError(
                'target_acceptance steers only objective="entropy", and the step size of hmc with '
                "a length. Choose one of these, or leave it out"
            )
    inspection = Inspection(data)
    starter = Starter.of(init, chains, _CHAINS, inspection.data, constraints)
    if horizon is not None:
        horizon, kernel = check_count("horizon", horizon), map_kernels(check_scorable, kernel)
        if objective == "entropy":
            raise ValueError('objective="entropy" judges one proposal; leave out horizon')
        check_count("chains, with a horizon,", starter.chains, minimum=2)

    def show(status: Status) -> None:
        clock.progress.update("tuning", int(status.steps), steps, f"loss {status.detail:.4g}")

    with clock, inspection:
        result, started, done = run_loop(
            _tune,
            clock,
            show,
            key,
            starter,
            kernel,
            target_acceptance,
            logdensity=logdensity,
            objective=objective,
            optimizer=optimizer,
            steps=steps,
            estimator=check_choice("estimator", estimator, (None, "pathwise", "score")),
            horizon=horizon,
        )
    result = refusing_derivative(result, (starter, kernel, target_acceptance), _NO_DERIVATIVE)
    if clock.stopped_by:
        result = _cut_short(result, int(done), clock.ending)
    if not is_traced(result) and not np.all(started):
        raise ValueError(
            f"chain {np.argmin(started)} cannot start: logdensity is NaN or infinite there. "
            "Change init"
        )
    return reported(result, *inspection.doubts)


def _cut_short(result: Tuned, done: int, ending: str) -> Tuned:
    """Keep the history of the steps that were taken, and say why there are no more."""
    doubt = Problem(
        "cut_short",
        f"{ending}, after {done:,} of {len(result.losses):,} steps, so the kernel is only partly "
        "trained. Raise max_seconds, or give this kernel to tune again.",
    )
    history: dict[str, Any] = {
        name: jax.device_put(np.asarray(getattr(result, name))[:done])
        for name in ("losses", "acceptance", "dropped")
    }
    return dataclasses.replace(result, **history, _doubts={doubt: np.True_})


def chain_gains(
    judge: Callable[[Layout, jax.Array], Judge | PathJudge],
    kernel: Kernel,
    keys: jax.Array,
    positions: PyTree,
    target: Target,
    free: PyTree,
) -> tuple[Gain, PyTree]:
    """Each chain's gain, and its gradient with respect to the `free` settings."""
    one = first_chain(positions)
    reals = jax.tree.map(lambda x: x if is_floating(x) else x.astype(float), one)
    layout = Layout.of(reals, target.constraints)
    judged = judge(layout, jax.vmap(layout.pack)(positions).mean(axis=0))

    def value(free: PyTree, key: jax.Array, position: PyTree) -> tuple[jax.Array, Gain]:
        gain = judged.gain(with_settings(kernel, free), key, position, target)
        return gain.value, gain

    each = jax.vmap(jax.grad(value, has_aux=True), (None, 0, 0), axis_name=CHAINS)
    slopes, gains = each(free, keys, positions)
    return gains, slopes


def _tune(
    key: jax.Array,
    starter: Starter,
    kernel: Kernel,
    target_acceptance: Any,
    *,
    logdensity: Callable,
    objective: Any,
    optimizer: Any,
    steps: int,
    estimator: str | None,
    horizon: int | None,
) -> Loop:
    import optax

    seed = seed_from(key)
    kernel, starts, target = starter.begin(seed, kernel, logdensity)
    if not (free := free_settings(kernel)):
        raise ValueError(
            f"kernel has no setting that a gradient can train: {type(kernel).__name__} holds no "
            "Metropolis kernel with numbers. Give a proposal's weights as parameters=; mc.sample "
            "tunes NUTS, slices and tempering in its warm-up"
        )
    if optimizer is None:
        # The objective has the target's units squared, so the usual epsilon may be far too large.
        optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.98, eps=1e-18)
    optimizer = optax.with_extra_args_support(optimizer)

    def own(argument: PyTree) -> jax.Array:
        return as_log_value("objective", target.call("objective", objective, argument))

    def judge_with(weight: jax.Array, layout: Layout, centre: jax.Array) -> Judge | PathJudge:
        def score(move: Transition) -> jax.Array:
            return own(move) if callable(objective) else OBJECTIVES[objective](move, weight)

        if horizon is None:
            return Judge(score, layout, centre, estimator, target_acceptance)
        of_draws = own if callable(objective) else None
        return PathJudge(score, layout, centre, horizon, of_draws, estimator)

    @jax.jit  # traced once for its shapes and the run
    def train(carry: Any, step: jax.Array) -> Any:
        free, memory, states, log_weight = carry
        current = with_settings(kernel, free)
        states, _ = step_chains(current, starter.keys(seed, 2 * step), states, target)
        positions = jax.vmap(lambda state: state.position)(states)
        judge = functools.partial(judge_with, jnp.exp(log_weight))

        @jax.custom_jvp  # an optimiser with a line search differentiates the loss itself
        def loss_at(free: PyTree) -> jax.Array:
            return assess(free)[0]

        @loss_at.defjvp
        def loss_and_slope(primals: Any, tangents: Any) -> Any:
            loss, gradient, *_ = assess(*primals)
            return loss, optax.tree_utils.tree_vdot(gradient, *tangents).astype(loss.dtype)

        def assess(free: PyTree) -> tuple[jax.Array, PyTree, Gain, jax.Array]:
            keys = starter.keys(seed, 2 * step + 1)
            gains, slopes = chain_gains(judge, kernel, keys, positions, target, free)
            sound = jax.vmap(_all_finite)((gains, slopes))
            gain, slope = jax.tree.map(lambda rows: _mean_where(sound, rows), (gains, slopes))
            return -gain.value, jax.tree.map(jnp.negative, slope), gain, 1 - sound.mean()

        loss, gradient, gain, dropped = assess(free)
        with jax.numpy_dtype_promotion("standard"):  # which optax relies on
            updates, remembered = optimizer.update(
                gradient, memory, free, value=loss, grad=gradient, value_fn=loss_at
            )
        moved = optax.apply_updates(free, updates)
        free, memory = select(_all_finite(moved), (moved, remembered), (free, memory))

        count = jnp.maximum(gain.proposals, 1e-30)
        surplus = ((gain.acceptance - gain.goal) / count).astype(log_weight.dtype)
        log_weight = jnp.clip(
            log_weight + _WEIGHT_RATE * surplus, -_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT
        )
        return (free, memory, states, log_weight), (loss, gain.acceptance / count, dropped)

    log_ps = jax.vmap(target)(starts)
    states = Chains.start(kernel, target, seed, starts).states
    carry = free, optimizer.init(free), states, jnp.zeros((), log_ps.dtype)
    numbers = jnp.arange(steps, dtype=np.uint32)

    def status(now: Scan) -> Status:
        return Status(now.steps, now.finished, now.outputs[0][now.steps - 1])

    def conclude(last: Scan) -> tuple[Tuned, jax.Array, jax.Array]:
        free, _, states, _ = last.carry
        positions = jax.vmap(lambda state: state.position)(states)
        tuned = Tuned(with_settings(kernel, free), positions, *last.outputs)
        return tuned, jnp.isfinite(log_ps), last.steps

    first = Scan.of(train, carry, numbers)
    return Loop(first, lambda now, most: now.advance(train, numbers, most), status, conclude)


def _all_finite(tree: PyTree) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def _mean_where(sound: jax.Array, rows: jax.Array) -> jax.Array:
    total = jnp.sum(rows, axis=0, where=jnp.expand_dims(sound, range(1, rows.ndim)))
    return total / jnp.maximum(sound.sum(), 1).astype(rows.dtype)
