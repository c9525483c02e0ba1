import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, assert_mean, assert_moments, sample_quietly
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from nile import FLOW, GAPPY, GUIDED, LEVEL, MODEL, kalman
from scipy import stats

import manychains as mc
from manychains.particles.ancestors import ancestors


def largest_error(flow, **options):
    def run(key):
        return mc.particle_filter(key, *MODEL, flow, data=LEVEL, particles=512, **options)

    runs, (total, mean, variance) = jax.jit(jax.vmap(run))(jax.random.split(KEY, 48)), kalman(flow)
    assert np.std(runs.log_likelihood) < 1
    errors = np.array(
        [
            np.exp(runs.log_likelihood - total) - 1,
            runs.mean[:, -1] - mean,
            runs.variance[:, -1] - variance,
        ]
    )
    return np.max(np.abs(errors.mean(axis=1)) / stats.sem(errors, axis=1))


def test_the_reference_is_the_known_answer():
    np.testing.assert_allclose(kalman(FLOW), [-639.3007, 798.370, 4032.16], rtol=2e-6)


@pytest.mark.parametrize(
    ("flow", "options"),
    [
        (FLOW, {}),
        (GAPPY, GUIDED | {"resample_below": 1}),
        pytest.param(GAPPY, {"resampling": "stratified"}, marks=pytest.mark.slow),
        pytest.param(FLOW, {"resampling": "multinomial"}, marks=pytest.mark.slow),
    ],
)
def test_nile(flow, options, float32):
    assert largest_error(flow, **options) < SIGMAS


@pytest.mark.slow
def test_a_planted_missing_proposal_ratio_is_caught():
    careless = GUIDED | {"log_proposal": lambda to, x, y, t: GUIDED["log_transition"](to, x, t)}
    assert largest_error(FLOW, **careless) > SIGMAS


def test_a_state_of_several_arrays_keeps_its_shapes(float32):
    """Each number is a walk of its own, and only one is observed."""
    sds = np.arange(1, 7, dtype=np.float32).reshape(2, 3)
    filtered = mc.particle_filter(
        KEY,
        lambda key: {"count": 0, "x": sds * jax.random.normal(key, (2, 3))},
        lambda key, s, t: {"count": s["count"] + t, "x": s["x"] + jax.random.normal(key, (2, 3))},
        lambda y, s, t: norm.logpdf(y, s["x"][0, 1], 2.0),
        [2.0, np.nan, np.nan],
        particles=16_000,
        resample_below=1,
    )
    variance, mean = sds**2 + 2, np.zeros((2, 3))
    variance[0, 1], mean[0, 1] = 4, 1
    error = 1 / np.sqrt(filtered.ess.min() / 2)  # resampling at most doubles the variance
    assert np.all(np.abs(filtered.mean["x"][-1] - mean) < SIGMAS * error * variance**0.5)
    np.testing.assert_allclose(filtered.variance["x"][-1], variance, rtol=SIGMAS * error * 2**0.5)
    assert filtered.particles["x"].shape == (16_000, 2, 3)
    np.testing.assert_array_equal(filtered.particles["count"], 3)


def test_trouble_is_reported():
    def run(y):
        return mc.particle_filter(
            KEY,
            lambda key: {"x": 0},
            lambda key, state, t: {"x": state["x"] + jax.random.normal(key, dtype=float)},
            lambda y, state, t: -((y[0] - state["x"]) ** 2) + jnp.log(y[1] - state["x"]),
            np.array([[0.0, 9.0], y]),
        )

    assert run([0.0, 9.0]).mean["x"].shape == (2,)
    with pytest.warns(mc.ReliabilityWarning, match="a few particles"):
        run([30.0, 9.0])
    with pytest.warns(mc.ReliabilityWarning, match="NaN weight"):
        run([0.0, 1.0])
    with pytest.raises(ValueError, match="first such time is 1"):
        run([0.0, -99.0])
    with pytest.raises(TypeError, match="log_proposal"):
        mc.particle_filter(KEY, *MODEL, FLOW, proposal=GUIDED["proposal"])
    with pytest.raises(ValueError, match="observations"):
        mc.particle_filter(KEY, *MODEL, 3.0)


systematic = jax.jit(lambda key, weights: ancestors(key, weights, "systematic"))


def test_filters_side_by_side_resample_as_they_do_alone(float32):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(3, 1100)) * (rng.random((3, 1100)) < 0.5)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    keys = jax.random.split(KEY, 3)
    for key, row, chosen in zip(keys, weights, jax.vmap(systematic)(keys, weights), strict=True):
        np.testing.assert_array_equal(chosen, systematic(key, row))
        counts = np.bincount(chosen, minlength=1100)
        assert np.all(np.abs(counts - 1100 * row) < 1.001) and not counts[row == 0].any()


@pytest.mark.slow
def test_the_gradient_is_right_without_resampling_and_the_last_weights_are_kept():
    def run(level, below):
        return mc.particle_filter(KEY, *MODEL, FLOW[:3], data=level, resample_below=below)

    slope = jax.grad(lambda level: run(level, 0.0).log_likelihood)(LEVEL)
    rise = run(LEVEL + 1, 0.0).log_likelihood - run(LEVEL - 1, 0.0).log_likelihood
    assert float(slope) == pytest.approx(float(rise) / 2, rel=1e-4)
    last = run(LEVEL, 1.0)
    assert float(np.exp(last.log_weights) @ last.particles) == pytest.approx(float(last.mean[-1]))


@given(st.lists(st.sampled_from([0, 0, 1e-9, 0.3, 1, 40]), min_size=37, max_size=37).filter(any))
def test_each_particle_has_its_share_of_offspring(masses):
    weights = np.array(masses) / np.sum(masses)
    counts = np.bincount(systematic(KEY, weights), minlength=37)
    assert np.all(np.abs(counts - 37 * weights) < 1 + 1e-9) and not counts[weights == 0].any()


def test_a_million_float32_weights_never_give_a_zero_one(float32):
    weights = np.random.default_rng(0).exponential(size=10**6).astype(np.float32)
    weights[::3] = 0  # the first and the last too
    chosen = np.asarray(systematic(KEY, weights / weights.sum()))
    assert chosen.min() >= 0 and np.all(weights[chosen] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("years", [12, 100])
def test_particle_mcmc_matches_the_kalman_posterior(years):
    def estimate(key, log_level, flow):
        level = jnp.exp(log_level)
        return mc.particle_filter(key, *MODEL, flow, data=level, particles=years + 4).log_likelihood

    grid = np.linspace(0, 14, 1401)
    mass = np.exp(kalman(FLOW[:years], np.exp(grid))[0] - (grid - 6) ** 2 / 8)
    mean = grid @ mass / mass.sum()
    run = sample_quietly(
        KEY,
        lambda log_level, flow: -((log_level - 6) ** 2) / 8,
        6.0,
        data=FLOW[:years],
        kernel=mc.pseudo_marginal(estimate),
        draws=600,
        warmup=200,
    )
    assert_moments(run.draws, mean, (grid - mean) ** 2 @ mass / mass.sum())
    with pytest.raises(AssertionError):  # the data matter
        assert_mean(run.draws, 6.0)


def test_a_filter_that_falls_behind_is_reported_and_a_long_healthy_one_is_not():
    def run(y):
        return mc.particle_filter(
            KEY,
            lambda key: jax.random.normal(key),
            lambda key, x, t: x + 0.05 * jax.random.normal(key),
            lambda y, x, t: norm.logpdf(y, x),
            y,
        )

    rng, times = np.random.default_rng(0), np.arange(2000)
    assert not run(np.cumsum(rng.normal(0, 0.05, 2000)) + rng.normal(size=2000)).problems
    with pytest.warns(mc.ReliabilityWarning, match="offspring of one ancestor"):
        ramp = run(0.15 * np.clip(times - 1950, 0, None))
    assert ramp.ess.min() > 50
