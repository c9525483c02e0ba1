"""This checkout beside another, on the race's eight posteriors: `releases.py OTHER/src`.

Each (posterior, checkout, turn) is a fresh process that makes a cold call, and then warm ones on
new seeds for a few seconds. Rates are as in race.py, but with the run's own ESS, and a warm rate is
the median of its process. `git archive COMMIT | tar -x -C OTHER` makes the other checkout.
`--posteriors` takes the names of the hard ones too.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import hard_posteriors
import jax
import numpy as np
import posteriors
from race import COLD_ESS
from samplers import CHAINS, uniform_starts
from timing import spread

WARM_SECONDS, MOST_WARM_CALLS = 2.0, 15


def rates(name, turn):
    """Cold, warm, and warm with the diagnosis."""
    import manychains as mc

    warnings.simplefilter("ignore")
    posterior, calls = (
        (hard_posteriors if name in hard_posteriors.HARD else posteriors).load(name),
        [],
    )
    options = {"data": posterior.data, "keep": posterior.report, "progress": False}
    jax.block_until_ready(jax.numpy.zeros(1) + 1)
    for seed in range(100 * turn, 100 * turn + 1 + MOST_WARM_CALLS):
        starts, key = mc.per_chain(uniform_starts(posterior, seed, CHAINS)), jax.random.key(seed)
        began = time.perf_counter()
        run = mc.sample(key, posterior.logdensity, starts, **options)
        seconds, table = time.perf_counter() - began, run.summary()
        ess = min(table.ess_bulk.min(), table.ess_tail.min())
        calls.append((ess, seconds, seconds - run.seconds["diagnosis"]))
        if sum(call[1] for call in calls[1:]) > WARM_SECONDS:
            break
    (first_ess, first_seconds, _), (ess, whole, warm) = calls[0], np.transpose(calls[1:])
    return [min(first_ess, COLD_ESS) / first_seconds, np.median(ess / warm), np.median(ess / whole)]


def in_process(source, name, turn):
    command = [sys.executable, __file__, str(source), "--job", name, str(turn)]
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder that holds the other manychains")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--posteriors", nargs="+", default=list(posteriors.CATALOGUE))
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return print(json.dumps(rates(options.job[0], int(options.job[1]))))
    print("| Posterior | Cold | Warm | With diagnosis |\n| --- | --- | --- | --- |")
    sources, medians = (Path(__file__).parents[1] / "src", options.other), []
    for name in options.posteriors:
        turns = [[in_process(s, name, turn) for s in sources] for turn in range(options.turns)]
        ratios = np.divide(*np.swapaxes(turns, 0, 1)).T
        print(f"| {name} | " + " | ".join(spread(row, ".2f") for row in ratios) + " |", flush=True)
        medians.append(np.median(ratios, axis=1))
    means = np.exp(np.log(medians).mean(axis=0))
    print("| Geometric mean | " + " | ".join(f"{mean:.2f}" for mean in means) + " |")


if __name__ == "__main__":
    main()
