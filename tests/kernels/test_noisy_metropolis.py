"""Noisy Metropolis-Hastings on four states, where its transition matrix can be written down."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, assert_mean, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc

MASSES = np.array([0.05, 0.15, 0.2, 0.6])


def estimate(key, x, noise):
    """The likelihood, times 1 - noise or 1 + noise."""
    return jnp.log(jnp.asarray(MASSES)[x] * (1 + noise * jax.random.rademacher(key, (), float)))


hop = mc.metropolis_hastings(lambda key, x: (x + jax.random.rademacher(key, (), x.dtype)) % 4)


def limit(noise):
    """The stationary distribution. A move between two estimates of zero is rejected."""
    ring, matrix = (np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)) / 2, np.zeros((4, 4))
    for here, there in itertools.product([1 - noise, 1 + noise], repeat=2):
        ratios = MASSES * there / (MASSES[:, None] * here) if here else float(there > 0)
        matrix += ring * np.minimum(ratios, 1) / 4
    return mc.markov.stationary_distribution(matrix + np.diag(1 - matrix.sum(axis=1)))


def visits(noise, noisy=True):
    kernel = mc.pseudo_marginal(estimate, hop, noisy=noisy)
    draws, _ = mc.run_chains(KEY, kernel, lambda x, noise: 0.0, np.zeros(128, int), 1500, noise)
    return np.asarray(draws)[:, 100:, None] == np.arange(4)


@pytest.mark.slow
def test_the_bias_is_that_of_the_matrix_and_shrinks_with_the_noise():
    biases = []
    for noise in 0.9, 0.6, 0.3:
        assert_mean(seen := visits(noise), limit(noise))
        biases.append(mc.markov.total_variation(seen.mean(axis=(0, 1)), MASSES))
    assert biases[0] > 2 * biases[1] > 4 * biases[2]
    assert_mean(visits(1.0), limit(1.0))  # half of these estimates are zero


@pytest.mark.slow
def test_an_estimate_that_is_kept_has_no_bias_and_fails_that_test():
    assert_mean(seen := visits(0.9, noisy=False), MASSES)
    with pytest.raises(AssertionError):
        assert_mean(seen, limit(0.9))


@given(st.floats(0.02, 1))
def test_the_exact_bias_vanishes_with_the_noise(noise):
    biases = [mc.markov.total_variation(limit(own), MASSES) for own in (noise, noise / 2, 0)]
    assert biases[0] > biases[1] > 1e-12 > biases[2]


@pytest.mark.parametrize("failing", [0.0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_a_tuned_run_says_that_it_is_approximate(failing, float32):
    def estimate(key, x):
        noise, luck = 0.1 * jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        return jnp.where(luck < failing, -jnp.inf, noise - (x - 2) ** 2 / 2)

    with pytest.warns(mc.ReliabilityWarning, match="approximate: noisy Metropolis-Hastings"):
        run = mc.sample(KEY, standard_normal, 0.0, kernel=mc.pseudo_marginal(estimate, noisy=True))
    row = run.summary()["x"]
    assert run.converged and abs(row["mean"] - 1) < SIGMAS * row["mcse_mean"]  # by symmetry


@pytest.mark.slow
def test_it_says_so_inside_a_block_too():
    noisy = mc.pseudo_marginal(lambda key, a: 0.1 * jax.random.normal(key), noisy=True)
    kernel = mc.mixture([mc.block("a", noisy), mc.block("b", mc.random_walk())])
    run = sample_quietly(KEY, standard_normal, {"a": 0, "b": 0}, kernel=kernel, draws=50)
    assert any("approximate" in problem for problem in run.problems)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="noisy=True needs"):
        mc.pseudo_marginal(estimate, mc.mala(), noisy=True)
    with pytest.raises(ValueError, match="noisy must be one of"):
        mc.pseudo_marginal(estimate, noisy="yes")
