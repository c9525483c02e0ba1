import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from manychains import markov

KEY = jax.random.key(0)
LOOP = np.array([[0.1, 0.9, 0], [0, 0.4, 0.6], [0.7, 0.1, 0.2]])


def sparse_matrix(seed, states):
    rng = np.random.default_rng(seed)
    weights = rng.random((states, states)) * (rng.random((states, states)) < 0.25)
    weights[np.arange(states), rng.integers(states, size=states)] += 0.5
    return weights / weights.sum(axis=1, keepdims=True)


matrices = st.builds(sparse_matrix, st.integers(0, 2**32), st.integers(1, 7))


def neighbour_proposal(states):
    proposal = (np.eye(states, k=1) + np.eye(states, k=-1)) / 2
    return proposal + np.diag(1 - proposal.sum(axis=1))


@given(matrices)
def test_classification_matches_brute_force(matrix):
    found, states = markov.classify(matrix), range(len(matrix))
    possible = np.array([np.linalg.matrix_power(matrix, n) > 0 for n in range(30)])
    reaches = possible.any(axis=0)
    assert set(found.classes) == {tuple(np.flatnonzero(row)) for row in reaches & reaches.T}
    assert_array_equal(found.recurrent, (reaches <= reaches.T).all(axis=1))
    periods = [np.gcd.reduce(np.flatnonzero(possible[:, i, i])) for i in states]
    assert_array_equal(found.period, periods)
    assert found.irreducible == reaches.all()


@given(matrices, st.integers(0, 2**32))
def test_metropolis_hastings_is_in_detailed_balance_with_any_target(proposal, seed):
    masses = np.random.default_rng(seed).integers(0, 4, len(proposal)).astype(float)
    masses[0] += 1
    matrix = markov.metropolis_hastings_matrix(masses, proposal)
    assert_allclose(matrix.sum(axis=1), 1)
    assert_allclose(masses @ matrix, masses, atol=1e-14)
    assert markov.is_reversible(matrix, distribution=masses / masses.sum())


def test_an_asymmetric_proposal_is_corrected_and_not_the_wrong_way_up():
    masses, proposal = np.array([1, 2]), np.array([[0.2, 0.8], [0.1, 0.9]])
    assert_allclose(markov.metropolis_hastings_matrix(masses, proposal), [[0.8, 0.2], [0.1, 0.9]])
    upside_down = [[0.2, 0.8], [0.1 / 16, 1 - 0.1 / 16]]
    assert not markov.is_reversible(upside_down, distribution=masses / 3)


def test_known_targets():
    states = np.arange(1, 31)
    linear = markov.metropolis_hastings_matrix(states, np.full((30, 30), 1 / 30))
    assert_allclose(markov.stationary_distribution(linear) @ states, 61 / 3)
    masses = stats.poisson.pmf(np.arange(-1, 100), 3)  # 0 at -1, and 1e-110 at the far end
    poisson = markov.metropolis_hastings_matrix(masses, neighbour_proposal(101))
    assert_allclose(markov.stationary_distribution(poisson), masses, rtol=1e-11)


def test_simulated_steps_follow_the_matrix():
    start = np.array([0.5, 0.5, 0])
    draws = np.asarray(markov.simulate(KEY, LOOP, start, 3, chains=20_000))
    counts = np.bincount(3 * draws[:, 1] + draws[:, 2], minlength=9)

    def expected(steps):
        return 20_000 * (markov.distribution_after(LOOP, start, steps)[:, None] * LOOP).ravel()

    possible = LOOP.ravel() > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], expected(2)[possible]).pvalue > 1e-3
    assert stats.chisquare(counts[possible], expected(1)[possible]).pvalue < 1e-9  # off by one


def test_distribution_after_any_number_of_steps():
    for steps in (0, 1, 6, 13):
        expected = np.linalg.matrix_power(LOOP, steps)
        assert_allclose(markov.distribution_after(LOOP, np.eye(3), steps), expected)
    assert_allclose(markov.distribution_after(LOOP, 1, 1e18), markov.stationary_distribution(LOOP))


def test_time_reversal():
    backward = markov.time_reversal(LOOP)
    pi = markov.stationary_distribution(LOOP)
    assert_allclose(pi[:, None] * backward, (pi[:, None] * LOOP).T)
    assert not markov.is_reversible(LOOP)
    assert markov.is_reversible((LOOP + backward) / 2)


@pytest.mark.parametrize("rate", [0.5, 0.3, 0.01, 1e-7])
def test_mixing_time_of_two_states(rate):
    """The distance after n steps is (1 - 2 rate)^n / 2."""
    expected = 1 if rate == 0.5 else np.ceil(np.log(2 * 0.05) / np.log1p(-2 * rate))
    assert markov.mixing_time([[1 - rate, rate], [rate, 1 - rate]], distance=0.05) == expected


def test_traced_results_match_in_float32(float32):
    def compute(masses, proposal, start):
        matrix = markov.metropolis_hastings_matrix(masses, proposal @ proposal)
        pi = markov.stationary_distribution(matrix)
        distance = markov.total_variation(markov.distribution_after(matrix, start, 5), pi)
        draws = markov.simulate(KEY, proposal, start, 5, chains=2)
        return pi, distance, draws, markov.time_reversal(proposal), markov.is_reversible(proposal)

    arguments = np.array([1, 2, 5]), LOOP, 1
    for traced, concrete in zip(jax.jit(compute)(*arguments), compute(*arguments), strict=True):
        assert_allclose(traced, concrete, atol=1e-5)
    assert np.isnan(jax.jit(markov.stationary_distribution)(np.kron(np.eye(2), LOOP))).all()


def test_the_stationary_distribution_has_the_right_gradient():
    def second_mass(a):
        return markov.stationary_distribution(jnp.array([[1 - a, a], [0.1, 0.9]]))[1]

    assert_allclose(jax.jit(jax.grad(second_mass))(0.3), 0.1 / 0.4**2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: markov.classify(LOOP.T), "transpose"),
        (lambda: markov.classify(LOOP[:2]), "square"),
        (lambda: markov.classify([[1.5, -0.5], [0, 1]]), "negative"),
        (lambda: markov.classify([[np.nan]]), "finite"),
        (lambda: jax.jit(markov.classify)(LOOP), "concrete"),
        (lambda: markov.stationary_distribution(np.eye(2)), "2 recurrent classes"),
        (lambda: markov.time_reversal([[0.5, 0.5], [0, 1]]), "state 0"),
        (lambda: markov.mixing_time([[0, 1], [1, 0]]), "periodic"),
        (lambda: markov.mixing_time([[1, 1e-30], [1e-30, 1]]), "does not come within"),
        (lambda: markov.simulate(KEY, LOOP, 3, 10), "start"),
        (lambda: markov.simulate(KEY, LOOP, np.eye(3), 10), "1 chains"),
        (lambda: markov.simulate(KEY, LOOP, 0, 0), "steps"),
        (lambda: markov.total_variation([1, 0], [1, 0, 0]), "q must"),
        (lambda: markov.metropolis_hastings_matrix([0, 0, 0], LOOP), "masses"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
