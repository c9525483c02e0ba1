"""Targets on which a sampler must be right, or else say so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean, assert_moments, sample_quietly, standard_normal
from jax.scipy.stats import norm

import manychains as mc


def problem(run, words):
    return any(words in text for text in run.problems)


@pytest.mark.parametrize("kernel", [None, mc.random_walk(5.0), mc.random_walk()], ids=str)
def test_nan_proposals_are_rejected_and_counted(kernel):
    with pytest.warns(mc.ReliabilityWarning, match="met a NaN"):
        run = mc.sample(KEY, lambda x: jnp.log(x) - x, 1.0, kernel=kernel)
    assert run.stats["nan"].any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run.kernel))
    assert_mean(run.draws, 2)


@pytest.mark.parametrize("kernel", [None, mc.random_walk(), mc.slice_sampler()], ids=str)
def test_an_infinite_density_is_reported(kernel):
    run = sample_quietly(KEY, lambda x: jnp.where(x > 2, jnp.inf, -(x**2) / 2), 0.0, kernel=kernel)
    assert not run.converged
    assert problem(run, "+inf")


@pytest.mark.parametrize("kernel", [None, mc.random_walk(), mc.nuts(max_depth=5)], ids=str)
def test_an_improper_target_ends_with_a_diagnosis(kernel, float32):
    run = sample_quietly(KEY, lambda x: -jax.nn.softplus(-x), 0.0, kernel=kernel, draws=200)
    assert not run.converged
    assert problem(run, "proper")


def test_a_huge_constant_in_float32_gets_a_precision_warning(float32):
    with pytest.warns(mc.ReliabilityWarning, match="too little precision.*dtype="):
        run = mc.sample(KEY, lambda x: -(x**2) / 2 - 1e8, 0.0, draws=200)
    assert not run.converged


def normal_with(x, data):
    return standard_normal(data["whitener"] @ (x - data["mean"]))


SCALES = np.logspace(-3, 3, 6)
CORRELATED = np.linalg.cholesky(0.9999 + 0.0001 * np.eye(6))


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    ("factor", "start"),
    [(np.diag(SCALES), 0), (CORRELATED, 0), (np.eye(6), 1e4), (SCALES[:, None] * CORRELATED, 0)],
    ids=["scales", "correlation", "far start", "both"],
)
def test_badly_shaped_normals_are_right_with_the_defaults(factor, start, bits):
    data = {"whitener": np.linalg.inv(factor), "mean": np.zeros(6)}
    run = mc.sample(KEY, normal_with, np.full(6, float(start)), data=data, dtype=f"float{bits}")
    assert_moments(run.draws @ data["whitener"].T, 0, 1)
    assert run.stats["gradients"].mean() < 4
    assert np.linalg.matrix_rank(data["whitener"] @ run.kernel.metric.scale, tol=0.3) == 6


def funnel(x, turn):
    x = turn @ x
    return norm.logpdf(x[0], 0, 3) + jnp.sum(norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)))


TURNED = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


@pytest.mark.slow
@pytest.mark.claim
@pytest.mark.parametrize("turn", [np.eye(10), TURNED], ids=["upright", "turned"])
@pytest.mark.parametrize("seed", range(8))
def test_a_funnel_is_right_or_if_turned_reported(turn, seed):
    run = sample_quietly(jax.random.key(seed), funnel, np.zeros(10), data=turn, draws=400)
    assert run.converged or turn is TURNED
    if run.converged:
        assert_moments(run.draws @ turn[0], 0, 9)
    else:
        assert problem(run, "neck of a funnel") or problem(run, "effective sample size")


def centred_schools(x, data):
    prior = norm.logpdf(x["mu"], 0, 5) - jnp.log1p((x["tau"] / 5) ** 2)
    effects = norm.logpdf(x["theta"], x["mu"], x["tau"]) + norm.logpdf(data[0], x["theta"], data[1])
    return prior + jnp.sum(effects)


SCHOOLS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def exact_moments_of_log_tau():
    """By quadrature, with mu and the effects integrated out."""
    log_tau = np.linspace(-20, 8, 5000)
    precisions = 1 / (np.exp(2 * log_tau)[:, None] + SCHOOLS[1] ** 2)
    pooled = precisions.sum(1) + 1 / 25
    fit = (precisions @ SCHOOLS[0]) ** 2 / pooled - precisions @ SCHOOLS[0] ** 2
    log_weights = (fit + np.log(precisions).sum(1) - np.log(pooled)) / 2
    weights = np.exp(log_weights + log_tau) / (1 + np.exp(2 * log_tau) / 25)
    mean = np.average(log_tau, weights=weights)
    return mean, np.average((log_tau - mean) ** 2, weights=weights)


@pytest.mark.slow
@pytest.mark.claim
@pytest.mark.parametrize("kernel", [None, mc.hmc(metric="diagonal")], ids=["default", "diagonal"])
@pytest.mark.parametrize("seed", range(8))
def test_centred_schools_are_right_by_default_and_else_reported(kernel, seed):
    init = {"mu": 0, "tau": 1, "theta": np.zeros(8)}
    options = {"data": SCHOOLS, "constraints": {"tau": mc.constraints.positive}, "kernel": kernel}
    run = sample_quietly(jax.random.key(seed), centred_schools, init, **options)
    assert run.converged or kernel is not None
    if run.converged:
        assert_moments(np.log(run.draws["tau"]), *exact_moments_of_log_tau())
    else:
        assert problem(run, "neck of a funnel") or problem(run, "effective sample size")


def two_modes(x):
    return jnp.logaddexp(standard_normal(x - 20), standard_normal(x + 20) - 0.3)


@pytest.mark.parametrize("kernel", [None, mc.random_walk()], ids=str)
def test_warm_up_never_hides_a_mode(kernel):
    sides = np.array([-1.0] + [1.0] * 15)
    run = sample_quietly(KEY, two_modes, mc.per_chain(np.outer(20 * sides, [1, 1])), kernel=kernel)
    if run.converged:
        assert_mean(run.draws[..., 0] > 0, 1 / (1 + np.exp(-0.3)))
    else:
        assert problem(run, "not converged")
        assert (run.draws < 0).any()


def test_a_block_that_is_stuck_or_missing_is_reported():
    kernel = mc.cycle(mc.block("a", mc.random_walk(2.0)), mc.block("b", mc.random_walk(1e9)))
    run = sample_quietly(KEY, standard_normal, dict.fromkeys("abc", 0.0), kernel=kernel)
    assert problem(run, "update of b is stuck")
    assert problem(run, "never updates c")


def test_hundreds_of_short_chains_raise_no_alarm():
    assert_moments(mc.sample(KEY, standard_normal, np.zeros(3), chains=400, draws=20).draws, 0, 1)


def test_a_discrete_parameter_under_a_continuous_kernel_is_reported():
    def logdensity(p):
        return jax.scipy.stats.poisson.logpmf(p["count"], 3.0) - (p["x"] - p["count"]) ** 2 / 2

    starts = mc.per_chain({"count": np.full(16, 3), "x": np.linspace(2, 4, 16)})
    run = sample_quietly(KEY, logdensity, starts, kernel=mc.one_at_a_time(mc.slice_sampler()))
    assert not run.converged
    assert problem(run, "treats count as continuous but never moved it")
