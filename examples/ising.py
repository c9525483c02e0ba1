"""Gibbs sampling of the Ising model on a 250 x 250 torus, beside Onsager's exact energy.

Colour the lattice as a checkerboard. Spins of one colour are independent given the other, so a
sweep is two conditionals. Each colour is stored as rows of half the lattice's width.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ellipk

import manychains as mc

BETAS = np.array([0.3, 0.42, 0.46])  # the lattice orders above 0.4407


def field(spins: dict, colour: str) -> jax.Array:
    """The sum of the four neighbours of each spin of a colour. Black begins the even rows."""
    other = spins["white" if colour == "black" else "black"]
    begins_row = (jnp.arange(len(other)) % 2 == (colour == "white"))[:, None]
    beside = jnp.where(begins_row, jnp.roll(other, 1, axis=1), jnp.roll(other, -1, axis=1))
    return other + beside + jnp.roll(other, 1, axis=0) + jnp.roll(other, -1, axis=0)


def redraw(colour: str):
    def conditional(key: jax.Array, spins: dict, beta: jax.Array) -> jax.Array:
        up = jax.random.bernoulli(key, jax.nn.sigmoid(2 * beta * field(spins, colour)))
        return jnp.where(up, 1, -1)

    return conditional


def energy_per_spin(spins: dict) -> jax.Array:
    return -jnp.mean(spins["black"] * field(spins, "black")) / 2


def exact_energy(beta: float) -> float:
    """Of the infinite lattice (Onsager, 1944)."""
    modulus = 2 * np.sinh(2 * beta) / np.cosh(2 * beta) ** 2
    elliptic = 2 / np.pi * (2 * np.tanh(2 * beta) ** 2 - 1) * ellipk(modulus**2)
    return -(1 + elliptic) / np.tanh(2 * beta)


def lattice(black: np.ndarray, white: np.ndarray) -> np.ndarray:
    pairs = np.stack([black, white], axis=-1)
    pairs[1::2] = pairs[1::2, :, ::-1]
    return pairs.reshape(len(black), -1)


@jax.jit(static_argnames=("side", "sweeps"))
def simulate(beta: jax.Array, side: int, sweeps: int) -> tuple[dict, jax.Array]:
    """The last lattice of one chain that starts with all spins up, and every sweep's energy."""
    kernel = mc.gibbs({"black": redraw("black"), "white": redraw("white")})
    start = dict.fromkeys(["black", "white"], jnp.ones((1, side, side // 2), jnp.int8))
    draws, _ = mc.run_chains(jax.random.key(0), kernel, None, start, sweeps, data=beta)
    draws = jax.tree.map(lambda leaf: leaf[0], draws)
    return jax.tree.map(lambda leaf: leaf[-1], draws), jax.lax.map(energy_per_spin, draws)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    side, sweeps = (50, 400) if options.small else (250, 3000)
    figure, axes = plt.subplots(1, len(BETAS), figsize=(8.4, 3), layout="constrained")
    for panel, beta in zip(axes, BETAS, strict=True):
        last, energies = jax.device_get(simulate(beta, side, sweeps))
        kept = energies[None, sweeps // 3 :]
        print(
            f"beta {beta:.2f}: energy per spin {kept.mean():.4f} +- "
            f"{mc.diagnostics.mcse_mean(kept):.4f}; exact {exact_energy(beta):.4f}"
        )
        panel.imshow(lattice(**last), cmap="gray", vmin=-1, vmax=1, interpolation="nearest")
        panel.set(title=f"beta = {beta}", xticks=[], yticks=[])
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "ising.png", dpi=100)


if __name__ == "__main__":
    main()
