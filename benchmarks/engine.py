"""The engine apart from warm-up: steps a second beside peers, scaling, and peak memory."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_megabytes, spread, timed

import manychains as mc

KEY, CHAINS = jax.random.key(0), 1024
warnings.simplefilter("ignore", mc.ReliabilityWarning)


def standard_normal(x):
    return -jnp.sum(x**2) / 2


def ours(*arguments, **options):
    """The seconds of a call, less its diagnosis, which the peers do not make."""
    began = time.perf_counter()
    run = mc.sample(KEY, *arguments, progress=False, **options)
    return time.perf_counter() - began - run.seconds["diagnosis"]


def compare(label, numerator, denominator, target, repeats=5):
    """Print the ratio of two times, taken in turn after a round that compiles."""
    seconds = np.array([[numerator(), denominator()] for _ in range(repeats + 1)])[1:]
    ratios, (above, below) = seconds[:, 0] / seconds[:, 1], np.median(seconds, axis=0)
    print(f"| {label} | {above:.2f} s / {below:.2f} s | {spread(ratios, '.1f')} | {target} |")


def random_walk(bits, target, steps=1000):
    import blackjax

    with jax.enable_x64(bits == 64):
        starts = np.zeros((CHAINS, 10), f"float{bits}")
        peer = blackjax.normal_random_walk(standard_normal, jnp.full(10, 0.75))

        @jax.jit
        def theirs(key, starts):
            def advance(states, key):
                states, _ = jax.vmap(peer.step)(jax.random.split(key, CHAINS), states)
                return states, states.position

            return jax.lax.scan(advance, jax.vmap(peer.init)(starts), jax.random.split(key, steps))[
                1
            ]

        options = {"kernel": mc.random_walk(0.75), "warmup": 0, "draws": steps}
        options["dtype"] = f"float{bits}"
        compare(
            f"Random walk, float{bits}: BlackJAX / manychains",
            lambda: timed(theirs, KEY, starts)[0],
            lambda: ours(standard_normal, mc.per_chain(starts), **options),
            target,
        )


def change_point(steps=500):
    table = np.genfromtxt(
        Path(__file__).parents[1] / "examples/data/coal_disasters.csv", delimiter=",", names=True
    )
    totals = np.cumsum(table["disasters"])
    years = np.arange(1.0, len(totals))
    Gamma, Categorical = mc.distributions.Gamma, mc.distributions.Categorical

    def early(key, x, totals):
        return Gamma(2 + totals[x["M"] - 1], 1.0 + x["M"]).sample(key)

    def late(key, x, totals):
        return Gamma(2 + totals[-1] - totals[x["M"] - 1], 1.0 + len(totals) - x["M"]).sample(key)

    def year(key, x, totals):
        logits = totals[:-1] * jnp.log(x["early"] / x["late"]) + years * (x["late"] - x["early"])
        return 1 + Categorical(logits=logits).sample(key)

    def with_numpy():
        rng, m, draws = np.random.default_rng(0), np.full(CHAINS, 50), np.empty((steps, 3, CHAINS))
        for step in range(steps):
            a = rng.gamma(2 + totals[m - 1]) / (1 + m)
            b = rng.gamma(2 + totals[-1] - totals[m - 1]) / (1 + len(totals) - m)
            logits = np.outer(np.log(a / b), totals[:-1]) + np.outer(b - a, years)
            sums = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
            m = 1 + (sums < rng.random((CHAINS, 1)) * sums[:, -1:]).sum(axis=1)
            draws[step] = a, b, m
        return draws

    kernel = mc.gibbs({"early": early, "late": late, "M": year})
    options = {"data": totals, "kernel": kernel, "chains": CHAINS, "warmup": 0, "draws": steps}
    with jax.enable_x64(True):
        compare(
            "Gibbs on the coal change point, float64: NumPy / manychains",
            lambda: timed(with_numpy)[0],
            lambda: ours(None, {"early": 1.0, "late": 1.0, "M": 50}, **options),
            "at least 2x",
        )


def regression(beta, data):
    return standard_normal(beta) + jnp.sum(jax.nn.log_sigmoid(data @ beta))


def scaling():
    def seconds(rows=1000, chains=16, draws=1000):
        data = np.random.default_rng(0).normal(size=(rows, 5))
        return ours(regression, np.zeros(5), data=data, chains=chains, draws=draws)

    for name, size in {"chains": 160, "draws": 10_000, "rows": 10_000}.items():
        larger = {name: size}
        compare(f"Ten times the {name}", lambda x=larger: seconds(**x), seconds, "at most 12x")


def fresh_megabytes(draws):
    """The peak of a fresh process that samples 100 dimensions, and prints its summary."""
    command = [sys.executable, __file__, str(draws)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def memory(draws=20_000):
    kept = 16 * draws * 100 * 4 / 1e6
    extra = fresh_megabytes(draws) - fresh_megabytes(10)
    sizes = f"{extra:.0f} MB / {kept:.0f} MB"
    print(f"| Peak memory / kept draws | {sizes} | {extra / kept:.1f}x | at most 2.5x |")


if __name__ == "__main__":
    if sys.argv[1:]:
        repr(mc.sample(KEY, standard_normal, np.zeros(100), chains=16, draws=int(sys.argv[1])))
        print(peak_megabytes())
    else:
        print("| Work | Measured | Ratio | Target |\n| --- | --- | --- | --- |")
        memory()  # first, because a child inherits its parent's peak
        random_walk(32, "at least 4x")
        random_walk(64, "at least 3x")
        change_point()
        scaling()
