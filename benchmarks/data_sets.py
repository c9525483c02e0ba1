"""`sample_each` on logistic regressions of 100 rows and 5 coefficients, in float32; and `warm_up`.

All contenders are warm and take turns. Each is given the draws with which 99% of the data sets
reach a bulk and a tail ESS of 400. Only our times include a diagnosis.
"""

import argparse
import functools
import json
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import posteriors
from samplers import CHAINS, CORES, uniform_starts
from timing import peak_megabytes, spread, take_turns, timed

import manychains as mc

ROWS, SIZE, ESS = 100, 5, 400
LOOPED = 100  # data sets, from whose time that of the loop over all is scaled
OURS = {"chains": 4, "warmup": 80, "draws": 240}
NUMPYRO = {"warmup": 150, "draws": 1050, "dense": False, "group": 50}  # the fastest of eight tried


def simulate(count):
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=(count, ROWS, SIZE)), rng.normal(size=(count, SIZE, 1))
    signs = np.sign(x @ slopes + rng.logistic(size=(count, ROWS, 1)))
    return np.float32(signs * x)


def logdensity(slopes, signed):
    return -slopes @ slopes / 2 + jnp.sum(jax.nn.log_sigmoid(signed @ slopes))


def each(data, **options):
    options |= {"data": data, "dtype": "float32"}  # as the peers compute
    return mc.sample_each(jax.random.key(0), logdensity, np.zeros(SIZE), **options).draws


def loop(data):
    options = {"draws": -(-OURS["chains"] * OURS["draws"] // CHAINS), "progress": False}
    options["dtype"] = "float32"
    key, init = jax.random.key(0), np.zeros(SIZE)
    return np.stack(
        [mc.sample(key, logdensity, init, data=x, **options).draws for x in data[:LOOPED]]
    )


def numpyro_nuts(warmup, draws, dense, group):
    """One chain for each data set, under `vmap`, with a thread for each core."""
    from numpyro.infer.hmc import hmc

    @jax.jit
    @jax.vmap
    def chains(key, signed):
        init, step = hmc(lambda x: -logdensity(x, signed), algo="NUTS")
        start = jax.random.uniform(key, (SIZE,), minval=-2, maxval=2)

        def advance(state, _):
            state = step(state)
            return state, state.z

        state = init(start, warmup, dense_mass=dense, rng_key=key)
        return jax.lax.scan(advance, state, length=warmup + draws)[1][None, warmup:]

    def run(data):
        keys = jax.random.split(jax.random.key(0), len(data)).reshape(-1, group)
        jobs = zip(keys, data.reshape(-1, group, ROWS, SIZE), strict=True)
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(lambda job: np.asarray(chains(*job)), jobs)))

    return run


def share_reached(draws):
    pooled = np.moveaxis(draws, 0, 2)
    least = np.minimum(mc.diagnostics.ess_bulk(pooled), mc.diagnostics.ess_tail(pooled)).min(axis=1)
    return np.mean(least >= ESS)


def race(count, turns):
    contenders = {
        "sample_each": functools.partial(each, **OURS),
        "sample_each, all defaults": each,
        "NumPyro": numpyro_nuts(**NUMPYRO),
        "a loop over sample": loop,
    }
    data, draws = simulate(count), {}
    jobs = [lambda name=name: draws.update({name: contenders[name](data)}) for name in contenders]
    seconds = take_turns(jobs, turns)[1]
    seconds[-1] *= count / LOOPED
    for name, own in zip(contenders, seconds, strict=True):
        reached = f"{share_reached(draws[name]):.1%} reach {ESS}"
        print(f"{name}: {spread(own)} s, {spread(own / seconds[0])} times the first; {reached}")


def alone(count):
    """Seconds for a warm call; and megabytes at the peak, and of the data, draws and statistics."""
    data = simulate(count)
    each(data[:200], **OURS)
    seconds, fits = timed(
        mc.sample_each, jax.random.key(0), logdensity, np.zeros(SIZE), data=data, **OURS
    )
    held = sum(leaf.nbytes for leaf in jax.tree.leaves((data, fits))) / 1e6
    return seconds, peak_megabytes(), held


def scaling(count):
    """Run this before anything else: a child process inherits its parent's peak."""
    for size in (count, 10 * count):
        command = [sys.executable, __file__, "alone", "--count", str(size)]
        seconds, peak, held = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
        print(f"{size:,} data sets: {seconds:.1f} s; {peak - held:.0f} MB besides {held:.0f} held")


def kernels(turns):
    """Gradients for an effective draw, with the kernels of `sample` and of `warm_up`."""
    jax.config.update("jax_enable_x64", True)
    for name in posteriors.CATALOGUE:
        posterior, costs = posteriors.load(name), []
        model = {"data": posterior.data, "keep": posterior.report, "progress": False}
        for seed in range(turns):
            key, starts = jax.random.key(seed), uniform_starts(posterior, seed, CHAINS)
            kernel, positions = mc.warm_up(
                key, mc.hmc(), posterior.logdensity, starts, 300, posterior.data
            )
            runs = (
                mc.sample(key, posterior.logdensity, mc.per_chain(starts), **model),
                mc.sample(
                    key,
                    posterior.logdensity,
                    mc.per_chain(positions),
                    kernel=kernel,
                    warmup=0,
                    **model,
                ),
            )
            ess = [min(run.summary().ess_bulk.min(), run.summary().ess_tail.min()) for run in runs]
            costs.append([run.stats["gradients"].sum() for run in runs] / np.array(ess))
        own, pure = np.transpose(costs)
        print(f"{name}: sample {spread(own)}, warm_up {spread(pure)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["scaling", "race", "kernels"])
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {
        "race": lambda: race(options.count, options.turns),
        "scaling": lambda: scaling(options.count),
        "kernels": lambda: kernels(options.turns),
        "alone": lambda: print(json.dumps(alone(options.count))),
    }
    for part in options.parts:
        parts[part]()


if __name__ == "__main__":
    main()
