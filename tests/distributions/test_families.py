"""Each family against SciPy: density, cdf, quantiles and goodness of fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from manychains import distributions as d
from manychains.utils.precision import Precision, computing_in

KEY = jax.random.key(0, impl="philox4x32")
N = 20_000
LEVEL = 1e-4  # of each goodness-of-fit test

FAMILIES = [
    (d.Uniform(-1, 3), stats.uniform(-1, 4)),
    (d.Normal(1, 2), stats.norm(1, 2)),
    (d.Cauchy(1, 2), stats.cauchy(1, 2)),
    (d.Logistic(1, 2), stats.logistic(1, 2)),
    (d.Student(3, 1, 2), stats.t(3, 1, 2)),
    (d.Student(50), stats.t(50)),
    (d.Exponential(2), stats.expon(scale=0.5)),
    (d.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2)),
    (d.Gamma(0.3, 2), stats.gamma(0.3, scale=0.5)),
    (d.Gamma(1), stats.gamma(1)),
    (d.Gamma(1e4), stats.gamma(1e4)),
    (d.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
    (d.GeneralizedGamma(3, 2, 1.5), stats.gengamma(2, 1.5, scale=0.5)),
    (d.Beta(5, 2), stats.beta(5, 2)),
    (d.Beta(0.4, 0.5), stats.beta(0.4, 0.5)),
    (d.Beta(46, 56), stats.beta(46, 56)),
    (d.Bernoulli(0.3), stats.bernoulli(0.3)),
    (d.Binomial(12, 0.3), stats.binom(12, 0.3)),
    (d.Binomial(1000, 0.8), stats.binom(1000, 0.8)),
    (d.Geometric(0.2), stats.geom(0.2)),
    (d.Poisson(0.5), stats.poisson(0.5)),
    (d.Poisson(9.9), stats.poisson(9.9)),
    (d.Poisson(10), stats.poisson(10)),
    (d.Poisson(300.5), stats.poisson(300.5)),
]
each_family = pytest.mark.parametrize(
    ("ours", "theirs"), FAMILIES, ids=[str(f) for f, _ in FAMILIES]
)


def log_density(reference, x):
    return reference.logpmf(x) if hasattr(reference, "pmf") else reference.logpdf(x)


def fit(draws, reference, bins=50):
    """The p-value of a chi-squared test on bins of about equal probability."""
    edges = np.unique(reference.ppf(np.linspace(0, 1, bins + 1)[1:-1]))
    edges = edges[reference.cdf(edges) < 1]
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(counts, len(draws) * np.diff([0, *reference.cdf(edges), 1])).pvalue


@each_family
def test_family_agrees_with_scipy(ours, theirs):
    p = np.array([1e-6, 0.013, 0.31, 0.52, 0.93, 1 - 1e-4])
    x = np.array([*theirs.ppf(p), -1.5, 0.5, 1e5])
    np.testing.assert_allclose(ours.log_prob(x), log_density(theirs, x), rtol=1e-8, atol=1e-9)
    assert fit(ours.sample(KEY, N), theirs) > LEVEL


@pytest.mark.slow
@each_family
def test_cdf_agrees_with_scipy(ours, theirs):
    x = np.array([*theirs.ppf([1e-6, 0.013, 0.31, 0.52, 0.93, 1 - 1e-4]), -1.5, 0.5, 1e5])
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=1e-7)


@pytest.mark.parametrize("index", [0, 1, 2, 3, 4, 6, 7, 8, 13, 19, 21])
@pytest.mark.slow
def test_quantiles_agree_with_scipy(index):
    ours, theirs = FAMILIES[index]
    p = np.array([1e-6, 0.013, 0.31, 0.52, 0.93, 1 - 1e-6])
    np.testing.assert_allclose(ours.quantile(p), theirs.ppf(p), rtol=1e-7)


@pytest.mark.slow
@each_family
@pytest.mark.parametrize("x64", [False, True])
def test_two_million_draws_fit(ours, theirs, x64):
    with computing_in(Precision.DOUBLE if x64 else Precision.SINGLE):
        assert fit(ours.sample(KEY, 2_000_000), theirs, bins=200) > LEVEL


def test_the_fit_notices_a_wrong_shape_and_a_wrong_rate():
    assert fit(d.Gamma(1.06).sample(KEY, N), stats.gamma(1)) < LEVEL
    assert fit(d.Poisson(10.2).sample(KEY, N), stats.poisson(10)) < LEVEL


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (d.Gamma(1), stats.gamma(1)),
        (d.Gamma(1e4), stats.gamma(1e4)),
        (d.Gamma(1e7), stats.gamma(1e7)),
        (d.Poisson(3e6), stats.poisson(3e6)),
        (d.Binomial(1e6, 0.25), stats.binom(10**6, 0.25)),
        (d.Student(1e6), stats.t(1e6)),
    ],
    ids=lambda value: str(value)[:24] if hasattr(value, "log_prob") else "",
)
@pytest.mark.slow
def test_large_parameters_keep_their_digits_in_float32(float32, ours, theirs):
    draws = np.asarray(ours.sample(KEY, N))
    assert draws.dtype.itemsize == 4
    assert fit(draws, theirs) > LEVEL
    exact = log_density(theirs, draws[:50].astype(float))
    np.testing.assert_allclose(ours.log_prob(draws[:50]), exact, atol=2e-3)


@pytest.mark.slow
def test_a_cdf_with_large_parameters_is_right_or_nan_in_float32(float32):
    df, x = np.array([[3], [500], [700], [1e4], [1e6]]), np.array([-4, -1.1, 0, 1e-5, 0.3])
    np.testing.assert_allclose(d.Student(df).cdf(x), stats.t(df).cdf(x), rtol=1e-3)
    size = np.array([1e4, 1e6])
    for found, exact in [
        (d.Gamma(size).cdf(size), stats.gamma(1e4).cdf(1e4)),
        (d.Binomial(size, 0.5).cdf(size / 2), stats.binom(10**4, 0.5).cdf(5000)),
    ]:
        np.testing.assert_allclose(found, [exact, np.nan], rtol=0.01)


def test_counts_that_could_overflow_are_refused(float32):
    for distribution in (d.Geometric(1e-9), d.Poisson([1, 3e9]), d.Binomial(1e10, 0.5)):
        with pytest.raises(ValueError, match="could overflow int32"):
            distribution.sample(KEY)


@pytest.mark.parametrize("x64", [False, True])
def test_a_tiny_gamma_shape_is_finite_and_fits(x64):
    with computing_in(Precision.DOUBLE if x64 else Precision.SINGLE):
        draws = d.Gamma(1e-3).sample(KEY, N)
        assert np.all(np.isfinite(d.Gamma(1e-3).log_prob(draws)))
    edges = np.logspace(-35, -1, 12)  # the first bin holds the draws that underflow
    counts = np.bincount(np.searchsorted(edges, draws))
    assert (
        stats.chisquare(counts, N * np.diff([0, *stats.gamma(1e-3).cdf(edges), 1])).pvalue > LEVEL
    )


def test_a_sparse_dirichlet_is_finite_and_fits(float32):
    sparse = d.Dirichlet([1e-3, 2e-3, 3e-3])
    draws = np.asarray(sparse.sample(KEY, N))
    assert np.all(np.isfinite(sparse.log_prob(draws)))
    np.testing.assert_allclose(draws.sum(axis=1), 1, atol=1e-6)
    edges = np.array([1e-30, 1e-20, 1e-10, 1e-3, 0.999])
    expected = N * np.diff([0, *stats.beta(1e-3, 5e-3).cdf(edges), 1])
    assert (
        stats.chisquare(np.bincount(np.searchsorted(edges, draws[:, 0])), expected).pvalue > LEVEL
    )


@pytest.mark.slow
def test_dirichlet_agrees_with_scipy():
    ours = d.Dirichlet([0.5, 2, 30])
    draws = np.asarray(ours.sample(KEY, N))
    exact = stats.dirichlet([0.5, 2, 30]).logpdf(draws[:9].T)
    np.testing.assert_allclose(ours.log_prob(draws[:9]), exact, atol=1e-9)
    assert fit(draws[:, 1], stats.beta(2, 30.5)) > LEVEL
    assert ours.log_prob([0.5, 0.4, 0.4]) == -np.inf


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_multivariate_normal_agrees_with_scipy_at_any_rank(rank):
    root = np.random.default_rng(rank).normal(size=(3, rank))
    mean, covariance = np.array([1.0, -2, 3]), root @ root.T
    ours = d.MultivariateNormal(mean, covariance)
    draws = np.asarray(ours.sample(KEY, N))
    exact = stats.multivariate_normal(mean, covariance, allow_singular=True).logpdf(draws)
    np.testing.assert_allclose(ours.log_prob(draws), exact, atol=1e-8)
    assert fit(draws.sum(axis=1), stats.norm(mean.sum(), covariance.sum() ** 0.5)) > LEVEL
    assert np.isfinite(ours.log_prob(mean + 0.1)) == (rank == 3)


@pytest.mark.slow
def test_unlike_scales_are_not_taken_for_singular_in_float32(float32):
    covariance = np.array([[1e-6, 0.9999], [0.9999, 1e6]])
    draws = np.asarray(d.MultivariateNormal([0, 0], covariance).sample(KEY, N), float)
    residual = draws[:, 1] / 1e3 - 0.9999 * draws[:, 0] / 1e-3
    assert fit(residual, stats.norm(0, (1 - 0.9999**2) ** 0.5)) > LEVEL


@pytest.mark.parametrize("impl", ["rbg", pytest.param("threefry2x32", marks=pytest.mark.slow)])
def test_gibbs_style_draws_work_with_any_key(impl):
    masses = np.array([0, 3, 1, 0, 2, 4, 0.0])

    def conditional(key, shape):
        first, second, third = jax.random.split(key, 3)
        index = d.Categorical(logits=jnp.log(masses) + shape).sample(second)
        return d.Gamma(shape, 2.0).sample(first), index, d.Poisson(8 * shape).sample(third)

    keys = jax.random.split(jax.random.key(1, impl=impl), N)
    gammas, indices, counts = jax.jit(jax.vmap(conditional))(keys, np.full(N, 1.5))
    assert fit(gammas, stats.gamma(1.5, scale=0.5)) > LEVEL
    assert fit(counts, stats.poisson(12)) > LEVEL
    found = np.bincount(indices, minlength=7)
    assert stats.chisquare(found[masses > 0], N * masses[masses > 0] / 10).pvalue > LEVEL


@pytest.mark.parametrize("word", [0, pytest.param(-1, marks=pytest.mark.slow)])
def test_extreme_random_bits_give_finite_draws_of_positive_density(float32, word):
    from jax.extend.random import define_prng_impl

    stuck = define_prng_impl(
        key_shape=(1,),
        seed=lambda _: jnp.zeros(1, jnp.uint32),
        split=lambda key, shape: jnp.zeros((*shape, 1), jnp.uint32),
        fold_in=lambda key, _: key,
        random_bits=lambda key, width, shape: jnp.full(shape, word).astype(f"uint{width}"),
    )
    key = jax.random.key(0, impl=stuck)
    assert word or jax.random.uniform(key) == 0
    for distribution in [
        d.Normal(),
        d.Cauchy(),
        d.Logistic(),
        d.Exponential(),
        d.Weibull(0.5),
        d.Geometric(0.1),
        d.Bernoulli(0),
        d.Bernoulli(1),
        d.Categorical([0, 1, 1, 0]),
        d.FromQuantile(lambda u: jnp.log(u) - jnp.log1p(-u)),
    ]:
        draw = distribution.sample(key)
        assert np.isfinite(draw) and np.isfinite(distribution.log_prob(draw)), distribution


@pytest.mark.slow
def test_gamma_draws_have_the_gradient_of_their_mean():
    for shape in (0.4, 3.0):
        slopes = jax.jacfwd(lambda a: d.Gamma(a, 2.0).sample(KEY, N))(shape)
        assert abs(slopes.mean() - 0.5) < 4 * slopes.std() / N**0.5


@pytest.mark.slow
def test_gradients_with_respect_to_a_distribution_skip_its_checks():
    gradient = jax.grad(lambda normal: normal.log_prob(0.0))(d.Normal(1, 2))
    np.testing.assert_allclose([gradient.loc, gradient.scale], [-0.25, -0.375])


@pytest.mark.slow
def test_shapes_follow_the_parameters_and_so_does_precision_under_jit():
    def draw(shape):
        return d.Gamma(shape, 2).sample(KEY, (5,))

    for function, dtype in (draw, np.float64), (jax.jit(draw), np.float32):
        draws = function(np.ones((2, 3), np.float32))
        assert (draws.shape, draws.dtype) == ((5, 2, 3), dtype)
    assert d.Categorical(np.ones((2, 3))).sample(KEY, 4).shape == (4, 2)
    assert d.Normal().sample(jax.random.PRNGKey(0)).shape == ()


@pytest.mark.slow
def test_invalid_traced_parameters_give_no_plausible_draw():
    assert np.isnan(jax.jit(lambda a: d.Gamma(a).sample(KEY))(-0.5))
    assert (
        jax.jit(lambda logits: d.Categorical(logits=logits).sample(KEY))(np.full(3, -np.inf)) == -1
    )


@pytest.mark.parametrize(
    "base",
    [
        d.Normal(1, 2),
        d.Exponential(2),
        d.Gamma(3, 2),
        d.Poisson(3),
        d.Geometric(0.5),
        d.Binomial(5, 0.3),
        d.Categorical([1, 2, 3, 4]),
    ],
    ids=lambda base: type(base).__name__,
)
@pytest.mark.slow
def test_tilting_multiplies_the_density_by_an_exponential(base):
    x = np.linspace(1, 3, 9).round()
    constant = base.tilt(0.4).log_prob(x) - np.asarray(base.log_prob(x)) - 0.4 * x
    assert np.ptp(np.asarray(constant)) < 1e-10


@given(st.floats(1e-2, 1e5), st.floats(1e-3, 1e3), st.floats(1e-3, 0.999))
def test_gamma_density_and_quantile_agree_with_scipy_anywhere(shape, rate, p):
    theirs = stats.gamma(shape, scale=1 / rate)
    x = max(float(theirs.ppf(p)), 1e-200)
    np.testing.assert_allclose(d.Gamma(shape, rate).log_prob(x), theirs.logpdf(x), atol=1e-7)
    np.testing.assert_allclose(d.Gamma(shape, rate).cdf(x), theirs.cdf(x), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d.Normal(0, -1), "scale must be greater than 0"),
        (lambda: d.Normal("a"), "loc must be a number"),
        (lambda: d.Normal([0, 0], [1, 1, 1]), "must broadcast"),
        (lambda: d.Uniform(2, 1), "lower must be less than upper"),
        (lambda: d.Gamma(0), "shape must be greater than 0"),
        (lambda: d.Exponential(1).tilt(2), "rate - t"),
        (lambda: d.Bernoulli(1.2), "p must lie between"),
        (lambda: d.Binomial(2.5, 0.5), "trials must be a whole number"),
        (lambda: d.Categorical([0, 0]), "probs must have a positive entry"),
        (lambda: d.Categorical(logits=[0, np.nan]), "logits"),
        (lambda: d.Categorical(), "either probs or logits"),
        (lambda: d.Dirichlet(1.0), "concentration"),
        (lambda: d.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: d.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: d.MultivariateNormal([0, 0], np.eye(3)), "square matrix of its length"),
        (lambda: d.Normal().sample(0), "key must be"),
        (lambda: d.Normal().sample(KEY, -1), "shape must be at least 0"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
