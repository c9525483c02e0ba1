"""The variance and the cost of a filter's log likelihood, with and without quasi-Monte Carlo.

The state is so many independent local levels, each observed through its own stretch of the Nile.
"""

import time
from pathlib import Path

import jax
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

import manychains as mc

NILE = Path(__file__).parents[1] / "examples/data/nile.csv"
RUNS = 1000


def initial(u):
    return 1000 + 1e5**0.5 * ndtri(u)


def transition(u, x, t):
    return x + 1469.1**0.5 * ndtri(u)


def log_observation(y, x, t):
    return norm.logpdf(y, x, 15099**0.5).sum()


def measure(model, flows, **options):
    """The variance, and the processor's seconds for one filter."""

    def estimate(key):
        return mc.particle_filter(key, *model, log_observation, flows, **options).log_likelihood

    keys = jax.random.split(jax.random.key(0), RUNS)
    program = jax.jit(lambda keys: jax.lax.map(estimate, keys)).lower(keys).compile()
    began = time.process_time()
    return np.var(np.asarray(program(keys), float)), (time.process_time() - began) / RUNS


def compare(flows):
    size = flows.shape[1]
    plain = (
        lambda key: 1000 + 1e5**0.5 * jax.random.normal(key, (size,)),
        lambda key, x, t: x + 1469.1**0.5 * jax.random.normal(key, (size,)),
    )
    usual, quasi = measure(plain, flows), measure((initial, transition), flows, uniforms=size)
    print(
        f"{size} numbers: variance {usual[0]:.3g} and {quasi[0]:.3g}, {usual[0] / quasi[0]:.1f} "
        f"times less, in {quasi[1] / usual[1]:.1f} times as long",
        flush=True,
    )


if __name__ == "__main__":
    flow = np.genfromtxt(NILE, delimiter=",", names=True)["flow"]
    for size in 1, 2, 4:
        compare(flow.reshape(size, -1).T)
