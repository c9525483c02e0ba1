"""Progress, time limits and Ctrl-C in the methods that are one loop. Pauses change no result."""

import functools
import itertools
import signal
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from clocks import crawling, paced, ticking
from exact import KEY, compilations, standard_normal

import manychains as mc
from manychains.core.callbacks import check_interrupt, hosting
from manychains.distributions import Normal
from manychains.runtime.driver import Clock, drive
from manychains.runtime.progress import Progress

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
PRIOR, WALK = Normal(0.0, 1.0), mc.random_walk()


def narrow(x):
    """SMC needs over ten stages for it, however few steps each takes."""
    return -5e4 * (x - 1) ** 2


def bowl(x):
    return (x - 1) ** 2


def simulate(key, x):
    return x + jax.random.normal(key)


def smc(key=KEY, function=narrow, **options):
    return mc.smc(key, PRIOR, function, particles=128, **options)


def anneal(key=KEY, function=bowl, **options):
    return mc.anneal(key, function, 0.0, kernel=WALK, steps=40, chains=4, **options)


def tune(key=KEY, **options):
    return mc.tune(key, standard_normal, 0.0, WALK, steps=40, chains=4, **options)


def parameter(key, total, beta):
    return total / beta + jax.random.normal(key) / beta**0.5


def same(key=KEY, **options):
    return mc.same(key, 0.0, simulate, parameter, replicates=np.arange(1, 41), **options)


def abc(method, **options):
    return functools.partial(method, KEY, PRIOR, simulate, 1.0, **options)


METHODS = {
    "smc": smc,
    "anneal": anneal,
    "tune": tune,
    "same": same,
    "tolerance": abc(mc.abc.rejection, tolerance=0.05, n=600),
    "quantile": abc(mc.abc.rejection, quantile=0.03, n=600),
    "abc.smc": abc(mc.abc.smc, tolerance=0.2, particles=128),
}
each_method = pytest.mark.parametrize(
    "method",
    [pytest.param(x, id=name, marks=[slow] * (name == "abc.smc")) for name, x in METHODS.items()],
)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.fixture
def crawl(enter):
    """After `crawl()`, every segment is one step long and takes a second. It lists them."""
    return lambda: enter(ticking())


@each_method
def test_pauses_and_progress_change_nothing_and_compile_nothing(method, crawl, capsys):
    usual = method()
    assert capsys.readouterr().err == ""
    segments = crawl()
    with compilations() as events:
        assert_same(method(progress=True, max_seconds=1e6), usual)
    assert len(segments) > 10 and not events
    assert "/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    "method",
    [
        anneal,
        pytest.param(tune, marks=slow),
        pytest.param(smc, marks=slow),
        pytest.param(functools.partial(smc, kernel=mc.mala()), marks=slow),
    ],
)
def test_under_jit_it_is_the_same_and_silent(method, crawl, capsys):
    whole = jax.jit(functools.partial(method, progress=True))(KEY)
    assert capsys.readouterr().err == ""
    crawl()
    stepwise = method()
    assert stepwise.problems == whole.problems
    numbers = (
        jax.tree.leaves(vars(x) | {"_doubts": None, "problems": None}) for x in (stepwise, whole)
    )
    pairs = zip(*numbers, strict=True)
    for paused, pure in pairs:  # `smc` pads its statistics under jit
        pure = pure[: len(paused)] if np.ndim(pure) else pure
        np.testing.assert_allclose(paused, pure, rtol=1e-9)
    with pytest.raises(TypeError, match="max_seconds cannot be kept under jit"):
        jax.jit(functools.partial(method, max_seconds=1))(KEY)


@each_method
def test_a_result_that_is_cut_short_says_so(method, crawl, capsys):
    segments = crawl()
    with pytest.warns(mc.ReliabilityWarning, match="cut short by max_seconds=9"):
        result = method(max_seconds=9, progress="log")
    assert len(segments) == 9
    assert "cut short" in result.problems[0] and "cut short" in repr(result)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) >= 3 and lines[-1].endswith("stopped by max_seconds")


def test_what_is_cut_short_is_the_beginning_of_the_whole(crawl):
    whole = smc(), anneal(), tune(), same()
    crawl()
    steps = whole[0].stats["steps"]
    cut = np.flatnonzero(steps > 1)[-1]  # a stage that one step leaves unfinished
    fit = smc(max_seconds=steps[:cut].sum() + 1)
    assert_same(fit.stats, {name: x[:cut] for name, x in whole[0].stats.items()})
    assert np.isnan(fit.log_evidence) and "max_stages" not in repr(fit)
    annealed = anneal(max_seconds=16 + 7)  # the trial moves come first
    assert_same(annealed.energies, whole[1].energies[:, :7])
    assert_same(annealed.temperatures, whole[1].temperatures[:7])
    assert annealed.best_energy == pytest.approx(bowl(annealed.best))
    assert annealed.best_energy <= annealed.energies.min() and "reached by" not in repr(annealed)
    assert_same(tune(max_seconds=7).losses, whole[2].losses[:7])
    assert_same(same(max_seconds=7).trace, whole[3].trace[:, :7])
    assert_same(same(max_seconds=7).positions, whole[3].trace[:, 6])


def test_rejection_cut_short_keeps_the_closest_of_what_it_has_simulated(crawl):
    whole = METHODS["quantile"](quantile=600 / 9216)
    crawl()
    assert_same(METHODS["quantile"](max_seconds=9216 / 512).draws, whole.draws)


def test_a_limit_that_has_passed_at_once():
    assert smc(max_seconds=1e-9).stats["beta"].size == 0
    assert "for 0 steps" in repr(anneal(max_seconds=1e-9))
    assert "1 steps" in repr(tune(max_seconds=1e-9))
    with pytest.raises(ValueError, match="Raise max_seconds"):
        METHODS["abc.smc"](max_seconds=1e-9)
    with pytest.raises(ValueError, match="Raise tolerance or max_seconds"):
        METHODS["tolerance"](tolerance=1e-9, max_seconds=1e-9)


def test_a_run_that_finishes_as_the_time_ends_is_whole(crawl):
    whole = tune()
    crawl()
    assert_same(tune(max_seconds=40), whole)


def test_segments_start_small_and_fit_the_time():
    def lengths(step_seconds, max_seconds=None):
        def segment(taken, most):
            taken.append(most)
            return taken, most, len(taken) == 4

        taken = []
        with paced(now=lambda: sum(taken) * step_seconds):
            return drive(segment, taken, Clock(Progress(False), max_seconds))

    assert lengths(1.0) == [1, 1, 1, 1]
    assert lengths(2**-12) == [1, 16, 256, 1024]
    assert lengths(2**-12, max_seconds=2**-6) == [1, 16, 47]


@each_method
def test_ctrl_c_returns_what_there_is_after_the_segment(method):
    segments = []

    def press(steps):
        segments.append(steps)
        if len(segments) == 9:
            signal.raise_signal(signal.SIGINT)

    with crawling(press), pytest.warns(mc.ReliabilityWarning, match="cut short by Ctrl-C"):
        result = method()
    assert len(segments) == 9 and result.problems[0].code == "cut_short"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_is_raised_if_there_is_nothing_to_return():
    with crawling(lambda _: signal.raise_signal(signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        METHODS["tolerance"](tolerance=1e-9)


@pytest.mark.parametrize(("method", "spare"), [(anneal, 16), pytest.param(smc, 0, marks=slow)])
def test_a_density_in_python_pays_little_for_pauses_and_hears_ctrl_c(method, spare, crawl):
    """A pause among annealing's trial moves may cost one evaluation. No other costs any."""
    calls = SimpleNamespace(count=itertools.count(), last=-1)

    def on_host(x):
        if next(calls.count) == calls.last:
            signal.raise_signal(signal.SIGINT)
        return -np.square(x)

    function = mc.black_box(on_host, vectorized=True)

    def evaluations():
        calls.count = itertools.count()
        method(function=function)
        return next(calls.count)

    usual = evaluations()
    crawl()
    assert usual <= evaluations() <= usual + spare
    calls.count, calls.last = itertools.count(), usual // 2
    assert "Ctrl-C" in method(function=function).problems[0]
    assert next(calls.count) == calls.last + 1


def test_another_thread_hears_ctrl_c_but_only_during_the_call():
    with ThreadPoolExecutor(1) as pool:
        with hosting([box := mc.black_box(np.square)]):
            assert pool.submit(check_interrupt).exception() is None
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            assert isinstance(pool.submit(check_interrupt).exception(), KeyboardInterrupt)
        assert pool.submit(check_interrupt).exception() is None
    assert signal.set_wakeup_fd(-1) == -1 and box(2.0) == 4


class Counting(mc.Kernel):
    """Its state holds a typed key, and a Python integer that a step turns into a fraction."""

    class State(NamedTuple):
        position: jax.Array
        key: jax.Array
        total: jax.Array

    def init(self, key, position, target):
        return self.State(position, key, 0)

    def refresh(self, state, position, target):
        return state._replace(position=position)

    def step(self, key, state, target):
        key, used = jax.random.split(state.key)
        total = state.total + jax.random.uniform(used)
        return self.State(jnp.sin(total), key, total), {}


@slow
@pytest.mark.parametrize(
    "method",
    [
        lambda key: smc(key, kernel=Counting(), betas=[0.5, 1], steps=3).draws,
        lambda key: mc.anneal(key, bowl, 0.0, kernel=Counting(), schedule=[2.0, 1.0]).energies,
    ],
)
def test_a_users_state_outlasts_a_pause(method, crawl):
    crawl()
    np.testing.assert_allclose(method(KEY), jax.jit(method)(KEY), rtol=1e-12)


@each_method
@pytest.mark.parametrize(
    "options", [{"max_seconds": 0}, {"max_seconds": [1, 2]}, {"progress": "bar"}]
)
def test_bad_input(method, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        method(**options)
