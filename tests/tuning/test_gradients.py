"""Gradients against finite differences and exact expectations, and at the edge of the support."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import manychains as mc
from manychains.core.target import Target
from manychains.tuning.gains import Judge
from manychains.tuning.objectives import OBJECTIVES
from manychains.tuning.settings import free_settings, with_settings
from manychains.tuning.training import chain_gains

FACTOR = np.array([[0.9, 0], [0.3, 0.7]])


def curved(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 4) ** 2


def shifted(key, x, p):
    return x + jnp.tanh(p["weights"] @ x) + jnp.exp(p["spread"]) * jax.random.normal(key, x.shape)


def log_shifted(to, x, p):
    return norm.logpdf(to, x + jnp.tanh(p["weights"] @ x), jnp.exp(p["spread"]))


NEURAL = mc.metropolis_hastings(
    shifted, log_shifted, parameters={"weights": -FACTOR / 2, "spread": np.array(-0.3)}
)
WITH_DENSITY = mc.mixture(
    [
        mc.random_walk(FACTOR),
        mc.mala(0.7, metric=[1.0, 0.5]),
        mc.cycle(NEURAL, mc.one_at_a_time(mc.independence(mc.distributions.Normal(0.1, 1.3)))),
    ],
    [1, 2, 3],
)
EVERYTHING = mc.cycle(WITH_DENSITY, mc.hmc(0.4, steps=3, metric=FACTOR @ FACTOR.T))


def assessor(kernel, logdensity, positions, objective, estimator=None):
    """A function from flat free settings to each chain's gain and gradient, and its argument."""
    target, keys = Target.binder(logdensity)(), jax.random.split(KEY, len(positions))
    kernel = kernel.prepare(positions[0], target)
    flat, unravel = ravel_pytree(free_settings(kernel))
    if isinstance(objective, str):
        objective = functools.partial(OBJECTIVES[objective], weight=0.7)
    judge = functools.partial(Judge, objective, estimator=estimator)

    @jax.jit
    def assess(flat, positions):
        gains, slopes = chain_gains(judge, kernel, keys, positions, target, unravel(flat))
        return gains.value, jax.vmap(lambda slope: ravel_pytree(slope)[0])(slopes)

    return lambda flat: jax.device_get(assess(flat, positions)), np.asarray(flat)


@pytest.mark.claim
@pytest.mark.parametrize(
    ("objective", "kernel"),
    [
        ("squared_jump", mc.mixture([mc.random_walk(FACTOR), mc.random_walk(0.3)], [1, 2])),
        pytest.param("squared_jump", EVERYTHING, marks=pytest.mark.slow),
        ("entropy", mc.mala(0.7, metric=[1.0, 0.5])),
        pytest.param("entropy", WITH_DENSITY, marks=pytest.mark.slow),
        ("chees", mc.hmc(0.4, steps=3, metric=FACTOR @ FACTOR.T)),
        (lambda move: move.acceptance * jnp.abs(move.proposal[1] - move.start[1]), NEURAL),
    ],
    ids=["squared_jump", "squared_jump of all", "entropy", "entropy of all", "chees", "own"],
)
def test_gradients_agree_with_finite_differences(objective, kernel):
    positions = np.random.default_rng(0).normal(size=(20, 2))
    assess, free = assessor(kernel, curved, positions, objective)
    differences = [
        (assess(free + nudge)[0] - assess(free - nudge)[0]) / 2e-6
        for nudge in 1e-6 * np.eye(len(free))
    ]
    slopes = assess(free)[1]
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=1e-6)
    assert np.count_nonzero(slopes.any(axis=0)) >= len(free) - 2  # all but the upper triangles


def assert_average(values, expected, bias=0.0):
    error = values.std() / len(values) ** 0.5
    assert abs(values.mean() - expected) < SIGMAS * error + bias < abs(expected) / 4


@pytest.mark.parametrize(
    "objective", [pytest.param("squared_jump", marks=pytest.mark.slow), "chees"]
)
def test_the_gradient_of_a_trajectorys_length(objective):
    """The count of steps is whole, so only the expectation has a derivative."""
    positions = np.random.default_rng(0).normal(size=(20_000, 1))
    kernel = mc.hmc(0.01, length=0.8, jitter=0.0)
    assess, free = assessor(kernel, standard_normal, positions, objective)
    exact = {"squared_jump": lambda t: 2 - 2 * np.cos(t), "chees": lambda t: np.sin(t) ** 2}
    slope = (exact[objective](0.8 * np.exp(1e-6)) - exact[objective](0.8)) / 1e-6
    assert_average(assess(free)[1][:, 0], slope, bias=0.02)


@pytest.mark.slow
def test_the_score_estimator_sees_a_wall_that_the_pathwise_one_misses():
    positions = np.random.default_rng(0).uniform(size=20_000)

    def box(x):
        return jnp.where((x > 0) & (x < 1), 0.0, -jnp.inf)

    jumps = (np.arange(1000) + 0.5) / 1000
    exact = np.mean(2 * (1 - jumps) * jumps**2 * norm.pdf(jumps, 0, 2) * (jumps**2 / 4 - 1))
    slopes = {}
    for estimator in ("score", "pathwise"):
        assess, free = assessor(mc.random_walk(2.0), box, positions, "squared_jump", estimator)
        slopes[estimator] = assess(free)[1]
    assert_average(slopes["score"], exact)
    assert exact < 0 < slopes["pathwise"].mean()


def rooted(x, power):
    """Its value and its derivatives are all NaN below 0."""
    return jnp.sqrt(x) * power - x


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda size: mc.mala(2 * size), id="mala"),
        pytest.param(lambda size: mc.random_walk(3 * size), id="walk", marks=pytest.mark.slow),
        pytest.param(lambda h: mc.mixture([mc.hmc(h, steps=3)]), id="hmc", marks=pytest.mark.slow),
    ],
)
def test_run_chains_has_finite_gradients_when_proposals_leave_the_support(make):
    def outcome(inputs):
        draws, stats = mc.run_chains(
            KEY, make(inputs[0]), rooted, np.ones(8), 10, inputs[1], hold_accepts=True
        )
        return draws.mean() + stats["acceptance"].mean(), stats["nan"].mean()

    both, point = jax.jit(jax.value_and_grad(outcome, has_aux=True)), np.array([1.0, 0.5])
    (_, left), gradient = both(point)
    differences = [(both(point + h)[0][0] - both(point - h)[0][0]) / 2e-7 for h in 1e-7 * np.eye(2)]
    assert left > 0.1
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_guard_costs_nothing_until_a_derivative_is_taken():
    def run(scale):
        return mc.run_chains(KEY, mc.random_walk(scale), rooted, np.ones(8), 10, 0.5)

    guarded, plain = jax.jit(run).lower(3.0), jax.jit(lambda: run(3.0)).lower()
    roots = [program.compile().as_text().count(" sqrt(") for program in (guarded, plain)]
    assert 0 < roots[0] <= roots[1]


@given(arrays(float, 9, elements=st.floats(-1e6, 1e6)))
def test_settings_stay_valid_whatever_the_optimiser_does(numbers):
    kernel = mc.mixture([mc.random_walk(FACTOR), mc.mala(0.5, metric=[1.0, 2.0])])
    _, unravel = ravel_pytree(free_settings(kernel))
    kernel = with_settings(kernel, unravel(numbers))
    walk, mala = kernel.kernels
    assert np.all(np.diag(walk.scale) > 0) and walk.scale[0, 1] == 0
    assert mala.step_size > 0 and np.all(mala.metric.scale > 0)
    assert np.all(kernel.weights > 0) and kernel.weights.sum() == pytest.approx(1)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(kernel))
