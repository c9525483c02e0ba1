"""What a checkpoint costs in time, and how peak memory grows with the draws.

Usage: python benchmarks/batch.py overhead [--seconds 60] [--repeats N] [--folder DIR]
       python benchmarks/batch.py memory [--gigabytes 0.5 5] [--parameters 100] [--folder DIR]

`--folder` chooses the disk. All that is written there is deleted.
"""

import argparse
import multiprocessing
import resource
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import manychains as mc

KEY, CHAINS = jax.random.key(0), 16
warnings.simplefilter("ignore", mc.ReliabilityWarning)


def logistic(beta, data):
    logits = data["x"] @ beta
    return jnp.sum(data["y"] * logits - jax.nn.softplus(logits)) - beta @ beta / 2


def overhead(options: argparse.Namespace) -> None:
    """Logistic regression with 5,000 rows and 50 coefficients, with the default kernel."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 50))
    data = {"x": x, "y": 1.0 * (x @ rng.normal(0, 0.2, 50) > rng.logistic(size=5000))}

    def timed(draws: int, stored: bool) -> tuple[float, mc.Run]:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            began = time.perf_counter()
            where = {"checkpoint": folder if stored else None, "progress": False}
            run = mc.sample(
                KEY, logistic, np.zeros(50), data=data, chains=CHAINS, draws=draws, **where
            )
            return time.perf_counter() - began, run

    _, trial = timed(1000, True)  # which also compiles, for both
    draws = round(1000 * options.seconds / trial.seconds["sampling"])
    print(f"{CHAINS} chains x {draws:,} draws x 50 coefficients (target: a ratio under 1.10)")
    seconds = np.empty((options.repeats, 2, 2))
    for repeat in range(options.repeats):
        for stored in (True, False) if repeat % 2 else (False, True):
            whole, run = timed(draws, stored)
            seconds[repeat, int(stored)] = whole - run.seconds["diagnosis"], whole
            phases = ", ".join(f"{name} {value:.2f}" for name, value in run.seconds.items())
            print(f"  {'checkpoint' if stored else 'in memory'}: {whole:.2f} s ({phases})")
    # A long stored run gets the cheaper, streamed summary, which would hide the cost of saving.
    labels = "up to the summary", "with the summary"
    for label, ratios in zip(labels, (seconds[:, 1] / seconds[:, 0]).T, strict=True):
        print(
            f"  ratio {label}: {np.median(ratios):.3f} ({ratios.min():.3f} to {ratios.max():.3f})"
        )


def peak_of(gigabytes: float, parameters: int, mode: str, folder: str | None) -> str:
    """Runs in a new process, since a peak cannot be reset."""

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    def run(draws: int, **where) -> mc.Run:
        kernel = mc.random_walk(2.4 / parameters**0.5)
        starts = mc.per_chain(np.random.default_rng(0).normal(size=(64, parameters)))
        return mc.sample(KEY, normal, starts, kernel=kernel, warmup=0, draws=draws, **where)

    run(20)
    before, draws = peak(), round(gigabytes * 1e9 / (4 * 64 * parameters))
    with tempfile.TemporaryDirectory(dir=folder) as path:
        where = {"disk": {"checkpoint": path}, "none": {"keep_draws": False}, "memory": {}}[mode]
        began, made = time.perf_counter(), run(draws, progress=False, **where)
        table = (mc.load(path) if mode == "disk" else made).summary()
        elapsed = time.perf_counter() - began
    return (
        f"  {gigabytes:g} GB: peak {peak():.0f} MB, {peak() - before:.0f} MB over a tiny run; "
        f"{elapsed:.0f} s; largest error {np.max(np.abs(table.mean) / table.mcse_mean):.1f} MCSE"
    )


def normal(x):
    return -jnp.sum(x**2) / 2


def memory(options: argparse.Namespace) -> None:
    free = shutil.disk_usage(options.folder or tempfile.gettempdir()).free / 1e9
    if options.mode == "disk" and free < 2 * max(options.gigabytes):
        sys.exit(f"only {free:.1f} GB are free; choose another --folder or fewer --gigabytes")
    print(f"64 chains of {options.parameters} float32 parameters, kept in: {options.mode}")
    for gigabytes in options.gigabytes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = gigabytes, options.parameters, options.mode, options.folder
            print(pool.submit(peak_of, *job).result(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topic", choices=("overhead", "memory"))
    parser.add_argument("--folder")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[0.5, 5])
    parser.add_argument("--parameters", type=int, default=100)
    parser.add_argument("--mode", choices=("disk", "none", "memory"), default="disk")
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()}")
    {"overhead": overhead, "memory": memory}[options.topic](options)
