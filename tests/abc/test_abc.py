"""A normal mean with a normal prior, for which the ABC posterior is known at every tolerance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_moments
from scipy import stats

import manychains as mc
from manychains.distributions import Beta, Normal

PRIOR, OBSERVED = Normal(0.0, 1.0), np.array([0.5, 1.5, 1.0, 2.0])
MEAN, VARIANCE = 1.0, 0.2  # of the conjugate posterior
MODEL = {"summary": jnp.mean, "data": 0.0}
METHODS = {
    "rejection": functools.partial(mc.abc.rejection, n=2048),
    "smc": functools.partial(mc.abc.smc, particles=2048),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def simulate(key, mu, failing):
    draws = mu + jax.random.normal(key, (4,))
    return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < failing, jnp.nan, draws)


def exact(tolerance):
    mu = np.linspace(-6, 6, 6001)
    within = np.diff(stats.norm.cdf(1.25 + np.array([[-tolerance], [tolerance]]), mu, 0.5), axis=0)
    mass = stats.norm.pdf(mu) * within[0] * 0.002
    mean = mu @ mass / mass.sum()
    return np.array([mean, (mu - mean) ** 2 @ mass / mass.sum()]), mass.sum()


def moments(mu):
    return jnp.array([mu, mu**2])


def assert_posterior(fit, mean, variance):
    estimate = fit.expectation(moments)
    assert np.all(
        np.abs(estimate.value - np.array([mean, mean**2 + variance])) < 6 * estimate.standard_error
    )
    assert estimate.standard_error[0] < 0.05 * variance**0.5


@each_method
def test_the_posterior_is_recovered_as_the_tolerance_shrinks(method):
    for tolerance in (1.0, 0.3, 0.05):
        fit = method(KEY, PRIOR, simulate, OBSERVED, tolerance=tolerance, **MODEL)
        assert_posterior(fit, *exact(tolerance)[0])
        assert fit.acceptance_rate == pytest.approx(exact(tolerance)[1], rel=0.25)
        assert fit.distances.max() <= fit.tolerance == tolerance and len(fit.draws) == 2048
        if tolerance == 1:
            with pytest.raises(AssertionError):
                assert_posterior(fit, MEAN, VARIANCE)
    assert_posterior(fit, MEAN, VARIANCE)


def test_a_prior_that_breaks_the_constraints_is_refused():
    with pytest.raises(ValueError, match="constraints rules out"):
        mc.abc.smc(KEY, PRIOR, simulate, OBSERVED, constraints=mc.constraints.positive, **MODEL)


@pytest.mark.slow
def test_mcmc_recovers_the_posterior_and_counts_nan():
    def log_prior(mu, failing):
        return -(mu**2) / 2

    def run(tolerance, failing):
        kernel = mc.abc.mcmc(simulate, OBSERVED, tolerance=tolerance, summary=jnp.mean)
        return mc.sample(KEY, log_prior, 0.0, data=failing, kernel=kernel, thin=40, draws=500)

    assert_moments(run(1.0, 0.0).draws, *exact(1.0)[0])
    assert_moments(run(0.1, 0.0).draws, MEAN, VARIANCE, rounding=0.003)
    with pytest.warns(mc.ReliabilityWarning, match="NaN"):
        assert_moments(run(1.0, 0.2).draws, *exact(1.0)[0])


@pytest.mark.slow
def test_mcmc_that_cannot_start_says_why():
    kernel = mc.abc.mcmc(lambda key, x: x * jnp.nan, 0.0, tolerance=1, replicates=100)
    with pytest.raises(ValueError, match="no ABC simulation came within"):
        mc.sample(KEY, PRIOR.log_prob, 0.0, kernel=kernel)


def test_a_quantile_keeps_the_closest_over_many_batches():
    fit = mc.abc.rejection(KEY, PRIOR, simulate, OBSERVED, quantile=0.02, n=2048, **MODEL)
    assert fit.simulations == 102_400 and fit.tolerance == fit.distances.max()
    assert exact(fit.tolerance)[1] == pytest.approx(0.02, rel=4.5 / 2048**0.5)
    assert_posterior(fit, MEAN, VARIANCE)


@each_method
def test_nan_simulations_and_budgets(method):
    def run(failing=0.0, **options):
        return method(KEY, PRIOR, simulate, OBSERVED, **MODEL | {"data": failing} | options)

    with pytest.warns(mc.ReliabilityWarning, match="gave NaN and were rejected"):
        fit = run(0.25, tolerance=0.3)
        assert_posterior(fit, *exact(0.3)[0])
    assert stats.binomtest(fit.undefined, fit.simulations, 0.25).pvalue > 1e-5
    with pytest.raises(ValueError, match="every simulation"):
        run(1.0, tolerance=0.3)
    with pytest.warns(mc.ReliabilityWarning, match="Raise budget"):
        assert run(tolerance=1e-3, budget=100_000).simulations <= 100_000


@pytest.mark.slow
@each_method
def test_counts_are_matched_exactly_with_the_users_distance(method, float32):
    fit = method(
        KEY,
        {"p": Beta(2.0, 3.0)},
        lambda key, x: jnp.sum(jax.random.uniform(key, (20,)) < x["p"]),
        15,
        tolerance=0,
        distance=lambda a, b: (a - b) ** 2,
    )
    mean = fit.expectation(lambda x: x["p"])
    assert abs(mean.value - 17 / 25) < 6 * mean.standard_error < 0.03


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either tolerance or quantile"),
        ({"tolerance": -1}, "tolerance"),
        ({"quantile": 1e-6}, "budget"),
        ({"tolerance": 0, "budget": 20_000}, "0 of 20,000"),
        ({"tolerance": 1, "summary": lambda y: y * np.nan}, "summary of observed"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        mc.abc.rejection(KEY, PRIOR, simulate, OBSERVED, **MODEL | options)
