"""Which starts are whole numbers, and that their chains do not share one."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean, sample_quietly, standard_normal
from jax.scipy.special import gammaln
from jax.scipy.stats import poisson

import manychains as mc
from manychains.core.constraints import integers, real
from manychains.sampling.whole_numbers import with_whole_numbers

TABLE = jnp.log(np.array([0.1, 0.2, 0.3, 0.4]))


@pytest.mark.parametrize(
    ("term", "start", "expected"),
    [
        (lambda k: TABLE[k], 2, integers(0, 3)),
        (lambda k: TABLE[k - 1], 1, integers(1, 4)),
        (lambda k: TABLE[3 - k], 0, integers(0, 3)),
        (lambda k: TABLE[k] + TABLE[k + 1], 0, integers(0, 2)),
        (lambda k: TABLE[k].sum(), [0, 1], integers(0, 3)),
        (lambda k: poisson.logpmf(k, 3.0), 2, integers()),
        (lambda k: 1.0 * k, True, integers(0, 1)),
        (lambda k: k * jnp.log(3) - gammaln(k + 1), 2, real),
        (lambda k: jnp.where(abs(k) < 1, 0.0, -jnp.inf), 0, real),
        (lambda k: TABLE[jnp.floor(k).astype(int) % 4], 1, real),
    ],
)
def test_a_start_is_whole_only_if_it_must_be(term, start, expected):
    position = {"k": np.asarray(start), "mu": np.asarray(0)}
    found = with_whole_numbers([real, real], position, lambda p: term(p["k"]) - p["mu"] ** 2, None)
    assert list(map(repr, found)) == [repr(expected), repr(real)]


def test_a_declared_range_that_is_too_long_for_its_array_is_refused():
    with pytest.raises(ValueError, match="index 4 on an axis of length 4"):
        mc.sample(KEY, lambda k: TABLE[k], 0, constraints=integers(0, 4))


def test_a_boolean_is_never_given_fractions():
    with pytest.raises(TypeError, match="binary variable"):
        mc.run_chains(KEY, mc.random_walk(), standard_normal, np.zeros(2, bool), 1)


def test_booleans_and_indices_have_the_right_masses():
    def logdensity(p):
        return TABLE[p["k"]] + jnp.sum(jnp.where(~p["on"], 0, TABLE[:2]))

    run = mc.sample(KEY, logdensity, {"k": 0, "on": np.zeros(2, bool)}, warmup=10)
    assert run.draws["on"].dtype == bool
    assert_mean(run.draws["on"], [1 / 11, 1 / 6])
    assert_mean(run.draws["k"], 2.0)


@pytest.mark.slow
def test_a_frozen_lattice_does_not_pass_for_its_start():
    def potts(s):
        return 2.0 * sum((s == jnp.roll(s, 1, axis)).sum() for axis in (0, 1))

    run = sample_quietly(KEY, potts, np.zeros((6, 6), int), constraints=integers(0, 3), draws=200)
    assert not run.converged and len(np.unique(run.draws[:, -1, 0, 0])) > 2


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, mc.random_walk()], ids=["hmc", "walk"])
def test_a_switch_that_a_real_number_pins_is_not_converged(kernel):
    def logdensity(p):
        return standard_normal(p["x"] - 25 * p["z"])

    run = sample_quietly(KEY, logdensity, {"x": 0.0, "z": False}, kernel=kernel, draws=500)
    assert not run.converged


@pytest.mark.slow
def test_one_pinned_entry_is_found_among_others_that_mix():
    def logdensity(p):
        return standard_normal(p["x"] - np.array([0.5, 20]) * p["z"])

    run = sample_quietly(KEY, logdensity, {"x": np.zeros(2), "z": np.zeros(2, bool)}, draws=500)
    assert not run.converged and 0 < run.draws["z"][:, -1, 1].mean() < 1
