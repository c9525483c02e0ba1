"""In which year did British coal mines become safer? The NumPyro model's year is discrete: it is
summed out for sampling, and then drawn again. The exact answer needs only a sum."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import gammaln, softmax

import manychains as mc


def model(counts):
    before, after = numpyro.sample("rates", dist.Exponential(1.0).expand([2]).to_event(1))
    change = numpyro.sample("change", dist.Categorical(logits=jnp.zeros(len(counts))))
    with numpyro.plate("year", len(counts)) as year:
        numpyro.sample("counts", dist.Poisson(jnp.where(year < change, before, after)), obs=counts)


def exact(counts: np.ndarray) -> np.ndarray:
    early, years = np.cumsum(counts) - counts, np.arange(len(counts))
    sides = (early, years), (counts.sum() - early, len(counts) - years)
    return softmax(sum(gammaln(n + 1) - (n + 1) * np.log(span + 1) for n, span in sides))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    file = Path(__file__).parent / "data" / "coal_disasters.csv"
    years, counts = np.loadtxt(file, int, delimiter=",", skiprows=1).T

    target = mc.from_numpyro(model, counts)
    print(run := mc.sample(jax.random.key(0), **target, draws=100 if options.small else None))

    _, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    axes.hist(years[run.draws["change"]].ravel(), years - 0.5, density=True, label="draws")
    axes.plot(years, exact(counts), "k.", label="exact")
    axes.set(xlim=(1882, 1902), xticks=range(1885, 1901, 5), ylabel="Probability")
    axes.set_xlabel("The first year of the lower rate")
    axes.legend(frameon=False)
    plt.savefig(options.out / "coal_change_point.png", dpi=100)


if __name__ == "__main__":
    main()
