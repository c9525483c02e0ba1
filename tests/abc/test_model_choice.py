"""Poisson against geometric counts, for which both evidences are known."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import manychains as mc
from manychains.abc.model_choice import _probabilities

COUNTS = np.array([2, 1, 2, 1, 2])


def poisson(key, rate):
    """The arrivals in a time of `rate`. Capping them at 16 changes no count that can match."""
    gaps = -jnp.log(jax.random.uniform(key, (5, 16), jnp.float32))
    return jnp.sum(gaps @ np.tri(16, dtype="f").T < rate, axis=1)


def geometric(key, chance):
    return jnp.floor(jnp.log(jax.random.uniform(key, (5,))) / jnp.log1p(-chance))


MODELS = {
    "poisson": (mc.distributions.Exponential(1), poisson),
    "geometric": (mc.distributions.Uniform(0, 1), geometric),
}


def sufficient(y):
    return jnp.sum(y), jnp.sum(jax.scipy.special.gammaln(y + 1.0))


def given_all(odds=1.0):
    """The probability of the Poisson model."""
    n, total = len(COUNTS), COUNTS.sum()
    first = (
        odds * special.factorial(total) / (n + 1) ** (total + 1) / special.factorial(COUNTS).prod()
    )
    return first / (first + special.beta(n + 1, total + 1))


def given_total():
    n, total = len(COUNTS), COUNTS.sum()
    first, second = n**total / (n + 1) ** (total + 1), n / (n + total) / (n + total + 1)
    return first / (first + second)


def choose(key=KEY, models=MODELS, **options):
    return mc.abc.model_choice(key, models, COUNTS, **{"summary": sufficient} | options)


def errors(choice, exact):
    assert choice.standard_error["poisson"] < 0.025
    return abs(choice.value["poisson"] - exact) / choice.standard_error["poisson"]


def test_a_summary_that_is_sufficient_across_the_models_gives_the_exact_answer():
    choice = choose(tolerance=1e-6, weights={"geometric": 3, "poisson": 1})
    assert errors(choice, given_all(1 / 3)) < SIGMAS < errors(choice, given_all())
    assert sum(choice.accepted.values()) >= 1000 and "tolerance=1e-06" in repr(choice)


def test_the_total_is_sufficient_within_each_model_and_misleads_between_them():
    choice = choose(summary=jnp.sum, quantile=0.02)
    assert choice.tolerance == 0 and sum(choice.accepted.values()) > 1500  # ties are kept
    assert errors(choice, given_total()) < SIGMAS < errors(choice, given_all())


@pytest.mark.slow
def test_intervals_cover():
    runs = (choose(key, tolerance=1e-6) for key in jax.random.split(KEY, 100))
    hits = sum(errors(run, given_all()) < 1.96 for run in runs)
    assert 90 <= hits < 100


@pytest.mark.slow
def test_a_planted_neglect_of_the_weights_is_caught(monkeypatch):
    module = importlib.import_module("manychains.abc.model_choice")
    monkeypatch.setattr(module, "_check_weights", lambda *_: np.ones(2))
    choice = choose(tolerance=1e-6, weights={"geometric": 3, "poisson": 1})
    assert errors(choice, given_all(1 / 3)) > SIGMAS


def test_trouble_is_reported():
    with pytest.warns(mc.ReliabilityWarning, match="depend on the tolerance"):
        choose(tolerance=6)
    with pytest.warns(mc.ReliabilityWarning, match="within the budget") as caught:
        choose(tolerance=1e-6, budget=2000)
    assert "Model 'geometric': " in str(caught[0].message)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="two or more"):
        choose(models={"poisson": MODELS["poisson"]}, tolerance=1)
    with pytest.raises(TypeError, match=r"models\['other'\] must be a pair"):
        choose(models=MODELS | {"other": poisson}, tolerance=1)
    with pytest.raises(ValueError, match="either tolerance or quantile"):
        choose()
    with pytest.raises(ValueError, match="Raise budget"):
        choose(quantile=1e-6)
    with pytest.raises(ValueError, match="weights must be a dict"):
        choose(tolerance=1, weights={"poisson": 1})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: choose(key, tolerance=1))(KEY)


@given(st.lists(st.tuples(st.integers(200, 5000), st.floats(0.2, 5)), min_size=2, max_size=5))
def test_the_errors_are_those_of_repeated_counts(models):
    (counts, odds), trials, repeats = np.transpose(models), 6000, 4000
    value, error = _probabilities(counts, trials, odds)
    again = odds * np.random.default_rng(0).binomial(trials, counts / trials, (repeats, len(odds)))
    again /= again.sum(axis=1, keepdims=True)
    assert value.sum() == pytest.approx(1)
    np.testing.assert_allclose(again.std(axis=0), error, rtol=SIGMAS / (2 * repeats) ** 0.5)


def test_a_time_limit_ends_it_after_a_batch_and_is_reported(capsys):
    models = dict.fromkeys("ab", (mc.distributions.Normal(0, 1), lambda key, x: x))
    options = {"tolerance": 0.1, "n": 10**5, "max_seconds": 1e-9, "progress": "log"}
    with pytest.warns(mc.ReliabilityWarning, match="cut short by max_seconds"):
        choice = mc.abc.model_choice(KEY, models, 0.0, **options)
    assert choice.simulations <= 2**15 and "model choice" in capsys.readouterr().err
