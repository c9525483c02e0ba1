"""ArviZ says the same of our run as of the model's own library's, and its plots take it."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from exact import KEY, SIGMAS, read_csv

import manychains as mc

pytestmark = pytest.mark.slow


def elpd(inference):
    import arviz as az

    loo = az.loo(inference)
    return float(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)


def assert_alike(run, theirs):
    import arviz as az

    ours = run.to_arviz(log_likelihood=True, predictive=KEY)
    # Each of our chains is about as long as one of their two.
    each = np.std([elpd(ours.isel(chain=[i])) for i in range(run.shape[0])], ddof=1)
    error = each * (1 / run.shape[0] + 1) ** 0.5
    print(f"LOO: {elpd(ours):.2f}, theirs {elpd(theirs):.2f}, error {error:.2f}")
    assert abs(elpd(ours) - elpd(theirs)) < SIGMAS * error < 1
    assert len(az.compare({"ours": ours, "theirs": theirs})) == 2
    az.plot_energy(ours)
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(ours.isel(draw=[0, 1]))
    plt.close("all")


def test_the_nile_under_pymc():
    import pymc as pm

    nile = read_csv("nile")
    with pm.Model():
        level = pm.Normal("level", 1000, 200, shape=2)[(nile["year"] > 1898).astype(int)]
        pm.Normal("flow", level, pm.HalfNormal("sd", 200), observed=nile["flow"])
        theirs = pm.sample(1250, chains=2, cores=1, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(theirs, progressbar=False)
        assert_alike(mc.sample(KEY, **mc.from_pymc()), theirs)


def test_the_galaxies_under_numpyro():
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        centre = numpyro.sample("centre", dist.Normal(20, 10))
        scale = numpyro.sample("scale", dist.HalfNormal(10))
        with numpyro.plate("galaxy", len(y)):
            numpyro.sample("y", dist.StudentT(3, centre, scale), obs=y)

    y, lengths = read_csv("galaxies")["velocity_km_s"] / 1000, {"num_warmup": 500, "num_chains": 2}
    options = {"num_samples": 1250, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **lengths, **options)
    mcmc.run(jax.random.key(1), y)
    import arviz as az

    assert_alike(
        mc.sample(KEY, **mc.from_numpyro(model, y)), az.from_numpyro(mcmc, log_likelihood=True)
    )
