"""NumPyro's discrete and circular sites, and what its models give to ArviZ."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from exact import KEY, assert_mean, assert_moments
from numpyro.contrib.control_flow import scan

import manychains as mc
from manychains.interop import inference_data

Y = np.array([0.2, 2.5, 1.4])
STATES = np.array(list(itertools.product([0, 1], repeat=3)))


def exact(prior, effect):
    """Of three binary sites z, where y is normal about mu + effect(z), and mu is standard."""
    law = scipy.stats.multivariate_normal(np.zeros(3), np.eye(3) + 1)
    weights = np.array([prior(z) * law.pdf(Y - effect(z)) for z in STATES])
    means = [(Y - effect(z)).sum() / 4 for z in STATES]
    return weights / weights.sum(), np.average(means, weights=weights)


def assert_exact(model, prior, effect, summed):
    target = mc.from_numpyro(model, Y)
    assert ("z" not in target["init"]) == summed
    run, (weights, mean) = mc.sample(KEY, **target), exact(prior, effect)
    assert_mean(run.draws["mu"], mean)
    assert_mean((run.draws["z"][..., None, :] == STATES).all(axis=-1), weights)
    return run


def independent(z):
    return np.prod(np.where(z, 0.3, 0.7))


def mixture(y):
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("row", 3):
        z = numpyro.sample("z", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("fit", mu + 2 * z)), obs=y)


def test_sites_are_summed_out_and_recovered_and_reach_arviz():
    run = assert_exact(mixture, independent, lambda z: 2 * z, summed=True)
    np.testing.assert_allclose(run.draws["fit"], run.draws["mu"][..., None] + 2 * run.draws["z"])
    found = run.to_arviz(log_likelihood=True, predictive=KEY, coords={"row": list("abc")})
    expected = scipy.stats.norm.logpdf(Y, run.draws["fit"])
    np.testing.assert_allclose(found["log_likelihood"]["y"].transpose(..., "row"), expected)
    assert_moments(found["posterior_predictive"]["y"].values - run.draws["fit"], 0, 1)
    assert found["observed_data"]["y"].sel(row="b") == Y[1]
    assert found["posterior"]["z"].dims[-1] == found["posterior"]["fit"].dims[-1] == "row"
    assert run.to_arviz()["posterior"]["z"].dims[-1] == "z_dim_0"


@pytest.mark.slow
def test_a_model_that_does_not_broadcast_gets_a_kernel_and_not_a_wrong_sum():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            z = numpyro.sample("z", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(mu + z + jnp.mean(z, -1, keepdims=True)), obs=y)

    assert_exact(model, independent, lambda z: z + z.mean(), summed=False)


@pytest.mark.slow
def test_a_hidden_markov_chain_is_recovered_jointly():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])

    def model(y):
        mu = numpyro.sample("mu", dist.Normal())

        def step(before, y):
            z = numpyro.sample("z", dist.Categorical(jnp.asarray(moves)[before]))
            numpyro.sample("y", dist.Normal(mu + 2 * z), obs=y)
            return z, None

        scan(step, 0, y)

    assert_exact(model, lambda z: moves[[0, *z[:-1]], z].prod(), lambda z: 2 * z, summed=True)


@pytest.mark.slow
def test_a_site_outside_a_plate_is_recovered_jointly_with_those_inside():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            z = numpyro.sample("z", dist.Bernoulli(0.3))
        sign = numpyro.sample("sign", dist.Categorical(logits=jnp.zeros(3))) - 1
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(mu + sign * (2 * z - 1)), obs=y)

    run = mc.sample(KEY, **(target := mc.from_numpyro(model, Y)))
    law, signs = scipy.stats.multivariate_normal(np.zeros(3), np.eye(3) + 1), np.arange(-1, 2)
    table = np.array(
        [[independent(z) * law.pdf(Y - s * (2 * z - 1)) for s in signs] for z in STATES]
    )
    states = (run.draws["z"][..., None, :] == STATES).all(axis=-1)
    seen = states[..., None] & (run.draws["sign"][..., None, None] - 1 == signs)
    assert_mean(
        seen[..., table > table.sum() / 100], (table / table.sum())[table > table.sum() / 100]
    )
    assert list(target["init"]) == ["mu"]


@pytest.mark.slow
def test_a_site_is_summed_out_though_its_unlikely_values_underflow(float32):
    def model(y):
        k = numpyro.sample("k", dist.Categorical(logits=jnp.zeros(20)))
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) + k), obs=y)

    assert list(mc.from_numpyro(model, jnp.array(0.0))["init"]) == ["mu"]


@pytest.mark.slow
def test_a_count_gets_a_kernel_beside_a_summed_site_and_an_angle():
    def model():
        count = numpyro.sample("n", dist.Poisson(20))
        numpyro.sample("seen", dist.Binomial(count, 0.5), obs=jnp.array(4))
        numpyro.sample("x", dist.Normal(numpyro.sample("k", dist.Bernoulli(0.25))))
        numpyro.sample("angle", dist.VonMises(np.pi, 5))

    target = mc.from_numpyro(model)
    assert set(target["init"]) == {"n", "x", "angle"}
    run = mc.sample(KEY, **target)
    assert_moments(run.draws["n"], 14, 10)
    assert_mean(run.draws["k"], 0.25)
    assert_mean(np.sin(run.draws["angle"]), 0)
    assert run.summary()["angle"]["sd"] < 0.6


def test_a_plain_density_takes_a_pointwise_function_in_batches(monkeypatch):
    def terms(mu, y):
        return jax.scipy.stats.norm.logpdf(y, mu)

    run = mc.sample(KEY, lambda mu, y: terms(mu, y).sum(), 0.0, data=Y, draws=301)
    monkeypatch.setattr(inference_data, "_BATCH_BYTES", 3000)
    monkeypatch.setattr(inference_data, "_HELD_BYTES", 3000)
    expected = scipy.stats.norm.logpdf(Y, run.draws[..., None])
    for function in terms, lambda mu, y: {"y": -np.square(y - mu) / 2 - np.log(2 * np.pi) / 2}:
        found = run.to_arviz(log_likelihood=function, dims={"y": ["row"]})
        np.testing.assert_allclose(found["log_likelihood"]["y"].transpose(..., "row"), expected)
    # Half a chi-squared from each of the position and the momentum.
    height = scipy.stats.norm.logpdf(Y, Y.mean()).sum()
    assert_moments(found["sample_stats"]["energy"], 1 - height, 1)
    with pytest.raises(ValueError, match="needs a NumPyro or PyMC model"):
        run.to_arviz(log_likelihood=True)
    with pytest.raises(ValueError, match="coords has 2 labels for row"):
        run.to_arviz(log_likelihood=terms, dims={"y": ["row"]}, coords={"row": "ab"})
