"""A short tour of random cities, by annealing. A move reverses a stretch of the tour."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import manychains as mc


def length(tour: jax.Array, distances: jax.Array) -> jax.Array:
    return jnp.sum(distances[tour, jnp.roll(tour, 1)])


def reverse_stretch(key: jax.Array, tour: jax.Array) -> jax.Array:
    """The same move undoes it, so the proposal is symmetric."""
    ends, place = jax.random.randint(key, (2,), 0, len(tour)), jnp.arange(len(tour))
    within = (ends.min() <= place) & (place <= ends.max())
    return tour[jnp.where(within, ends.sum() - place, place)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    count, steps = (15, 4000) if options.small else (60, 300_000)
    cities = np.random.default_rng(0).random((count, 2))
    result = mc.anneal(
        jax.random.key(0),
        length,
        np.arange(count),
        kernel=mc.metropolis_hastings(reverse_stretch),
        steps=steps,
        data=np.linalg.norm(cities[:, None] - cities, axis=-1),
    )
    print(result)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    left.plot(*cities[np.append(result.best, result.best[0])].T, "o-", markersize=4)
    left.set(title=f"best tour: length {result.best_energy:.3f}", aspect="equal")
    shown = slice(None, None, steps // 500)
    right.plot(result.temperatures[shown], result.energies[:, shown].T, "C0", alpha=0.3, lw=0.6)
    right.set(title="each chain as it cools", xlabel="temperature", ylabel="length", xscale="log")
    right.invert_xaxis()
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "travelling_salesman.png", dpi=90)


if __name__ == "__main__":
    main()
