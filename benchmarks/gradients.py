"""What derivatives of inference cost, and how noisy they are.

Times are for a logistic regression with 1,000 observations and 10 coefficients, in float32, after
compilation. Variances are of one chain's estimate, after 50 steps of a random walk on a normal:
the derivative, in the normal's mean, of the path's average.

Usage: python benchmarks/gradients.py [--turns N] [--cpu-time]
"""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import spread

import manychains as mc

ROWS, SIZE, STEPS, CHAINS, REPLICATES = 1000, 10, 50, 64, 50_000
KEY = jax.random.key(0)


def logistic(beta, data):
    score = data["design"] @ beta
    return data["weights"] @ (data["y"] * score - jax.nn.softplus(score)) - beta @ beta / 2


def simulate() -> dict:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(ROWS, SIZE))
    y = rng.logistic(size=ROWS) < design @ rng.normal(0, 0.5, SIZE)
    return {"design": design, "y": y.astype(float), "weights": np.ones(ROWS)}


def compare(label: str, job: Callable, against: Callable, turns: int, clock: Callable) -> None:
    """The two take turns. The first turn compiles, and is left out."""

    def seconds(work: Callable) -> float:
        began = clock()
        jax.block_until_ready(work())
        return clock() - began

    own, other = np.array([[seconds(job), seconds(against)] for _ in range(turns + 1)])[1:].T
    print(
        f"  {label:<14}{spread(own / other, '.2f')} times; "
        f"{np.median(own):.3f} s against {np.median(other):.3f} s"
    )


def time_sensitivity(data: dict, *options) -> mc.Run:
    def fit() -> mc.Run:
        return mc.sample(KEY, logistic, np.zeros(SIZE), data=data, progress=False, dtype="float32")

    @jax.jit
    @jax.grad
    def sensitivity(weights, draws):
        return mc.posterior_mean(lambda x: x[0], draws, logistic, data | {"weights": weights}).value

    run = fit()
    print("A posterior mean's derivative in each observation's weight, over the fit (target: 1)")
    compare("default fit", lambda: sensitivity(data["weights"], run.draws), fit, *options)
    return run


def time_paths(data: dict, starts: np.ndarray, *options) -> None:
    print(f"The gradient of path_mean over {STEPS} steps, in the step size and each weight,")
    print("over its value alone (target: 6)")
    kernels = {
        "random_walk": lambda size: mc.random_walk(0.7 * size),
        "mala": mc.mala,
        "hmc(steps=3)": lambda size: mc.hmc(size, steps=3),
    }

    def jobs(make: Callable) -> tuple[Callable, Callable]:
        def value(point, key):
            kernel, given = make(point[0]), data | {"weights": point[1]}
            return mc.path_mean(key, jnp.var, kernel, logistic, starts, STEPS, given).value

        both, alone = jax.jit(jax.value_and_grad(value)), jax.jit(value)
        point = 0.07, data["weights"]
        return lambda: both(point, KEY), lambda: alone(point, KEY)

    for name, make in kernels.items():
        compare(name, *jobs(make), *options)


def coupled_slope(key: jax.Array, x: jax.Array, scale: float) -> jax.Array:
    """By coupled chains (Arya et al., 2023), for a standard normal and a path's average.

    Beside the chain runs one that took the other branch of an accept step, chosen by the size of
    that step's derivative. Their proposals are coupled by reflection, so that they meet again.
    """

    def chance(start, end, shift=0.0):
        return jnp.exp(jnp.minimum(jnp.sum((start - shift) ** 2 - (end - shift) ** 2) / 2, 0))

    def step(carry, key):
        (x, other, weight), (first, second) = carry, jax.random.split(key)
        noise, (meet, accept, swap) = (
            jax.random.normal(first, x.shape),
            jax.random.uniform(second, 3),
        )
        y, gap = x + scale * noise, (x - other) / scale
        mirrored = noise - 2 * gap * (gap @ noise) / jnp.maximum(gap @ gap, 1e-30)
        meets = jnp.log(meet) < -gap @ noise - gap @ gap / 2
        proposed = jnp.where(meets, y, other + scale * mirrored)
        other = jnp.where(accept < chance(other, proposed), proposed, other)
        probability, slope = jax.jvp(
            lambda s: chance(x, y, s * (jnp.arange(x.size) == 0)), (0.0,), (1.0,)
        )
        moves = accept < probability
        x, branch = jnp.where(moves, y, x), jnp.where(moves, x, y)
        total = jnp.where(jnp.all(x == other), 0, jnp.abs(weight)) + jnp.abs(slope)
        swaps = swap * total < jnp.abs(slope)
        sign = jnp.sign(jnp.where(swaps, jnp.where(moves, -slope, slope), weight))
        other = jnp.where(swaps, branch, other)
        return (x, other, sign * total), sign * total * (other[0] - x[0])

    return jax.lax.scan(step, (x, x, 0.0), jax.random.split(key, STEPS))[1].mean()


def variances(size: int) -> None:
    scale, starts = 2.38 / size**0.5, np.random.default_rng(0).normal(size=(REPLICATES, size))

    @jax.jit
    def replicates(shift):
        def logdensity(x):
            return -((x[0] - shift) ** 2 + x[1:] @ x[1:]) / 2

        kernel, average = mc.random_walk(scale), lambda draws: draws[:, 0].mean()
        return mc.path_mean(KEY, average, kernel, logdensity, starts, STEPS).replicates

    coupled = jax.jit(jax.vmap(lambda key, x: coupled_slope(key, x, scale)))
    slopes = {
        "path_mean": jax.jit(jax.jacfwd(replicates))(0.0),
        "coupled chains": coupled(jax.random.split(KEY, REPLICATES), starts),
    }
    for h in (0.1, 0.01, 0.001):
        slopes[f"common random numbers, h = {h}"] = (replicates(h) - replicates(-h)) / (2 * h)
    print(
        f"In {size} dimension(s): the mean of {REPLICATES:,} chains' estimates, and their variance"
    )
    for name, each in slopes.items():
        print(
            f"  {name:<34}{each.mean():.3f} +- {each.std() / REPLICATES**0.5:.3f}{each.var():9.2f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not quiet")
    given = parser.parse_args()
    options = given.turns, time.process_time if given.cpu_time else time.perf_counter
    print("Medians of interleaved ratios, with ranges in brackets")
    run = time_sensitivity(data := simulate(), *options)
    time_paths(data, run.draws.reshape(-1, SIZE)[-CHAINS:], *options)
    for size in (1, SIZE):
        variances(size)
