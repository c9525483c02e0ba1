"""Riemannian HMC on Neal's funnel as it is written: v ~ N(0, 9), and each x ~ N(0, exp(v))."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean, assert_moments, sample_quietly, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import manychains as mc
from manychains.kernels import riemannian_hmc
from manychains.kernels.metric_tensor import Mass, softabs


def funnel(p):
    return -(p["v"] ** 2) / 18 - jnp.sum(p["x"] ** 2 * jnp.exp(-p["v"]) + p["v"]) / 2


def information(p):
    return {"v": 1 / 9 + p["x"].size / 2, "x": jnp.exp(-p["v"])}


def from_funnel(key):
    v, *noise = 3 * jax.random.normal(key, (3,))
    return {"v": v, "x": jnp.exp(v / 2) * jnp.stack(noise) / 3}


def invariance(kernel):
    def standardised(p):
        return {"z": p["x"] * jnp.exp(-p["v"] / 2)}

    options = {"n": 4000, "steps": 4, "statistics": standardised}
    return mc.testing.invariance(KEY, kernel, funnel, from_funnel, **options).p_value


def test_keeps_the_funnel_with_a_given_tensor(float32):
    assert invariance(mc.riemannian_hmc(0.9, metric_tensor=information)) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("step_size", [0.3, 1.0])
def test_keeps_the_funnel_with_softabs(step_size):
    assert (
        invariance(
            mc.riemannian_hmc(step_size, length=2),
        )
        > 1e-3
    )


@pytest.mark.slow
def test_a_planted_missing_determinant_is_caught(monkeypatch):
    monkeypatch.setattr(Mass, "energy", lambda self, p: jnp.sum(self.noise(p) ** 2) / 2)
    assert invariance(mc.riemannian_hmc(0.5, metric_tensor=lambda p: information(p))) < 1e-6


def rippled(x):
    return jnp.exp(1.5 * jnp.sin(3 * x))


def with_failing_solves(tensor):
    kernel, exact = (
        mc.riemannian_hmc(0.8, metric_tensor=tensor, length=0.5),
        mc.distributions.Normal(),
    )
    _, info = mc.run_chains(KEY, kernel, standard_normal, exact.sample(KEY, (1000,)), 1)
    assert 0.2 < info["unsolved"].mean() < 0.9 and not info["acceptance"][info["unsolved"]].any()
    options = {"n": 40_000, "steps": 20, "statistics": tensor}
    return mc.testing.invariance(KEY, kernel, standard_normal, exact, **options).p_value


@pytest.mark.slow
def test_exact_although_many_solves_fail():
    assert with_failing_solves(rippled) > 1e-3


@pytest.mark.slow
def test_a_planted_missing_check_of_the_way_back_is_caught(monkeypatch):
    def unchecked(self, *arguments):
        return self._leapfrog(*arguments)[::2]

    monkeypatch.setattr(riemannian_hmc.RiemannianHMC, "_leap", unchecked)
    assert with_failing_solves(lambda x: rippled(x)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "size", "draws"),
    [({"metric_tensor": information}, 9, 2000), ({"least_curvature": 0.01}, 4, 400)],
    ids=["given", "softabs"],
)
def test_samples_the_funnel(options, size, draws, float32):
    kernel = mc.riemannian_hmc(length=8, **options)
    run = sample_quietly(KEY, funnel, {"v": 0, "x": np.zeros(size)}, kernel=kernel, draws=draws)
    v = run.draws["v"]
    assert run.converged, run.problems
    assert_moments(v, 0.0, 9.0)
    assert_mean(v < -5, stats.norm.cdf(-5 / 3))
    assert_moments(run.draws["x"] * np.exp(-v / 2)[..., None], 0.0, 1.0)


@pytest.mark.slow
def test_a_full_tensor_for_a_constrained_block_sees_the_whole_position(float32):
    def logdensity(p):
        return jnp.sum(2 * jnp.log(p["a"]) - p["a"]) - (p["b"] - p["a"][0]) ** 2 / 2

    def tensor(p):
        return jnp.diag(1 + p["a"]) + 0.5 * jnp.tanh(p["b"])

    own = mc.block("a", mc.riemannian_hmc(metric_tensor=tensor))
    kernel, positive = mc.cycle(own, mc.block("b", mc.mala())), {"a": mc.constraints.positive}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        run = mc.sample(KEY, logdensity, {"a": [1, 1], "b": 0}, kernel=kernel, constraints=positive)
    assert_moments(run.draws["a"], 3.0, 3.0)


@pytest.mark.slow
def test_trouble_is_reported():
    def problems(*step_size, tensor):
        kernel = mc.riemannian_hmc(*step_size, metric_tensor=tensor)
        return " ".join(sample_quietly(KEY, standard_normal, 0.0, kernel=kernel).problems)

    assert "no reversible solution" in problems(0.8, tensor=rippled)
    assert "not positive definite" in problems(tensor=lambda x: 2.5 - x)
    kernel = mc.riemannian_hmc(metric_tensor=lambda p: {"v": 4.6, "x": jnp.exp(-p["v"] / 3)})
    run = sample_quietly(KEY, funnel, {"v": 0, "x": np.zeros(9)}, kernel=kernel)
    assert not run.converged and "divergent" in " ".join(run.problems)


@jax.jit
def softabs_and_slopes(matrix, direction):
    difference = (softabs(matrix + 1e-6 * direction) - softabs(matrix - 1e-6 * direction)) / 2e-6
    return *jax.jvp(softabs, (matrix,), (direction,)), difference


@given(st.lists(st.sampled_from([-900, -2, 0, 1e-7, 0.01, 2, 2 + 1e-9]), min_size=4, max_size=4))
def test_softabs_has_the_right_derivative_at_equal_eigenvalues_too(values):
    rng, values = np.random.default_rng(0), np.array(values, float)
    axes, direction = stats.ortho_group.rvs(4, random_state=rng), rng.normal(size=(4, 4))
    soft, slope, difference = softabs_and_slopes(axes * values @ axes.T, direction + direction.T)
    expected = np.divide(values, np.tanh(values), out=np.ones(4), where=values != 0)
    np.testing.assert_allclose(soft, axes * expected @ axes.T, atol=1e-9)
    np.testing.assert_allclose(slope, difference, atol=1e-5)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match="metric_tensor must be a function"):
        mc.riemannian_hmc(metric_tensor=np.eye(2))
    with pytest.raises(ValueError, match="belongs to SoftAbs"):
        mc.riemannian_hmc(metric_tensor=information, least_curvature=2)
    with pytest.raises(ValueError, match="max_iterations"):
        mc.riemannian_hmc(max_iterations=0)
    kernel = mc.riemannian_hmc(metric_tensor=lambda x: jnp.eye(3))
    with pytest.raises(ValueError, match="moves 2 free coordinates"):
        mc.run_chains(KEY, kernel, standard_normal, np.zeros((1, 2)), 1)
    with pytest.raises(ValueError, match="implicit steps"):
        mc.path_mean(KEY, jnp.mean, kernel, standard_normal, np.zeros((4, 3)), 2)
    with pytest.raises(ValueError, match="implicit steps"):
        mc.tune(KEY, standard_normal, np.zeros(3), kernel)
