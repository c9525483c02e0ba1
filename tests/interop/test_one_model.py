"""Every method takes an imported model in its own space, with its own data and terms."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from exact import KEY, SIGMAS, assert_replicates, sample_quietly
from scipy import special, stats

import manychains as mc

COUNTS, GENERATOR = np.array([2, 6, 1, 3]), np.random.default_rng(0)
RATES = {"rate": GENERATOR.gamma(3 + 12, 1 / (2 + 4), (16, 1000))}  # the exact posterior
SLOW = pytest.mark.slow


def counting(counts, prior):
    rate = numpyro.sample("rate", dist.Gamma(3, prior[0]))
    numpyro.deterministic("wait", 1 / rate)
    numpyro.sample("seen", dist.Poisson(rate), obs=counts)


def from_numpyro():
    return mc.from_numpyro(counting, COUNTS, prior=np.array([2.0]))


def from_pymc():
    with pm.Model():
        rate = pm.Gamma("rate", 3, pm.Data("prior", np.array([2.0]))[0])
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("seen", rate, observed=pm.Data("counts", COUNTS))
        return mc.from_pymc()


BOTH = pytest.mark.parametrize("make", [from_numpyro, pytest.param(from_pymc, marks=SLOW)])


@BOTH
def test_a_posterior_mean_and_its_slope(make):
    model = make()

    def means(prior):
        data = model["data"] | {"prior": prior}
        return mc.posterior_mean(lambda p: p["wait"], RATES, model["logdensity"], data).replicates

    assert_replicates(means(np.array([2.0])), 6 / 14)
    assert_replicates(jax.jacfwd(means)(np.array([2.0])), 1 / 14)


@SLOW
@BOTH
def test_a_controlled_mean(make):
    model = make()
    found = mc.controlled_mean(
        lambda p: p["rate"] ** 2, RATES, model["logdensity"], data=model["data"]
    )
    assert abs(found.value - 15 * 16 / 36) < SIGMAS * found.standard_error < 0.05


@SLOW
def test_a_slope_sees_sites_that_were_summed_out():
    def mixture(chance):
        numpyro.sample("x", dist.Normal(numpyro.sample("z", dist.Bernoulli(chance[0])), 1))

    model = mc.from_numpyro(mixture, np.array([0.3]))
    z = (GENERATOR.uniform(size=(16, 2000)) < 0.3).astype(int)
    draws = {"z": z, "x": GENERATOR.normal(z)}

    def means(chance):
        data = {"chance": chance}
        return mc.posterior_mean(lambda p: p["z"], draws, model["logdensity"], data).replicates

    assert_replicates(jax.jacfwd(means)(np.array([0.3])), 1)


@BOTH
def test_data_that_a_model_cannot_take_are_an_error(make):
    model = make()
    with pytest.raises(ValueError, match=r"'count', which the model would not read.*'counts'"):
        mc.sample(KEY, **model | {"data": model["data"] | {"count": COUNTS}})
    with pytest.raises(ValueError, match="data lacks 'prior'"):
        mc.sample_each(KEY, **model | {"data": {"counts": np.tile(COUNTS, (2, 1))}})


@SLOW
@BOTH
def test_each_data_set_is_fitted_by_name(make):
    data = {"counts": np.outer([1, 10], COUNTS), "prior": np.full((2, 1), 2.0)}
    fits = mc.sample_each(KEY, **make() | {"data": data})
    for fit, total in zip(fits, [12, 120], strict=True):
        row = fit.summary()["rate"]
        assert abs(row["mean"] - (3 + total) / 6) < SIGMAS * row["mcse_mean"]


@SLOW
def test_predictions_and_terms_of_a_numpyro_model():
    def line(x, y=None):
        slope = numpyro.sample("slope", dist.Normal(0, 10))
        numpyro.factor("penalty", -(slope**2) * x / 100)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", slope * x), 0.01), obs=y)

    x = np.arange(1.0, 4)
    run = mc.sample(KEY, **mc.from_numpyro(line, x, 3 * x), draws=100)
    terms = run.to_arviz(log_likelihood=True).log_likelihood
    np.testing.assert_allclose(terms["penalty"], -(run.draws["slope"][..., None] ** 2) * x / 100)
    for new in mc.from_numpyro(line, -x, 0 * x), mc.from_numpyro(line, -x):
        with pytest.warns(mc.ReliabilityWarning, match="factor 'penalty'"):
            predicted = run.to_arviz(predictive=KEY, model=new).posterior_predictive["y"]
        np.testing.assert_allclose(predicted.mean(("chain", "draw")), -3 * x, atol=0.01)


@SLOW
def test_pymc_gets_its_constants_and_hears_of_its_potentials():
    with pm.Model() as model:
        mean = pm.Normal("mean", pm.Data("guess", 1.0), 10)
        pm.Normal("y", mean, 1, observed=np.full(9, -6.0))
        pm.Potential("tilt", mean / 100)
    run = mc.sample(KEY, **mc.from_pymc(model), draws=100)
    with pytest.warns(mc.ReliabilityWarning, match="Potential 'tilt'"):
        inference = run.to_arviz(log_likelihood=True)
    assert inference.constant_data["guess"] == 1


def ordered(law, *parameters, **options):
    return lambda: law("x", *parameters, transform=pm.distributions.transforms.ordered, **options)


@SLOW
@pytest.mark.parametrize(
    "prior",
    [
        ordered(pm.Normal, 0, 1, shape=(2, 3), initval=np.tile([-1.0, 0, 1], (2, 1))),
        ordered(pm.Gamma, 3, 1, shape=3, initval=[2.0, 3, 4]),
        lambda: pm.Uniform("x", 0, 3),
    ],
)
def test_a_prior_alone_has_an_evidence_of_one(prior):
    with pm.Model():
        prior()
        model = mc.from_pymc()
    found = mc.log_evidence(KEY, mc.sample(KEY, **model).draws, **model)
    assert abs(found.value) < SIGMAS * found.standard_error < 0.1


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: pm.Flat("x", shape=2), "improper"),
        (lambda: pm.HalfFlat("x", shape=2), "improper"),
        (ordered(pm.Normal, [0, 1], 1, initval=[0.0, 1]), "mass is not known"),
        (
            lambda: pm.Normal("x", 1, shape=2, transform=pm.distributions.transforms.log),
            "not known",
        ),
    ],
)
def test_a_prior_of_unknown_mass_has_no_measures(prior, words):
    with pm.Model():
        prior()
        model = mc.from_pymc()
    with pytest.raises(ValueError, match=words):
        mc.log_evidence(KEY, {"x": np.ones((2, 20, 2))}, **model)


def test_nor_has_an_improper_prior_in_numpyro():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    for law in flat, dist.Normal().mask(False):
        model = mc.from_numpyro(lambda law=law: numpyro.sample("x", law))
        with pytest.raises(ValueError, match="prior of x is improper"):
            mc.log_evidence(KEY, {"x": np.ones((2, 20))}, **model)


@SLOW
def test_shares_that_underflow_spoil_neither_terms_nor_evidence():
    weights, counts = np.full(3, 0.012), np.array([5, 3, 0])
    with pm.Model():
        pm.Multinomial("y", 8, pm.Dirichlet("w", weights), observed=counts)
        model = mc.from_pymc()
    run = sample_quietly(KEY, **model)  # it cautions that so small a share has a heavy tail
    run.draws["w"][run.draws["w"] < 1e-200] = 0  # as PyMC 6 gives them; PyMC 5 rejects zeros
    assert run.converged and (run.draws["w"] == 0).any()
    terms = run.to_arviz(log_likelihood=True).log_likelihood["y"]
    np.testing.assert_allclose(terms, special.xlogy(counts, run.draws["w"]).sum(-1) + np.log(56))
    found = mc.log_evidence(KEY, run.draws, **model)
    exact = stats.dirichlet_multinomial.logpmf(counts, weights, 8)
    assert abs(found.value - exact) < SIGMAS * found.standard_error < 0.2
