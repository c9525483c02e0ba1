"""Do antibiotics lower the risk of infection after a Caesarean birth? A PyMC model that says so
is compared by leave-one-out cross-validation with a Bambi model that leaves them out."""

import argparse
from pathlib import Path

import arviz as az
import bambi as bmb
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import manychains as mc

FACTORS = ["planned", "risk_factors", "antibiotics"]


def births() -> pd.DataFrame:
    """One row for each birth, from the counts in each group."""
    groups = pd.read_csv(Path(__file__).parent / "data" / "caesarean.csv")
    rows = groups.loc[groups.index.repeat(groups.births)]
    infected = rows.groupby(level=0).cumcount() < rows.infections
    return rows.assign(infected=infected.astype(int)).reset_index(drop=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    table, key, draws = births(), jax.random.key(0), 100 if options.small else 500

    with pm.Model(coords={"factor": FACTORS}) as full:
        x, effect = pm.Data("x", table[FACTORS]), pm.Normal("effect", 0, 2.5, dims="factor")
        odds = pm.Normal("Intercept", 0, 2.5) + x @ effect
        pm.Bernoulli("infected", logit_p=odds, observed=table.infected)
    without = bmb.Model("infected ~ planned + risk_factors", table, family="bernoulli")

    found = {}
    for name, model in {"with antibiotics": full, "without": without}.items():
        print(run := mc.sample(key, **mc.from_pymc(model), draws=draws))
        found[name] = run.to_arviz(log_likelihood=True, predictive=key)
    print(az.compare(found))

    _, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    treated = table.antibiotics.to_numpy() == 1
    for name, one in found.items():
        counts = one["posterior_predictive"]["infected"].to_numpy()[..., treated].sum(axis=-1)
        axes.hist(counts.ravel(), np.arange(70) - 0.5, density=True, alpha=0.6, label=name)
    axes.axvline(table.infected[treated].sum(), color="black", label="observed")
    axes.set(xlabel="Predicted infections among those given antibiotics", yticks=[])
    axes.legend(frameon=False)
    plt.savefig(options.out / "pymc_caesarean.png", dpi=100)


if __name__ == "__main__":
    main()
