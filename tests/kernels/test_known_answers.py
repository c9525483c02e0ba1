"""Markov chains whose answers are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean, assert_moments, read_csv, sample_quietly, standard_normal
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy.stats import binom

import manychains as mc


def test_masses_proportional_to_the_index():
    kernel = mc.metropolis_hastings(lambda key, i: jax.random.randint(key, (), 1, 31))
    run = mc.sample(KEY, lambda i: jnp.log(i), 1, kernel=kernel)
    assert run.draws.dtype.kind == "i"
    assert_mean(run.draws, 61 / 3)


def test_poisson_by_steps_of_one():
    def logmass(k):
        return jnp.where(k < 0, -jnp.inf, k * jnp.log(3.0) - gammaln(k + 1.0))

    kernel = mc.metropolis_hastings(lambda key, k: k + jax.random.rademacher(key, ()))
    run = mc.sample(KEY, logmass, 0, kernel=kernel, draws=4000)
    assert run.draws.min() == 0
    assert_moments(run.draws, 3, 3)


@pytest.mark.parametrize(
    ("scale", "correlation"), [(0.1, 0.995), (1, 0.775), (2.38, 0.628), (10, 0.838)]
)
def test_random_walk_on_a_normal(scale, correlation):
    starts = np.random.default_rng(0).normal(size=2000)
    draws, stats = mc.run_chains(KEY, mc.random_walk(scale), standard_normal, starts, 100)
    assert_mean(stats["acceptance"], 2 / np.pi * np.arctan(2 / scale))
    assert_mean(1 - np.diff(draws) ** 2 / 2, correlation, rounding=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, mc.random_walk(), mc.slice_sampler(), mc.nuts()], ids=str)
def test_normal_inside_a_disc(kernel):
    precision = np.linalg.inv([[3.0, -2.0], [-2.0, 3.0]])

    def logdensity(x):
        return jnp.where(jnp.sum((x - 3) ** 2) < 1, -(x - 1) @ precision @ (x - 1) / 2, -jnp.inf)

    run = mc.sample(KEY, logdensity, [3, 3], kernel=kernel)
    assert_mean(run.draws, 2.6389, rounding=5e-5)
    assert np.mean(run.stats.get("gradients", 0)) < 20


@pytest.mark.parametrize("scan", ["systematic", "random"])
def test_gibbs_on_a_bivariate_normal(scan):
    def given(other):
        return lambda key, x, r: r * x[other] + jnp.sqrt(1 - r**2) * jax.random.normal(key)

    kernel = mc.gibbs({"x": given("y"), "y": given("x")}, scan=scan)
    draws = mc.sample(KEY, None, {"x": 0, "y": 0}, data=0.3, kernel=kernel).draws
    assert_mean((draws["x"] >= 0) & (draws["y"] >= 0), 0.298493)
    lag_one = 0.3**2 if scan == "systematic" else (1 + 0.3**2) / 2
    assert_mean(draws["x"][:, 1:] * draws["x"][:, :-1], lag_one)


def probit(beta, data):
    score = data["design"] @ beta
    well = data["births"] - data["infections"]
    return data["infections"] @ norm.logcdf(score) + well @ norm.logcdf(-score) - beta @ beta / 20


@pytest.mark.parametrize("kernel", [None, mc.random_walk(covariance=0.08 * np.eye(4))], ids=str)
def test_probit(kernel):
    table = read_csv("caesarean")
    columns = [np.ones(len(table)), table["planned"], table["risk_factors"], table["antibiotics"]]
    data = {name: table[name] for name in ("births", "infections")}
    data["design"] = np.column_stack(columns)
    run = mc.sample(KEY, probit, np.zeros(4), data=data, kernel=kernel, draws=4000)
    means, sds = np.array([[-1.096, 0.607, 1.198, -1.908], [0.218, 0.246, 0.255, 0.266]])
    assert_moments(run.draws, means, sds**2, rounding=0.001)
    if kernel is not None:
        assert_mean(run.stats["acceptance"], 0.138, rounding=0.001)


def change_point_density(x, totals):
    first, years = totals[x["M"] - 1], len(totals)
    early = (1 + first) * jnp.log(x["early"]) - (1 + x["M"]) * x["early"]
    return early + (1 + totals[-1] - first) * jnp.log(x["late"]) - (1 + years - x["M"]) * x["late"]


def change_point(key, x, totals):
    years = jnp.arange(1, len(totals))
    logits = jax.vmap(lambda year: change_point_density(x | {"M": year}, totals))(years)
    return 1 + jax.random.categorical(key, logits)


def early_rate(key, x, totals):
    return jax.random.gamma(key, 2 + totals[x["M"] - 1]) / (1 + x["M"])


def late_rate(key, x, totals):
    return jax.random.gamma(key, 2 + totals[-1] - totals[x["M"] - 1]) / (1 + len(totals) - x["M"])


@pytest.mark.parametrize(
    "kernel",
    [
        mc.gibbs({"early": early_rate, "late": late_rate, "M": change_point}),
        mc.cycle(mc.gibbs({"M": change_point}), mc.block(["early", "late"], mc.nuts())),
    ],
    ids=["gibbs", "gibbs and nuts"],
)
def test_coal_change_point(kernel):
    totals = np.cumsum(read_csv("coal_disasters")["disasters"])
    constraints = dict.fromkeys(["early", "late"], mc.constraints.positive)
    init = {"early": 2, "late": 1, "M": 50}
    options = {"data": totals, "kernel": kernel, "constraints": constraints}
    draws = mc.sample(KEY, change_point_density, init, **options).draws
    assert draws["M"].dtype.kind == "i"
    assert np.bincount(draws["M"].ravel()).argmax() == 41
    assert_mean(draws["M"] == 41, 0.2383, rounding=5e-5)
    for name, mean in {"M": 39.937, "early": 3.0928, "late": 0.9377}.items():
        assert_mean(draws[name], mean, rounding=5e-4)


def test_ising_by_single_flips():
    def energy(spins):
        return -jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)))

    kernel = mc.one_at_a_time(mc.metropolis_hastings(lambda key, spin: -spin))
    run = mc.sample(
        KEY, lambda s: -0.4 * energy(s), np.ones((4, 4), int), kernel=kernel, keep=energy
    )
    assert_mean(run.draws, -22.0659, rounding=5e-5)


def two_normals(x):
    return jnp.logaddexp(
        np.log(0.4) + norm.logpdf(x, -1, 0.2), np.log(0.6) + norm.logpdf(x, 2, 0.3)
    )


def test_two_normals_mix_with_long_steps_and_are_flagged_with_short_ones():
    starts, options = mc.per_chain(np.tile([-1.0, 2.0], 8)), {"draws": 10_000}
    run = mc.sample(KEY, two_normals, starts, kernel=mc.random_walk(1.2), **options)
    assert_mean(run.draws, 0.8)
    assert not sample_quietly(
        KEY, two_normals, starts, kernel=mc.random_walk(0.4), **options
    ).converged


def test_gibbs_on_two_discs_is_flagged():
    def given(other):
        def draw(key, x):
            centre = jnp.sign(x[other])
            reach = jnp.sqrt(1 - (x[other] - centre) ** 2)
            return centre + jax.random.uniform(key, minval=-reach, maxval=reach)

        return draw

    starts = mc.per_chain(dict.fromkeys("xy", np.tile([-1.0, 1.0], 4)))
    with pytest.warns(mc.ReliabilityWarning, match="not converged"):
        run = mc.sample(KEY, None, starts, kernel=mc.gibbs({"x": given("y"), "y": given("x")}))
    assert not run.converged


def test_a_walk_on_two_intervals_is_flagged():
    def logdensity(x):
        return jnp.where((abs(x - 0.5) < 0.5) | (abs(x - 2.5) < 0.5), 0.0, -jnp.inf)

    def spread(key):
        return jax.random.uniform(key, maxval=3)

    with pytest.warns(mc.ReliabilityWarning, match="not converged"):
        mc.sample(KEY, logdensity, spread, kernel=mc.random_walk(0.9, "uniform"))


def test_the_slow_beta_chain_is_flagged():
    """Its target is Beta(0.2, 1), and it stays at x for about 1 / x steps."""

    def draw(key, x):
        stay, fresh = jax.random.uniform(key, (2,))
        return jnp.where(stay < x["x"], fresh ** (1 / 1.2), x["x"])

    assert not sample_quietly(KEY, None, {"x": 0.5}, kernel=mc.gibbs({"x": draw})).converged


def test_the_witchs_hat_fools_every_diagnostic():
    """Half of the mass is in a peak that no chain finds. The manual warns of this."""

    def logdensity(x):
        return jnp.logaddexp(0.0, jnp.sum(norm.logpdf(x, 0.5, 1e-5)))

    options = {"kernel": mc.random_walk(), "constraints": mc.constraints.interval(0, 1)}
    run = mc.sample(KEY, logdensity, [0.3, 0.3], **options)
    assert run.converged
    assert np.mean(np.abs(run.draws - 0.5).max(axis=-1) < 1e-3) < 0.01


def test_gamma_by_a_multiplicative_proposal():
    kernel = mc.metropolis_hastings(
        lambda key, x: x * jnp.exp(jax.random.normal(key)),
        lambda to, start: norm.logpdf(jnp.log(to), jnp.log(start)) - jnp.log(to),
    )
    assert_moments(mc.sample(KEY, lambda x: 2 * jnp.log(x) - x, 1, kernel=kernel).draws, 3, 3)


def test_a_discrete_kernel_follows_its_exact_matrix():
    masses = np.array([0.1, 0.4, 0.1, 0.3, 0.1])
    proposal = np.random.default_rng(0).dirichlet(np.ones(5), size=5)
    kernel = mc.metropolis_hastings(
        lambda key, i: jax.random.categorical(key, jnp.log(proposal)[i]),
        lambda to, start: jnp.log(proposal)[start, to],
    )
    starts = np.tile(np.arange(5), 20_000)
    draws, _ = mc.run_chains(KEY, kernel, lambda i: jnp.log(masses)[i], starts, 1)
    arrivals = np.eye(5)[np.asarray(draws)].reshape(20_000, 5, 5).sum(axis=0)
    exact = binom(20_000, np.asarray(mc.markov.metropolis_hastings_matrix(masses, proposal)))
    assert np.minimum(exact.cdf(arrivals), exact.sf(arrivals - 1)).min() > 1e-5


def test_a_conditional_may_draw_from_a_poisson():
    """JAX has that sampler for one kind of key only."""
    kernel = mc.gibbs({"k": lambda key, x: jax.random.poisson(key, 3.0)})
    assert_moments(mc.sample(KEY, None, {"k": 0}, kernel=kernel, warmup=1).draws["k"], 3, 3)


def test_independence_with_a_numpyro_distribution():
    student = pytest.importorskip("numpyro.distributions").StudentT(3.0)
    run = mc.sample(KEY, standard_normal, [0, 0], kernel=mc.independence(student))
    assert_moments(run.draws, 0, 1)
