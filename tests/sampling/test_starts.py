"""A start is information: chains are spread on the density's own scale, whatever its units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_moments, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc
from manychains.core.constraints import real
from manychains.core.kernel import Role
from manychains.core.target import Target
from manychains.sampling.spreading import spread

OFFSETS = np.random.default_rng(0).uniform(-1, 1, (64, 2))


@jax.jit
def spread_about(start, mean, sd):
    target = Target(lambda x: standard_normal((x - mean) / sd), None, real)
    return spread(start, OFFSETS, Role.FREE, target, mc.hmc())


@given(st.floats(-12, 12), st.floats(-12, 12), st.floats(-1, 1))
def test_the_spread_follows_each_coordinate_s_scale(first, second, offset):
    sd = 10 ** np.array([first, second])
    starts = (spread_about((5 + offset) * sd, 5 * sd, sd) - 5 * sd) / sd
    assert np.all((starts.std(axis=0) > 0.6) & (starts.std(axis=0) < 1.5))
    assert np.max(np.sum(starts**2, axis=1)) / 2 < offset**2 + 5


TIMES = np.random.default_rng(0).uniform(0, 50, 80)


def periodic(frequency):
    """Its peaks are 0.02 apart, and the true one is 0.0001 wide."""
    return standard_normal(
        (jnp.cos(2 * np.pi * frequency * TIMES) - np.cos(2.6 * np.pi * TIMES)) / 0.1
    )


@pytest.mark.parametrize(
    "found",
    [
        lambda: mc.sample(KEY, periodic, 1.3).draws,
        lambda: mc.tune(KEY, periodic, 1.3, mc.random_walk(1e-4), steps=5).positions,
    ],
    ids=["sample", "tune"],
)
@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
def test_a_start_on_a_narrow_peak_stays_on_it(found):
    positions = np.asarray(found())
    assert np.abs(positions - 1.3).max() < 1e-3 and len(np.unique(positions)) > 8


SDS = np.array([1e-12, 1, 1e12])


def unlike(x):
    return standard_normal(x / SDS - 5)


@pytest.mark.parametrize(
    ("kernel", "init"),
    [
        (None, 5 * SDS),
        (None, np.zeros(3)),
        (None, mc.per_chain(np.tile(4 * SDS, (16, 1)))),
        (mc.random_walk(), 4 * SDS),
        pytest.param(mc.slice_sampler(), np.zeros(3), marks=pytest.mark.slow),
        pytest.param(mc.nuts(), 4 * SDS, marks=pytest.mark.slow),
        pytest.param(mc.one_at_a_time(mc.mala()), 4 * SDS, marks=pytest.mark.slow),
    ],
    ids=["mode", "zero", "shared", "walk", "slice", "nuts", "blocks"],
)
def test_parameters_of_any_size_work_beside_each_other(kernel, init, float32):
    with pytest.warns(mc.ReliabilityWarning, match="the data hold values"):  # the screen of SDS
        run = mc.sample(KEY, unlike, init, kernel=kernel)
    assert len(run.problems) == 1
    assert_moments(run.draws / SDS, 5, 1)


def test_a_start_on_the_edge_of_the_support_is_spread_into_it():
    run = mc.sample(
        KEY, lambda x: jnp.where(x >= 0, -1e6 * x, -jnp.inf), 0.0, kernel=mc.random_walk()
    )
    assert_moments(1e6 * run.draws, 1, 1)


class Careless(mc.Kernel):
    """Draws from a standard normal, whatever the target."""

    scale: float = 1.0

    def step(self, key, state, target):
        x = jax.random.normal(key)
        return mc.State(x, target(x)), {}


def test_chains_that_end_far_below_their_start_say_so():
    def spike(x):
        return jnp.logaddexp(standard_normal(x), 200 + standard_normal((x - 30) / 0.01))

    kernel = mc.adapt(Careless(), mc.adapters.mass_matrix("scale"))
    run = sample_quietly(KEY, spike, 30.0, kernel=kernel)
    assert not run.converged and "below that of their starts" in run.problems[0]


def test_a_density_with_only_forward_derivatives_runs():
    def logdensity(x):  # by way of the square root of 1 + x^2
        root = jax.lax.while_loop(
            lambda r: abs(r**2 / (1 + x**2) - 1) > 1e-10,
            lambda r: (r + (1 + x**2) / r) / 2,
            1 + x**2,
        )
        return -(root**2) / 2

    assert_moments(mc.sample(KEY, logdensity, 1.0).draws, 0, 1)
