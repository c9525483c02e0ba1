"""Monte Carlo tests hold their level, and the bootstrap agrees with SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from manychains import ReliabilityWarning
from manychains.independent.bootstrapping import acceleration, bootstrap
from manychains.independent.significance import monte_carlo_test, permutation_test

KEY = jax.random.key(0, impl="philox4x32")
N = 20_000
X, NOISE = np.random.default_rng(0).exponential(size=(2, 40))
Y = X + 2 * NOISE


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def mean(samples):
    return samples[0].mean()


def gap(samples):
    return samples[0].mean() - samples[1].mean()


def correlation(samples):
    return jnp.corrcoef(*samples)[0, 1]


def rejections(statistic, null, **options):
    def p_value(key):
        observed_key, test_key = jax.random.split(key)
        return monte_carlo_test(
            test_key, statistic, null(observed_key), null, 19, **options
        ).p_value

    return np.sum(np.asarray(jax.jit(jax.vmap(p_value))(jax.random.split(KEY, N))) <= 0.1 + 1e-6)


@pytest.mark.parametrize("alternative", ["two-sided", slow("greater")])
def test_the_level_is_exact_with_only_19_simulations(alternative):
    count = rejections(jnp.max, lambda key: jax.random.uniform(key, (3,)), alternative=alternative)
    assert stats.binomtest(count, N, 0.1).pvalue > 1e-4


@pytest.mark.slow
def test_ties_are_conservative_unless_broken():
    def coins(key):
        return jax.random.bernoulli(key, 0.5, (4,))

    assert rejections(jnp.sum, coins) < 0.07 * N
    assert stats.binomtest(rejections(jnp.sum, coins, break_ties=True), N, 0.1).pvalue > 1e-4


@pytest.mark.parametrize(
    ("permute", "theirs", "statistic", "samples"),
    [
        ("groups", "independent", gap, (np.array([0.1, 0.2, 0.3, 0.7]), np.array([0.3, 0.4, 0.9]))),
        ("pairings", "pairings", lambda s: s[0] @ s[1], (X[:4], Y[:4])),
        ("signs", "samples", lambda s: s[0].sum(), (X[:8] - 1,)),
    ],
)
@pytest.mark.slow
def test_permutations_agree_with_full_enumeration(float32, permute, theirs, statistic, samples):
    options = {"permutation_type": theirs, "alternative": "less", "n_resamples": np.inf}
    exact = stats.permutation_test(samples, lambda *s: statistic(s), **options).pvalue
    test = permutation_test(KEY, statistic, samples, N, permute=permute, alternative="less")
    assert abs(test.p_value - exact) <= 4 * test.standard_error < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")  # of such data in float32
def test_a_reordered_group_ties_with_itself_far_from_zero(float32):
    """Of the 20 ways to deal six rows into two groups, only the one observed is as extreme."""
    for rows in 1000 + np.sort(np.random.default_rng(0).random((30, 6))):
        test = permutation_test(KEY, gap, (rows[3:], rows[:3]), N)
        assert test.p_value > 1 / 20 - 4 * test.standard_error
    rows = 1000 + np.arange(6) / 7
    assert abs(permutation_test(KEY, gap, (rows[3:], rows[:3]), N).p_value - 1 / 20) < 0.006


@pytest.mark.slow
def test_undefined_statistics_are_flagged_or_refused():
    def null(key):
        return jax.random.normal(key)

    with pytest.warns(ReliabilityWarning, match="counted as extreme"):
        assert monte_carlo_test(KEY, jnp.log, 9.0, null, 999).p_value > 0.4
    with pytest.raises(ValueError, match="observed sample is NaN"):
        monte_carlo_test(KEY, jnp.log, -1.0, null, 999)


@pytest.mark.parametrize(
    ("statistic", "theirs", "sample", "paired"),
    [
        (mean, np.mean, (X,), True),
        slow(correlation, lambda x, y, axis: stats.pearsonr(x, y, axis=axis)[0], (X, Y), True),
        slow(gap, lambda x, y, axis: x.mean(axis) - y.mean(axis), (X[:12], Y), False),
    ],
    ids=["mean", "correlation", "two samples"],
)
def test_bootstrap_intervals_agree_with_scipy(statistic, theirs, sample, paired):
    ours = bootstrap(KEY, statistic, sample, N, paired=paired)
    rng = np.random.default_rng(1)
    reference = stats.bootstrap(
        sample, theirs, n_resamples=N, paired=paired, method="basic", rng=rng
    )
    assert stats.ks_2samp(ours.draws, reference.bootstrap_distribution).pvalue > 1e-4
    # Given our draws, SciPy must reach the same intervals to rounding.
    reference.bootstrap_distribution = np.asarray(ours.draws)
    for method, name in [("bca", "BCa"), ("percentile", "percentile"), ("pivotal", "basic")]:
        options = {"paired": paired, "method": name, "confidence_level": 0.9}
        same = stats.bootstrap(sample, theirs, n_resamples=0, bootstrap_result=reference, **options)
        np.testing.assert_allclose(
            ours.interval(0.9, method=method), same.confidence_interval, 1e-6
        )
    np.testing.assert_allclose(ours.standard_error, same.standard_error)
    normal = stats.norm.interval(0.9, ours.value, ours.standard_error)
    np.testing.assert_allclose(ours.interval(0.9, method="normal"), normal)


@pytest.mark.slow
def test_the_bias_of_a_variance_is_found():
    result = bootstrap(KEY, lambda x: {"variance": x.var(), "mean": x.mean()}, X[:10], N)
    error = result.standard_error["variance"] / N**0.5
    assert abs(result.bias["variance"] + X[:10].var() / 10) < 4 * error


@pytest.mark.slow
def test_a_parametric_bootstrap_matches_the_gamma_law_of_a_mean():
    def simulate(key, scale):
        return scale * jax.random.exponential(key, (40,))

    result = bootstrap(KEY, jnp.mean, X, N, simulate=simulate, data=X.mean())
    found = stats.gamma(40, scale=X.mean() / 40).cdf(result.interval(0.9))
    np.testing.assert_allclose(found, [0.05, 0.95], atol=4 * (0.05 * 0.95 / N) ** 0.5)
    with pytest.raises(ValueError, match="resampled rows"):
        result.interval(method="bca")


@pytest.mark.slow
def test_two_lists_taken_for_two_rows_are_flagged():
    with pytest.warns(ReliabilityWarning, match="only two or three rows"):
        bootstrap(KEY, gap, [X.tolist(), Y.tolist()], 99)


@pytest.mark.slow
def test_a_batch_of_results_has_the_intervals_of_its_members():
    samples = np.stack([X, Y])
    batch = jax.vmap(lambda rows: bootstrap(KEY, jnp.mean, rows, 999))(samples)
    each = [bootstrap(KEY, jnp.mean, rows, 999).interval(0.8) for rows in samples]
    np.testing.assert_allclose(np.transpose(batch.interval(0.8)), each)


@pytest.mark.slow
def test_bca_refuses_a_statistic_that_has_since_changed():
    power = 1
    result = bootstrap(KEY, lambda x: jnp.mean(x**power), X, 999)
    power = 3
    with pytest.raises(ValueError, match="has changed since"):
        result.interval()


def test_equal_values_give_a_flagged_point_interval():
    with pytest.warns(ReliabilityWarning, match="each interval is a point"):
        result = bootstrap(KEY, mean, (np.full(40, 0.1),), N)
    assert result.interval() == (result.value, result.value)


@pytest.mark.slow
def test_a_maximum_and_too_few_resamples_are_flagged():
    with pytest.warns(ReliabilityWarning, match="as happens for a maximum"):
        result = bootstrap(KEY, jnp.max, X, 500)
    with pytest.warns(ReliabilityWarning, match="beyond the most extreme"):
        result.interval(0.999, method="percentile")


@pytest.mark.slow
def test_the_grouped_jackknife_finds_the_skewness_of_sorted_rows():
    rows = np.sort(np.random.default_rng(0).gamma(0.05, size=3001))
    result = bootstrap(KEY, jnp.mean, rows, 2)
    exact = stats.skew(rows) / (6 * len(rows) ** 0.5)
    np.testing.assert_allclose(acceleration(result._statistic, rows, True), exact, rtol=0.1)


def test_bca_on_200_000_rows_is_planned_in_bounded_memory(float32):
    def interval(rows):
        return bootstrap(KEY, jnp.mean, rows, 10_000).interval()

    program = jax.jit(interval).lower(jax.ShapeDtypeStruct((200_000,), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50e6


@pytest.mark.slow
def test_bca_on_200_000_rows_is_the_normal_interval(float32):
    rows = np.random.default_rng(0).exponential(size=200_000) + 10
    error, n = stats.sem(rows), 2000
    found = bootstrap(KEY, jnp.mean, rows, n).interval()
    exact = stats.norm.interval(0.95, rows.mean(), error)
    np.testing.assert_allclose(found, exact, rtol=0, atol=4 * 3.7 * error / n**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bca", "percentile", "pivotal", "normal"])
def test_bootstrap_intervals_reach_their_coverage(method):
    def interval(key, rows):
        return bootstrap(key, jnp.mean, rows, 999).interval(0.9, method=method)

    runs = 1000
    samples = np.random.default_rng(0).gamma(4, size=(runs, 200))
    lower, upper = jax.lax.map(lambda run: interval(*run), (jax.random.split(KEY, runs), samples))
    assert stats.binomtest(int(np.sum((lower < 4) & (upper > 4))), runs, 0.9).pvalue > 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bootstrap(KEY, gap, (X, Y[:5]), N), "paired=False"),
        (lambda: bootstrap(KEY, gap, [[1, 2], [3, 4]], N, paired=False), "got one array"),
        (lambda: bootstrap(KEY, jnp.mean, [1.0], N), "at least two rows"),
        (lambda: bootstrap(KEY, jnp.mean, [], N), "a row for each observation"),
        (lambda: bootstrap(KEY, np.median, X, N), "statistic .*which JAX cannot follow"),
        (lambda: bootstrap(KEY, jnp.mean, {"name": ["a", "b"]}, N), "name.*must hold numbers"),
        (lambda: monte_carlo_test(KEY, jnp.mean, X, jax.random.normal, N), "simulate must return"),
        (lambda: permutation_test(KEY, jnp.mean, X, N), "two samples or more"),
        (lambda: permutation_test(KEY, lambda s: s[0], (X, Y), N), "must return one number"),
        (lambda: permutation_test(KEY, gap, (X, Y), N, alternative="two_sided"), "Did you mean"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_sums_in_another_order_tie_in_large_groups(float32):
    """Tenths are rounded, and the same counts as whole numbers are not."""
    a, b = np.random.default_rng(0).integers(0, 3, (2, 60))
    whole = permutation_test(KEY, lambda s: s[0].sum() - s[1].sum(), (a, b), 2000)
    assert permutation_test(KEY, gap, (1 + a / 10, 1 + b / 10), 2000).p_value == whole.p_value
