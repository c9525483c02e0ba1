"""From a PyMC or Bambi model to 1,000 effective draws of every parameter, in a fresh process.

The clock starts once the model is built and the packages are imported. Ours is the whole of
`from_pymc` and `sample(until={"ess": 1000})`, with no cache on disk. A peer is `pm.sample` with its
defaults on two chains, less the share of its draws that 1,000 effective ones did not need, or plus
what they still would. Peers run twice: with PyTensor's and Numba's caches empty, and then filled.
One that is still going after a minute is stopped, and is charged that minute.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

ENOUGH, CAP, PEERS = 1000, 60, ("pymc", "nutpie")
MODELS = "eight_schools", "diamonds", "garch", "bambi_kidiq", "bambi_radon"


def build(name, database):
    import bambi
    import pandas
    import posteriors
    import pymc_models

    if not name.startswith("bambi"):
        return pymc_models.build(name, posteriors.load(name, database).data)
    file, formula, family = {
        "bambi_kidiq": ("kidiq", "kid_score ~ mom_hs * mom_iq", "t"),
        "bambi_radon": ("radon_mn", "log_radon ~ floor_measure + (1 | county_idx)", "gaussian"),
    }[name]
    data = posteriors.read_zipped_json(database / f"posterior_database/data/data/{file}.json.zip")
    table = pandas.DataFrame({key: x for key, x in data.items() if isinstance(x, list)})
    model = bambi.Model(formula, table, family=family)
    model.build()
    return model


def give_up(*_):
    print(json.dumps([CAP, np.nan, np.nan]), flush=True)
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(0)


def work(name, sampler, database):
    import jax
    import nutpie  # noqa: F401
    import pymc as pm

    import manychains as mc

    warnings.simplefilter("ignore")
    model = build(name, database)
    inner = model if isinstance(model, pm.Model) else model.backend.model
    names, began = [rv.name for rv in inner.free_RVs], time.perf_counter()
    if sampler == "manychains":
        run = mc.sample(jax.random.key(0), **mc.from_pymc(model), until={"ess": ENOUGH})
        seconds, draws = time.perf_counter() - began, run.draws
        seconds = seconds if run.converged else np.inf
    else:
        options = {"compute_convergence_checks": False, "progressbar": False, "random_seed": 0}
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(CAP)
        found = pm.sample(model=inner, chains=2, cores=2, nuts_sampler=sampler, var_names=names, **options)  # fmt: skip # noqa: E501
        seconds, posterior = time.perf_counter() - began, found["posterior"]
        draws = {name: posterior[name].to_numpy() for name in names}
        table = mc.diagnostics.summary(draws)
        ess = np.fmin(table.ess_bulk, table.ess_tail).min()
        seconds += posterior.attrs["sampling_time"] / 2 * (ENOUGH / ess - 1)
    # Bambi moves its intercept after pm.sample, so that is not compared.
    table = mc.diagnostics.summary(
        {x: draws[x] for x in names if inner is model or x != "Intercept"}
    )
    print(json.dumps([seconds, table.mean.tolist(), table.mcse_mean.tolist()]))


def main():
    import posteriors

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=Path, default=posteriors.DEFAULT_DATABASE)
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return work(*options.job, options.posteriordb)

    def run(name, sampler, cache):
        command = [sys.executable, __file__, "--job", name, sampler]
        flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command += ["--posteriordb", options.posteriordb]
        printed = subprocess.check_output(command, env=os.environ | flags, text=True)
        return [np.array(x) for x in json.loads(printed.splitlines()[-1])]

    print("| Model | Ours, s | PyMC's NUTS, s | nutpie, s | Empty caches | Filled | Largest gap |")
    print("| --- " * 7 + "|")
    ratios = []
    for name in MODELS:
        peers = []
        for sampler in PEERS:
            with tempfile.TemporaryDirectory() as cache:
                first = run(name, sampler, cache)
                peers.append([first, first if first[0] == CAP else run(name, sampler, cache)])
        with tempfile.TemporaryDirectory() as cache:
            seconds, mean, error = run(name, "manychains", cache)
        times = np.array([[one[0] for one in runs] for runs in peers])
        ratios.append(times.min(axis=0) / seconds)
        gap = np.nanmax([np.max(abs(mean - x[0][1]) / np.hypot(error, x[0][2])) for x in peers])
        cells = [name, f"{seconds:.1f}", *(f"{a:.1f}; {b:.1f}" for a, b in times)]
        cells += [*(f"{x:.1f}x" for x in ratios[-1]), f"{gap:.1f} errors"]
        print("|", *(f"{cell} |" for cell in cells), flush=True)
    empty, filled = np.exp(np.log(ratios).mean(axis=0))
    print(f"| Geometric mean | | | | {empty:.1f}x | {filled:.1f}x | |")


if __name__ == "__main__":
    main()
