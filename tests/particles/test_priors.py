"""A distribution keeps its support wherever it is used, and its mass at the bounds too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import KEY, SIGMAS, assert_mean, sample_quietly
from jax.scipy.special import xlog1py, xlogy
from scipy import special

import manychains as mc
from manychains import distributions as d
from manychains.distributions.foreign import as_pytree
from manychains.particles import priors

slow = pytest.mark.slow
UNIT, POSITIVE = mc.constraints.interval(0, 1), mc.constraints.positive


def assert_evidence(fit, exact):
    assert not fit.problems and fit.log_evidence_standard_error < 0.15
    assert abs(fit.log_evidence - exact) < SIGMAS * fit.log_evidence_standard_error


def log_beta(shapes):
    return special.gammaln(shapes).sum() - special.gammaln(np.sum(shapes))


@pytest.mark.parametrize(
    ("make", "outside"),
    [
        (lambda: dist.Uniform(-1.0, 2.0), 2.5),
        (lambda: dist.HalfCauchy(1.0), -0.5),
        *(
            pytest.param(*row, marks=slow)
            for row in [
                (lambda: dist.Exponential(np.ones(2)).to_event(1), np.array([1.0, -1])),
                (lambda: dist.TruncatedNormal(0.0, 1.0, low=1.0), 0.0),
                (lambda: dist.Pareto(2.0, 3.0), 1.0),
                (lambda: dist.Gamma(0.01, 1.0), -1.0),
                (lambda: dist.Dirichlet(np.ones(500)), np.full(500, 0.003)),
                (lambda: dist.LKJCholesky(3), 2 * np.eye(3)),
                (lambda: dist.Binomial(4, 0.5), 5),
            ]
        ),
    ],
)
def test_numpyro_s_densities_are_zero_outside_and_not_at_their_own_draws(make, outside, float32):
    def both(one):
        return one.log_prob(outside), one.log_prob(one.sample(KEY, (500,)))

    beyond, own = jax.jit(both)(as_pytree("prior", make()))
    assert beyond == -np.inf and own.shape == (500,) and np.all(own > -np.inf)


@slow
def test_a_numpyro_prior_confines_smc_and_abc():
    fit = mc.smc(KEY, {"rate": dist.Exponential(1.0)}, lambda p: -3 * (p["rate"] + 1) ** 2)
    exact = np.log(np.sqrt(np.pi / 3) / 2 * special.erfc(7 / 6 * 3**0.5)) + 49 / 12 - 3
    assert_evidence(fit, exact)
    close = mc.abc.smc(
        KEY, dist.HalfNormal(), lambda k, x: x + jax.random.normal(k), -1, tolerance=0.3
    )
    assert min(fit.draws["rate"].min(), close.draws.min()) >= 0


@slow
def test_numpyro_s_distributions_serve_as_targets_proposals_and_components():
    wide = d.Normal(0.5, 1)
    estimate = mc.expectation(KEY, jnp.square, dist.Uniform(0.0, 1.0), 50_000, proposal=wide)
    assert abs(estimate.value - 1 / 3) < SIGMAS * estimate.standard_error < 0.02
    steps = d.Mixture([dist.Uniform(0.0, 1.0), dist.Uniform(1.0, 3.0)], [1, 1])
    np.testing.assert_allclose(np.exp(steps.log_prob(np.array([0.5, 2, 4]))), [0.5, 0.25, 0])
    # A chain cannot return to where the proposal never goes, so it must not leave either.
    kernel = mc.cycle(mc.independence(dist.HalfNormal(2.0)), mc.random_walk(1.0))
    assert_mean(sample_quietly(KEY, lambda x: -(x**2) / 2, 0.0, kernel=kernel).draws, 0)


@pytest.mark.parametrize("family", [d.Dirichlet, dist.Dirichlet])
@slow
def test_a_dirichlet_prior_needs_no_constraint(family, float32):
    shapes, counts = np.array([1.5, 0.5, 2, 1]), np.array([400.0, 0, 2500, 90])
    fit = mc.smc(KEY, {"w": family(shapes)}, lambda p: jnp.sum(xlogy(counts, p["w"])))
    assert_evidence(fit, log_beta(shapes + counts) - log_beta(shapes))
    np.testing.assert_allclose(fit.draws["w"].sum(axis=1), 1, rtol=1e-5)


def test_a_prior_brings_its_simplex_and_no_other_constraint():
    parts = {"a": d.Dirichlet(np.ones(3)), "b": dist.Dirichlet(np.ones(2)), "c": d.Gamma(2)}
    prior, given = priors.as_prior("prior", parts), priors.freeze({"b": POSITIVE})
    found = priors.spread_over(given, jax.eval_shape(lambda: prior.sample(KEY, ())), prior)
    assert list(map(repr, found.values())) == ["simplex", "simplex", "real"]


@slow
def test_abc_keeps_to_a_simplex():
    def simulate(key, shares):
        return shares + 0.1 * jax.random.normal(key, (3,))

    fit = mc.abc.smc(KEY, d.Dirichlet(np.ones(3)), simulate, [0.2, 0.3, 0.5], tolerance=0.1)
    np.testing.assert_allclose(fit.draws.sum(axis=1), 1)
    np.testing.assert_allclose(fit.draws.mean(axis=0), [0.2, 0.3, 0.5], atol=0.03)


@slow
@pytest.mark.parametrize(
    ("family", "constraint", "hits", "misses"),
    [
        (d.Beta, UNIT, 2, 5),
        (d.Beta, UNIT, 9, 0),
        (d.Beta, None, 2, 5),
        (d.Beta, None, 9, 0),
        (dist.Beta, UNIT, 2, 5),
    ],
)
def test_a_beta_prior_that_rounds_to_its_bounds(family, constraint, hits, misses, float32):
    def loglikelihood(x):
        return xlogy(hits, x["p"]) + xlog1py(misses, -x["p"]) - 50 * x["mean"] ** 2

    prior = {"p": family(0.03, 0.04), "mean": d.Normal()}
    fit = mc.smc(KEY, prior, loglikelihood, constraints=constraint and {"p": constraint})
    exact = log_beta([0.03 + hits, 0.04 + misses]) - log_beta([0.03, 0.04]) - np.log(101) / 2
    assert_evidence(fit, exact)


@slow
@pytest.mark.parametrize(("count", "constraint"), [(0, POSITIVE), (3, POSITIVE), (3, None)])
def test_a_gamma_prior_that_underflows(count, constraint, float32):
    def loglikelihood(rate):
        return xlogy(count, rate) - 2 * rate

    fit = mc.smc(KEY, d.Gamma(0.01, 0.01), loglikelihood, constraints=constraint)
    exact = special.gammaln(0.01 + count) - special.gammaln(0.01) + 0.01 * np.log(0.01)
    assert_evidence(fit, exact - (0.01 + count) * np.log(2.01))


@slow
def test_a_sparse_dirichlet_prior(float32):
    shapes, counts = np.full(3, 0.02), np.array([4.0, 0, 2])
    fit = mc.smc(KEY, d.Dirichlet(shapes), lambda w: jnp.sum(xlogy(counts, w)))
    assert_evidence(fit, log_beta(shapes + counts) - log_beta(shapes))
