"""The bootstrap beside SciPy's, gamma draws beside JAX's and NumPy's, and pi in bounded memory.

python benchmarks/independent.py [bootstrap] [gamma] [pi] [--x64]

Peers take turns within one run, after a first call that compiles. A ratio is the peer's time
over ours: its median over the turns, with the least and the greatest.
"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_megabytes, spread, take_turns, timed

from manychains import bootstrap, integrate
from manychains.distributions import Gamma

KEY = jax.random.key(0)
RESAMPLES = 9999  # SciPy's default


def dtype() -> str:
    """That in which JAX's own functions compute."""
    return jnp.result_type(float).name


def race(title: str, turns: int, ours: Callable[[], object], **peers: Callable[[], object]) -> None:
    (first, *_), times = take_turns([ours, *peers.values()], turns)
    line = f"{title:38} {1e3 * np.median(times[0]):7.1f} ms (first call {first:.1f} s)"
    for name, ratios in zip(peers, times[1:] / times[0], strict=True):
        line += f"  {name} {spread(ratios, '.1f')}"
    print(line, flush=True)


def mean(sample):
    return sample[0].mean()


def correlation(sample):
    return jnp.corrcoef(*sample)[0, 1]


def numpy_correlation(x, y, axis):
    """Vectorised, and quicker than `scipy.stats.pearsonr`, which also finds a p-value."""
    x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
    dot = partial(np.vecdot, axis=axis)
    return dot(x, y) / np.sqrt(dot(x, x) * dot(y, y))


def bootstraps(turns: int) -> None:
    from scipy import stats

    def our_interval(statistic, sample):
        return bootstrap(KEY, statistic, sample, RESAMPLES, dtype=dtype()).interval(method="bca")

    rng = np.random.default_rng(0)
    for rows in (100, 1000):
        x, noise = rng.exponential(size=(2, rows)).astype(jnp.result_type(float))
        cases = [(mean, np.mean, (x,)), (correlation, numpy_correlation, (x, x + noise))]
        for ours, theirs, sample in cases:
            options = {"n_resamples": RESAMPLES, "paired": len(sample) > 1, "method": "BCa"}
            race(
                f"BCa, {ours.__name__} of {rows} rows",
                turns,
                partial(our_interval, ours, sample),
                SciPy=partial(stats.bootstrap, sample, theirs, **options),
            )


def gammas(turns: int, size: int = 500_000) -> None:
    rng, dtype = np.random.default_rng(0), jnp.result_type(float)
    jax_gamma = jax.jit(lambda key, shape: jax.random.gamma(key, shape, (size,)))
    for shape in (0.5, 1.0, 10.0):
        race(
            f"{size:,} gamma draws, shape {shape}",
            turns,
            partial(Gamma(shape).sample, KEY, size, dtype=dtype()),
            JAX=partial(jax_gamma, KEY, shape),
            JAX_Philox=partial(jax_gamma, jax.random.key(0, impl="philox4x32"), shape),
            NumPy=partial(rng.standard_gamma, shape, size, dtype),
        )


def pi(n: int = 10**9) -> None:
    elapsed, estimate = timed(
        integrate, KEY, lambda x: x @ x < 1, [-1, -1], [1, 1], n, dtype=dtype()
    )
    megabytes = peak_megabytes()
    print(f"pi from {n:,} points: {estimate}, {elapsed:.1f} s, peak memory {megabytes:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=["pi", "bootstrap", "gamma"])
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--x64", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.x64)
    # Pi goes first, since peak memory counts all that the process has done.
    topics = {
        "pi": pi,
        "bootstrap": partial(bootstraps, arguments.turns),
        "gamma": partial(gammas, arguments.turns),
    }
    if unknown := set(arguments.topics) - set(topics):
        parser.error(f"choose among {', '.join(topics)}; got {', '.join(unknown)}")
    for name, run in topics.items():
        if name in arguments.topics:
            run()


if __name__ == "__main__":
    main()
