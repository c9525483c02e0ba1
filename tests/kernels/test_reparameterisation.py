"""Any reparameterisation leaves a kernel exact, and so do further tries with finer steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc
from manychains.kernels import factors, hmc
from manychains.kernels.metric import Metric
from manychains.kernels.reparameterisation import (
    STRAIGHT,
    USUAL_AXES,
    Hyperparameters,
    Reparameterisation,
    Scaling,
    Whitening,
)

SIZE = 8
WIDTHS = {"diagonal": 1, "rotated": 1, "tridiagonal": 2, "banded": 4, "dense": SIZE}


def arbitrary(seed, form):
    """Coordinates 0 and 1 are hyperparameters, 2 is a location, and the rest are effects."""
    rng, latent = np.random.default_rng(seed), np.arange(SIZE) > 2
    width = WIDTHS[form]
    order = rng.permutation(SIZE) if 1 < width < SIZE else np.arange(SIZE)

    def small(*shape):
        return rng.normal(0, 0.3, shape)

    def picks(*rows):
        return Hyperparameters(np.eye(SIZE)[list(rows)], small(len(rows)))

    def scaling():
        shape = STRAIGHT + small(2, len(STRAIGHT)) / 4
        return Scaling(picks(0, 1), shape, small(2, SIZE) * latent, small(SIZE))

    roots = np.triu(np.tril(np.eye(SIZE) + small(3, SIZE, SIZE)), 1 - width)
    terms = roots @ roots.mT * np.outer(latent[order], latent[order]) / 3
    terms[0] += np.diag(~latent[order])
    if width < SIZE:
        terms = np.stack(
            [np.pad(terms.diagonal(d, 1, 2), ((0, 0), (0, d))) for d in range(width)], 1
        )
    exponents = small(3, 2, len(STRAIGHT)) * np.array([0, 1, 1])[:, None, None] / 2
    linear, orders = small(3, 2, SIZE) * latent[order], np.stack([order, np.argsort(order)])
    own = picks(0, 1), picks(2), exponents, terms, linear, small(SIZE) * latent, orders
    axes = np.eye(SIZE) + np.triu(small(SIZE, SIZE), 1) * np.outer(latent, latent)  # of volume 1
    axes = np.stack([axes, np.linalg.inv(axes)]) if form == "rotated" else USUAL_AXES
    return Reparameterisation(scaling(), Whitening(*own, axes), scaling())


def bent(x):
    return jnp.sum(jnp.sin(x * jnp.arange(SIZE)) + x * jnp.roll(x, 1))


@jax.jit
def by_hand_and_by_autodiff(change, y):
    def logdensity(y):
        jacobian = jax.jacfwd(lambda y: change.forward(y)[0])(y)
        return bent(change.forward(y)[0]) + jnp.linalg.slogdet(jacobian)[1]

    x, pull = change.forward(y)
    back, pull_again = change.inverse(x)
    value, gradient = jax.value_and_grad(logdensity)(y)
    own = back, pull(jax.grad(bent)(x)), pull_again(jax.grad(bent)(x))
    return own, (y, *2 * [(value - bent(x), gradient)])


@pytest.mark.parametrize("form", WIDTHS)
@given(seed=st.integers(0, 10**6))
def test_the_inverse_the_volume_and_the_force_are_those_of_the_map(form, seed):
    y = np.random.default_rng(seed).normal(size=SIZE)
    own, expected = by_hand_and_by_autodiff(arbitrary(seed, form), y)
    for found, wanted in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7)


def normal(x):
    return -jnp.sum(x**2) / 2


def verdict_on(form):
    metric = Metric(np.ones(SIZE), reparameterisation=arbitrary(0, form))
    kernel = mc.hmc(0.25, steps=3, metric=metric)
    return mc.testing.invariance(
        KEY, kernel, lambda x: normal(x), lambda key: jax.random.normal(key, (SIZE,))
    )


@pytest.mark.parametrize("form", WIDTHS)
def test_a_whitened_kernel_is_invariant(form):
    assert not verdict_on(form).problems


def test_a_forgotten_determinant_would_show(monkeypatch):
    monkeypatch.setattr(factors.Diagonal, "log_determinant", lambda _: 0.0)
    assert verdict_on("diagonal").p_value < 1e-6


def stiff_on_the_left(x):
    return -jnp.sum(jnp.where(x < 0, 10 * x, x) ** 2) / 2


def exact_draw(key):
    side, size = jax.random.split(key)
    return abs(jax.random.normal(size, (1,))) * jnp.where(
        jax.random.uniform(side) < 1 / 11, -1 / 10, 1
    )


RETRYING = mc.hmc(1.2, length=3.0, metric=1.0).replace(retries=1.0, divergence=25.0, vary_step=True)


@pytest.mark.slow
def test_further_tries_are_invariant_and_reach_where_the_first_cannot():
    assert not mc.testing.invariance(KEY, RETRYING, stiff_on_the_left, exact_draw).problems
    starts = jax.vmap(exact_draw)(jax.random.split(KEY, 64))
    draws, stats = mc.run_chains(KEY, RETRYING, stiff_on_the_left, starts, 1000)
    assert_mean(draws < 0, 1 / 11)
    assert stats["retried"].mean() > 0.05 and not stats["divergent"].any()
    assert stats["gradients"][stats["retried"]].min() >= 6 and stats["gradients"].max() >= 26 * 2


def test_several_trajectories_in_a_step_are_invariant_and_all_counted():
    kernel = RETRYING.replace(trajectories=3.0)
    assert not mc.testing.invariance(KEY, kernel, stiff_on_the_left, exact_draw).problems
    kernel = mc.hmc(0.3, steps=2).replace(trajectories=3.0)
    draws, stats = mc.run_chains(KEY, kernel, lambda x: -(x**2) / 2, np.zeros(64), 1000)
    assert np.all(stats["gradients"] == 6)
    np.testing.assert_allclose(stats["logdensity"], -(draws**2) / 2)
    assert_mean(draws[:, 20:] * draws[:, 19:-1], np.cos(0.6) ** 3)


def test_further_tries_without_the_check_of_the_way_back_would_show(monkeypatch):
    fly = hmc.HMC._fly_with_retries
    monkeypatch.setattr(hmc.HMC, "_fly_with_retries", lambda *args: (*fly(*args)[:2], True))
    verdict = mc.testing.invariance(KEY, RETRYING, lambda x: stiff_on_the_left(x), exact_draw)
    assert verdict.p_value < 1e-6


def test_idle_stages_are_dropped():
    change = dataclasses.replace(arbitrary(0, "diagonal"), scaling=Scaling.identity(2, SIZE))
    assert change.pruned().scaling is None and change.pruned().whitening is change.whitening
