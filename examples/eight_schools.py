"""Eight schools, written in NumPyro, through the command line and into an ArviZ plot.

This file is the model too: `manychains run examples/eight_schools.py --out schools` samples it.
The data are the estimated effects of coaching on test scores, with their standard errors, from
Rubin (1981).

Usage: python examples/eight_schools.py [--small] [--out DIR]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

import manychains as mc

data = {
    "error": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    "estimate": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
}


def model(error, estimate):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(error)):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("z", dist.Normal(0, 1)))
        numpyro.sample("estimate", dist.Normal(theta, error), obs=estimate)


def exact_means() -> dict[str, float]:
    """Given tau, all else is normal, which leaves an integral in one dimension."""
    tau = 5 * np.tan(np.pi / 2 * (np.arange(20_000) + 0.5) / 20_000)  # quantiles of the prior
    weights = 1 / (data["error"] ** 2 + tau[:, None] ** 2)
    precision = weights.sum(axis=1) + 1 / 25
    mu = weights @ data["estimate"] / precision
    misfit = weights @ data["estimate"] ** 2 - precision * mu**2
    likelihood = np.sqrt(weights.prod(axis=1) / precision) * np.exp(-misfit / 2)
    return {"mu": np.average(mu, weights=likelihood), "tau": np.average(tau, weights=likelihood)}


def plot(inference, path: Path) -> None:
    import arviz as az
    import matplotlib.pyplot as plt

    az.plot_forest(inference, var_names=["mu", "tau", "theta"], combined=True)
    plt.gcf().set_size_inches(8, 4)
    plt.savefig(path, dpi=90, bbox_inches="tight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    with tempfile.TemporaryDirectory() as folder:
        flags = "--out", folder, "--ess", "1000" if options.small else "10000"
        ended = subprocess.run([sys.executable, "-m", "manychains", "run", __file__, *flags])
        if ended.returncode not in (0, 3):  # 3 is a run with problems, which it has listed
            sys.exit(ended.returncode)
        run = mc.load(folder)
        plot(run.to_arviz(), options.out / "eight_schools.png")
    for name, exact in exact_means().items():
        row = run.summary()[name]
        print(f"{name}: {row['mean']:.3f} +- {row['mcse_mean']:.3f}; exact {exact:.3f}")


if __name__ == "__main__":
    main()
