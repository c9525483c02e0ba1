"""EM beside SAME for the MAP estimate of three normals, with 50 runs of each as one batch.

The data are the velocities of 82 galaxies, and 100 draws from a known mixture. The priors are
weights ~ Dirichlet(CHI), variance ~ InverseGamma((LAMBDA + 3) / 2, B / 2), and
mean ~ N(A, variance / LAMBDA). Both methods start from the same random points.
"""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy import special, stats

import manychains as mc
from manychains.distributions import Gamma

CHI, LAMBDA, A, B = 1.0, 0.1, 0.0, 0.1
COMPONENTS, RUNS = 3, 50


def galaxies() -> np.ndarray:
    return np.loadtxt(Path(__file__).parent / "data" / "galaxies.csv", skiprows=1) / 10_000


def simulated() -> np.ndarray:
    rng = np.random.default_rng(0)
    labels = rng.choice(COMPONENTS, 100, p=[0.2, 0.3, 0.5])
    return rng.normal(np.array([0, 2, 3])[labels], np.sqrt([1, 1 / 4, 1 / 16])[labels])


def log_joint(theta: dict, x: jax.Array) -> jax.Array:
    """Of each component (rows) and observation (columns)."""
    weight, mean, variance = (theta[name][:, None] for name in ("weight", "mean", "variance"))
    return jnp.log(weight) + stats.norm.logpdf(x, mean, jnp.sqrt(variance))


def log_posterior(theta: dict, x: jax.Array) -> jax.Array:
    """With the labels summed out. SAME never sees it: it only scores the results."""
    variance = theta["variance"]
    precisions = stats.gamma.logpdf(1 / variance, (LAMBDA + 3) / 2, scale=2 / B)
    means = stats.norm.logpdf(theta["mean"], A, jnp.sqrt(variance / LAMBDA))
    weights = special.xlogy(CHI - 1, theta["weight"]) - special.gammaln(CHI)
    prior = jnp.sum(precisions - 2 * jnp.log(variance) + means + weights)
    return (
        prior + special.gammaln(COMPONENTS * CHI) + special.logsumexp(log_joint(theta, x), 0).sum()
    )


def statistics(membership: jax.Array, x: jax.Array) -> jax.Array:
    """Each component's count, sum and sum of squares."""
    return jnp.stack([jnp.ones_like(x), x, x**2]) @ membership.T


def sample_statistics(key: jax.Array, theta: dict, x: jax.Array) -> jax.Array:
    edges = jnp.cumsum(jax.nn.softmax(log_joint(theta, x), axis=0), axis=0)[:-1]
    labels = jnp.sum(jax.random.uniform(key, x.shape) > edges, axis=0)
    return statistics(jax.nn.one_hot(labels, COMPONENTS, axis=0), x)


def conjugate(total: jax.Array, beta: jax.Array) -> tuple[jax.Array, ...]:
    """The Dirichlet and normal-inverse-gamma that prior^beta and beta replicates make."""
    count, first, second = total
    strength = beta * LAMBDA + count
    centre = (beta * LAMBDA * A + first) / strength
    shape = (beta * (LAMBDA + 6) + count - 3) / 2
    scale = (beta * (B + LAMBDA * A**2) + second - strength * centre**2) / 2
    return beta * (CHI - 1) + 1 + count, centre, strength, shape, scale


def sample_parameters(key: jax.Array, total: jax.Array, beta: jax.Array) -> dict:
    concentration, centre, strength, shape, scale = conjugate(total, beta)
    gamma_key, normal_key = jax.random.split(key)
    shares, precision = Gamma(jnp.stack([concentration, shape]), 1.0).sample(gamma_key)
    variance = scale / precision
    mean = centre + jnp.sqrt(variance / strength) * jax.random.normal(normal_key, centre.shape)
    return {"weight": shares / shares.sum(), "mean": mean, "variance": variance}


@jax.jit
def em(starts: dict, x: jax.Array, steps: int) -> dict:
    def step(_: int, theta: dict) -> dict:
        expected = statistics(jax.nn.softmax(log_joint(theta, x), axis=0), x)
        concentration, centre, _, shape, scale = conjugate(expected, 1)
        weight = (concentration - 1) / jnp.sum(concentration - 1)
        return {"weight": weight, "mean": centre, "variance": scale / (shape + 1.5)}

    return jax.vmap(lambda start: jax.lax.fori_loop(0, steps, step, start))(starts)


def random_starts(x: np.ndarray, runs: int) -> dict:
    rng, shape = np.random.default_rng(1), (runs, COMPONENTS)
    return {
        "weight": rng.dirichlet(np.ones(COMPONENTS), runs),
        "mean": rng.uniform(x.min(), x.max(), shape),
        "variance": x.var() * rng.uniform(0.1, 1, shape),
    }


def rising(steps: int, flat: int, most: int) -> np.ndarray:
    return np.concatenate([np.ones(flat), np.linspace(1, most, steps - flat).round()])


def compare(x: np.ndarray, shrink: int) -> dict[str, np.ndarray]:
    """The log posterior at the end of each run, by method."""
    starts, steps = random_starts(x, RUNS), 4250 // shrink
    ends = {f"EM({count})": em(starts, x, count) for count in (500 // shrink, 5000 // shrink)}
    for replicates in rising(steps, steps // 2, 6), rising(steps, 250 // shrink, 50):
        with warnings.catch_warnings():  # runs differ by their labels, and are scored below
            warnings.simplefilter("ignore", mc.ReliabilityWarning)
            result = mc.same(
                jax.random.key(0),
                mc.per_chain(starts),
                sample_statistics,
                sample_parameters,
                replicates=replicates,
                data=x,
            )
        ends[f"SAME({replicates[-1]:.0f})"] = result.positions
    score = jax.jit(jax.vmap(log_posterior, (0, None)))
    return {method: np.asarray(score(end, x)) for method, end in ends.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="short runs, on the galaxies only")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    sets = {"galaxies": galaxies()} | ({} if options.small else {"simulated": simulated()})
    figure, axes = plt.subplots(1, len(sets), figsize=(8, 3), squeeze=False, layout="constrained")
    for panel, (name, x) in zip(axes.flat, sets.items(), strict=True):
        scores = compare(x, 25 if options.small else 1)
        print(f"{name:<10}{'mean':>10}{'sd':>10}{'min':>10}{'max':>10}")
        for column, (method, values) in enumerate(scores.items()):
            row = values.mean(), values.std(ddof=1), values.min(), values.max()
            print(f"{method:<10}" + "".join(f"{number:10.2f}" for number in row))
            panel.plot(column + np.linspace(-0.3, 0.3, RUNS), values, ".", markersize=4)
        panel.set_xticks(range(len(scores)), list(scores))
        panel.set(title=name, ylabel="log posterior of each run")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "mixture_same.png", dpi=90)


if __name__ == "__main__":
    main()
