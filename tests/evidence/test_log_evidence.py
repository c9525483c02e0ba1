"""Bridge sampling against exact evidences. Most tests make exact draws, which cost nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, read_csv, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import signal, special, stats

import manychains as mc
from manychains.core.constraints import Constraint
from manychains.core.layout import Layout
from manychains.evidence import bridge

POSITIVE, SHAPE = mc.constraints.positive, (8, 500)


def gammas(x, shape):
    return jnp.sum((shape - 1) * jnp.log(x) - x)


def gamma_chains(size, memory=0.0, shape=3.0, axes=SHAPE):
    """Stationary chains, whose normal scores have the autocorrelation `memory`."""
    noise = np.random.default_rng(0).normal(size=(*axes, size))
    noise[..., 1:, :] *= (1 - memory**2) ** 0.5
    return special.gammaincinv(shape, special.ndtr(signal.lfilter([1], [1, -memory], noise, -2)))


def of_gammas(draws, shape=3.0, key=KEY):
    return mc.log_evidence(key, draws, gammas, shape, POSITIVE)


def assert_close(estimate, exact, precision):
    assert abs(estimate.value - exact) < SIGMAS * estimate.standard_error, (estimate, exact)
    assert estimate.standard_error < precision


@pytest.mark.parametrize(("size", "precision"), [(2, 0.01), (100, 0.1)])
def test_skewed_and_constrained(size, precision):
    assert_close(of_gammas(gamma_chains(size)), size * np.log(2), precision)


@pytest.mark.slow
def test_a_planted_missing_jacobian_is_caught(monkeypatch):
    unpack = Layout.unpack
    monkeypatch.setattr(Layout, "unpack", lambda *given: (unpack(*given)[0], 0.0))
    with pytest.warns(mc.ReliabilityWarning, match="do not follow"):
        estimate = mc.log_evidence(KEY, gamma_chains(2), lambda x: gammas(x, 3), None, POSITIVE)
    assert abs(estimate.value - 2 * np.log(2)) > SIGMAS * estimate.standard_error


def covered(size, memory, runs=100):
    draws = gamma_chains(size, memory, axes=(runs, *SHAPE))
    each = jax.vmap(lambda draws, key: of_gammas(draws, key=key))
    lower, upper = jax.jit(each)(draws, jax.random.split(KEY, runs)).interval(0.95)
    return int(np.sum((lower < size * np.log(2)) & (size * np.log(2) < upper)))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "memory"), [(1, 0.0), (5, 0.9), (30, 0.5)])
def test_intervals_cover(size, memory):
    assert 90 <= covered(size, memory) < 100


@pytest.mark.slow
def test_a_planted_neglect_of_autocorrelation_is_caught(monkeypatch):
    monkeypatch.setattr(bridge, "_ess", lambda values: jnp.asarray(float(values.size)))
    assert covered(4, 0.9) < 80


def regression(size, rows=150):
    """Correlated predictors of unlike scales, under the conjugate prior; and the log evidence."""
    rng = np.random.default_rng(size)
    x = (rng.normal(size=(rows, size)) + 2 * rng.normal(size=(rows, 1))) * np.geomspace(
        0.1, 10, size
    )
    y = x @ rng.normal(size=size) + rng.normal(size=rows)

    def logdensity(p):
        sd = p["precision"] ** -0.5
        prior = jax.scipy.stats.gamma.logpdf(p["precision"], 2) + norm.logpdf(p["b"], 0, sd).sum()
        return prior + norm.logpdf(y, x @ p["b"], sd).sum()

    exact = stats.multivariate_t(shape=(np.eye(rows) + x @ x.T) / 2, df=4).logpdf(y)
    return logdensity, {"b": np.zeros(size), "precision": 1.0}, {"precision": POSITIVE}, exact


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 9, 99])
def test_a_run_on_a_regression(size):
    logdensity, init, constraints, exact = regression(size)
    run = mc.sample(KEY, logdensity, init, constraints=constraints)
    assert_close(mc.log_evidence(KEY, run.draws, logdensity, None, constraints), exact, 0.03)


@pytest.mark.slow
def test_intervals_cover_over_real_runs():
    logdensity, init, constraints, exact = regression(4)
    hits = 0
    for seed in range(100):
        run_key, key = jax.random.split(jax.random.key(seed))
        run = mc.sample(run_key, logdensity, init, constraints=constraints, draws=400)
        lower, upper = mc.log_evidence(key, run.draws, logdensity, None, constraints).interval()
        hits += bool(lower < exact < upper)
    assert hits >= 90


@pytest.mark.slow
def test_agrees_with_smc_on_the_probit_model():
    table, prior = read_csv("caesarean"), mc.distributions.Normal(np.zeros(4), 10**0.5)
    x = np.column_stack([np.ones(7), table["planned"], table["risk_factors"], table["antibiotics"]])
    ill, well = table["infections"], table["births"] - table["infections"]

    def loglikelihood(b):
        return jnp.sum(ill * norm.logcdf(x @ b) + well * norm.logcdf(-x @ b))

    def logdensity(b):
        return prior.log_prob(b).sum() + loglikelihood(b)

    estimate = mc.log_evidence(KEY, mc.sample(KEY, logdensity, np.zeros(4)).draws, logdensity)
    fit = mc.smc(KEY, prior, loglikelihood)
    error = np.hypot(estimate.standard_error, fit.log_evidence_standard_error)
    assert abs(estimate.value - fit.log_evidence) < SIGMAS * error < 0.5
    assert abs(estimate.value + 125.197) < SIGMAS * estimate.standard_error + 0.0005 < 0.01


def test_a_numpyro_model_with_a_simplex_and_a_support_that_moves():
    numpyro = pytest.importorskip("numpyro")
    dist, counts = numpyro.distributions, np.array([3, 0, 5])

    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("odds", shares[0] / shares[1])
        numpyro.sample("part", dist.Uniform(0, shares[0]))
        numpyro.sample("counts", dist.Multinomial(8, shares), obs=counts)

    rng, imported = np.random.default_rng(0), mc.from_numpyro(model, counts)
    shares = rng.dirichlet(1 + counts, SHAPE)
    draws = {"shares": shares, "odds": shares[..., 0] / shares[..., 1]}
    draws["part"] = rng.uniform(0, shares[..., 0])
    assert_close(mc.log_evidence(KEY, draws, **imported), -np.log(45), 0.01)  # of all 45 counts


class Angle(Constraint):
    def constrain(self, free):
        return jnp.arctan2(jnp.sin(free), jnp.cos(free)), 0.0


@pytest.mark.slow
def test_an_angle_counts_for_one_turn():
    draws = np.random.default_rng(0).vonmises(np.pi, 2, SHAPE)
    estimate = mc.log_evidence(KEY, draws, lambda x: -2 * jnp.cos(x), None, Angle())
    assert_close(estimate, np.log(2 * np.pi * special.i0(2)), 0.03)


@pytest.mark.slow
def test_one_chain_in_float32_with_heavy_tails(float32):
    draws = np.random.default_rng(0).standard_t(2, (1, 4000)).astype(np.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        estimate = mc.log_evidence(KEY, draws, lambda x: jax.scipy.stats.t.logpdf(x, 2.0) - 500)
    assert_close(estimate, -500, 0.03)


@pytest.mark.slow
def test_derivatives_in_the_data():
    draws = gamma_chains(1)

    def value(shape):
        return of_gammas(draws, shape).value

    half, variance = draws.size / 2, special.polygamma(1, 3)
    assert abs(jax.grad(value)(3.0) - special.digamma(3)) < SIGMAS * (variance / half) ** 0.5
    error = ((special.polygamma(3, 3) + 2 * variance**2) / half) ** 0.5
    assert abs(jax.grad(jax.grad(value))(3.0) - variance) < SIGMAS * error


def test_trouble_is_reported():
    with pytest.warns(mc.ReliabilityWarning, match="overlaps too little"):
        of_gammas(gamma_chains(100, shape=0.3), 0.3)
    with pytest.warns(mc.ReliabilityWarning, match="do not follow logdensity"):
        of_gammas(gamma_chains(2), 3.5)
    with pytest.warns(mc.ReliabilityWarning, match="worth fewer than"):
        of_gammas(gamma_chains(2, memory=0.995))
    with pytest.raises(ValueError, match="outside the constraints"):
        of_gammas(gamma_chains(2) - 1)


def test_bad_input_is_refused():
    draws = gamma_chains(2)
    with pytest.raises(ValueError, match=r"\(chain, draw\)"):
        mc.log_evidence(KEY, draws[0, :, 0], standard_normal)
    with pytest.raises(ValueError, match="at least 20"):
        mc.log_evidence(KEY, draws[:, :5], standard_normal)
    with pytest.raises(TypeError, match="k are whole numbers"):
        mc.log_evidence(KEY, {"k": draws.astype(int)}, standard_normal)
    with pytest.raises(ValueError, match="keep cannot be undone"):
        mc.log_evidence(KEY, draws, standard_normal, keep=jnp.exp)
    with pytest.raises(ValueError, match="every parameter of init"):
        mc.log_evidence(KEY, {"a": draws}, standard_normal, init={"a": 0, "b": 0})


solve = jax.jit(bridge.bridge)


@given(st.floats(0.1, 3), st.floats(-1e4, 1e4), st.integers(0, 1000))
def test_the_bridge_between_two_normals(gap, log_z, seed):
    """The log ratio of two normals `gap` apart is normal under each."""
    rng = np.random.default_rng(seed)
    at_draws, at_proposals = (
        rng.normal(gap**2 / 2, gap, SHAPE),
        rng.normal(-(gap**2) / 2, gap, 3000),
    )
    found = solve(at_draws + log_z, at_proposals + log_z)
    assert abs(found.log_normalizer - log_z) < SIGMAS * found.standard_error < 0.3
    assert abs(found.misfit) < SIGMAS
