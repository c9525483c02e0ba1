"""Functions of NumPy arrays as log densities."""

import concurrent.futures
import multiprocessing
import os
import signal
import threading
import time

import jax
import numpy as np
import pytest
import scipy.stats
from exact import KEY, assert_mean, assert_moments, read_csv, sample_quietly

import manychains as mc
from manychains.adaptation.proposal import quadratic
from manychains.kernels import fitted

MEAN = np.array([1e9, 0, -3])  # which float32 could not resolve
COVARIANCE = np.array([[1, 9, 0], [9, 100, 0], [0, 0, 1e-4]])
PRECISION = np.linalg.inv(COVARIANCE)


def normal(x):
    return -np.einsum("...i,ij,...j", x - MEAN, PRECISION, x - MEAN) / 2


def banana(x):
    return -(x[:, 0] ** 2) / 2 - (x[:, 1] - x[:, 0] ** 2) ** 2 / (2 * 0.1**2)


def test_the_defaults_see_float64_and_take_few_evaluations(jax_defaults):
    calls = []

    def logdensity(p, data):
        calls.append((p["x"].dtype, type(p["s"]), data["rate"].dtype))
        return normal(p["x"]) + scipy.special.xlogy(2, p["s"]) - data["rate"] * p["s"]

    init, positive = {"x": MEAN + 5, "s": 1}, {"s": mc.constraints.positive}
    run = mc.sample(KEY, mc.black_box(logdensity), init, data={"rate": 2.0}, constraints=positive)
    assert set(calls) == {(np.dtype(float), np.float64, np.dtype(float))}
    assert run.converged and run.stopped_by == "target" and len(calls) < 10_000
    assert_moments(run.draws["x"], MEAN, np.diag(COVARIANCE))
    assert_moments(run.draws["s"], 3 / 2, 3 / 4)
    assert run.extend(10).draws["x"].dtype == float and not jax.enable_x64.value


def assert_banana(seed):
    box = mc.black_box(banana, vectorized=True)
    run = mc.sample(jax.random.key(seed), box, np.zeros(2), until={"ess": 4000, "max_draws": 4000})
    assert_moments(run.draws, [0, 1], [1, 2.01])


@pytest.mark.claim
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_thin_curve_is_sampled_by_default(seed):
    assert_banana(seed)


@pytest.mark.slow
def test_a_tail_that_warm_up_missed_sends_it_back():
    flow = read_csv("nile")["flow"][:, None]

    def skew_normal(x):
        shape, location, scale = x.T
        z = (flow - location) / scale
        terms = scipy.special.log_ndtr(shape * z) - z**2 / 2 - np.log(scale)
        return terms.sum(axis=0) - np.log(scale) - shape**2 / 32

    grid = np.mgrid[-4:9:60j, 600:1150:60j, 120:420:50j].reshape(3, -1).T
    exact = scipy.special.softmax(skew_normal(grid)) @ grid
    box = mc.black_box(skew_normal, vectorized=True)
    positive = mc.constraints.bounded(lower=[-np.inf, -np.inf, 0])
    for seed in range(4):
        run = mc.sample(jax.random.key(seed), box, np.array([1.0, 800, 200]), constraints=positive)
        assert_mean(run.draws, exact)


def bent_mixture():
    students = fitted.Students.of([1, 2], [[0, 0], [1, 1]], [np.eye(2), [[2, 0], [1, 0.5]]], 5)
    bends = fitted.Bends.none(2)
    bends.directions[0], bends.coefficients[0, 2] = [1, 0], [0, 1]
    return fitted.Fitted(students.padded(), bends, 0.3, np.array([0.7, 1.0]), (False, False))


def assert_invariant():
    starts = np.random.default_rng(0).normal(size=(4000, 2))
    draws, _ = mc.run_chains(KEY, bent_mixture(), lambda x: -x @ x / 2, starts, 30)
    assert_moments(draws, 0, 1)


def test_each_move_keeps_the_target_whatever_the_fit():
    assert_invariant()


@pytest.mark.slow
def test_a_wrong_density_of_the_proposal_is_caught(monkeypatch):
    right = fitted.Students.log_terms
    monkeypatch.setattr(fitted.Students, "log_terms", lambda *given: 0.8 * right(*given))
    jax.clear_caches()
    with pytest.raises(AssertionError):
        assert_invariant()


def test_a_few_values_determine_a_normal():
    points = MEAN + 3 + np.random.default_rng(0).normal(size=(12, 3)) * [1, 10, 0.01] * 2
    found = quadratic.fit(points, normal(points), np.diag([1, 10, 0.01]))
    np.testing.assert_allclose(found.origin + found.step, MEAN, atol=1e-3, rtol=0)
    np.testing.assert_allclose(found.covariance, COVARIANCE, atol=1e-3)


@pytest.mark.parametrize("paired", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_gradient_brings_hmc(paired):
    def slope(x):
        return -(x - MEAN) @ PRECISION

    function, gradient = (lambda x: (normal(x), slope(x)), True) if paired else (normal, slope)
    run = mc.sample(KEY, mc.black_box(function, gradient=gradient, vectorized=paired), MEAN + 1)
    assert type(run.kernel).__name__ == "HMC"
    assert_moments(run.draws, MEAN, np.diag(COVARIANCE))


def test_an_executor_gets_every_evaluation_and_changes_no_value():
    threads, rows = set(), MEAN + np.arange(12.0).reshape(4, 3)

    def logdensity(x):
        threads.add(threading.current_thread().name)
        return normal(x)

    with concurrent.futures.ThreadPoolExecutor(2, "worker") as pool:
        values = jax.jit(jax.vmap(mc.black_box(logdensity, executor=pool)))(rows)
        np.testing.assert_array_equal(values, [normal(row) for row in rows])
    assert all(name.startswith("worker") for name in threads)


@pytest.mark.slow
def test_an_exception_comes_back_from_another_process():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, context) as pool:
        box = mc.black_box(scipy.stats.norm(3).logpdf, executor=pool)
        assert_mean(mc.sample(KEY, box, 0.0).draws, 3)
        with pytest.raises(np.linalg.LinAlgError, match=r"raised this at x=\[.*, 2\.\]"):
            mc.sample(KEY, mc.black_box(np.linalg.det, executor=pool), np.array([1.0, 2]))


def test_an_exception_names_its_position_and_the_checkpoint_goes_on(tmp_path, caplog):
    seen, state = [], {"left": 2500, "centre": 0}

    def logdensity(x):
        seen.append(x)
        if len(seen) == state["left"]:
            raise ZeroDivisionError("the solver broke")
        return -((x - state["centre"]) ** 2) / 2

    def call(**options):
        return sample_quietly(KEY, box, 0.0, draws=200, **options)

    box = mc.black_box(logdensity)
    with pytest.raises(ZeroDivisionError, match="the solver broke") as raised:
        call(checkpoint=tmp_path / "run")
    assert (
        f"x={float(seen[state['left'] - 1])!r}" in raised.value.__notes__[0] and not caplog.records
    )
    resumed, evaluations = call(checkpoint=tmp_path / "run"), len(seen) - state["left"]
    seen.clear()
    state["left"] = 0
    np.testing.assert_array_equal(resumed.draws, call().draws)
    assert evaluations < len(seen)
    state["centre"] = 1
    with pytest.raises(ValueError, match="logdensity has other values"):
        call(checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_it_may_be_one_term_beside_an_angle_and_an_integer():
    box = mc.black_box(lambda p: -((p["x"] - p["k"]) ** 2) / 2, vectorized=True)
    constraints = {"angle": mc.constraints.circular, "k": mc.constraints.integers(0, 2)}
    init = {"angle": 0.0, "k": 0, "x": 0.0}
    run = mc.sample(
        KEY, lambda p: box(p) - 2 * jax.numpy.cos(p["angle"]), init, constraints=constraints
    )
    assert_moments(run.draws["x"], 1, 5 / 3)
    assert_mean(-np.cos(run.draws["angle"]), scipy.special.i1(2) / scipy.special.i0(2))


@pytest.mark.slow
def test_it_serves_smc_and_anneal(float32):
    box = mc.black_box(scipy.stats.norm(2, 1).logpdf, vectorized=True)
    fit = mc.smc(KEY, mc.distributions.Normal(0, 1), box)
    exact = scipy.stats.norm(0, 2**0.5).logpdf(2)
    assert abs(float(fit.log_evidence) - exact) < 4.5 * float(fit.log_evidence_standard_error)
    energy = mc.black_box(lambda x: scipy.optimize.rosen(x.T), vectorized=True)
    np.testing.assert_allclose(mc.anneal(KEY, energy, np.zeros(2)).best, 1, atol=0.05)
    for method, rest in (mc.smc, (mc.distributions.Normal(0, 1),)), (mc.anneal, ()):
        with pytest.raises(KeyError, match="raised this at x="):
            method(KEY, *rest, mc.black_box(lambda x: {}[float(x)]), *[0.0][len(rest) :])


def test_bad_boxes_are_refused():
    for function, words in {np.exp: "Add up the terms", str: "must be real"}.items():
        with pytest.raises((TypeError, ValueError), match=words):
            mc.black_box(function)(np.ones(2))
    with pytest.raises(TypeError, match="the pair"):
        mc.black_box(np.sum, gradient=True)(np.ones(2))
    with pytest.raises(TypeError, match="executor must have"):
        mc.black_box(np.sum, executor=4)
    with pytest.raises(TypeError, match="no gradient"):
        mc.sample(KEY, mc.black_box(np.negative), 0.0, kernel=mc.nuts())


@pytest.mark.parametrize("method", [mc.sample, pytest.param(mc.anneal, marks=pytest.mark.slow)])
def test_ctrl_c_is_heard_before_the_next_evaluation(method):
    calls = []

    def function(x):
        calls.append(x)
        if len(calls) == 200:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.1)
        return np.cos(x) - x**2 / 9 * (1 if method is mc.sample else -1)

    with pytest.raises(KeyboardInterrupt):
        method(KEY, mc.black_box(function), 0.0)
    assert len(calls) == 200
