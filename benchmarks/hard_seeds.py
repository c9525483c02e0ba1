"""How the default sampler fares on the hard posteriors from seed to seed, in float64.

A run is good if it is `converged` with a least bulk and tail ESS of 1,000. It is wrong if it is
`converged` but disagrees with the reference. Gradients are those of sampling, without warm-up.
Seconds are those of the whole call, with whatever it compiles. Each run is logged to stderr.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import hard_posteriors
import jax
import numpy as np
import posteriors

import manychains as mc

jax.config.update("jax_enable_x64", True)

ENOUGH = 1000


def attempt(name, target, seed):
    began = time.perf_counter()
    run = mc.sample(jax.random.key(seed), **target, progress=False)
    seconds, table = time.perf_counter() - began, run.summary()
    ess = float(np.minimum(table.ess_bulk, table.ess_tail).min())
    fault = hard_posteriors.fault(name, run.draws) if run.converged else ""
    verdict = fault or ("converged" if run.converged else "not converged")
    print(f"{name}, seed {seed}: ESS {ess:,.0f}, {seconds:.1f} s, {verdict}", file=sys.stderr)
    cost = run.stats["gradients"].sum() / ess if ess > 0 else np.inf
    return run.converged and ess >= ENOUGH, bool(fault), cost, run.stats["divergent"].sum(), seconds


def main():
    names = list(hard_posteriors.HARD)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=Path, default=posteriors.DEFAULT_DATABASE)
    parser.add_argument("--posteriors", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5, help="how many, counting from 0")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)

    print("| Posterior | Good | Wrong | Gradients/ESS, best | Median | Worst | Worst/best | Divergences | Seconds |")  # fmt: skip # noqa: E501
    print("| --- " * 9 + "|")
    for name in options.posteriors:
        model, args = hard_posteriors.model_and_args(name, options.posteriordb)
        target = mc.from_numpyro(model, *args)
        runs = [attempt(name, target, seed) for seed in range(options.seeds)]
        good, wrong, costs, divergences, seconds = zip(*runs, strict=True)
        cells = [name, f"{sum(good)}/{len(runs)}", str(sum(wrong))]
        cells += [f"{cost:,.1f}" for cost in (min(costs), np.median(costs), max(costs))]
        cells += [f"{max(costs) / min(costs):.1f}", ", ".join(map(str, divergences))]
        print("| " + " | ".join(cells) + f" | {np.median(seconds):.1f} |", flush=True)


if __name__ == "__main__":
    main()
