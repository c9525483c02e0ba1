"""Gradients of the evidence and of a filter's likelihood, against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_replicates
from jax.scipy.stats import norm

import manychains as mc
from manychains.particles import filtering, tempering

slow = pytest.mark.slow
Y = np.array([0.9, 2.1, np.nan, 2.6, 0.4, -1.5, -2.2, 0.3])
KEYS = jax.random.split(KEY, 32)


def check_evidence(differentiate=jax.grad):
    def estimate(point, key):
        scale, y, noise = point
        prior, loglikelihood = (
            mc.distributions.Normal(0, scale),
            lambda x, y: norm.logpdf(y, x, noise),
        )
        return mc.smc(key, prior, loglikelihood, data=y, particles=2048).log_evidence

    def exact(point):
        return norm.logpdf(point[1], 0, jnp.hypot(point[0], point[2]))

    point = np.array([1.0, 3.0, 0.8])
    slopes = jax.jit(lambda x: jax.lax.map(lambda key: differentiate(estimate)(x, key), KEYS))(
        point
    )
    assert_replicates(slopes, jax.jit(differentiate(exact))(point))


@pytest.mark.parametrize("differentiate", [jax.grad, pytest.param(jax.hessian, marks=slow)])
def test_the_evidence_in_the_prior_the_data_and_a_closure(differentiate):
    check_evidence(differentiate)


@slow
def test_the_evidence_fails_without_fishers_identity(monkeypatch):
    monkeypatch.setattr(tempering, "log_normaliser_slope", lambda *_: jnp.zeros(()))
    with pytest.raises(AssertionError, match="replicates"):
        check_evidence()


@slow
def test_the_evidence_reports_a_moving_support_and_keeps_its_value():
    def estimate(bound):
        prior = mc.distributions.Uniform(0, bound)
        return mc.smc(KEY, prior, lambda x: norm.logpdf(2, x, 1)).log_evidence

    with pytest.raises(ValueError, match="support of the density moves"):
        jax.grad(estimate)(2.0)
    value, slope = jax.jit(jax.value_and_grad(estimate))(2.0)
    assert np.isnan(slope)
    assert float(value) == pytest.approx(float(estimate(2.0)), rel=1e-12)


def kalman(point):
    (factor, step, noise), total, mean, variance = point, 0.0, 0.0, 1.0
    for y in Y:
        if not np.isnan(y):
            total += norm.logpdf(y, mean, jnp.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        mean, variance = factor * mean, factor**2 * variance + step**2
    return total


def filter_slopes(point, *model, **options):
    def estimate(point, key):
        options.update(data=point, particles=4096, resample_below=1)
        return mc.particle_filter(key, *model, Y, **options).log_likelihood

    return jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(point, KEYS)


def check_filter():
    point = np.array([0.9, 0.7, 0.9])
    slopes = filter_slopes(
        point,
        lambda key: jax.random.normal(key),
        lambda key, x, t, p: p[0] * x + p[1] * jax.random.normal(key),
        lambda y, x, t, p: norm.logpdf(y, x, p[2]),
    )
    assert_replicates(slopes, jax.jit(jax.grad(kalman))(point))


def test_the_filter_against_kalmans():
    check_filter()


@slow
def test_the_filter_fails_without_the_ancestors_scores(monkeypatch):
    monkeypatch.setattr(filtering, "slope_only", jnp.zeros_like)
    with pytest.raises(AssertionError, match="replicates"):
        check_filter()


def flip(key, x, t, p):
    return x ^ jax.random.bernoulli(key, p[0])


def log_flip(to, x, t, p):
    return jnp.log(jnp.where(to == x, 1 - p[0], p[0]))


SWITCHING = (
    lambda key: jax.random.bernoulli(key),
    flip,
    lambda y, x, t, p: norm.logpdf(y, jnp.where(x, p[1], -1)),
)


@slow
def test_a_discrete_state_takes_its_gradient_from_log_transition():
    def forward(point):
        law, total = jnp.full(2, 0.5), 0.0
        for y in Y:
            law *= 1 if np.isnan(y) else norm.pdf(y, jnp.array([-1, point[1]]))
            total, law = total + jnp.log(law.sum()), law / law.sum()
            law = (1 - point[0]) * law + point[0] * law[::-1]
        return total

    point = np.array([0.1, 1.0])
    slopes = filter_slopes(
        point,
        *SWITCHING,
        proposal=lambda key, x, y, t, p: flip(key, x, t, p),
        log_proposal=lambda to, x, y, t, p: log_flip(to, x, t, p),
        log_transition=log_flip,
    )
    assert_replicates(slopes, jax.jit(jax.grad(forward))(point))


def test_without_it_a_discrete_state_refuses_what_moves_its_chances():
    def estimate(chance, level):
        return mc.particle_filter(KEY, *SWITCHING, Y, data=(chance, level)).log_likelihood

    jax.eval_shape(jax.grad(estimate, 1), 0.1, 1.0)
    with pytest.raises(TypeError, match="discrete part of the state"):
        jax.eval_shape(jax.grad(estimate), 0.1, 1.0)
