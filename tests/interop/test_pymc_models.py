"""PyMC and Bambi models, against PyMC's own densities and against exact answers."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from exact import KEY, assert_mean, assert_moments, compilations

import manychains as mc

Y = np.array([0.3, 1.9, -0.4, 2.2, 1.1])


@pytest.fixture
def pm():
    """It takes seconds to import, which the other tests need not wait for."""
    import pymc

    return pymc


def normal_mean(pm, y=Y):
    with pm.Model(coords={"day": [f"day {i}" for i in range(len(y))]}) as model:
        mu = pm.Normal("mu")
        pm.Deterministic("twice", 2 * mu)
        pm.Gamma("rate", 3, 2, dims="day")
        pm.Normal("y", mu, 1, observed=pm.Data("values", y, dims="day"), dims="day")
    return model


def test_a_model_goes_from_pymc_to_loo_and_new_data_compile_nothing(pm):
    import arviz as az

    model = normal_mean(pm)
    run = mc.sample(KEY, **mc.from_pymc(model))
    assert_moments(run.draws["mu"], Y.sum() / 6, 1 / 6)
    assert_moments(run.draws["rate"], 3 / 2, 3 / 4)
    np.testing.assert_array_equal(run.draws["twice"], 2 * run.draws["mu"])

    pm.set_data({"values": Y + 6}, model=model)
    with compilations() as compiled, model:
        later = mc.sample(KEY, **mc.from_pymc())
    assert not compiled
    assert_mean(later.draws["mu"], Y.sum() / 6 + 5)

    found = run.to_arviz(log_likelihood=True, predictive=KEY)
    assert found["posterior"]["rate"].sel(day="day 3").shape == run.shape
    np.testing.assert_array_equal(found["observed_data"]["y"], Y)  # the run's own, not the model's
    pointwise = scipy.stats.norm.logpdf(Y, run.draws["mu"][..., None])
    np.testing.assert_allclose(found["log_likelihood"]["y"].transpose(..., "day"), pointwise)
    noise = found["posterior_predictive"]["y"].values - run.draws["mu"][..., None]
    assert_moments(noise, 0, 1)
    assert len(np.unique(noise)) == noise.size
    loo, exact = az.loo(found), scipy.stats.norm.logpdf(Y, (Y.sum() - Y) / 5, 1.2**0.5).sum()
    # The log of a mean of 20,000 weights, for each of five points.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)

    copy = pickle.loads(pickle.dumps(later))
    with pytest.raises(ValueError, match="give model="):
        copy.to_arviz(log_likelihood=True)
    again = copy.to_arviz(log_likelihood=True, model=mc.from_pymc(model))
    np.testing.assert_array_equal(again["observed_data"]["y"], Y + 6)


def zoo(pm):
    import pytensor.tensor as pt

    yield (
        "supports",
        lambda: [
            pm.Uniform("u", -1, pm.HalfNormal("1|top.float64")),
            pm.Dirichlet("p", np.ones(3)),
            pm.ZeroSumNormal("z", shape=4),
            pm.Normal("o", [0, 1], transform=pm.distributions.transforms.ordered, initval=[0.0, 1]),
            pm.Potential("extra", -(pm.VonMises("angle", 1, 2) ** 2)),
        ],
    )
    yield (
        "matrices",
        lambda: pm.MvNormal(
            "y",
            chol=pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0],
            observed=Y[:4].reshape(2, 2),
        ),
    )
    yield (
        "process",
        lambda: pm.gp.Marginal(
            cov_func=pm.gp.cov.Matern52(1, pm.Gamma("length", 2, 1))
        ).marginal_likelihood("y", Y[:, None], Y, 0.5),
    )
    yield (
        "cut",
        lambda: [
            pm.TruncatedNormal("t", pm.Normal("m"), 1, lower=0, upper=9, observed=abs(Y)),
            pm.Censored(
                "c", pm.Normal.dist(pm.Normal("n")), lower=0, upper=None, observed=Y.clip(0)
            ),
        ],
    )
    yield (
        "mixture",
        lambda: pm.NormalMixture(
            "y", pm.Dirichlet("w", [1, 1]), pm.Normal("m", shape=2), 1, observed=Y
        ),
    )
    yield (
        "counts",
        lambda: [
            pm.ZeroInflatedPoisson("a", pm.Beta("psi", 1, 1), 2, observed=[0, 3]),
            pm.NegativeBinomial("b", pm.LogNormal("m"), 2, observed=[0, 3]),
            pm.OrderedLogistic("c", pm.Normal("e"), [-1.0, 1], observed=[0, 2], compute_p=False),
        ],
    )
    yield (
        "series",
        lambda: [
            pm.GaussianRandomWalk("w", init_dist=pm.Normal.dist(), steps=4),
            pm.AR("y", pm.Normal("rho", shape=2), init_dist=pm.Normal.dist(), observed=Y),
            pm.GARCH11("g", 1.0, 0.2, pm.Uniform("beta", 0, 0.7), 1.0, observed=Y),
        ],
    )
    yield "missing", lambda: pm.Normal("y", pm.Normal("m"), observed=np.append(Y, np.nan))
    yield "size in data", lambda: pm.Normal("x", pt.arange(pm.Data("n", 3)))
    yield (
        "impossible scale",
        lambda: pm.StudentT("y", 4, sigma=pm.Normal("s", initval=0.01), observed=Y),
    )


@pytest.mark.claim
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("index", range(10))
def test_the_density_is_pymcs_own_and_draws_map_back(pm, index):
    with pm.Model() as model:
        list(zoo(pm))[index][1]()
    target, theirs = mc.from_pymc(model), model.compile_logp(mode="FAST_COMPILE")
    generator, data = np.random.default_rng(0), target["data"]
    own = target["logdensity"].__self__
    for _ in range(4):
        point = {k: x + generator.uniform(-1, 1, x.shape) for k, x in target["init"].items()}
        named = {model.rvs_to_values[model[name]].name: x for name, x in point.items()}
        value, slopes = jax.jit(jax.value_and_grad(target["logdensity"]))(point, data)
        np.testing.assert_allclose(value, theirs(named), rtol=1e-6)
        assert value == -np.inf or all(np.isfinite(x).all() for x in slopes.values())
    back = own.unconstrain(target["keep"](point, data), data)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), back, point)


@pytest.mark.slow
def test_the_evidence_of_a_model_is_exact(pm):
    with normal_mean(pm) as model:
        pm.Multinomial("counts", 6, pm.Dirichlet("shares", np.ones(3)), observed=[1, 2, 3])
        pm.VonMises("angle", 3, 2)
    target = mc.from_pymc(model)
    found = mc.log_evidence(KEY, mc.sample(KEY, **target).draws, **target)
    exact = scipy.stats.multivariate_normal(cov=np.eye(5) + 1).logpdf(Y) - np.log(28)
    assert abs(found.value - exact) < 4.5 * found.standard_error < 0.1


@pytest.mark.slow
def test_discrete_and_circular_variables(pm):
    with pm.Model() as model:
        pm.Normal("x", pm.Categorical("k", [0.2, 0.3, 0.5]))
        pm.Binomial("seen", pm.Poisson("n", 20), 0.5, observed=4)
        pm.VonMises("angle", np.pi, 5)
    run = mc.sample(KEY, **mc.from_pymc(model))
    assert_moments(run.draws["n"], 14, 10)
    assert_mean(run.draws["x"], 1.3)
    assert_mean(np.sin(run.draws["angle"]), 0)
    assert run.summary()["angle"]["sd"] < 0.6


@pytest.mark.claim
@pytest.mark.slow
def test_bambi_has_its_usual_intercept_and_sufficient_statistics():
    import bambi

    generator = np.random.default_rng(0)
    table = pd.DataFrame({"x": 50 + generator.normal(size=300), "g": list("abc") * 100})
    table["y"] = 3 + 2 * table.x + generator.normal(size=300)
    flat = {name: bambi.Prior("Flat") for name in ("Intercept", "common")}
    run = mc.sample(KEY, **mc.from_pymc(bambi.Model("y ~ x + g", table, priors=flat)))
    design = np.column_stack([np.ones(300), table.x, table.g == "b", table.g == "c"])
    exact = np.linalg.lstsq(design, table.y)[0]
    draws = np.dstack([run.draws[name] for name in ("Intercept", "x", "g")])
    assert_mean(draws, exact)
    assert "mu" not in run.draws and run._internals.sampler.summed
    found = run.to_arviz(log_likelihood=True, predictive=KEY)
    fits, sigma = draws[:, :5] @ design.T, run.draws["sigma"][:, :5, None]
    pointwise = scipy.stats.norm.logpdf(table.y, fits, sigma)
    np.testing.assert_allclose(found["log_likelihood"]["y"][:, :5], pointwise, rtol=1e-6)
    assert_mean(found["posterior_predictive"]["y"][..., :3], (design @ exact)[:3])
    assert list(found["posterior"]["g_dim"]) == ["b", "c"]


def test_what_cannot_be_taken_is_named(pm):
    import pytensor.tensor as pt
    from pytensor.graph import Apply, Op

    class Solver(Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    with pm.Model() as model:
        pm.Normal("y", Solver()(pt.as_tensor(pm.Normal("x"))), observed=1)
    with pytest.raises(TypeError, match=r"no JAX form.*Solver"):
        mc.from_pymc(model)
    with pytest.raises(TypeError, match="model must be"):
        mc.from_pymc(normal_mean)
    with pytest.raises(ValueError, match="each name in deterministics"):
        mc.from_pymc(normal_mean(pm), deterministics=["thrice"])


@pytest.mark.slow
def test_our_imports_leave_numpyro_whole_and_the_cpu_undivided():
    script = """
import jax, manychains as mc, sys
assert not {"arviz", "pymc", "numpyro"} & set(sys.modules)
mc.sample(jax.random.key(0), lambda x: -x**2, 0.0).to_arviz()
import pymc
with pymc.Model():
    pymc.Normal("x")
    mc.from_pymc()
import numpyro.distributions as dist, numpyro
assert numpyro.distributions.constraints is dist.constraints and numpyro.distributions.distribution
model = lambda: numpyro.sample("x", dist.Normal())
numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=5, num_samples=5).run(jax.random.key(0))
assert "pymc.sampling.jax" not in sys.modules and jax.enable_x64.value
"""
    subprocess.run([sys.executable, "-c", script], check=True)
