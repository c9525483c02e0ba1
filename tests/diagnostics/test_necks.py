"""The doubt about a funnel's neck that turns chains back without a divergence."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, sample_quietly, standard_normal

import manychains as mc
from manychains.diagnostics.checks import faults, necks
from manychains.diagnostics.totals import Totals

WORDS = "Where the density is highest"


def doubted(run):
    return any(problem.startswith(WORDS) for problem in run.problems)


def stats_failing(where):
    """Of 16 chains that accept 95% of their trajectories, but none at the heights `where`."""
    heights = np.random.default_rng(0).normal(size=(16, 1000))
    never = np.zeros(heights.shape, bool)
    acceptance = np.where(where(heights), 0, 0.95)
    return {"logdensity": heights, "acceptance": acceptance, "divergent": never, "outside": never}


def totals_of(*stretches):
    totals = Totals()
    for stats in stretches:
        totals.add(stats)
    return totals


def findings(stats):
    return list(faults.narrow_neck(totals_of(stats)))


def test_failures_count_only_where_the_density_is_high():
    [finding] = findings(stats_failing(lambda heights: heights > 2.2))
    assert finding.startswith(WORDS)
    assert not findings(stats_failing(lambda heights: heights < -2.2))
    assert not findings(stats_failing(lambda heights: abs(heights) < 0.1))


def test_a_peak_at_the_end_of_the_support_is_no_neck():
    stats = stats_failing(lambda heights: heights > 2.2)
    assert not findings(stats | {"outside": stats["acceptance"] == 0})


def test_the_sums_are_the_same_in_stretches_and_on_the_device():
    stats = stats_failing(lambda heights: heights > 2.2)
    stats["energy"] = -2 * stats["logdensity"]
    stretches = ({name: x[:, part] for name, x in stats.items()} for part in np.s_[:7, 7:400, 400:])
    whole, pieced = totals_of(stats), totals_of(*stretches)
    there = Totals()
    there.add({name: jnp.pad(x, ((0, 0), (0, 5)), mode="edge") for name, x in stats.items()}, 1000)
    for name in necks.WEIGHT, necks.FAILED, necks.SPREAD:
        assert whole.total(name) > 0
        np.testing.assert_allclose([pieced.total(name), there.total(name)], whole.total(name))


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"keep_draws": False, "on_device": True}, marks=pytest.mark.slow)],
    ids=["kept", "summed on the device"],
)
def test_a_funnel_that_is_not_opened_out_is_doubted(options):
    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    run = sample_quietly(KEY, funnel, np.zeros(8), kernel=mc.hmc(metric="diagonal"), **options)
    assert doubted(run) and not run.converged


@pytest.mark.slow
@pytest.mark.parametrize("acceptance", [0.3, 0.5, 0.65, 0.8])
@pytest.mark.parametrize("size", [3, 20, 200])
def test_long_steps_on_a_normal_are_no_neck(size, acceptance):
    kernel = mc.hmc(integrator="leapfrog", target_acceptance=acceptance)
    assert not doubted(sample_quietly(KEY, standard_normal, np.zeros(size), kernel=kernel))


@pytest.mark.parametrize(
    ("size", "spread", "doubts"), [(10, 3.2, 0), (10, 8, 1), (1, 1.9, 0), (1000, 300, 0)]
)
def test_an_energy_that_varies_far_more_than_a_normals_is_doubted(size, spread, doubts):
    stats = stats_failing(lambda heights: heights > np.inf)
    totals = totals_of(stats | {"energy": 1e6 - spread * stats["logdensity"]})
    assert len(list(faults.unopened_funnel(totals, size))) == doubts
