"""The Nile's yearly flow as a skew-normal distribution, whose density comes from SciPy. Its shape
and location lie along a curve, and the sampler has no gradient to follow."""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.stats

import manychains as mc


def logdensity(p, flow):
    """For many positions at once."""
    law = p["shape"], p["location"], p["scale"]
    prior = scipy.stats.norm.logpdf(p["shape"], 0, 4) - np.log(p["scale"])
    return scipy.stats.skewnorm.logpdf(flow[:, None], *law).sum(axis=0) + prior


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    flow = np.genfromtxt(Path(__file__).parent / "data" / "nile.csv", delimiter=",")[1:, 1]

    run = mc.sample(
        jax.random.key(0),
        mc.black_box(logdensity, vectorized=True),
        {"shape": 1, "location": 800, "scale": 200},
        data=flow,
        constraints={"scale": mc.constraints.positive},
        until={"ess": 400 if options.small else 4000},
    )
    print(run)
    mc.plots.pairs(run).savefig(options.out / "scipy_nile.png", dpi=100)


if __name__ == "__main__":
    main()
