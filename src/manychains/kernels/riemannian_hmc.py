"""Riemannian manifold Hamiltonian Monte Carlo."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.core.kernel import UNSET, cast
from manychains.core.layout import Layout
from manychains.core.random import common, in_any_chain, normals
from manychains.core.target import Target
from manychains.kernels.gradient import DIVERGENCE, STRICT_DIVERGENCE, check_one_positive
from manychains.kernels.hmc import step_variation
from manychains.kernels.metric_tensor import Mass, softabs
from manychains.kernels.metropolis import Metropolis, Proposal, select
from manychains.kernels.vector import VectorKernel, VectorState, fit_scale
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_count, check_fraction
from manychains.utils.numerics import Array, Scalar
from manychains.utils.pytrees import static

_TOLERANCE = 1e-6  # of a solve, in standard deviations of the momentum, if the dtype allows it
_RUNAWAY = 1e3  # a change in those units, from which an iteration does not come back
_FIRST_STEP = 0.3  # in local standard deviations
_JITTER = 0.5  # of a trajectory's length, so that no direction keeps coming back to its start


class _Phase(NamedTuple):
    state: VectorState
    momentum: jax.Array
    kinetic: jax.Array  # energy


class _Flight(NamedTuple):
    leaps: jax.Array
    last: _Phase  # that was soundly reached
    tried: _Phase
    solved: jax.Array
    sound: jax.Array


class RiemannianHMC(Metropolis[VectorState], VectorKernel):
    uses_gradient: ClassVar[bool] = True

    metric_tensor: Callable | None = static(default=None)
    step_size: jax.Array = UNSET
    length: Array = UNSET
    least_curvature: Array = UNSET
    max_steps: int = static(default=UNSET)
    max_iterations: int = static(default=UNSET)
    target_acceptance: float = static(default=UNSET)
    vary_step: bool = static(default=False)

    def propose(
        self, key: jax.Array, state: VectorState, target: Target, stride: jax.Array | float = 1.0
    ) -> Proposal:
        noise = normals(key, state.layout.size + 2, state.vector.dtype)
        for_count, for_size = (1 + lax.erf(noise[:2] * 0.5**0.5)) / 2
        duration = self.length * (1 + _JITTER * (2 * common(for_count) - 1))
        count = jnp.clip(jnp.ceil(duration / self.step_size), 1, self.max_steps).astype(jnp.int32)
        size = stride * self.step_size * (step_variation(for_size) if self.vary_step else 1)
        tensor = jax.jit(lambda vector: self._tensor(vector, state.layout, target))  # traced once
        mass = Mass.of(tensor(state.vector))
        momentum = mass.momentum(noise[2:])
        start = _Phase(state, momentum, mass.energy(momentum))

        def energy_error(phase: _Phase) -> jax.Array:
            return (state.logdensity - phase.state.logdensity) + (phase.kinetic - start.kinetic)

        def leap(flight: _Flight) -> _Flight:
            # A chain that has failed waits for the others with steps of 0, which need no solving.
            end, solved = self._leap(flight.last, jnp.where(flight.sound, size, 0), tensor, target)
            sound = solved & (jnp.abs(energy_error(end)) < DIVERGENCE)
            new = _Flight(flight.leaps + 1, select(sound, end, flight.last), end, solved, sound)
            return select(flight.sound, new, flight)

        flight = lax.while_loop(
            lambda flight: in_any_chain(flight.sound & (flight.leaps < count)),
            lambda flight: select(flight.leaps < count, leap(flight), flight),
            _Flight(jnp.int32(0), start, start, jnp.bool(True), jnp.bool(True)),
        )
        end, error = flight.last, energy_error(flight.tried)
        outside = flight.tried.state.logdensity == -jnp.inf
        info = {
            "unsolved": ~flight.solved,
            "divergent": flight.solved & ~flight.sound & jnp.isfinite(error),
            "outside": flight.solved & outside,
            "nan": flight.solved & jnp.isnan(error) & ~outside,
            "infinite": flight.solved & (flight.tried.state.logdensity == jnp.inf),
            "indefinite": ~flight.sound & self._is_indefinite_ahead(end, size, tensor, target),
            "gradients": 2 * flight.leaps,
        }
        correction = jnp.where(flight.sound, start.kinetic - end.kinetic, -jnp.inf)
        return Proposal(end.state, correction, info)

    def _leap(
        self, start: _Phase, size: jax.Array, tensor: Callable, target: Target
    ) -> tuple[_Phase, jax.Array]:
        """A step, and whether the step back finds the same solutions of its equations.

        They may have several or none, and only a step that would be undone keeps the target.
        """

        def step(phase: _Phase, size: jax.Array) -> tuple[_Phase, Any]:
            end, solutions, solved = self._leapfrog(phase, size, tensor, target)
            return end, (end, solutions, solved)

        _, (ends, (momenta, velocities), solved) = lax.scan(step, start, jnp.stack([size, -size]))
        end, mass = jax.tree.map(lambda x: x[0], ends), Mass.of(tensor(start.state.vector))
        gaps = mass.noise(momenta[1] - momenta[0]), mass.pace(velocities[1] - velocities[0])
        undone = solved[1] & (_largest(jnp.stack(gaps)) < _tolerance(size.dtype) ** 0.5)
        # There is no way back from where the density has no gradient, and that is not the solver's.
        return end, solved[0] & (undone | ~jnp.all(jnp.isfinite(end.momentum)))

    def _leapfrog(
        self, start: _Phase, size: jax.Array, tensor: Callable, target: Target
    ) -> tuple[_Phase, tuple[jax.Array, jax.Array], jax.Array]:
        """The generalised leapfrog: a half kick and a drift, both implicit, and a half kick."""
        vector = start.state.vector
        mass, force = _field(tensor, start.state)
        momentum, kicked = self._solve(
            lambda guess: start.momentum + size / 2 * force(guess), start.momentum, mass.noise
        )
        leaving = mass.velocity(momentum)

        def mean_velocity(guess: jax.Array) -> jax.Array:
            return (leaving + Mass.of(tensor(vector + size * guess)).velocity(momentum)) / 2

        velocity, drifted = self._solve(
            mean_velocity, jnp.where(kicked, leaving, jnp.nan), mass.pace
        )
        state = self.evaluate(vector + size * velocity, start.state.layout, target)
        arrived, force = _field(tensor, state)
        last = momentum + size / 2 * force(momentum)
        return _Phase(state, last, arrived.energy(last)), (momentum, velocity), kicked & drifted

    def _solve(
        self, update: Callable, guess: jax.Array, standardise: Callable
    ) -> tuple[jax.Array, jax.Array]:
        """A fixed point of `update`, and whether it was reached."""
        tolerance = _tolerance(guess.dtype)

        def iterate(carry: tuple) -> tuple:
            tries, old, _ = carry
            new = update(old)
            return tries + 1, new, _largest(standardise(new - old))

        _, solution, change = lax.while_loop(
            lambda c: (c[0] < self.max_iterations) & (c[2] > tolerance) & (c[2] < _RUNAWAY),
            iterate,
            (0, guess, jnp.ones((), guess.dtype)),
        )
        return solution, change <= tolerance

    def _tensor(self, vector: jax.Array, layout: Layout, target: Target) -> jax.Array:
        if self.metric_tensor is None:
            slope = jax.jacfwd(lambda vector: self.evaluate(vector, layout, target).gradient)(
                vector
            )
            return softabs(-(slope + slope.T) / (2 * self.least_curvature)) * self.least_curvature
        position = target.whole(layout.unpack(vector)[0])
        given = target.call("metric_tensor", self.metric_tensor, position)
        name = "the result of metric_tensor"
        tensor = jnp.asarray(fit_scale(name, as_arrays(given, name), layout))
        if tensor.ndim > 2:
            raise ValueError(
                f"{name} must be a matrix or its diagonal; got the shape {tensor.shape}"
            )
        return (
            (tensor + tensor.T) / 2 if tensor.ndim == 2 else jnp.broadcast_to(tensor, vector.shape)
        )

    def _is_indefinite_ahead(
        self, phase: _Phase, size: jax.Array, tensor: Callable, target: Target
    ) -> jax.Array:
        """Whether the user's tensor bars the way to a place where the chain should go."""
        if self.metric_tensor is None:
            return jnp.bool(False)
        here = phase.state
        ahead = here.vector + size * jnp.nan_to_num(
            Mass.of(tensor(here.vector)).velocity(phase.momentum)
        )
        fall = here.logdensity - self.evaluate(ahead, here.layout, target).logdensity
        return (fall < STRICT_DIVERGENCE) & jnp.isnan(Mass.of(tensor(ahead)).root).any()

    def fit_to(self, layout: Layout) -> Self:
        step_size = _FIRST_STEP if self.step_size is None else self.step_size
        least = self.least_curvature
        return self.replace(
            step_size=cast(step_size, layout.dtype),
            length=cast(self.length, layout.dtype),
            least_curvature=None if least is None else cast(least, layout.dtype),
        )

    @property
    def unset(self) -> frozenset[str]:
        return frozenset(["step_size"] if self.step_size is None else [])


def _field(tensor: Callable, state: VectorState) -> tuple[Mass, Callable[[jax.Array], jax.Array]]:
    """The mass at a point, and the force there as a function of the momentum."""
    value, pull = jax.vjp(tensor, state.vector)
    mass = Mass.of(value)
    return mass, lambda momentum: state.gradient - pull(mass.energy_slope(momentum))[0]


def _tolerance(dtype: np.dtype) -> float:
    return max(_TOLERANCE, float(np.finfo(dtype).eps) ** 0.5)


def _largest(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)).max()


def riemannian_hmc(
    step_size: Scalar | None = None,
    *,
    metric_tensor: Callable | None = None,
    length: Scalar = 3.0,
    least_curvature: Scalar | None = None,
    max_steps: int = 128,
    max_iterations: int = 30,
    target_acceptance: float = 0.95,
) -> RiemannianHMC:
    """Hamiltonian Monte Carlo with a mass matrix G(x) that depends on the position.

    Each step of the generalised leapfrog solves two equations, and is then taken backwards. If a
    solve fails, or the way back differs, the trajectory is rejected and counted in the statistic
    "unsolved". Source: Girolami and Calderhead (2011).

    Args:
        step_size: By default it is tuned in warm-up, to `target_acceptance`.
        metric_tensor: `metric_tensor(position)` returns G over the free coordinates: a positive
            definite matrix, or its diagonal as a vector or a dict by name. It is a curvature, such
            as the Fisher information, and so the inverse of what `hmc` calls its `metric`. By
            default it is SoftAbs (Betancourt, 2013): the Hessian, made positive definite.
        length: Of a trajectory, in local standard deviations. It varies at random by a half.
        least_curvature: The floor under SoftAbs's eigenvalues, 1 by default. Lower it for a
            posterior that is much wider than 1.
        max_steps, max_iterations: The most for a trajectory, and for a solve.

    >>> kernel = mc.riemannian_hmc(metric_tensor=lambda x: 1 + x**2)
    >>> run = mc.sample(jax.random.key(0), lambda x: -x**2 / 2 - x**4 / 4, 0.0, kernel=kernel)
    >>> round(float(run.draws.std()), 1)
    0.7
    """
    if metric_tensor is None:
        least = 1.0 if least_curvature is None else least_curvature
        least_curvature = check_one_positive("least_curvature", least)
    elif least_curvature is None:
        check_callable("metric_tensor", metric_tensor, "metric_tensor(position)")
    else:
        raise ValueError("least_curvature belongs to SoftAbs: leave it out, or metric_tensor")
    if (goal := check_fraction("target_acceptance", target_acceptance)).ndim:
        raise ValueError(f"target_acceptance must be one number; got {goal}")
    settings: dict[str, Any] = {
        "step_size": None if step_size is None else check_one_positive("step_size", step_size),
        "least_curvature": least_curvature,
    }
    return RiemannianHMC(
        metric_tensor,
        **settings,
        length=check_one_positive("length", length),
        max_steps=check_count("max_steps", max_steps),
        max_iterations=check_count("max_iterations", max_iterations),
        target_acceptance=float(goal),
        vary_step=step_size is None,
    )
