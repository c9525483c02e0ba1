"""The two kernels of SAME. Each keeps p(parameters)^beta invariant by replicating the latents."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from manychains.core.info import Info
from manychains.core.kernel import Kernel, State
from manychains.core.target import Target, as_log_value
from manychains.kernels.combinators import resume
from manychains.kernels.metropolis_hastings import conform
from manychains.kernels.vector import VectorKernel
from manychains.optimization.steering import slow_steering
from manychains.utils.checks import check_choice
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, find, pytree, static


class GibbsReplicates(Kernel):
    """Add up the statistics of beta exact draws of the latents, then draw the parameters."""

    sample_statistics: Callable = static()
    sample_parameters: Callable = static()
    beta: Any = 1

    def at(self, beta: Any, progress: Any) -> Self:
        return self.replace(beta=beta)

    def refresh(self, state: Any, position: PyTree, target: Target) -> State:
        return State(position)

    def step(self, key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        @jax.jit  # traced once, though its shapes are needed before the loop
        def replicate(key: jax.Array) -> PyTree:
            drawn = target.call("sample_statistics", self.sample_statistics, key, state.position)
            return jax.tree.map(_summable, drawn)

        def add(index: jax.Array, total: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, total, replicate(jax.random.fold_in(latent_key, index)))

        latent_key, key = jax.random.split(key)
        nothing = jax.tree.map(jnp.zeros_like, replicate.eval_shape(latent_key))
        total = jax.lax.fori_loop(0, self.beta, add, nothing)
        drawn = target.call("sample_parameters", self.sample_parameters, key, total, self.beta)
        return State(conform("sample_parameters", drawn, state.position)), {}


def _summable(statistic: Any) -> jax.Array:
    """Flags and narrow integers would overflow."""
    statistic = jnp.asarray(statistic)
    return statistic if is_floating(statistic) else statistic.astype(int)


@pytree
class Pool:
    """The state of the parameters' kernel, and those of the latents' along a first axis."""

    parameters: Any
    latents: Any

    @property
    def position(self) -> PyTree:
        return self.parameters.position


class KernelReplicates(Kernel):
    """Metropolis within Gibbs on prior(theta) p(theta, z_1) ... p(theta, z_beta).

    All `stored` replicates move at each step, so one that joins the product is already in
    equilibrium. Any beyond these are further steps of the stored ones, which are not kept but
    replayed from their keys whenever the product is evaluated.
    """

    kernel: Kernel
    latent_kernel: Kernel
    latents: tuple[str, ...] = static()
    prior: Callable | None = static()
    stored: int = static()
    replays: bool = static()
    beta: Any = 1

    def at(self, beta: Any, progress: Any) -> Self:
        # Steering distorts the latents' distribution, and with it the maximum, so it fades out.
        fading = slow_steering(self.latent_kernel, jnp.maximum(1 - 2 * progress, 0) ** 2)
        return self.replace(beta=beta, latent_kernel=fading)

    def init(self, key: jax.Array, position: PyTree, target: Target) -> Pool:
        outer, inner = self._views(position, target)
        keys = jax.random.split(key, self.stored + 1)
        latents = jax.vmap(lambda key: self.latent_kernel.init(key, *inner))(keys[1:])
        return Pool(self.kernel.init(keys[0], *outer), latents)

    def step(self, key: jax.Array, state: Pool, target: Target) -> tuple[Pool, Info]:
        latent_key, key = jax.random.split(key)
        first = jax.tree.map(lambda leaf: leaf[0], state.latents).position
        (theta, of_one), (_, conditional) = self._views(state.position | first, target)

        @jax.jit
        def sweep(number: Any, latents: Any) -> tuple[Any, Info]:
            keys = jax.random.split(jax.random.fold_in(latent_key, number), self.stored)
            return jax.vmap(
                lambda key, z: resume(self.latent_kernel, key, z, z.position, conditional)
            )(keys, latents)

        def term(theta: PyTree, number: Any, latents: Any) -> jax.Array:
            log_ps = jax.vmap(lambda z: target.logdensity(theta | z.position))(latents)
            return jnp.sum(log_ps, where=number * self.stored + jnp.arange(self.stored) < self.beta)

        latents, latent_info = sweep(0, state.latents)

        def logdensity(theta: PyTree) -> jax.Array:
            total = term(theta, 0, latents)
            if self.replays:
                total += self._replayed(term, sweep, theta, latents)
            if self.prior is not None:
                prior = target.call("instrumental_prior", self.prior, theta)
                total += as_log_value("instrumental_prior", prior).astype(total.dtype)
            return total

        product = dataclasses.replace(of_one, logdensity=logdensity)
        parameters, info = resume(self.kernel, key, state.parameters, theta, product)
        rates = (jnp.nanmean(report.get("acceptance", jnp.nan)) for report in (info, latent_info))
        return Pool(parameters, latents), dict(zip(("kernel", "latent_kernel"), rates, strict=True))

    def _replayed(self, term: Callable, sweep: Callable, theta: PyTree, latents: Any) -> jax.Array:
        """The sum of the terms after the first. Any gradient is summed in the same loop, since
        reverse mode would store every replicate."""
        sloped = any(kernel.uses_gradient for kernel in find(VectorKernel, self.kernel))
        moving = jax.tree.map(lambda x: x if sloped and is_floating(x) else None, theta)
        fixed, point = jax.lax.stop_gradient((theta, moving))

        @jax.value_and_grad
        def log_p(point: PyTree, number: Any, latents: Any) -> jax.Array:
            merged = jax.tree.map(lambda old, new: old if new is None else new, fixed, point)
            return term(merged, number, latents)

        def add(number: Any, carry: Any) -> Any:
            latents = sweep(number, carry[0])[0]
            return latents, jax.tree.map(jnp.add, carry[1], log_p(point, number, latents))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(log_p, point, 0, latents))
        sweeps = (self.beta - 1) // self.stored + 1
        _, (value, slope) = jax.lax.fori_loop(1, sweeps, add, (latents, nothing))
        changes = jax.tree.map(lambda g, x, at: jnp.sum(g * (x - at)), slope, moving, point)
        return value + sum(change.astype(value.dtype) for change in jax.tree.leaves(changes))

    def _views(self, position: PyTree, target: Target) -> list[tuple[PyTree, Target]]:
        """The parameters and the latents, each as a dict, with its conditional given the other."""
        if not isinstance(position, dict):
            raise TypeError("init must be a dict that holds the parameters and the latents by name")
        for name in self.latents:
            check_choice("each name in latents", name, list(position))
        if not (others := tuple(name for name in position if name not in self.latents)):
            raise ValueError("latents names all of init, which leaves no parameter to optimise")
        outer = dataclasses.replace(target.given_rest(others, position), tempered=True)
        return [
            ({name: position[name] for name in names}, view)
            for names, view in [
                (others, outer),
                (self.latents, target.given_rest(self.latents, position)),
            ]
        ]

    def prepare(self, position: PyTree, target: Target) -> Self:
        outer, inner = self._views(position, target)
        return self.replace(
            kernel=self.kernel.prepare(*outer), latent_kernel=self.latent_kernel.prepare(*inner)
        )

    def roles(self, position: PyTree, target: Target) -> PyTree:
        outer, inner = self._views(position, target)
        return self.kernel.roles(*outer) | self.latent_kernel.roles(*inner)
