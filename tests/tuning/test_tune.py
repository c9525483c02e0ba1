"""Training against known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from exact import KEY, assert_moments, standard_normal

import manychains as mc

COVARIANCE = np.array([[4.0, 0.19], [0.19, 0.01]])


def correlated(x):
    return -x @ np.linalg.inv(COVARIANCE).astype(x.dtype) @ x / 2


def test_a_walk_reaches_the_best_scale_from_either_side_in_one_vmap():
    def tune(key, scale):
        return mc.tune(key, standard_normal, 0.0, mc.random_walk(scale))

    tuned = jax.vmap(tune)(jax.random.split(KEY, 16), np.repeat([0.1, 20.0], 8))
    # By quadrature, the expected squared jump peaks at 0.744, at a scale of 2.426. The peak is so
    # flat that one run's scale has a standard deviation of 0.12.
    scales = tuned.kernel.scale.reshape(2, 8).mean(axis=1)
    np.testing.assert_allclose(scales, 2.426, atol=4.5 * 0.12 / 8**0.5)
    np.testing.assert_allclose(tuned.losses[:, -300:].mean(), -0.744, atol=0.02)


def test_entropy_learns_a_cholesky_factor_that_goes_straight_into_sample(float32):
    with jax.numpy_dtype_promotion("strict"):
        tuned = mc.tune(KEY, correlated, [0, 0], mc.random_walk(np.eye(2)), objective="entropy")
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), tuned.kernel.scale)
    assert np.linalg.cond(whitened) < 1.2 and "acceptance 0.3" in repr(tuned)
    run = mc.sample(KEY, correlated, mc.per_chain(tuned.positions), kernel=tuned.kernel, thin=5)
    np.testing.assert_array_equal(run.kernel.scale, tuned.kernel.scale)
    assert_moments(run.draws, 0, np.diag(COVARIANCE))


@pytest.mark.slow
def test_chees_learns_a_length_while_the_step_size_meets_its_acceptance():
    def logdensity(x):
        return -jnp.sum((x / np.array([5.0, 0.5, 0.5])) ** 2) / 2

    kernel = mc.hmc(0.1, length=0.5, jitter=1.0)
    tuned = mc.tune(KEY, logdensity, np.zeros(3), kernel, objective="chees", steps=600)
    # For t uniform on (0, 2 L), the mean of sin(t / 5)^2 peaks at L = 1.123 * 5.
    assert tuned.kernel.length == pytest.approx(1.123 * 5, rel=0.2)
    assert tuned.acceptance[-100:].mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.slow
def test_trains_blocks_and_mixture_weights_beside_gibbs():
    def logdensity(p):
        return -((p["a"] / 10) ** 2 + jnp.log(p["b"]) ** 2) / 2 - jnp.log(p["b"])

    exact = mc.gibbs({"a": lambda key, p: 10 * jax.random.normal(key)})
    kernel = mc.cycle(
        mc.mixture([mc.block("a", mc.random_walk()), exact]), mc.block("b", mc.random_walk(0.3))
    )
    tuned = mc.tune(
        KEY, logdensity, {"a": 0, "b": 1}, kernel, constraints={"b": mc.constraints.positive}
    )
    choice, block = tuned.kernel.kernels
    assert choice.weights[1] > 0.95 and block.kernel.scale == pytest.approx(2.426, abs=0.12)


@pytest.mark.slow
def test_trains_a_discrete_proposal():
    masses = np.array([0.1, 0.2, 0.7])
    kernel = mc.metropolis_hastings(
        lambda key, k, logits: jax.random.categorical(key, logits),
        lambda to, k, logits: jax.nn.log_softmax(logits)[to],
        parameters=np.zeros(3),
    )
    tuned = mc.tune(KEY, lambda k: jnp.log(masses)[k], 0, kernel, objective=lambda m: m.acceptance)
    np.testing.assert_allclose(jax.nn.softmax(tuned.kernel.parameters), masses, atol=0.02)


@pytest.mark.slow
def test_takes_an_optimiser_with_a_line_search():
    search = optax.scale_by_backtracking_linesearch(5, max_learning_rate=0.1)
    optimizer = optax.chain(optax.sgd(1.0), search)
    tuned = mc.tune(KEY, standard_normal, 0.0, mc.random_walk(1.0), optimizer=optimizer, steps=200)
    assert tuned.kernel.scale == pytest.approx(2.4, abs=0.5)


@pytest.mark.parametrize(
    ("kernel", "least"),
    # The density's slope has a pole at the wall, which now and then throws MALA's tuning off.
    [(mc.random_walk(30.0), 0.25), pytest.param(mc.mala(3.0), 0.05, marks=pytest.mark.slow)],
    ids=["walk", "mala"],
)
def test_gradients_stay_finite_when_proposals_leave_the_support(kernel, least):
    tuned = mc.tune(KEY, lambda x: 4 * jnp.log(jnp.sqrt(x)) - x, 0.5, kernel)
    assert not tuned.dropped.any() and least < tuned.acceptance[-100:].mean() < 0.8


def box(x):
    return jnp.where(abs(x) < 1, 0.0, -jnp.inf)


def test_reports_a_wall_and_an_impossible_start():
    with pytest.warns(mc.ReliabilityWarning, match="accepts only.*wall"):
        mc.tune(KEY, box, 0.0, mc.random_walk())
    with pytest.raises(ValueError, match="chain 0 cannot start"):
        mc.tune(KEY, box, 5.0, mc.random_walk())


@pytest.mark.slow
def test_reports_unfinished_training_and_dropped_gradients():
    with pytest.warns(mc.ReliabilityWarning, match="still falling"):
        mc.tune(KEY, box, 0.0, mc.random_walk(1e-12), optimizer=optax.adam(0.1, eps=0), steps=100)
    with pytest.warns(mc.ReliabilityWarning, match="gradients were NaN"):
        mc.tune(KEY, box, 0.0, mc.random_walk(0.1), objective=lambda m: m.jump[0] ** 0.5, steps=20)


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (mc.mala(), {"steps": 0}, "steps must be at least 1"),
        (mc.mala(), {"objective": "chess"}, "Did you mean 'chees'"),
        (mc.mala(), {"optimizer": optax.adam}, "optimizer must be from optax"),
        (mc.mala(), {"objective": lambda move: move.jump}, "objective must return one number"),
        (mc.mala(), {"estimator": "score"}, "needs random_walk"),
        (mc.hmc(steps=2), {"objective": "entropy"}, "known density"),
        (mc.nuts(), {}, "no setting that a gradient can train"),
    ],
)
def test_bad_input(kernel, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mc.tune(KEY, standard_normal, np.zeros(2), kernel, **options)


def test_a_target_acceptance_that_nothing_would_follow_is_refused():
    with pytest.raises(ValueError, match="target_acceptance steers only"):
        mc.tune(KEY, jnp.sin, 0.0, mc.random_walk(), target_acceptance=0.3)


def test_reports_a_walk_whose_learning_rate_decayed_before_it_arrived():
    with pytest.warns(mc.ReliabilityWarning, match="scale is far too small"):
        mc.tune(KEY, lambda x: -(x**2) / 2, 0.0, mc.random_walk(0.01), steps=50)
