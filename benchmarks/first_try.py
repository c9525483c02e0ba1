"""Five models on which no default was tuned, with simulated data. Each is written centred.

Ours makes a first call and a warm one. NumPyro's diagonal and dense NUTS run as in hard_race.py.
The reference is a long run of NumPyro on the same model with its effects non-centred.
"""

import functools
import time
import warnings

import accuracy
import jax
import jax.numpy as jnp
import numpy as np
import samplers
from jax.nn import log_sigmoid
from posteriors import Posterior, normal, student

jax.config.update("jax_enable_x64", True)


def walk(order):
    """Innovations of a random walk, whose first values count as a tenth of one each."""
    return lambda w: jnp.concatenate([w[:order] / 10, jnp.diff(w, order)])


def independent(w):
    return w


def trials(rng):
    """A meta-analysis of 30 trials with rare events: random baselines and treatment effects."""
    sizes = rng.integers(20, 300, (2, 30))
    logits = rng.normal(-3, 0.6, 30) + np.outer([0, 1], rng.normal(-0.4, 0.15, 30))
    events = rng.binomial(sizes, 1 / (1 + np.exp(-logits)))

    def likelihood(p):
        logits = p["b"][0] + p["base"] + jnp.outer(jnp.arange(2), p["b"][1] + p["effect"])
        return jnp.sum(events * logits + sizes * log_sigmoid(-logits))

    return likelihood, 2, {"base": (30, independent), "effect": (30, independent)}


def additive(rng):
    """Logistic regression on three penalised splines of correlated predictors, with 600 rows."""
    x = np.tanh((rng.normal(size=(3, 600)) + rng.normal(size=600)) / 2)
    bumps = np.maximum(1 - abs(x[..., None] - np.linspace(-1, 1, 15)) * 7, 0)
    signs = np.sign(np.sin(3 * x[0]) + x[1] ** 2 + rng.logistic(size=600))

    def likelihood(p):
        return log_sigmoid(signs * (p["b"][0] + sum(bumps[k] @ p[f"f{k}"] for k in range(3)))).sum()

    return likelihood, 1, {f"f{k}": (15, walk(2)) for k in range(3)}


def drifting(rng):
    """A regression whose level and slope drift over 120 periods, with Student errors."""
    x, paths = rng.normal(size=120), np.cumsum(rng.normal(0, [0.15, 0.05], (120, 2)), axis=0)
    y = paths[:, 0] + paths[:, 1] * x + 0.5 * rng.standard_t(5, 120)

    def likelihood(p):
        return student(y, 5, p["level"] + p["slope"] * x, jnp.exp(p["b"][0])) - 120 * p["b"][0]

    return likelihood, 1, {"level": (120, walk(1)), "slope": (120, walk(1))}


def disease_map(rng):
    """Counts on a 10 by 10 lattice, with a spatial autoregression and independent noise."""

    def lattice(w):
        grid = jnp.pad(w.reshape(10, 10), 1)
        return (
            w - 0.23 * (grid[:-2, 1:-1] + grid[2:, 1:-1] + grid[1:-1, :-2] + grid[1:-1, 2:]).ravel()
        )

    expected, field = (
        rng.gamma(4, 2, 100),
        np.linalg.solve(matrix(lattice, 100), rng.normal(size=100)),
    )
    y = rng.poisson(expected * np.exp(0.15 * field + rng.normal(0, 0.1, 100)))

    def likelihood(p):
        logs = p["b"][0] + p["field"] + p["noise"]
        return jnp.sum(y * logs - expected * jnp.exp(logs))

    return likelihood, 1, {"field": (100, lattice), "noise": (100, independent)}


def frailty(rng):
    """Censored Weibull lifetimes of 400 patients in 60 wards, nested in 12 hospitals."""
    ward, x = rng.integers(0, 60, 400), rng.normal(size=400)
    logs = 0.5 * x + rng.normal(0, 0.2, 60)[ward] + rng.normal(0, 0.4, 12)[ward // 5]
    times = (rng.exponential(size=400) / np.exp(logs)) ** (1 / 1.5)
    died, log_times = times < 1.2, np.log(np.minimum(times, 1.2))

    def likelihood(p):
        logs = p["b"][0] + p["b"][1] * x + p["ward"][ward] + p["hospital"][ward // 5]
        logs += jnp.exp(p["b"][2]) * log_times
        return jnp.sum(died * (logs + p["b"][2]) - jnp.exp(logs))

    return likelihood, 3, {"ward": (60, independent), "hospital": (12, independent)}


def matrix(linear, size):
    return np.asarray(jax.jacfwd(linear)(np.zeros(size)))


def posterior(build, centred):
    """b ~ N(0, 3), and each block of effects has normal innovations of a half-normal scale."""
    likelihood, coefficients, blocks = build(np.random.default_rng(0))
    roots = {name: np.linalg.inv(matrix(step, size)) for name, (size, step) in blocks.items()}

    def report(u):
        scales = {} if centred else {name: jnp.exp(u[f"log_{name}"]) for name in blocks}
        return u | {name: scale * (roots[name] @ u[name]) for name, scale in scales.items()}

    def logdensity(u, _):
        total = likelihood(report(u)) + normal(u["b"], 0, 3)
        for name, (_, step) in blocks.items():
            scale = jnp.exp(u[f"log_{name}"])
            total += normal(step(u[name]), 0, scale) if centred else normal(u[name], 0, 1)
            total += normal(scale, 0, 1) + u[f"log_{name}"]
        return total

    shapes = {name: (size,) for name, (size, _) in blocks.items()} | {"b": (coefficients,)}
    return Posterior(logdensity, report, shapes | {f"log_{name}": () for name in blocks}, 0.0)


def main():
    import manychains as mc

    warnings.simplefilter("ignore")
    print("| Model | Size | Converged | Wrong | ESS | Gradients/ESS | Seconds, first and warm | NumPyro's ESS/s | Warm |")  # fmt: skip # noqa: E501
    print("| --- " * 9 + "|")
    for build in trials, additive, drifting, disease_map, frailty:
        model, plain = (posterior(build, centred) for centred in (True, False))
        long_run = samplers.numpyro_nuts(None, plain, dense=False, acceptance=0.9)
        fault = functools.partial(
            accuracy.disagreement, reference=accuracy.measure(long_run(9)()[0])
        )
        rows, peers = [], []
        for seed in range(2):
            starts = mc.per_chain(samplers.uniform_starts(model, seed, samplers.CHAINS))
            began = time.perf_counter()
            run = mc.sample(
                jax.random.key(seed), model.logdensity, starts, data=0.0, progress=False
            )
            seconds = time.perf_counter() - began - seed * run.seconds["diagnosis"]
            ess = accuracy.least_ess(own := accuracy.measure(run.draws))
            cost = run.stats["gradients"].sum() / ess
            rows.append(
                [run.converged, fault(own) or "no", f"{ess:,.0f}", f"{cost:.0f}", f"{seconds:.1f}"]
            )
        for dense in False, True:
            draws, figures = samplers.rationed_numpyro(None, model, dense)(1, 90, 4)
            own = accuracy.measure(draws)
            marked = "†" * bool(accuracy.unmixed(own) or fault(own))
            peers.append((accuracy.least_ess(own) / figures["seconds"], marked))
        (rate, marked), size = max(peers), len(own["mean"])
        cells = [
            build.__name__,
            size,
            *("; ".join(map(str, pair)) for pair in zip(*rows, strict=True)),
        ]
        cells += [f"{rate:,.1f}{marked}", f"{ess / seconds / rate:.1f}x"]
        print("|", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
