"""A derivative that would be wrong is refused, and no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, standard_normal

import manychains as mc
from manychains.distributions import Normal


def shifted(x, shift):
    return -((x["a"] - shift) ** 2) / 2


def coin(shift):
    return lambda key, x: jax.random.bernoulli(key, shift).astype(x["a"].dtype)


def smooth(shift):
    return mc.gibbs({"a": lambda key, x: shift + jax.random.normal(key)})


def mean(kernel, logdensity=None, data=None, dtype=float):
    return mc.run_chains(KEY, kernel, logdensity, {"a": np.zeros(2, dtype)}, 2, data)[0]["a"].mean()


@pytest.mark.parametrize(
    "function",
    [
        lambda t: mean(mc.random_walk(), shifted, t),
        jax.jit(lambda t: mean(mc.random_walk(), lambda x: shifted(x, t))),
        lambda t: mean(mc.gibbs({"a": coin(t)}), dtype=int),
        lambda t: mean(mc.gibbs({"a": coin(t)})),
        lambda t: mean(mc.mixture([smooth(t), smooth(1.0)], jnp.stack([t, 1.0]))),
    ],
    ids=["data", "closure under jit", "discrete", "discrete floats", "weights"],
)
def test_run_chains_refuses(function):
    with pytest.raises(TypeError, match=r"posterior_mean.*path_mean.*hold_accepts"):
        jax.eval_shape(jax.grad(function), 0.5)


@pytest.mark.parametrize("mode", [jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f)), jax.hessian])
def test_so_does_it_in_other_modes(mode):
    with pytest.raises(TypeError, match="hold_accepts"):
        mode(lambda t: mean(mc.random_walk(), shifted, t))(0.5)


def test_a_refused_derivative_that_is_not_used_does_no_harm():
    def value(t):
        starts = {"a": np.zeros(2)}
        kernel, starts = mc.warm_up(KEY, mc.random_walk(1.0), shifted, starts, 2, t)
        draws, _ = mc.run_chains(KEY, kernel, shifted, starts, 2, t)
        return mc.posterior_mean(lambda x: x["a"], draws, shifted, t).value

    assert jax.eval_shape(jax.grad(value), 0.5).shape == ()


def normal_at(t):
    return lambda x: -((x - t) ** 2) / 2


@pytest.mark.parametrize(
    "function",
    [
        lambda t: mc.warm_up(KEY, mc.random_walk(), normal_at(t), np.zeros(2), 2)[1].mean(),
        lambda t: mc.smc(KEY, Normal(), normal_at(t), particles=128).draws.mean(),
        lambda t: mc.rejection_sample(KEY, normal_at(t), Normal(), 2.0, 4).draws.mean(),
        lambda t: mc.tune(KEY, normal_at(t), 0.0, mc.random_walk(1.0), steps=2).kernel.scale,
        lambda t: mc.expectation(KEY, lambda k: k, mc.distributions.Poisson(t), 9).value,
    ],
    ids=["warm_up", "smc", "rejection_sample", "tune", "counts"],
)
def test_other_choices_are_refused(function):
    with pytest.raises(TypeError, match="derivative"):
        jax.eval_shape(jax.grad(function), 0.5)


DRAWS = np.random.default_rng(0).normal(size=(16, 500))


def averaged(f, logdensity=lambda x, t: standard_normal(x)):
    return lambda t: mc.posterior_mean(f, DRAWS, logdensity, t).value


@pytest.mark.parametrize(
    "function",
    [
        averaged(lambda x, t: 1.0 * (x < t)),
        averaged(lambda x, t: jnp.where(x > t + 2, x**2, x)),
        averaged(lambda x, t: x, lambda x, t: standard_normal(x) + jnp.floor(x - t) / 4),
        lambda t: mc.expectation(KEY, lambda x: x < 0, Normal(t, 1), 999).value,
        pytest.param(
            lambda t: mc.integrate(KEY, lambda x: x * (x < t), 0, 1, 99).value,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["probability", "branches", "density", "draws", "integral"],
)
def test_a_jump_that_moves_is_refused(function):
    with pytest.raises(ValueError, match=r"jump.*posterior_mean"):
        jax.grad(function)(0.5)


def test_under_jit_its_derivative_is_nan():
    value, slope = jax.jit(jax.value_and_grad(averaged(lambda x, t: 1.0 * (x < t))))(0.5)
    assert value == pytest.approx(np.mean(DRAWS < 0.5)) and np.isnan(slope)


def test_a_kink_and_a_fixed_jump_are_not():
    hinge = averaged(lambda x, t: jnp.where(x > t, x - t, 0) + (x < 0) * t)
    assert jax.grad(hinge)(0.5) == pytest.approx(np.mean(DRAWS < 0) - np.mean(DRAWS > 0.5))


def test_run_chains_is_quiet_when_nothing_is_omitted():
    jax.eval_shape(jax.grad(lambda t: mean(smooth(t))), 0.5)
    jax.eval_shape(jax.vmap(lambda t: mean(mc.random_walk(), shifted, t)), np.ones(2))
    held = jax.jit(lambda t: t * mean(mc.random_walk(), shifted, jax.lax.stop_gradient(t)))
    jax.eval_shape(jax.grad(held), 0.5)


def test_anneal_refuses_unless_asked():
    def lowest(heat, hold_accepts=False):
        options = {"kernel": mc.random_walk(1.0), "schedule": heat * np.ones(2)}
        return mc.anneal(KEY, jnp.square, 1.0, **options, hold_accepts=hold_accepts).best_energy

    with pytest.raises(TypeError, match="path_mean with temperatures"):
        jax.eval_shape(jax.grad(lowest), 1.0)
    jax.eval_shape(jax.grad(lambda heat: lowest(heat, hold_accepts=True)), 1.0)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: mc.sample(KEY, shifted, {"a": 0.0}, data=t),
        lambda t: mc.sample(KEY, lambda x: shifted(x, t), {"a": 0.0}),
        lambda t: mc.sample(KEY, mc.distributions.Normal(t, 1).log_prob, 0.0),
        lambda t: mc.sample(KEY, None, {"a": 0.0}, kernel=smooth(t)),
        lambda t: mc.sample(KEY, standard_normal, lambda key: t),
        lambda t: mc.sample(KEY, standard_normal, 0.0, keep=lambda x: t * x),
        lambda t: mc.sample_each(KEY, lambda x, y: -t * (x - y) ** 2, 0.0, data=np.ones(3)),
        jax.jit(lambda t: mc.sample(KEY, standard_normal, 0.0)),
    ],
    ids=["data", "closure", "method", "conditional", "init", "keep", "each", "jit"],
)
def test_sample_refuses_a_tracer_however_it_got_in(function):
    with pytest.raises(TypeError, match=r"cannot run under.*posterior_mean.*path_mean"):
        jax.grad(function)(0.5)


@pytest.mark.slow
def test_sample_runs_under_grad_on_constants():
    def value(shift):
        run = mc.sample(KEY, shifted, {"a": 0.0}, data=jax.lax.stop_gradient(shift))
        return mc.posterior_mean(lambda x: x["a"], run.draws, shifted, shift).value

    assert jax.grad(value)(0.5) == pytest.approx(1, abs=0.1)
