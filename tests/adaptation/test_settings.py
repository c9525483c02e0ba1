"""Each kernel learns what it was not given, and keeps what it was."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_moments, standard_normal

import manychains as mc

FACTOR = np.array([[0.1, 0, 0], [9, 4, 0], [-1, 0.5, 0.5]])
WHITENER = np.linalg.inv(FACTOR)
SDS = np.linalg.norm(FACTOR, axis=1)


def correlated(x):
    return standard_normal(WHITENER @ x)


@pytest.mark.parametrize(
    ("kernel", "acceptance"),
    [
        (mc.random_walk(), 0.3),
        (mc.slice_sampler(), 1.0),
        (mc.mala(), 0.6),
        (mc.nuts(target_acceptance=0.9), 0.9),
        (mc.hmc(steps=3), 0.92),
        (mc.hmc(metric="diagonal"), 0.92),
        (mc.hmc(metric=FACTOR @ FACTOR.T, integrator="isokinetic"), 0.92),
        (mc.mixture([mc.mala(), mc.random_walk()]), 0.45),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_tuned_kernel_is_right_and_accepts_as_often_as_it_should(kernel, acceptance):
    run = mc.sample(KEY, correlated, np.zeros(3), kernel=kernel)
    assert_moments(run.draws @ WHITENER.T, 0, 1)
    assert run.stats["acceptance"].mean() == pytest.approx(acceptance, abs=0.12)


def test_a_given_setting_is_kept():
    kernel = mc.sample(KEY, correlated, np.zeros(3), kernel=mc.hmc(0.37, length=1.5)).kernel
    assert (kernel.step_size, kernel.length, kernel.integrator) == (0.37, 1.5, None)
    np.testing.assert_allclose(kernel.metric.scale, FACTOR, atol=1e-3)


def test_each_coordinate_gets_its_own_scale():
    kernel = mc.one_at_a_time(mc.random_walk())
    run = mc.sample(KEY, lambda x: standard_normal(x / SDS), np.zeros(3), kernel=kernel)
    assert_moments(run.draws / SDS, 0, 1)
    np.testing.assert_allclose(run.kernel.kernel.scale.ravel() / SDS, 2.4, rtol=0.3)


@pytest.mark.slow
def test_a_low_rank_metric_finds_a_long_direction_in_300_dimensions():
    direction = np.ones(300) / np.sqrt(300)

    def whiten(x):
        return x - (1 - 1 / 50) * (x @ direction)[..., None] * direction

    def keep(x):
        return jnp.stack([whiten(x) @ direction, whiten(x)[0]])

    run = mc.sample(KEY, lambda x: standard_normal(whiten(x)), np.zeros(300), keep=keep, draws=300)
    assert_moments(run.draws, 0, 1)
    assert run.kernel.metric.directions.shape[1] < 50
    assert run.stats["gradients"].mean() < 15
