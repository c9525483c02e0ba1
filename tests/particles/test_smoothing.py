"""Backward sampling and particle Gibbs, against the Kalman smoother and a chain of two states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, assert_mean, assert_moments, sample_quietly
from jax.scipy.stats import norm
from nile import (
    FLOW,
    GAPPY,
    GUIDED,
    LEVEL,
    MODEL,
    kalman,
    log_joint,
    log_transition,
    path_moments,
    smoother,
)
from scipy import stats

import manychains as mc
from manychains.particles.state_space import StateSpace

SHORT = np.where(np.arange(6) == 3, np.nan, FLOW[25:31])  # where the flow falls


def test_the_reference_ends_as_the_kalman_filter_does():
    mean, covariance = smoother(FLOW)
    np.testing.assert_allclose([mean[-1], covariance[-1, -1]], kalman(FLOW)[1:])


def smoothing_error(flow, runs, particles, **options):
    """The largest, in standard errors. Weighting filters by their likelihood removes their bias."""

    def run(key):
        settings = {"log_transition": log_transition, "particles": particles} | options
        return mc.particle_filter(key, *MODEL, flow, data=LEVEL, paths=32, **settings)

    filters = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(KEY, runs))
    assert filters.paths.shape == (runs, 32, len(flow))
    weights = np.exp(filters.log_likelihood - kalman(flow)[0])[:, None]
    terms = weights * path_moments(filters.paths, flow).mean(axis=1)
    return np.max(np.abs(terms.mean(axis=0)) / stats.sem(terms))


def test_backward_sampling_on_a_few_years(float32):
    assert smoothing_error(SHORT, 200, 128) < SIGMAS


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "options"), [(FLOW, {}), (GAPPY, GUIDED)])
def test_backward_sampling_on_the_nile(flow, options):
    assert smoothing_error(flow, 300, 1024, **options) < SIGMAS


@pytest.mark.slow
def test_a_planted_wrong_transition_density_is_caught():
    wide = {"log_transition": lambda to, x, t: log_transition(to, x, t, 2 * LEVEL)}
    assert smoothing_error(SHORT, 200, 128, **wide) > SIGMAS


def walk(y, log_transition=lambda to, x, t: norm.logpdf(to["x"], x["x"], 0.1).sum(), sd=0.1):
    return mc.particle_filter(
        KEY,
        lambda key: {"x": jax.random.normal(key, (2,))},
        lambda key, state, t, sd: {"x": state["x"] + sd * jax.random.normal(key, (2,))},
        lambda y, state, t: norm.logpdf(y, state["x"]).sum(),
        y,
        data=sd,
        log_transition=log_transition,
        paths=3,
    )


@pytest.mark.slow
def test_smoothing_reports_trouble():
    calm = np.zeros((20, 2))
    assert walk(calm).paths["x"].shape == (3, 20, 2)
    with pytest.warns(mc.ReliabilityWarning, match="nearly all the paths"):
        walk(calm + 4 * (np.arange(20) > 4)[:, None])
    with pytest.raises(TypeError, match="log_transition must be a function"):
        walk(calm, None)


@pytest.mark.slow
def test_smoothing_reports_an_undefined_move_and_refuses_a_derivative():
    def undefined_later(to, x, t):
        return jnp.where(t == 2, jnp.nan, norm.logpdf(to["x"], x["x"], 0.1).sum())

    with pytest.warns(mc.ReliabilityWarning, match="log_transition is NaN"):
        walk(np.zeros((5, 2)), undefined_later)
    with pytest.raises(TypeError, match="leave that choice out"):
        jax.grad(lambda sd: walk(np.zeros((5, 2)), sd=sd).paths["x"].sum())(0.1)


def path_kernel(flow, **options):
    return mc.particle_gibbs("x", *MODEL, flow, **{"log_transition": log_transition} | options)


def invariance(kernel, flow=SHORT):
    mean, covariance = smoother(flow)
    return mc.testing.invariance(
        KEY,
        kernel,
        lambda p, level: log_joint(p["x"], flow, level),
        {"x": mc.distributions.MultivariateNormal(mean, covariance)},
        data=LEVEL,
        steps=4,
    )


@pytest.mark.parametrize("options", [{}, pytest.param(GUIDED, marks=pytest.mark.slow)])
def test_particle_gibbs_keeps_its_target_with_two_particles(options):
    assert invariance(path_kernel(SHORT, particles=2, **options)).p_value > 1e-3


@pytest.mark.slow
def test_planted_bugs_in_particle_gibbs_are_caught(monkeypatch):
    careless = GUIDED | {"log_proposal": lambda to, x, y, t: GUIDED["log_transition"](to, x, t)}
    assert invariance(path_kernel(SHORT, particles=3, **careless)).p_value < 1e-6
    monkeypatch.setattr(StateSpace, "log_arrivals", lambda self, to, xs, t: jnp.zeros_like(xs))
    assert invariance(path_kernel(SHORT, particles=5)).p_value < 1e-6


@pytest.mark.slow
def test_particle_gibbs_on_the_nile(float32):
    def logdensity(p, level):
        return log_joint(p["x"], GAPPY, level)

    start = {"x": np.full(100, 1000)}
    run = mc.sample(KEY, logdensity, start, data=LEVEL, kernel=path_kernel(GAPPY), warmup=50)
    assert_mean(path_moments(run.draws["x"], GAPPY), 0.0)
    assert run.stats["renewed"].mean() > 0.8


def level_given_path(key, p, flow):
    """Under an inverse gamma prior of shape 3 and rate 3,000."""
    rate = 3000 + jnp.sum(jnp.diff(p["x"]) ** 2) / 2
    return 1 / mc.distributions.Gamma(3 + (len(flow) - 1) / 2, rate).sample(key)


def with_level(p, flow):
    return log_joint(p["x"], flow, p["level"]) - 4 * jnp.log(p["level"]) - 3000 / p["level"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "logdensity"),
    [(mc.gibbs({"level": level_given_path}), None), (mc.block("level", mc.hmc()), with_level)],
)
def test_particle_gibbs_beside_other_blocks(other, logdensity):
    flow, grid = FLOW[:40], np.linspace(3, 12, 901)
    mass = np.exp(kalman(flow, np.exp(grid))[0] - 3 * grid - 3000 * np.exp(-grid))
    mean = grid @ mass / mass.sum()
    run = sample_quietly(
        KEY,
        logdensity,
        {"x": flow, "level": 1000.0},
        data=flow,
        kernel=mc.cycle(path_kernel(lambda data: data, parameters=lambda p: p["level"]), other),
        constraints={"level": mc.constraints.positive},
        thin=2,
    )
    assert run.converged
    assert_moments(np.log(run.draws["level"]), mean, (grid - mean) ** 2 @ mass / mass.sum())


@pytest.mark.slow
def test_particle_gibbs_on_a_chain_of_two_states(float32):
    y, chains = np.array([0.2, 1.4, -0.3], np.float32), 4000

    def log_move(to, x, t):
        return jnp.where(to == x, np.log(0.8, dtype="f"), np.log(0.2, dtype="f"))

    kernel = mc.particle_gibbs(
        "x",
        lambda key: jax.random.bernoulli(key).astype(int),
        lambda key, x, t: x ^ jax.random.bernoulli(key, 0.2).astype(int),
        lambda y, x, t: -((y - x.astype(float)) ** 2),
        y,
        log_transition=log_move,
        particles=4,
    )
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        draws, _ = mc.run_chains(KEY, kernel, None, {"x": np.zeros((chains, 3), int)}, 20)
    paths = np.array(list(itertools.product([0, 1], repeat=3)))
    mass = np.exp(-((y - paths) ** 2).sum(axis=1)) / 4.0 ** np.abs(np.diff(paths)).sum(axis=1)
    counts = np.bincount(np.asarray(draws["x"])[:, -1] @ [4, 2, 1], minlength=8)
    assert stats.chisquare(counts, chains * mass / mass.sum()).pvalue > 1e-3


@pytest.mark.slow
def test_particle_gibbs_reports_trouble():
    def problems(kernel, logdensity=None):
        run = sample_quietly(
            KEY, logdensity, {"x": FLOW[:6]}, data=LEVEL, kernel=kernel, warmup=20, draws=100
        )
        assert not run.converged
        return " ".join(run.problems)

    other = problems(path_kernel(SHORT), lambda p, level: log_joint(p["x"], SHORT, 2 * level))
    assert "disagree about the path" in other
    assert "no possible state" in problems(path_kernel(np.append(SHORT[1:], np.inf)))
    assert "renews only" in problems(path_kernel(SHORT + 2000, particles=2))


def test_particle_gibbs_refuses_bad_input():
    def run(kernel, start):
        return mc.run_chains(KEY, kernel, None, start, 1, LEVEL)

    with pytest.raises(ValueError, match="a state for each of the 6 observations"):
        run(path_kernel(SHORT), {"x": np.zeros((1, 5))})
    with pytest.raises(ValueError, match="one state of the path"):
        run(path_kernel(SHORT), {"x": np.zeros((1, 6, 2))})
    with pytest.raises(ValueError, match="each name in particle_gibbs"):
        run(path_kernel(SHORT), {"path": np.zeros((1, 6))})
    with pytest.raises(ValueError, match="particles must be at least 2"):
        path_kernel(SHORT, particles=1)
    with pytest.raises(TypeError, match="log_proposal"):
        path_kernel(SHORT, proposal=GUIDED["proposal"])
    with pytest.raises(ValueError, match="would ignore the estimate"):
        mc.pseudo_marginal(lambda key, x: 0.0, path_kernel(SHORT))


def trend(turn):
    """A level with no noise of its own, and a slope. The state is `turn` times those two."""
    back, step = np.linalg.inv(turn), np.array([[1, 1.0], [0, 1]])
    return (
        lambda key: turn @ jax.random.normal(key, (2,)),
        lambda key, x, t: turn @ (step @ back @ x + np.array([0, 0.4]) * jax.random.normal(key)),
        lambda y, x, t: norm.logpdf(y, (back @ x)[0], 0.5),
    ), lambda to, x, t: norm.logpdf((back @ to)[1], (back @ x)[1], 0.4)


LEVELS = np.array([0.2, 1.0, 2.3, 3.0, 4.9])


def first_slope():
    """Its exact smoothed mean. Each level is linear in the first state and the slope's shocks."""
    times = np.arange(len(LEVELS))
    design = np.c_[np.ones(5), times, 0.4 * np.maximum(times[:, None] - times[1:], 0)]
    return (design.T @ np.linalg.solve(design @ design.T + 0.25 * np.eye(5), LEVELS))[1]


@pytest.mark.parametrize("turn", [np.eye(2), np.array([[1, 2.0], [-1, 1]])], ids=["as is", "mixed"])
def test_smoothing_a_state_with_a_part_that_has_no_noise(turn):
    model, log_transition = trend(turn)

    def slope(key):
        found = mc.particle_filter(key, *model, LEVELS, paths=200, log_transition=log_transition)
        return (np.linalg.inv(turn) @ found.paths[:, 0].mean(axis=0))[1]

    slopes = jax.lax.map(slope, jax.random.split(KEY, 40))
    assert abs(slopes.mean() - first_slope()) < SIGMAS * stats.sem(slopes) < 0.05


@pytest.mark.slow
def test_particle_gibbs_on_a_state_with_a_part_that_has_no_noise():
    model, log_transition = trend(np.eye(2))
    kernel = mc.particle_gibbs("x", *model, LEVELS, log_transition=log_transition, particles=128)
    run = sample_quietly(KEY, None, {"x": np.c_[np.arange(5.0), np.ones(5)]}, kernel=kernel)
    assert_mean(run.draws["x"][..., 0, 1], first_slope())
