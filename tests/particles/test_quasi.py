"""Sequential quasi-Monte Carlo, against the Kalman filter and the plain particle filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import ndtri
from nile import FLOW, GAIN, GAPPY, GUIDED, LEVEL, MODEL, SD, kalman, log_transition, smoother
from scipy import stats

import manychains as mc
from manychains.particles import quasi

OF_UNIFORMS = (
    lambda u: 1000 + 1e5**0.5 * ndtri(u[0]),
    lambda u, x, t, level: x + level**0.5 * ndtri(u[0]),
    MODEL[2],
)


def log_errors(model, flow, runs, exact=None, **options):
    def run(key):
        return mc.particle_filter(key, *model, flow, data=LEVEL, **options).log_likelihood

    estimates = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, runs))
    return np.asarray(estimates, float) - (kalman(flow)[0] if exact is None else exact)


def assert_unbiased(errors):
    assert abs(np.expm1(errors).mean()) < SIGMAS * stats.sem(np.exp(errors)) < 0.2


def test_unbiased_with_few_particles_that_are_no_power_of_two(float32):
    with jax.numpy_rank_promotion("raise"):
        assert_unbiased(log_errors(OF_UNIFORMS, FLOW[24:32], 4000, particles=11, uniforms=1))


@pytest.mark.slow
def test_a_tenth_of_the_variance_on_the_nile():
    errors = log_errors(OF_UNIFORMS, FLOW, 400, uniforms=1)
    assert_unbiased(errors)
    assert 10 * errors.var() < log_errors(MODEL, FLOW, 400).var()


@pytest.mark.slow
def test_a_planted_lack_of_order_is_caught(monkeypatch):
    monkeypatch.setattr(quasi, "in_order", lambda xs: jax.random.permutation(KEY, 1024).astype("i"))
    unordered = log_errors((lambda u: OF_UNIFORMS[0](u), *OF_UNIFORMS[1:]), FLOW, 200, uniforms=1)
    assert 10 * unordered.var() > log_errors(MODEL, FLOW, 200).var()


@pytest.mark.slow
def test_with_a_proposal_and_gaps():
    guide = GUIDED | {"proposal": lambda u, x, y, t: x + GAIN * (y - x) + SD * ndtri(u[0])}
    assert_unbiased(log_errors(OF_UNIFORMS, GAPPY, 200, particles=256, uniforms=1, **guide))


@pytest.mark.slow
def test_two_dimensions_gain_less():
    model = (
        lambda u: 1000 + 1e5**0.5 * ndtri(u),
        lambda u, x, t, level: x + level**0.5 * ndtri(u),
        lambda y, x, t: MODEL[2](y, x, t).sum(),
    )
    plain = (
        lambda key: model[0](jax.random.uniform(key, (2,))),
        lambda key, x, t, level: model[1](jax.random.uniform(key, (2,)), x, t, level),
    )
    flows = FLOW[40:].reshape(2, 30)
    exact = sum(kalman(flow)[0] for flow in flows)
    errors = log_errors(model, flows.T, 300, exact, uniforms=2)
    assert_unbiased(errors)
    assert 2 * errors.var() < log_errors((*plain, model[2]), flows.T, 300, exact).var()


@pytest.mark.slow
def test_the_gradient_and_the_paths():
    flow, keys = FLOW[20:35], jax.random.split(KEY, 100)

    def run(key, level, **options):
        return mc.particle_filter(key, *OF_UNIFORMS, flow, data=level, uniforms=1, **options)

    slope = jax.grad(lambda level, key: run(key, level).log_likelihood)
    slopes = jax.jit(jax.vmap(slope, (None, 0)))(LEVEL, keys)
    exact = (kalman(flow, LEVEL + 1)[0] - kalman(flow, LEVEL - 1)[0]) / 2
    assert abs(slopes.mean() - exact) < SIGMAS * stats.sem(slopes) < exact / 2
    draw = jax.vmap(lambda key: run(key, LEVEL, paths=32, log_transition=log_transition).paths)
    means = np.asarray(jax.jit(draw)(keys)).mean(axis=1)
    assert np.all(np.abs(means.mean(axis=0) - smoother(flow)[0]) < SIGMAS * stats.sem(means))


@pytest.mark.slow
def test_a_state_far_from_zero_keeps_its_noise(jax_defaults):
    model = lambda u: 1e8 + ndtri(u[0]), lambda u, x, t: x + ndtri(u[0]), lambda y, x, t: 0.0
    found = mc.particle_filter(KEY, *model, np.zeros(3), uniforms=1)
    np.testing.assert_allclose(found.variance, [1, 2, 3], rtol=0.05)


@settings(max_examples=4)
@given(st.sampled_from([(2, 4), (3, 3), (5, 2), (6, 1)]))
def test_the_hilbert_curve_visits_every_cell_by_single_steps(grid):
    size, bits = grid
    cells = np.indices([2**bits] * size, np.uint32).reshape(size, -1)
    index = np.asarray(jax.jit(quasi.hilbert_index, static_argnums=1)(jnp.asarray(cells), bits))
    np.testing.assert_array_equal(np.sort(index), np.arange(len(index)))
    assert np.all(np.abs(np.diff(cells[:, np.argsort(index)].astype(int))).sum(axis=0) == 1)


@pytest.mark.parametrize("particles", [1, 1000, 2**14 + 1])
def test_the_order_is_a_permutation_that_sorts_one_number(particles, float32):
    xs = np.random.default_rng(0).permutation(particles).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(quasi.in_order)(xs), np.argsort(xs))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="uniforms must be at least 1"):
        mc.particle_filter(KEY, *OF_UNIFORMS, FLOW, uniforms=0)
    with pytest.raises(ValueError, match="uniforms must be at most"):
        mc.particle_filter(KEY, *OF_UNIFORMS, FLOW, uniforms=10**6)
