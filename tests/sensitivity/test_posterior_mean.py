"""Derivatives of posterior means against exact ones. Most of the draws are exact too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_replicates, compilations
from scipy import signal, special

import manychains as mc
from manychains.sensitivity import reweighting

DATA = {"y": np.array([0.5, -1.0, 2.0, 2.5]), "precision": np.array(1.0)}


def normal(mu, data):
    return -data["precision"] * mu**2 / 2 - jnp.sum((data["y"] - mu) ** 2) / 2


def exact_moments(data):
    precision = data["precision"] + len(data["y"])
    mean = jnp.sum(data["y"]) / precision
    return {"mean": mean, "square": data["precision"] * (mean**2 + 1 / precision)}


def moments(mu, data):
    return {"mean": mu, "square": data["precision"] * mu**2}


def draws_of(shape, seed=0):
    return np.random.default_rng(seed).normal(0.8, 5**-0.5, shape)


def check_gradients(differentiate=jax.jacrev):
    draws = draws_of((5, 20_001))  # in several batches, and stretches of unequal length

    def estimate(data):
        mean = mc.posterior_mean(moments, draws, normal, data)
        return (mean.value, mean.replicates), mean

    (slopes, each), mean = jax.jit(differentiate(estimate, has_aux=True))(DATA)
    assert not mean.problems
    assert float(mean.value["mean"]) == pytest.approx(draws.mean(), rel=1e-12)
    exact = jax.jit(jax.jacfwd(exact_moments))(DATA)
    for slope, replicates, expected in zip(
        *map(jax.tree.leaves, (slopes, each, exact)), strict=True
    ):
        np.testing.assert_allclose(slope, np.mean(replicates, axis=0), atol=1e-12)
        assert_replicates(replicates, expected)


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_gradients_in_the_data_and_the_prior(mode):
    check_gradients(mode)


@pytest.mark.slow
def test_they_fail_without_the_covariance(monkeypatch):
    monkeypatch.setattr(reweighting, "_change", jnp.zeros_like)
    monkeypatch.setitem(globals(), "normal", lambda *xs, f=normal: f(*xs))  # past the cache
    with pytest.raises(AssertionError, match="replicates"):
        check_gradients()


@pytest.mark.parametrize(
    "twice",
    [
        lambda f: jax.jacfwd(jax.jacrev(f)),
        pytest.param(lambda f: jax.jacrev(jax.jacrev(f)), marks=pytest.mark.slow),
        pytest.param(lambda f: jax.jacfwd(jax.jacfwd(f)), marks=pytest.mark.slow),
    ],
)
def test_second_derivatives_of_a_discrete_parameter_in_a_closure_under_vmap(twice):
    logits = np.array([-1.0, 1.5])
    chances = special.expit(logits)
    draws = np.random.default_rng(0).binomial(1, chances[:, None, None], (2, 32, 2000))

    def replicates(logit, draws):
        return mc.posterior_mean(lambda k: k == 1, draws, lambda k: logit * k).replicates

    curvatures = jax.jit(jax.vmap(twice(replicates)))(logits, draws)
    assert_replicates(curvatures.T, chances * (1 - chances) * (1 - 2 * chances))


@pytest.mark.slow
def test_a_mixed_derivative_whose_inner_part_is_in_f_alone():
    draws = np.random.default_rng(0).normal(size=(32, 500))

    def replicates(factor, shift):
        f, logdensity = lambda x: factor * x, lambda x: -((x - shift) ** 2) / 2
        return mc.posterior_mean(f, draws, logdensity).replicates

    assert_replicates(jax.jit(jax.jacfwd(jax.jacrev(replicates), 1))(2.0, 0.0), 1)


@pytest.mark.slow
def test_errors_of_the_value_and_the_gradient_allow_for_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(300, 4, 2100))
    runs = signal.lfilter([0.6], [1, -0.8], noise)[..., 100:]

    def errors(draws):
        def replicates(shift):
            mean = mc.posterior_mean(lambda x: x, draws, lambda x: -((x - shift) ** 2) / 2)
            return mean.replicates, mean

        _, slopes, mean = jax.jvp(replicates, (0.0,), (1.0,), has_aux=True)
        error = slopes.std(ddof=1) / len(slopes) ** 0.5
        return mean.value / mean.standard_error, (slopes.mean() - 1) / error, mean

    *scores, means = jax.jit(jax.vmap(errors))(runs)
    np.testing.assert_allclose(np.std(scores, axis=1), 1.05, atol=0.2)
    assert not means.problems


def test_a_support_that_moves_is_refused_only_for_what_moves_it():
    draws = np.random.default_rng(0).uniform(0, 2, (4, 500))

    def mean(bound, tilt):
        def logdensity(x):
            return jnp.where((x > 0) & (x < bound), tilt * x, -jnp.inf)

        return mc.posterior_mean(lambda x: x, draws, logdensity).value

    with pytest.raises(ValueError, match="support of the density moves"):
        jax.grad(mean)(2.0, 0.0)
    assert jax.grad(jax.jit(mean), 1)(2.0, 0.0) == pytest.approx(draws.var())


def test_problems_and_new_data():
    def mean(draws, data=DATA):
        return mc.posterior_mean(moments, draws, normal, data)

    assert repr(mean(draws_of((4, 200)))).startswith("Mean(value={mean: 0.")
    with compilations() as compiled:
        with pytest.warns(mc.ReliabilityWarning, match="chains disagree"):
            mean(draws_of((4, 200)) + np.arange(4)[:, None])
        with pytest.warns(mc.ReliabilityWarning, match="same at every draw"):
            mean(np.full((4, 200), 0.3))
        with pytest.warns(mc.ReliabilityWarning, match="not draws from it"):
            mean(draws_of((4, 200)), DATA | {"y": np.full(4, np.nan)})
    assert not compiled


@pytest.mark.parametrize(
    ("f", "draws", "message"),
    [
        (None, np.zeros((2, 3)), "f must be a function"),
        (jnp.sin, np.zeros(5), r"leading axes \(chain, draw\)"),
        (jnp.sin, np.zeros((1, 1)), "at least two draws"),
        (jnp.sin, {"a": np.zeros((2, 3)), "b": np.zeros((2, 4))}, "same leading axes"),
        (lambda x: 1j * x, np.zeros((2, 3)), "real numbers"),
        (lambda x: np.sin(x), np.zeros((2, 3)), "f passes its argument to NumPy"),
    ],
)
def test_bad_input(f, draws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mc.posterior_mean(f, draws, normal, DATA)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws():
    def mean(y, draws):
        return mc.posterior_mean(lambda x: x, draws, lambda x, y: -jnp.cosh(x - y).sum(), y).value

    def scratch(length):
        program = jax.jit(jax.grad(mean)).lower(np.zeros(1000), np.zeros((10, length)))
        return program.compile().memory_analysis().temp_size_in_bytes

    assert scratch(10_000) < 2 * scratch(100) < 2e7  # all the terms at once take 8e8


@pytest.mark.slow
def test_a_random_walk_gives_the_derivative_that_its_path_lacks(float32):
    def logdensity(x, y):
        return -((x - 1000) ** 2) / 2 - (y - x) ** 2 / 2

    def replicates(y):
        kernel, starts = mc.random_walk(1.7), jnp.full(64, 1000.5)
        draws, _ = mc.run_chains(KEY, kernel, logdensity, starts, 2000, jax.lax.stop_gradient(y))
        return mc.posterior_mean(lambda x: x, draws, logdensity, y).replicates

    assert_replicates(jax.jit(jax.jacrev(replicates))(1001.0), 0.5)
