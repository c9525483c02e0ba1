"""Three reversible integrators, each a kick of the momentum and a drift of the position.

leapfrog
    Hamiltonian dynamics with unit mass.
gaussian
    The same, with the lengths of kick and drift changed from h / 2 and h to tan(h / 2) and
    sin(h). A standard normal of any mean is then rotated exactly through the angle h, so on a
    nearly normal target one step of a quarter turn gives a nearly independent draw.
isokinetic
    The speed is held fixed and the force only turns the momentum, as in adjusted microcanonical
    sampling (Robnik, Cohn-Gordon and Seljak, 2025). The log density may then change by any amount
    in one trajectory, which the scale parameters of hierarchical models need.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from manychains.utils.numerics import Array
from manychains.utils.pytrees import T

NAMES = ("leapfrog", "gaussian", "isokinetic")
LEAPFROG, GAUSSIAN, ISOKINETIC = range(3)


def durations(integrator: int | Array, size: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lengths of a half kick and of a drift."""
    return _either(
        integrator, GAUSSIAN, lambda: (jnp.tan(size / 2), jnp.sin(size)), lambda: (size / 2, size)
    )


def launch(integrator: int | Array, noise: jax.Array) -> jax.Array:
    """The first momentum, from standard normal noise."""
    return _either(
        integrator, ISOKINETIC, lambda: noise / jnp.sqrt(jnp.mean(noise**2)), lambda: noise
    )


def kick(
    integrator: int | Array, momentum: jax.Array, impulse: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The momentum after an impulse (a force times a time), and the kinetic energy gained."""
    work, square = jnp.sum(momentum * impulse), jnp.sum(impulse**2)

    def accelerate() -> tuple[jax.Array, jax.Array, jax.Array]:
        return jnp.ones_like(work), jnp.ones_like(work), work + square / 2

    def turn() -> tuple[jax.Array, jax.Array, jax.Array]:
        # The exact solution for a constant force; the energy is minus the map's log Jacobian.
        speed, freedom = momentum.size**0.5, max(momentum.size - 1, 1)
        norm = jnp.sqrt(square + 1e-30)
        cosine = jnp.clip(work / (speed * norm), -1, 1)
        rapidity = speed * norm / freedom
        lost = -jnp.expm1(-rapidity)
        kept = 1 - lost
        excess = (cosine - 1) * lost * (1 + kept) / 2
        along = speed / norm * lost * (1 + kept + cosine * lost) / 2
        return kept / (1 + excess), along / (1 + excess), freedom * (rapidity + jnp.log1p(excess))

    of_momentum, of_impulse, gain = _either(integrator, ISOKINETIC, turn, accelerate)
    return of_momentum * momentum + of_impulse * impulse, gain


def _either(
    integrator: int | Array, which: int, special: Callable[[], T], usual: Callable[[], T]
) -> T:
    """In warm-up the integrator is a traced number, so that trying another compiles nothing."""
    if isinstance(integrator, int):
        return special() if integrator == which else usual()
    return jax.tree.map(lambda a, b: jnp.where(integrator == which, a, b), special(), usual())
