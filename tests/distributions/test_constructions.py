"""Inversion, transformation, mixtures and truncation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from manychains import distributions as d

KEY = jax.random.key(0, impl="philox4x32")
N = 10_000
LEVEL = 1e-4


@pytest.mark.parametrize(
    ("make", "theirs"),
    [
        (lambda: d.FromQuantile(lambda u: (1 - u) ** (-1 / 3)), stats.pareto(3)),
        (lambda: d.FromCdf(lambda x: jnp.exp(-jnp.exp(-x))), stats.gumbel_r()),
        (lambda: d.FromCdf(lambda x: x**2, 0, 1), stats.beta(2, 1)),
        (lambda: d.Transformed(d.Normal(), jnp.exp, jnp.log), stats.lognorm(1)),
        (lambda: d.Transformed(d.Exponential(0.5), jnp.sqrt, jnp.square), stats.rayleigh()),
        (lambda: d.Truncated(d.Normal(1, 2), -1, 2), stats.truncnorm(-1, 0.5, 1, 2)),
        (lambda: d.Truncated(d.Normal(), lower=50), stats.truncnorm(50, np.inf)),
        (lambda: d.Truncated(d.Normal(), -41, -40), stats.truncnorm(-41, -40)),
        (lambda: d.Truncated(d.Exponential(), lower=1000), stats.expon(1000)),
        pytest.param(lambda: d.Truncated(d.Gamma(1), 30), stats.expon(30), marks=pytest.mark.slow),
    ],
)
def test_construction_agrees_with_scipy(make, theirs):
    ours = make()
    x = np.array([*theirs.ppf([0.001, 0.3, 0.999]), -2.0])
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), rtol=1e-7, atol=1e-7)
    assert stats.kstest(ours.sample(KEY, N), theirs.cdf).pvalue > LEVEL


def test_truncation_is_accurate_far_out_in_float32(float32):
    for lower in (5.0, 12.9, 30.0):
        draws = d.Truncated(d.Normal(), lower=lower).sample(KEY, N)
        assert (
            stats.kstest(np.asarray(draws, float), stats.truncnorm(lower, np.inf).cdf).pvalue
            > LEVEL
        )


@pytest.mark.slow
def test_truncation_takes_traced_bounds_for_each_entry():
    positive = np.array([True, False])

    @jax.jit
    def latents(mean):
        lower, upper = jnp.where(positive, 0, -jnp.inf), jnp.where(positive, jnp.inf, 0)
        return d.Truncated(d.Normal(mean), lower, upper).sample(KEY, N)

    draws = np.asarray(latents(-9.0))
    assert stats.kstest(draws[:, 0], stats.truncnorm(9, np.inf, -9).cdf).pvalue > LEVEL
    assert stats.kstest(draws[:, 1], stats.truncnorm(-np.inf, 9, -9).cdf).pvalue > LEVEL


@pytest.mark.slow
def test_a_half_normal_has_the_right_gradient_in_its_location():
    slope = jax.grad(lambda loc: d.Truncated(d.Normal(loc), lower=0).log_prob(1.0))(0.0)
    np.testing.assert_allclose(slope, 1 - 2 * stats.norm.pdf(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda rate: d.Truncated(d.Exponential(rate), lower=1),
        lambda rate: d.Truncated(d.Poisson(rate), lower=1),
        lambda shape: d.Truncated(d.Weibull(shape), upper=3),
        lambda rate: d.Truncated(d.Gamma(2, rate * np.array([1, 2])), 0, 3),
        lambda scale: d.Truncated(d.Student(3, 0, scale), lower=0),
        lambda loc: d.Truncated(d.Student(3, loc), lower=1.5),
    ],
)
def test_a_bound_at_the_edge_or_centre_leaves_the_gradient_right(make):
    log_prob = jax.jit(lambda value: make(value).log_prob(2.0).sum())
    difference = (log_prob(1.5 + 1e-5) - log_prob(1.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(log_prob)(1.5), difference, rtol=1e-5)


@pytest.mark.slow
def test_a_changed_variable_is_not_answered_from_the_cache():
    width = 1.0

    def stretch(u):
        return width * u

    def shrink(x):
        return x / width

    def densities():
        made = d.FromQuantile(stretch), d.FromCdf(shrink, 0, width)
        made += (d.Transformed(d.Uniform(), stretch, shrink),)
        return np.exp([one.log_prob(0.5) for one in made])

    np.testing.assert_allclose(densities(), 1)
    width = 4.0
    np.testing.assert_allclose(densities(), 0.25)


@pytest.mark.slow
def test_a_truncated_count_includes_both_ends():
    ours = d.Truncated(d.Poisson(2), 1, 4)
    masses = stats.poisson(2).pmf([1, 2, 3, 4])
    masses /= masses.sum()
    np.testing.assert_allclose(np.exp(ours.log_prob(np.arange(6))), [0, *masses, 0])
    assert stats.chisquare(np.bincount(ours.sample(KEY, 2000))[1:], 2000 * masses).pvalue > LEVEL


@given(st.floats(-200, 200), st.floats(0.01, 10), st.floats(0.001, 0.999))
@pytest.mark.slow
def test_a_truncated_normal_inverts_its_cdf(lower, width, p):
    ours = d.Truncated(d.Normal(), lower, lower + width)
    x = float(ours.quantile(p))
    assert lower <= x <= lower + width
    np.testing.assert_allclose([ours.cdf(x), stats.truncnorm.cdf(x, lower, lower + width)], p, 1e-5)


@pytest.mark.slow
def test_numerical_inversion_is_differentiable():
    slope = jax.grad(lambda rate: d.Gamma(1.0, rate).quantile(0.5))(2.0)
    np.testing.assert_allclose(slope, -np.log(2) / 4)


@pytest.mark.slow
def test_a_table_pools_repeats_and_skips_zeros():
    table = d.FromTable([5, -1, 7, 5], [1, 2, 0, 1])
    np.testing.assert_allclose(np.exp(table.log_prob([5, -1, 7, 6, 9])), [0.5, 0.5, 0, 0, 0])
    draws = np.asarray(table.sample(KEY, N))
    assert set(draws) == {5, -1}
    assert stats.binomtest(int((draws == 5).sum()), N).pvalue > LEVEL
    assert table.quantile([0.4, 0.6]).tolist() == [-1, 5]


@given(st.lists(st.sampled_from([0, 1e-30, 0.1, 1, 7]), min_size=11, max_size=11).filter(any))
def test_one_categorical_draw_is_the_quantile_of_its_uniform(masses):
    batch = d.Categorical(np.tile(masses, (50, 1)))
    one_each, many = batch.sample(KEY), d.Categorical(masses).sample(KEY, 50)
    np.testing.assert_array_equal(one_each, many)
    assert np.all(np.array(masses)[one_each] > 0)


@pytest.mark.slow
def test_a_mixture_has_the_weighted_density_and_cdf():
    ours = d.Mixture([d.Normal(-1, 0.2), d.Exponential(2)], [2, 3])
    first, second = stats.norm(-1, 0.2), stats.expon(scale=0.5)
    x = np.array([-1.2, 0.1, 3])
    np.testing.assert_allclose(np.exp(ours.log_prob(x)), 0.4 * first.pdf(x) + 0.6 * second.pdf(x))
    found = stats.kstest(ours.sample(KEY, N), lambda x: 0.4 * first.cdf(x) + 0.6 * second.cdf(x))
    assert found.pvalue > LEVEL


@pytest.mark.slow
def test_vectors_are_mixed_and_transformed_whole():
    low, high = (d.MultivariateNormal([m, m], np.eye(2)) for m in (-20, 20))
    draws = np.asarray(d.Mixture([low, high], [1, 1]).sample(KEY, 100))
    assert np.all(draws[:, 0] * draws[:, 1] > 0) and 20 < np.sum(draws[:, 0] > 0) < 80
    matrix = np.array([[2.0, 1], [0, 3]])
    sheared = d.Transformed(high, lambda x: matrix @ x, lambda y: np.linalg.inv(matrix) @ y)
    y = sheared.sample(KEY, 4)
    exact = stats.multivariate_normal(matrix @ [20, 20], matrix @ matrix.T).logpdf(y)
    np.testing.assert_allclose(sheared.log_prob(y), exact)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d.Truncated(d.Normal(), 2, 1), "lower must be less"),
        (lambda: d.Truncated(d.Exponential(), -2, -1), "has no mass between"),
        (lambda: d.Truncated(d.Gamma(1), lower=1e4), "has no mass between"),
        (lambda: d.Truncated(d.Dirichlet([1, 1]), 0, 1), "univariate"),
        (lambda: d.FromCdf(lambda x: x**2, 0, 2), "must rise from 0"),
        (lambda: d.FromQuantile(3), "function must be a function"),
        (lambda: d.FromQuantile(np.log), "function .*which JAX cannot follow"),
        (lambda: d.FromTable([1, 2], [1, 1]).quantile(95), "p must lie between 0 and 1"),
        (lambda: d.FromTable([1, 2], [1]), "vectors of one length"),
        (lambda: d.Mixture([d.Normal()], [1, 1]), "weights must have an entry"),
        (lambda: d.Mixture([d.Normal(), d.Bernoulli(0.5)], [1, 1]), "all continuous"),
        (lambda: d.Transformed(d.Bernoulli(0.5), jnp.exp, jnp.log), "continuous"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
