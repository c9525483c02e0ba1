"""Expectations and integrals against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from manychains import ReliabilityWarning
from manychains import distributions as d
from manychains.independent.integration import expectation, integrate
from manychains.independent.score_controls import controlled_mean
from manychains.independent.sobol import scrambled_sobol

KEY = jax.random.key(0, impl="philox4x32")
N = 20_000


def assert_near(estimate, exact, largest_error=np.inf):
    assert np.all(
        np.abs(np.asarray(estimate.value) - exact) <= 4 * np.asarray(estimate.standard_error)
    )
    assert np.all(np.asarray(estimate.standard_error) < largest_error)


def bell(x):
    return jnp.exp(-(x**2) / 2)


def spike(x):
    return jnp.exp(-2 * jnp.abs(x - 5))


def test_pi_over_several_uneven_batches_has_the_binomial_error(float32):
    n = 200_003
    estimate = integrate(KEY, lambda x: x @ x < 1, [-1, -1], [1, 1], n)
    assert_near(estimate, np.pi)
    share = float(estimate.value) / 4
    assert abs(share * n - round(share * n)) < 0.05  # exactly n points were counted
    exact = 4 * (share * (1 - share) / (n - 1)) ** 0.5
    np.testing.assert_allclose(estimate.standard_error, exact, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "error"),
    [("plain", 9e-4), pytest.param("antithetic", 3e-4, marks=pytest.mark.slow), ("sobol", 2e-6)],
)
def test_each_method_covers_the_bell_integral_at_its_level(method, error):
    exact = (2 * np.pi) ** 0.5 * (stats.norm.cdf(1) - 0.5)
    assert round(exact, 6) == 0.855624
    runs, n = 1000, 512
    estimates = jax.vmap(lambda key: integrate(key, bell, 0, 1, n, method=method))(
        jax.random.split(KEY, runs)
    )
    lower, upper = map(np.asarray, estimates.interval(0.9))
    assert stats.binomtest(np.sum((lower < exact) & (exact < upper)), runs, 0.9).pvalue > 1e-4
    too_short = np.abs(np.asarray(estimates.value) - exact) < 0.8 * (upper - lower) / 2
    assert stats.binomtest(np.sum(too_short), runs, 0.9).pvalue < 1e-4
    rate = 1.5 if method == "sobol" else 0.5
    assert np.mean(np.asarray(estimates.standard_error)) < error * (N / n) ** rate
    assert not estimates.problems


def test_a_normal_proposal_cuts_the_variance_of_the_spike():
    uniform = integrate(KEY, spike, 0, 10, N)
    normal = expectation(KEY, lambda x: 10 * spike(x), d.Uniform(0, 10), N, proposal=d.Normal(5))
    for estimate, variance in [(uniform, 4.0), (normal, 0.3577)]:
        assert_near(estimate, 0.999955)
        np.testing.assert_allclose(N * estimate.standard_error**2, variance, rtol=0.08)


@pytest.mark.slow
def test_infinite_ranges_of_every_kind():
    lower, upper = [-np.inf, 1, -np.inf, 0], [np.inf, np.inf, -1, 1]
    exact = (2 * np.pi) ** 2 * stats.norm.sf(1) ** 2 * (stats.norm.cdf(1) - 0.5)
    assert_near(integrate(KEY, lambda x: bell(x).prod(), lower, upper, N), exact, exact / 30)


@pytest.mark.slow
def test_plain_importance_sampling_finds_a_gamma_mean():
    assert_near(expectation(KEY, lambda x: x, d.Gamma(7.8, 2), N, proposal=d.Gamma(7)), 3.9, 0.05)


@pytest.mark.parametrize(("t", "exact"), [(4, 3.16712e-5), (6, 9.86588e-10), (10, 7.61985e-24)])
def test_tilting_finds_a_rare_event_in_float32(float32, t, exact):
    z = d.Normal()
    assert_near(expectation(KEY, jnp.greater, z, N, proposal=z.tilt(t), data=t), exact, exact / 30)


@pytest.mark.slow
def test_a_cauchy_proposal_beats_direct_draws_and_a_normal_one_is_flagged():
    t3 = d.Student(3)
    direct = expectation(KEY, jnp.abs, t3, N)
    cauchy = expectation(KEY, jnp.abs, t3, N, proposal=d.Cauchy())
    assert_near(direct, 1.102658)
    assert_near(cauchy, 1.102658, direct.standard_error)
    with pytest.warns(ReliabilityWarning, match="variance may be infinite"):
        expectation(KEY, jnp.abs, t3, N, proposal=d.Normal())


def test_untrustworthy_means_are_flagged_and_sound_ones_are_not():
    def f(x):
        cauchy, rare = x[0] / x[1], x[0] > 3.5
        counts = jnp.round(2 * x[0])
        return jnp.array([cauchy, x[0] > 9, rare, jnp.log(x[0]), counts, x[0] > 2, jnp.exp(x[0])])

    with pytest.warns(ReliabilityWarning):
        doubts = expectation(KEY, f, d.Normal(np.zeros(2)), N)._doubts
    for column, words in enumerate(["heavy a tail", "same value", "handful", "not finite"]):
        assert any(flags[column] for sentence, flags in doubts.items() if words in sentence)
    assert not np.any([flags[4:] for flags in doubts.values()])


@pytest.mark.slow
def test_controls_reach_the_variance_of_theory_and_a_biased_one_is_flagged():
    def control(x, mean):
        return x - mean

    def f(x, _):
        return {"exp": jnp.exp(x)}

    estimate = expectation(KEY, f, d.Uniform(), N, control=control, data=0.5)
    assert abs(estimate.value["exp"] - (np.e - 1)) < 4 * estimate.standard_error["exp"]
    np.testing.assert_allclose(N * estimate.standard_error["exp"] ** 2, 0.00394, rtol=0.05)
    assert "exp: 1.7" in repr(estimate)
    with pytest.warns(ReliabilityWarning, match="control's mean is not zero"):
        expectation(KEY, f, d.Uniform(), N, control=control, data=0.45)


@pytest.mark.slow
def test_a_bias_too_slight_for_the_pilot_is_flagged(float32):
    def estimate(mean):
        options = {"control": jnp.subtract, "data": mean}
        return expectation(KEY, lambda x, _: jnp.exp(x), d.Uniform(), 10**6, **options)

    assert_near(estimate(0.5), np.e - 1)
    with pytest.warns(ReliabilityWarning, match="control's mean is not zero"):
        biased = estimate(0.495)
    assert abs(biased.value - (np.e - 1)) > 100 * biased.standard_error


@pytest.mark.slow
def test_antithetic_pairs_ignore_a_control_that_they_cancel(float32):
    options = {"method": "antithetic", "control": lambda x: jnp.array([x, x**2 - 1])}
    assert_near(expectation(KEY, jnp.cos, d.Normal(), N, **options), np.exp(-0.5), 2e-3)


@pytest.mark.slow
def test_sobol_points_stay_a_net_after_scrambling():
    words = np.asarray(scrambled_sobol(KEY, jnp.arange(256, dtype=jnp.uint32), 2, 8), np.int64)
    for bits in range(9):
        cells = (words[:, 0] >> (32 - bits) << (8 - bits)) + (words[:, 1] >> (24 + bits))
        assert len(set(cells)) == 256


@pytest.mark.slow
def test_sobol_runs_in_batches_on_a_multivariate_normal():
    normal = d.MultivariateNormal([1, 2], [[2, 1], [1, 2]])
    assert_near(expectation(KEY, jnp.prod, normal, 2**17, method="sobol"), 3, 2e-3)


def test_a_changed_global_is_not_answered_from_the_cache():
    shift = 0.0

    def f(x):
        return x + shift

    first = expectation(KEY, f, d.Uniform(), 20)
    shift = 5.0
    np.testing.assert_allclose(expectation(KEY, f, d.Uniform(), 20).value, first.value + 5)


@pytest.mark.slow
def test_distributions_from_elsewhere_work():
    class Die:
        def sample(self, key, shape):
            return jax.random.randint(key, shape, 1, 7)

        def log_prob(self, x):
            return jnp.full(x.shape, -np.log(6))

    assert_near(expectation(KEY, lambda x: x, Die(), N), 3.5, 0.02)
    numpyro = pytest.importorskip("numpyro.distributions")
    assert_near(expectation(KEY, jnp.square, numpyro.Normal(1, 2), N, method="antithetic"), 5, 0.1)


@pytest.mark.slow
def test_an_estimate_is_differentiable():
    slope = jax.grad(lambda s: expectation(KEY, jnp.square, d.Normal(0, s), N).value)(1.5)
    assert abs(slope - 3) < 4 * 3 * (2 / N) ** 0.5


def autocorrelated(marginal, chains, length=1000):
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(chains, length + 100))
    return marginal.ppf(stats.norm.cdf(lfilter([0.6], [1, -0.8], noise)[:, 100:]))


@pytest.mark.slow
def test_score_controls_cut_the_error_of_a_chain_and_keep_its_coverage():
    def logdensity(x):
        return 5 * x - jnp.exp(x)

    target, runs = stats.loggamma(5), 200
    draws = autocorrelated(target, 4 * runs, 500).reshape(runs, 4, -1)
    estimates = jax.vmap(lambda run: controlled_mean(lambda x: x, run, logdensity))(draws)
    errors = np.asarray(estimates.value) - target.mean()
    assert errors.std() < draws.mean(axis=(1, 2)).std() / 5
    covered = np.sum(np.abs(errors) < 1.645 * np.asarray(estimates.standard_error))
    assert stats.binomtest(covered, runs, 0.9).pvalue > 1e-4


@pytest.mark.slow
def test_score_controls_flag_a_density_with_an_edge():
    with pytest.warns(ReliabilityWarning, match="score does not average zero"):
        controlled_mean(lambda x: x, autocorrelated(stats.halfnorm(), 4), lambda x: -(x**2) / 2)


@pytest.mark.slow
def test_score_controls_flag_one_slow_chain():
    draws = np.random.default_rng(0).normal(size=(1, 20)).repeat(25, axis=1)
    with pytest.warns(ReliabilityWarning, match="fewer than 100 independent"):
        controlled_mean(jnp.cos, draws, lambda x: -(x**2) / 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: integrate(KEY, bell, 1, 0, N), "lower must be less"),
        (lambda: integrate(KEY, bell, [0, 0], [1, 1, 1], N), "one shape"),
        (lambda: integrate(KEY, bell, 0, 1, 0), "n must be at least"),
        (lambda: integrate(KEY, bell, 0, 1, N, method="sobel"), "Did you mean 'sobol'"),
        (lambda: integrate(KEY, np.exp, 0, 1, N), "f .*which JAX cannot follow"),
        (lambda: integrate(KEY, lambda x: 1 if x > 0 else 0, 0, 1, N), "jnp.where"),
        (lambda: integrate(KEY, lambda x: None, 0, 1, N), "f must return real numbers"),
        (lambda: expectation(KEY, bell, stats.norm(), N), "distribution must have the methods"),
        (lambda: expectation(KEY, bell, d.Dirichlet([1, 1]), N, method="sobol"), "quantile"),
        (lambda: expectation(KEY, bell, d.Poisson(1), N, proposal=d.Normal()), "proposal must"),
        (lambda: controlled_mean(bell, np.ones((2, 10, 9)), jnp.sum), "ten for each"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
