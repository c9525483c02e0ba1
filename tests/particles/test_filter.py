import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, assert_mean, assert_moments, read_csv, sample_quietly
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import manychains as mc
from manychains.particles.ancestors import ancestors

FLOW, LEVEL, NOISE = read_csv("nile")["flow"], 1469.1, 15099.0
GAPPY = np.where(np.isin(np.arange(100), [0, *range(20, 40), 99]), np.nan, FLOW)


def kalman(flow, level=LEVEL):
    total, mean, variance = 0.0, 1000.0, 1e5 - level
    for y in flow:
        variance = variance + level
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE))
            gain = variance / (variance + NOISE)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total, mean, variance


MODEL = (
    lambda key: 1000 + 1e5**0.5 * jax.random.normal(key),
    lambda key, x, t, level: x + level**0.5 * jax.random.normal(key),
    lambda y, x, t: norm.logpdf(y, x, NOISE**0.5),
)
GAIN = LEVEL / (LEVEL + NOISE)
SD = (GAIN * NOISE) ** 0.5
GUIDED = {
    "proposal": lambda key, x, y, t: x + GAIN * (y - x) + SD * jax.random.normal(key),
    "log_proposal": lambda to, x, y, t: norm.logpdf(to, x + GAIN * (y - x), SD),
    "log_transition": lambda to, x, t: norm.logpdf(to, x, LEVEL**0.5),
}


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


@pytest.mark.parametrize("years", [12, pytest.param(100, marks=pytest.mark.slow)])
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
