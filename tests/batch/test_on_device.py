"""The path that accelerators take, on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import traffic
from exact import KEY, SIGMAS, assert_moments
from scipy.special import digamma, polygamma

import manychains as mc
from manychains.diagnostics.streaming import Moments
from manychains.optimization.replicates import Pool
from manychains.runtime import driver
from manychains.runtime.devices import Hardware
from manychains.runtime.placement import Placement
from manychains.sampling import checkpoints

pytestmark = pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")

SCALES = np.array([0.1, 1, 10])


def logdensity(x, scales):
    """Of log-gamma variables with shape 4."""
    return jnp.sum(4 * x / scales - jnp.exp(x / scales))


def fit(**options):
    options = {"chains": 64, "draws": 500, "on_device": True} | options
    return mc.sample(KEY, logdensity, np.zeros(3), data=SCALES, **options)


def test_the_default_kernel_is_right_and_sends_up_only_counters():
    with traffic.counted() as found:
        run = fit()
    assert run.converged and len(np.unique(run.stats["gradients"][~run.stats["retried"]])) == 1
    assert_moments(np.exp(run.draws / SCALES), 4, 4)
    assert found.calls <= 10 and max(found.uploads) < 64


def test_the_sums_are_those_of_the_draws_which_stay_on_the_device(monkeypatch):
    kept = fit()
    with traffic.counted() as found:
        summed = fit(keep_draws=False)
    table, expected = summed.summary(), kept.summary()
    assert summed.converged and max(found.uploads) < 64
    np.testing.assert_allclose([table.mean, table.sd], [expected.mean, expected.sd], rtol=1e-10)
    assert np.all(abs(table.quantiles - expected.quantiles) < 0.01 * table.sd[:, None])
    np.testing.assert_allclose(table.mcse_mean, expected.mcse_mean, rtol=0.2)
    np.testing.assert_allclose(table.ess_tail, expected.ess_tail, rtol=0.4)
    monkeypatch.setattr(resident, "_USUAL_DRAWS", 7)
    monkeypatch.setattr(driver, "_LEG_SECONDS", 0.0)
    np.testing.assert_allclose(fit(keep_draws=False).summary().mcse_mean, table.mcse_mean)
    np.testing.assert_array_equal(fit().draws, kept.draws)


@pytest.mark.parametrize("keep_draws", [True, False])
def test_a_run_resumes_on_the_path_that_it_began_on(keep_draws, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "BLOCK_BYTES", 2**16)  # less than a chunk
    options = {"keep_draws": keep_draws, "checkpoint": tmp_path}
    fit(draws=130, **options)
    resumed, whole = fit(**options, on_device=None).summary(), fit(keep_draws=keep_draws).summary()
    for name in "mean", "quantiles", "ess_tail", "rhat":
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), rtol=1e-9)


@pytest.mark.parametrize("keep_draws", [True, False])
def test_a_kernel_with_nothing_to_learn_makes_the_draws_of_the_other_path(keep_draws, monkeypatch):
    options = {"kernel": mc.random_walk(SCALES / 2), "warmup": 50, "thin": 2, "draws": 60}
    own = fit(**options, keep_draws=keep_draws).summary()
    monkeypatch.setattr(Placement, "plan", lambda chains, *_: Placement(chains, chains, 1))
    np.testing.assert_allclose(own.mean, fit(**options, on_device=False).summary().mean)


def test_the_device_finds_what_the_host_finds():
    draws = np.random.default_rng(0).normal(size=(16, 3000, 6))
    draws[::2, :, 1] += 10
    draws[3, :, 2] += 0.4
    draws[..., 3] += np.linspace(0, 0.5, 3000)
    draws[3, :, 4], draws[..., 5] = 0, 1
    parts, names = [Moments.empty(16, size) for size in (6, 1)], list("abcdef")
    for part in parts:
        part.add([draws[..., : part.origin.shape[1]]])
    pool = Pool(Placement(16, 6, 1, Hardware(resident=True)), {})  # three groups, with spare chains
    sums = DeviceSums.resumed(pool, parts, lambda x, _=0: jnp.asarray(x), np.zeros(7, bool))
    sums = resident._views(sums)[0]
    table, expected = sums.summary(names), parts[0].summary(names)
    assert table.remarks == ("", "chains disagree", "stray chain", "drifting", "stuck", "constant")
    assert table.problems == expected.problems
    for own, other in zip(*map(jax.tree.leaves, (table, expected)), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8)


class Census(mc.adapters.Adapter):
    def update(self, state, kernel, window):
        return state, kernel.replace(scale=0 * kernel.scale + window.positions.shape[1] / 1000)


def test_warm_up_learns_from_every_chain_however_they_are_grouped(monkeypatch):
    monkeypatch.setattr(Hardware, "memory", lambda _: 2**19)
    run = fit(kernel=mc.adapt(mc.random_walk(1.0), Census()), chains=1501, warmup=30, draws=12)
    assert len(run._internals.sampler.placement.groups) > 1 and run.kernel.scale == 1.501


def test_a_trajectory_s_loop_has_a_known_length_and_lowers_for_cuda(monkeypatch):
    texts, sampler = [], ResidentProgram.sampler

    def lowering(program, plan, *arguments):
        if not texts:
            whole = jax.jit(lambda *inputs: program._sample(plan, *inputs))
            texts.append(str(whole.trace(*arguments).jaxpr))
            texts.append(jax.export.export(whole, platforms=["cuda"])(*arguments).mlir_module())
        return sampler(program, plan, *arguments)

    monkeypatch.setattr(ResidentProgram, "sampler", lowering)
    run = fit(keep_draws=False)
    steps = run._internals.sampler.uploaded.kernel.known_steps
    assert re.search(rf"length={steps}\b", texts[0]) and "callback" not in texts[1]


def test_a_kernel_with_known_steps_is_invariant():
    kernel = mc.hmc().replace(step_size=0.6, length=2.0, jitter=0.3, retries=1.0, divergence=0.5)
    kernel = kernel.with_known_steps()
    exact = mc.distributions.Normal(np.zeros(2), 1)
    assert not mc.testing.invariance(KEY, kernel, lambda x: -x @ x / 2, exact).problems


@pytest.mark.slow
def test_a_funnel_is_whitened_on_this_path_too():
    def funnel(x):
        return -(x["t"] ** 2 / 4 + jnp.sum(x["w"] ** 2) * jnp.exp(-2 * x["t"])) / 2 - 9 * x["t"]

    run = mc.sample(KEY, funnel, {"t": 0.0, "w": np.zeros(9)}, chains=64, on_device=True)
    assert run.converged and run.kernel.metric.reparameterisation.active
    assert abs(run.summary()["t"]["mean"]) < SIGMAS * run.summary()["t"]["mcse_mean"]
    assert_moments(run.draws["t"], 0, 4)


@pytest.mark.slow
def test_nuts_and_tempering_and_a_wall_on_this_path_too():
    assert_moments(fit(kernel=mc.nuts()).draws / SCALES, digamma(4), polygamma(1, 4))

    def two_modes(x):
        return jnp.logaddexp(-((x - 9) ** 2) / 2, jnp.log(3) - (x + 9) ** 2 / 2)

    run = mc.sample(KEY, two_modes, 9.0, kernel=mc.parallel_tempering(), on_device=True)
    assert_moments(run.draws, -4.5, 82 - 4.5**2)
    run = mc.sample(KEY, lambda x: 0 * jnp.sqrt(x) - x**2 / 2, 1.0, on_device=True)
    assert any("wall" in problem for problem in run.problems)
