"""Train a neural proposal on a banana, and compare its ESS with the untrained one's.

A small network maps the position to a shift and a local scale for the first coordinate, and then
the new first coordinate to the same for the second. So a proposal can bend along the target.
Untrained, it is a random walk.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.scipy.stats import norm

import manychains as mc

HIDDEN = 16


def banana(x: jax.Array) -> jax.Array:
    return norm.logpdf(x[0]) + norm.logpdf(x[1], x[0] ** 2 - 1, 0.3)


def new_networks(rng: np.random.Generator) -> dict:
    """One for each coordinate. The last column of each layer is its bias."""
    return {"first": rng.normal(size=(2, HIDDEN, 4)) / 2, "last": np.zeros((2, 2, HIDDEN + 4))}


def normals(x: jax.Array, first: jax.Array, networks: dict) -> tuple[jax.Array, jax.Array]:
    """Each coordinate's mean and scale. Only the second sees `first`, the new first coordinate."""
    inputs = jnp.array([[*x, 0, 1], [*x, first, 1]])
    hidden = jax.nn.squareplus(jnp.matvec(networks["first"], inputs))
    shift, log_scale = jnp.matvec(networks["last"], jnp.hstack([hidden, inputs])).T
    return x + shift, 0.5 * jnp.exp(2 * jnp.tanh(log_scale / 8))


def propose(key: jax.Array, x: jax.Array, networks: dict) -> jax.Array:
    y, noise = x, jax.random.normal(key, (2,))
    for _ in range(2):  # each pass settles one more coordinate
        mean, scale = normals(x, y[0], networks)
        y = mean + scale * noise
    return y


def log_proposal(to: jax.Array, x: jax.Array, networks: dict) -> jax.Array:
    return norm.logpdf(to, *normals(x, to[0], networks)).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    steps, draws = (1000, 500) if options.small else (6000, 10_000)
    key, networks = jax.random.key(0), new_networks(np.random.default_rng(0))
    untrained = mc.metropolis_hastings(propose, log_proposal, parameters=networks)
    rate = optax.cosine_decay_schedule(0.01, steps)
    tuned = mc.tune(
        key,
        banana,
        np.zeros(2),
        untrained,
        objective=lambda move: move.log_acceptance + move.entropy,
        optimizer=optax.chain(optax.clip_by_global_norm(10.0), optax.adam(rate)),
        steps=steps,
    )

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.3), sharey=True, layout="constrained")
    kernels = {"untrained": untrained, "trained": tuned.kernel}
    for panel, (name, kernel) in zip(axes, kernels.items(), strict=True):
        path, stats = jax.device_get(mc.run_chains(key, kernel, banana, tuned.positions, draws))
        ess = mc.diagnostics.ess_bulk(path).min() / path[..., 0].size
        print(
            f"{name}: acceptance {stats['acceptance'].mean():.2f}, least bulk ESS a step "
            f"{ess:.3f}, variances {path.var(axis=(0, 1)).round(2)} (exact: 1 and 2.09)"
        )
        panel.plot(*path[:, :: draws // 50].reshape(-1, 2).T, ".", color="0.8", markersize=2)
        panel.plot(*path[0, :60].T, "o-", markersize=3, linewidth=0.7)
        panel.set(title=f"60 steps, {name}: ESS a step {ess:.3f}", xlim=(-3, 3), ylim=(-2, 6))
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "neural_proposal.png", dpi=90)


if __name__ == "__main__":
    main()
