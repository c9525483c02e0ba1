"""Stochastic-gradient Langevin and the zig-zag process, on a logistic regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, assert_moments, compilations, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import manychains as mc
from manychains.kernels.zigzag import first_arrival

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(400), rng.normal(size=400), 10 * rng.normal(0.5, size=400)])
DATA = {"x": X, "y": 1.0 * (rng.random(400) < special.expit(X @ [-0.5, 1.0, 0.05]))}


def log_prior(beta, data):
    return -beta @ beta / 20


def loglikelihood(beta, row):
    return row["y"] * (row["x"] @ beta) - jax.nn.softplus(row["x"] @ beta)


def logdensity(beta, data):
    return log_prior(beta, data) + jnp.sum(loglikelihood(beta, data))


def bound(beta, velocity, rate, data):
    x = data["x"]
    return rate, jnp.abs(velocity) * (jnp.abs(x @ velocity) @ jnp.abs(x)) / 4 + velocity**2 / 10


@pytest.fixture(scope="module")
def reference():
    return mc.sample(KEY, logdensity, np.zeros(3), data=DATA, draws=600).draws


def assert_alike(draws, reference, bias=0.0):
    mean, sd = reference.mean(axis=(0, 1)), reference.std(axis=(0, 1))
    for power in (1, 2):
        both = [((x - mean) / sd) ** power for x in (draws, reference)]
        error = np.hypot(*(mc.diagnostics.mcse_mean(x) for x in both))
        gap = both[0].mean(axis=(0, 1)) - both[1].mean(axis=(0, 1))
        assert np.all(np.abs(gap) < SIGMAS * error + bias) and np.all(error < 0.05)


@pytest.mark.slow
def test_sgld_matches_the_default_sampler_and_says_it_is_approximate(reference, monkeypatch):
    monkeypatch.setattr(
        "manychains.kernels.sgld._NUMBERS_AT_ONCE", 450
    )  # so the rows come in uneven runs
    kernel = mc.sgld(loglikelihood, batch_size=20)
    with pytest.warns(mc.ReliabilityWarning, match="approximate"):
        run = mc.sample(KEY, log_prior, np.ones(3), data=DATA, kernel=kernel, warmup=100)
    assert run.converged and len(run.problems) == 1
    assert_alike(run.draws, reference, bias=0.3**2 / 4)

    flipped = DATA | {"y": 1 - DATA["y"]}
    with compilations() as events:
        again = sample_quietly(KEY, log_prior, np.ones(3), data=flipped, kernel=kernel, warmup=100)
    assert not events
    assert_alike(-again.draws, reference, bias=0.3**2 / 4)


@pytest.mark.slow
def test_a_poor_centre_is_wrong_and_reported(reference):
    metric = np.cov(reference.reshape(-1, 3).T)
    kernel = mc.sgld(loglikelihood, batch_size=4, centre=[3.0, -3.0, 0.0], metric=metric)
    with pytest.warns(mc.ReliabilityWarning, match="minibatches are so noisy"):
        run = mc.sample(KEY, log_prior, np.zeros(3), data=DATA, kernel=kernel, draws=300)
    assert not run.converged and np.all(run.draws.var((0, 1)) > 2 * np.diag(metric))


@pytest.mark.slow
def test_sgld_with_a_constraint_in_float32(float32):
    counts = rng.poisson(3.0, 50_000)
    kernel = mc.sgld(lambda rate, y: y * jnp.log(rate) - rate)
    options = {"data": counts, "kernel": kernel, "constraints": mc.constraints.positive}
    with pytest.warns(mc.ReliabilityWarning, match="approximate"):
        run = mc.sample(KEY, lambda rate, _: -rate, 40.0, warmup=100, draws=500, **options)
    shape, rate = 1 + counts.sum(), 1 + len(counts)
    assert_moments((run.draws - shape / rate) * rate / shape**0.5, 0, 1 / (1 - 0.3**2 / 4))


def test_zigzag_matches_the_default_sampler(reference):
    run = mc.sample(KEY, logdensity, np.zeros(3), data=DATA, kernel=mc.zigzag(bound), draws=500)
    assert_alike(run.draws, reference)
    assert np.allclose(run.kernel.speed / reference.std(axis=(0, 1)), 2, rtol=0.4)


def test_a_violated_bound_and_a_cut_step_are_reported():
    kernel = mc.zigzag(lambda x, v, rate: (rate, v**2 / 2), speed=3.0, max_events=2)
    with pytest.warns(mc.ReliabilityWarning, match="(?s)above its bound.*max_events"):
        assert not mc.sample(KEY, standard_normal, 0.0, kernel=kernel, draws=200).converged


@given(*[st.integers(-6, 6)] * 2, st.floats(0.01, 5))
def test_the_first_arrival_inverts_the_integrated_rate(intercept, slope, exponential):
    time = float(first_arrival(*map(jnp.float64, (intercept, slope, exponential))))
    grid = np.linspace(0, min(time, 1e3), 100_001) if time < np.inf else np.linspace(0, 7, 7001)
    area = integrate.trapezoid(np.maximum(intercept + slope * grid, 0), grid)
    assert area == pytest.approx(exponential, rel=1e-4) if time < np.inf else area <= exponential


def test_bad_input():
    with pytest.raises(ValueError, match="same first axis"):
        mc.sample(KEY, standard_normal, 0.0, kernel=mc.sgld(loglikelihood))
    with pytest.raises(TypeError, match="pair"):
        mc.sample(KEY, standard_normal, 0.0, kernel=mc.zigzag(lambda x, v, rate: 1.0))
    with pytest.raises(ValueError, match="no constraints"):
        positive = mc.constraints.positive
        mc.sample(KEY, standard_normal, 1.0, kernel=mc.zigzag(bound), constraints=positive)
