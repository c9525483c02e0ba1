"""Move every particle by a few steps of a kernel that is tuned from the other particles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from manychains.adaptation.adapter import Adapter, Phase, Window
from manychains.adaptation.covariance import particle_mean, suit_dense
from manychains.adaptation.mass_matrix import MassMatrix
from manychains.adaptation.recipes import Context, Recipe, attach, for_scale
from manychains.adaptation.step_size import MOVING_ACCEPTANCE, StepSize
from manychains.adaptation.warmup_kernel import (
    WarmupKernel,
    WarmupState,
    for_each_adapter,
    records_of,
)
from manychains.core.advance import START, init_chains, step_chains
from manychains.core.info import Info
from manychains.core.kernel import Kernel, Role
from manychains.core.layout import Layout
from manychains.core.random import chain_keys, seed_from
from manychains.core.target import Target
from manychains.kernels.gradient import GradientKernel
from manychains.kernels.parallel_tempering import ParallelTempering
from manychains.kernels.roles import promote, roles_of
from manychains.kernels.vector import VectorState
from manychains.particles.autoregressive import Autoregressive, Tempered
from manychains.runtime.loops import cast_like, strongly_typed
from manychains.utils.numerics import Array
from manychains.utils.pytrees import PyTree, find, leaf_names, pytree

_AUTOREGRESSIVE_ACCEPTANCE = 0.25  # as for a random walk, which it is when its steps are short


def prepare(kernel: Kernel, position: PyTree, target: Target) -> Kernel:
    """`kernel.prepare`, once it is known to suit draws like `position`."""
    roles = roles_of(kernel, position, target)
    leaves = map(jax.tree.leaves, (position, promote(position, roles), roles))
    for name, leaf, promoted, role in zip(leaf_names(position), *leaves, strict=True):
        if role == Role.FIXED:
            raise ValueError(f"kernel never updates {name}; add an mc.block for it")
        if promoted.dtype != leaf.dtype:
            raise TypeError(
                f"the prior draws whole numbers for {name}, but the kernel makes fractions. Give "
                "a kernel= that keeps them whole, such as mc.metropolis_hastings(propose)"
            )
    return kernel.prepare(position, target)


@pytree
class Moving:
    """The kernel's `states` after some `steps` of a stage, and a `report` for each particle."""

    steps: Any
    states: PyTree
    report: Info

    @classmethod
    def before_any(cls, kernel: Kernel, positions: PyTree, log_ps: Any, target: Target) -> Self:
        """With no step taken, only the shapes count."""

        def begin() -> PyTree:
            keys = chain_keys(jnp.zeros(2, jnp.uint32), jnp.zeros(log_ps.size, jnp.uint32), START)
            states = init_chains(kernel, keys, positions, target)
            return strongly_typed(states, lambda old: step_chains(kernel, keys, old, target)[0])

        states = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(begin))
        return cls(jnp.int32(0), states, _empty_report(log_ps))


def move(
    key: jax.Array,
    kernels: Kernel,
    positions: PyTree,
    log_ps: jax.Array,
    weights: jax.Array,
    target: Tempered,
    so_far: Moving,
    stop: jax.Array,
    steps: jax.Array,
    batch: int,
) -> tuple[Kernel, PyTree, jax.Array, Moving]:
    """Go on to step `stop` of a stage. The new kernels, positions and log likelihoods count only
    if that is the last of its `steps`.

    `kernels` holds a copy for each half of the particles, and each is fitted to the other half.
    A kernel fitted to the very particles that it moves would bias the evidence upwards.
    """
    seed, numbers = seed_from(key), jnp.arange(log_ps.size, dtype=jnp.uint32)
    span = so_far.steps.astype(jnp.uint32), stop.astype(jnp.uint32)

    def move_half(inputs: Any) -> Any:
        kernel, own, paused, (others, _, other_weights, other_numbers) = inputs
        guides = init_chains(kernel, chain_keys(seed, other_numbers, START), others, target)
        fitted = fit_shape(kernel, guides, other_weights)
        moved = in_chunks(
            lambda part: _advance(seed, fitted, part, target, span, stop == steps),
            (own, paused),
            batch,
        )
        return fit_step(fitted, moved[0], own[2]), moved

    halves = _split((positions, log_ps, weights, numbers), 2)
    paused = _split((so_far.states, so_far.report), 2)
    kernels, moved = lax.map(move_half, (kernels, halves, paused, _swap(halves)))
    states, report, log_ps = _join(moved)
    positions = jax.vmap(lambda state: state.position)(states)
    return kernels, positions, log_ps, Moving(stop, states, report)


def _advance(
    seed: Any, kernel: Any, particles: Any, target: Tempered, span: tuple, ends: jax.Array
) -> tuple[PyTree, Info, jax.Array]:
    """The states, report and log likelihoods after the steps in `span`, which `ends` a stage."""
    (positions, log_ps, _, numbers), paused = particles
    keys = chain_keys(seed, numbers, START)
    keeps_log_p = isinstance(kernel, WarmupKernel) and isinstance(kernel.kernel, Autoregressive)

    def resume(key: jax.Array, position: PyTree, log_p: jax.Array) -> Any:
        known = dataclasses.replace(target, loglikelihood=lambda _: log_p)
        return kernel.init(key, position, known)

    def begin() -> tuple[PyTree, Info]:
        if keeps_log_p:
            states = jax.vmap(resume)(keys, positions, log_ps)
        else:
            states = init_chains(kernel, keys, positions, target)
        return cast_like(states, paused[0]), _empty_report(log_ps)

    def step(index: jax.Array, carry: Any) -> Any:
        states, info = step_chains(kernel, chain_keys(seed, numbers, index), carry[0], target)
        report = dict(carry[1])
        chance = info.get("acceptance", jnp.full_like(log_ps, jnp.nan))
        report["acceptance"] += chance.astype(log_ps.dtype)
        for flag in ("nan", "infinite"):
            report[flag] |= info.get(flag, False)
        return states, report

    start, stop = span
    states, report = lax.fori_loop(start, stop, step, lax.cond(start == 0, begin, lambda: paused))
    if keeps_log_p:
        return states, report, states.inner.loglikelihood
    evaluate = jax.vmap(lambda state: target.loglikelihood(state.position))
    return states, report, lax.cond(ends, evaluate, lambda _: log_ps, states)


def _empty_report(log_ps: jax.Array) -> Info:
    """The sum of the chances of acceptance, and whether any density was undefined."""
    unset = jnp.zeros(log_ps.shape, bool)
    return {"acceptance": jnp.zeros_like(log_ps), "nan": unset, "infinite": unset}


def in_chunks(work: Callable[[PyTree], PyTree], tree: PyTree, most: int) -> PyTree:
    """Apply `work` to equal runs of at most `most` rows, one after another, to bound memory."""
    count = len(jax.tree.leaves(tree)[0])
    size = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
    return work(tree) if size == count else _join(lax.map(work, _split(tree, count // size)))


def _split(tree: PyTree, parts: int) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(parts, len(x) // parts, *x.shape[1:]), tree)


def _join(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def _swap(halves: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[::-1], halves)


class _Student(Adapter[Autoregressive, None]):
    """Completes the distribution about which an `Autoregressive` moves, given its scale."""

    def init(self, kernel: Autoregressive, position: Array) -> tuple[None, Autoregressive]:
        return None, kernel.replace(centre=position, inverse_scale=kernel.scale)

    def update(
        self, state: None, kernel: Autoregressive, window: Window
    ) -> tuple[None, Autoregressive]:
        if window.phase == "final":
            return None, kernel.replace(step_size=jnp.minimum(kernel.step_size, 1))
        assert window._weights is not None
        scale, centre = kernel.scale, particle_mean(window.positions[0], window._weights)
        identity = jnp.eye(len(scale), dtype=scale.dtype)
        inverse = 1 / scale if scale.ndim < 2 else solve_triangular(scale, identity, lower=True)
        return None, kernel.replace(centre=centre, inverse_scale=inverse)


def with_adapters(kernel: Kernel, guides: int) -> Kernel:
    """For a kernel that is to be fitted to so many particles."""

    def recipe(kernel: Kernel, unset: frozenset[str], layout: Layout, _: Context) -> Recipe:
        if isinstance(kernel, ParallelTempering):  # which refuses to move particles
            return Recipe([])
        dense = suit_dense(guides, layout.size) and getattr(kernel, "metric_kind", "") != "diagonal"
        fit = functools.partial(MassMatrix, kind="dense" if dense else "diagonal", particles=True)
        steps = functools.partial(StepSize, steered=False)
        if isinstance(kernel, Autoregressive):
            return Recipe(
                [fit("scale"), steps("step_size", _AUTOREGRESSIVE_ACCEPTANCE), _Student()]
            )
        if not isinstance(kernel, GradientKernel):
            return Recipe(for_scale(kernel, layout.size, fit, steps))
        goal = kernel.target_acceptance or MOVING_ACCEPTANCE
        adapters: dict[str, Adapter] = {
            "metric": fit("metric"),
            "step_size": steps("step_size", goal, order=2),
        }
        return Recipe([adapter for name, adapter in adapters.items() if name in unset])

    def for_particles(node: PyTree) -> PyTree:  # among the user's own adapters
        changes = {StepSize: {"steered": False}, MassMatrix: {"particles": True}}.get(type(node))
        return node if changes is None else dataclasses.replace(node, **changes)

    kernel = jax.tree.map(for_particles, kernel, is_leaf=lambda node: isinstance(node, Adapter))
    return attach(kernel, Context(), recipe)


def fit_shape(kernel: Kernel, states: PyTree, weights: jax.Array) -> Kernel:
    """Shape the moves like the particles. Only their coordinates count, so no density is needed."""

    def bare(state: WarmupState) -> WarmupState:
        if not isinstance(state.inner, VectorState):
            return state
        inner = dataclasses.replace(state.inner, gradient=None)
        return WarmupState(inner, jnp.zeros_like(state.numbers), state.label)

    return _update(kernel, list(map(bare, find(WarmupState, states))), weights, "slow")


def fit_step(kernel: Kernel, states: PyTree, weights: jax.Array) -> Kernel:
    """Size the moves by how often the last ones were accepted."""
    return _update(kernel, states, weights, "final")


def _update(kernel: Kernel, states: PyTree, weights: jax.Array, phase: Phase) -> Kernel:
    def change(adaptive: WarmupKernel, window: Window) -> WarmupKernel:
        return adaptive.updated(window._replace(_weights=weights / weights.sum()))

    records = {label: rows[None] for label, rows in records_of(states).items()}
    return for_each_adapter(change, kernel, records, phase, 1)
