"""Runs that drop their draws and go back, with a checkpoint or without; and runs cut short."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ablation import edited
from clocks import pressing_ctrl_c
from exact import KEY, assert_moments, sample_quietly, standard_normal

import manychains as mc
from manychains.sampling.collecting import Collector
from manychains.tracing import sufficient

pytestmark = pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")

WALK = {"kernel": mc.random_walk(2.0), "warmup": 20}


@pytest.fixture
def press(enter):
    """`press(step)` has Ctrl-C pressed once, as a run takes that step."""
    return lambda step: enter(pressing_ctrl_c(step))


class Restless(mc.adapters.Adapter):
    """It learns nothing, and sends any run that has not converged back to warm-up."""

    def update(self, state, kernel, window):
        return state, kernel

    def review(self, state, kernel, window):
        return "the test says so"


RESTLESS = edited(lambda adapters: [*adapters, Restless()])


def test_ctrl_c_returns_the_draws_so_far_and_the_run_can_go_on(press):
    whole = mc.sample(KEY, standard_normal, 0.0, draws=100, **WALK)
    press(60)
    cut = mc.sample(KEY, standard_normal, 0.0, draws=100, **WALK)
    assert (cut.stopped_by, cut.converged, cut.shape[1]) == ("interrupt", False, 41)
    np.testing.assert_array_equal(cut.extend(59).draws, whole.draws)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    press(5)
    with pytest.raises(KeyboardInterrupt):  # in warm-up, when there is nothing to lose
        mc.sample(KEY, standard_normal, 0.0, draws=100, **WALK)


@pytest.mark.slow
def test_ctrl_c_returns_the_fits_so_far(monkeypatch):
    enter = Collector.enter

    def first_only(self, indices, outcomes, tables, starts):
        enter(self, indices[:1], jax.tree.map(lambda x: x[:1], outcomes), tables, starts)
        raise KeyboardInterrupt

    monkeypatch.setattr(Collector, "enter", first_only)
    fits = mc.sample_each(KEY, lambda x, y: standard_normal(x - y), 0.0, data=np.arange(3.0))
    assert fits.converged.tolist() == [True, False, False] and "interrupted" in fits.problems[2][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "words"),
    [
        (lambda x: standard_normal(np.ones((3, 1)) - x * np.ones(3)), "broadcasts a column"),
        (lambda x: standard_normal(x) + 0 * jnp.sqrt(1 - x), "met a NaN, and"),
    ],
)
def test_an_unfinished_stored_run_keeps_its_doubts(logdensity, words, press, tmp_path):
    run = mc.sample(KEY, logdensity, 0.0, checkpoint=tmp_path, **WALK)
    press(run.warmup + run.shape[1] + 3)
    with pytest.raises(KeyboardInterrupt):
        run.extend(100)
    stored = mc.load(tmp_path)
    assert stored.stopped_by is None and not (run.converged or stored.converged)
    assert any(words in problem for problem in stored.problems)


@pytest.mark.slow
def test_a_checkpoint_changes_no_draw_of_a_run_that_warms_up_twice(press, tmp_path):
    options = {"init": np.zeros(2), "draws": 12}  # too few to converge
    once = mc.sample(KEY, standard_normal, **options)
    whole = mc.sample(KEY, standard_normal, **(options := options | {"kernel": RESTLESS}))
    assert whole.warmup > once.warmup + 12

    for step in once.warmup + 5, once.warmup + 15, whole.warmup + 5:
        press(step)
        with pytest.raises(KeyboardInterrupt):
            mc.sample(KEY, standard_normal, **options, checkpoint=tmp_path)
    stored = mc.sample(KEY, standard_normal, **options, checkpoint=tmp_path)
    np.testing.assert_array_equal(stored.draws, whole.draws)
    np.testing.assert_array_equal(mc.load(tmp_path).draws, whole.draws)


@pytest.mark.slow
def test_draws_that_were_returned_are_never_dropped(tmp_path):
    options = {"init": np.zeros(2), "kernel": RESTLESS, "checkpoint": tmp_path}
    first = mc.sample(KEY, standard_normal, draws=2000, **options)
    assert first.converged  # so it has not used its chance to go back
    shorter = mc.sample(KEY, standard_normal, draws=12, **options)
    assert not shorter.converged
    np.testing.assert_array_equal(shorter.draws, first.draws[:, :12])
    np.testing.assert_array_equal(mc.load(tmp_path).draws, first.draws)


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_statistics_that_miss_the_density_at_the_draws_are_given_up(stored, monkeypatch, tmp_path):
    y, total = np.random.default_rng(0).normal(-2, 1, 400), sufficient._total

    def planted(array, values, statistics):  # wrong in a step, but not in the check on the host
        value = total(array, values, statistics)
        return value if isinstance(value, np.generic) else 4 * value

    def logdensity(mu, y):
        return -jnp.sum((y - mu) ** 2) / 2

    monkeypatch.setattr(sufficient, "_total", planted)
    options = {"data": y, "checkpoint": tmp_path if stored else None}
    run = sample_quietly(KEY, logdensity, 0.0, **options)
    assert_moments(run.draws, y.mean(), 1 / 400)
    longer = sample_quietly(KEY, logdensity, 0.0, draws=run.shape[1] + 5, **options)
    np.testing.assert_array_equal(longer.draws[:, :-5], run.draws)


def through_callback(function, x):
    return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["root", "density", "kernel"])
def test_a_checkpoint_refuses_an_edit_that_a_plain_trace_hides(where, float32, tmp_path):
    def run(c):
        def rooted(x):
            centre = jax.lax.custom_root(lambda r: r - c, 0.0, lambda *_: c + 0.0, lambda _, y: y)
            return standard_normal(x - centre)

        def estimate(key, x):
            return through_callback(lambda x: -((x - c) ** 2), x)

        density = {"root": rooted, "density": lambda x: estimate(None, x)}
        kernel = mc.random_walk(1.0)
        kernel = mc.pseudo_marginal(estimate, kernel) if where == "kernel" else kernel
        options = {"kernel": kernel, "warmup": 5, "draws": 5, "checkpoint": tmp_path}
        return mc.sample(KEY, density.get(where, standard_normal), 0.0, **options)

    np.testing.assert_array_equal(run(1.0).draws, run(1.0).draws)
    with pytest.raises(ValueError, match="holds a different run"):
        run(2.0)
