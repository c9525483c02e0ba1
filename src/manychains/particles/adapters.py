"""The adapters of a kernel that moves particles, which are updated once in each stage."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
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
from manychains.core.kernel import Kernel
from manychains.core.layout import Layout
from manychains.kernels.gradient import GradientKernel
from manychains.kernels.parallel_tempering import ParallelTempering
from manychains.kernels.vector import VectorState
from manychains.particles.autoregressive import Autoregressive
from manychains.utils.numerics import Array
from manychains.utils.pytrees import PyTree, find

_AUTOREGRESSIVE_ACCEPTANCE = 0.25  # as for a random walk, which it is when its steps are short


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
