"""Rejection, importance sampling, weights and resampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from manychains import ReliabilityWarning
from manychains import distributions as d
from manychains.independent.importance import importance_sample
from manychains.independent.rejection import rejection_sample
from manychains.independent.weights import normalize_weights, pareto_smooth, resample, weight_ess

KEY = jax.random.key(0, impl="philox4x32")
N = 20_000
METHODS = ["systematic", "stratified", "multinomial"]


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def bell(x):
    return -jnp.sum(x**2) / 2


def beta_5_2(x):
    return 4 * jnp.log(x) + jnp.log1p(-x)


@pytest.mark.parametrize(
    ("logdensity", "proposal", "log_bound", "rate", "target"),
    [
        slow(bell, d.Cauchy(), np.log(2 * np.pi) - 0.5, 0.6577, stats.norm()),
        (bell, d.Exponential(), 0.5, 0.7602, stats.halfnorm()),
        slow(beta_5_2, d.Uniform(), np.log(0.8**4 * 0.2), 0.4069, stats.beta(5, 2)),
        (bell, d.Normal(np.zeros(5), 1.5), 2.5 * np.log(4.5 * np.pi), 1.5**-5, stats.norm()),
    ],
)
def test_rejection_has_the_known_rate(float32, logdensity, proposal, log_bound, rate, target):
    sample = rejection_sample(KEY, logdensity, proposal, log_bound, N)
    assert len(sample.draws) == N
    assert abs(sample.acceptance_rate - rate) < 4 * (rate * (1 - rate) / sample.proposals) ** 0.5
    assert stats.kstest(np.ravel(sample.draws), target.cdf).pvalue > 1e-4


def test_a_low_bound_is_reported_and_does_spoil_the_draws():
    with pytest.warns(ReliabilityWarning, match="Raise it by at least 0.5"):
        sample = rejection_sample(KEY, bell, d.Exponential(), 0.0, N)
    assert stats.kstest(sample.draws, stats.halfnorm().cdf).pvalue < 1e-4


def test_zero_acceptance_ends_within_the_budget():
    def nowhere(x):
        return jnp.log(-x)

    with pytest.warns(ReliabilityWarning, match=r"(?s)was NaN.*budget of 5,000 proposals"):
        sample = rejection_sample(KEY, nowhere, d.Uniform(), 0, 10, max_proposals=5000)
    assert sample.acceptance_rate == 0 and np.all(np.isnan(sample.draws))


def test_self_normalised_gamma_mean_constant_and_resample():
    sample = importance_sample(KEY, lambda x: 6.8 * jnp.log(x) - 2 * x - 1000, d.Gamma(7), N)
    estimate = sample.expectation(lambda x: x)
    assert abs(estimate.value - 3.9) < 4 * estimate.standard_error < 0.1
    exact = jax.scipy.special.gammaln(7.8) - 7.8 * np.log(2) - 1000
    assert abs(sample.log_normalizer - exact) < 4 * sample.log_normalizer_standard_error < 0.06
    assert abs(sample.resample(KEY).mean() - estimate.value) < 4 * 1.4 / N**0.5
    assert "pareto_k" in repr(sample)


@pytest.mark.slow
def test_posterior_mean_under_a_sine_prior_is_covered_at_its_level():
    def logdensity(p):
        return 45 * jnp.log(p) + 55 * jnp.log1p(-p) + 2 * jnp.log(jnp.sin(jnp.pi * p))

    def estimate(key):
        return importance_sample(key, logdensity, d.Uniform(), 1000).expectation(lambda p: p)

    estimates = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 500))
    lower, upper = map(np.asarray, estimates.interval(0.9))
    assert stats.binomtest(np.sum((lower < 0.453229) & (0.453229 < upper)), 500, 0.9).pvalue > 1e-4  # noqa: SIM300
    assert not estimates.problems


@pytest.mark.slow
def test_a_normal_proposal_for_a_student_target_is_flagged():
    with pytest.warns(ReliabilityWarning, match="weights have so heavy a tail"):
        sample = importance_sample(KEY, d.Student(3).log_prob, d.Normal(), N)
    with pytest.warns(ReliabilityWarning, match="weights have so heavy a tail"):
        sample.expectation(jnp.abs, smooth=True)


@pytest.mark.slow
def test_a_distant_proposal_is_flagged_and_a_disjoint_one_refused():
    def logdensity(x, lower):
        return jnp.where(x > lower, 0.0, -jnp.inf) - x

    with pytest.warns(ReliabilityWarning, match="few draws carry"):
        importance_sample(KEY, logdensity, d.Normal(), 1000, data=2.5)
    with pytest.raises(ValueError, match="cannot be normalised"):
        importance_sample(KEY, logdensity, d.Normal(), 1000, data=9.0)
    with pytest.raises(ValueError, match="logdensity must return one number"):
        importance_sample(KEY, jnp.square, d.Normal(np.zeros(2)), 1000)


def test_extreme_log_weights():
    np.testing.assert_allclose(normalize_weights(np.full(50, -1000.0)), 0.02)
    np.testing.assert_allclose(weight_ess(np.full(50, -1000.0)), 50)
    assert pareto_smooth(np.full(50, -1000.0))[1] == -np.inf
    assert pareto_smooth(-1000.0 * np.arange(50))[1] == np.inf
    for function in (normalize_weights, weight_ess, pareto_smooth, lambda w: resample(KEY, w)):
        with pytest.raises(ValueError, match="all -inf"):
            function(np.full(50, -np.inf))
        with pytest.raises(ValueError, match="one is nan"):
            function([0, np.nan])


@pytest.mark.parametrize("k", [0.2, 0.5, 0.9])
@pytest.mark.slow
def test_pareto_smoothing_recovers_the_tail_of_a_pareto_sample(k):
    log_weights = k * np.random.default_rng(0).exponential(size=N)
    smoothed, found = map(np.asarray, pareto_smooth(log_weights))
    length = int(np.ceil(3 * N**0.5))
    assert abs(found - k) < 4 * (1 + k) / length**0.5
    ordered = np.sort(np.exp(log_weights))
    shape, _, scale = stats.genpareto.fit(ordered[-length:] - ordered[-length - 1], floc=0)
    assert abs(found - shape) < 0.02
    expected = ordered[-length - 1] + stats.genpareto.ppf(0.5, shape, scale=scale)
    weights = np.sort(np.exp(smoothed - smoothed.min() + log_weights.min()))
    np.testing.assert_allclose(weights[:-length], ordered[:-length])
    np.testing.assert_allclose(np.median(weights[-length:]), expected, rtol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_resampling_is_unbiased(method):
    weights, runs = np.array([0.05, 0, 0.3, 0.15, 0.5]), 4000
    indices = jax.vmap(lambda key: resample(key, jnp.log(weights), 7, method=method))(
        jax.random.split(KEY, runs)
    )
    shares = np.bincount(np.ravel(indices)) / (7 * runs)
    assert np.all(np.abs(shares - weights) <= 4 * np.sqrt(weights * (1 - weights) / (7 * runs)))


@pytest.mark.parametrize("method", [METHODS[0], *map(slow, METHODS[1:])])
def test_a_million_float32_weights_never_give_a_zero_one(float32, method):
    log_weights = np.random.default_rng(0).normal(size=10**6).astype(np.float32)
    log_weights[2::3] = log_weights[-1] = -np.inf
    indices = np.asarray(resample(KEY, log_weights, method=method))
    assert indices.min() >= 0 and indices.max() < 10**6 - 1
    assert np.all(np.isfinite(log_weights[indices]))


@given(st.lists(st.floats(-30, 30) | st.just(-np.inf), min_size=8, max_size=8), st.integers(0, 99))
def test_systematic_counts_are_within_one_of_their_expectation(log_weights, seed):
    log_weights = np.array([*log_weights, 0.0])
    counts = np.bincount(resample(jax.random.key(seed), log_weights, 40), minlength=9)
    assert np.all(np.abs(counts - 40 * np.asarray(normalize_weights(log_weights))) < 1 + 1e-9)
    assert 1 - 1e-9 <= weight_ess(log_weights) <= 9 + 1e-9


@pytest.mark.slow
def test_a_log_density_too_large_for_float32_is_flagged(float32):
    def blurred(x):
        return bell(x) - 1e8

    with pytest.warns(ReliabilityWarning, match="rounding blurs"):
        importance_sample(KEY, blurred, d.Uniform(-2, 2), 1000)
    with pytest.warns(ReliabilityWarning, match="rounding blurs"):
        rejection_sample(KEY, blurred, d.Uniform(-2, 2), np.log(4) - 1e8, 1000)
    sample = importance_sample(KEY, lambda x: bell(x) - 1e5, d.Normal(), 1000)
    exact = np.log(2 * np.pi) / 2 - 1e5
    assert abs(float(sample.log_normalizer) - exact) < 4 * sample.log_normalizer_standard_error


@pytest.mark.slow
def test_a_batch_of_samples_is_not_taken_for_one():
    batch = jax.vmap(lambda key: importance_sample(key, bell, d.Normal(), 4))(
        jax.random.split(KEY, 4)
    )
    with pytest.raises(ValueError, match="made by vmap"):
        batch.expectation(jnp.square)
