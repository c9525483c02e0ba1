import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, compilations, read_csv
from jax.scipy.stats import norm
from scipy import special, stats

import manychains as mc
from manychains.distributions import Bernoulli, Gamma, Normal
from manychains.particles import islands
from manychains.particles.autoregressive import Autoregressive, Tempered
from manychains.particles.priors import as_prior

SIGMAS = 6  # with 15 degrees of freedom, a right answer fails one comparison in 40,000
slow = pytest.mark.slow


def assert_evidence(fit, exact, most_error=0.15):
    assert abs(fit.log_evidence - exact) < SIGMAS * fit.log_evidence_standard_error
    assert fit.log_evidence_standard_error < most_error


def assert_close(estimate, exact, most_error):
    assert np.all(np.abs(estimate.value - np.asarray(exact)) < SIGMAS * estimate.standard_error)
    assert np.all(estimate.standard_error < most_error)


@slow
def test_probit(float32):
    table = read_csv("caesarean")
    design = np.column_stack([np.ones(7), *(table[name] for name in table.dtype.names[2:])])
    data = design, table["infections"], table["births"] - table["infections"]

    def loglikelihood(beta, data):
        return data[1] @ norm.logcdf(data[0] @ beta) + data[2] @ norm.logcdf(-data[0] @ beta)

    fit = mc.smc(KEY, Normal(np.zeros(4), 10**0.5), loglikelihood, data=data)
    assert_evidence(fit, -125.197, 0.07)
    assert_close(fit.expectation(lambda beta: beta), [-1.096, 0.607, 1.198, -1.908], 0.01)
    assert fit.draws.shape == (4096, 4) and fit.draws.dtype == np.float32
    assert fit.stats["beta"][-1] == 1 and "log_evidence" in repr(fit)


@slow
def test_ising():
    def loglikelihood(bits):
        spins = 2 * bits - 1
        return 0.4 * jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)))

    prior = Bernoulli(np.full((4, 4), 0.5))
    kernel = mc.one_at_a_time(mc.metropolis_hastings(lambda key, bit: 1 - bit))
    fit = mc.smc(KEY, prior, loglikelihood, kernel=kernel, particles=2048, steps=2)
    assert_evidence(fit, 14.5611 - 16 * np.log(2), 0.07)
    with pytest.raises(TypeError, match="whole numbers"):
        mc.smc(KEY, prior, loglikelihood)


PRIOR, CENTRES, SDS = Normal(0.0, 3.0), np.array([-1.0, 2.0]), np.array([0.2, 0.3])
MODES = {"shares": np.array([0.4, 0.6]), "centres": CENTRES, "offset": 0.0}


def two_modes(x, data):
    return jax.nn.logsumexp(norm.logpdf(x, data["centres"], SDS), b=data["shares"]) + data["offset"]


def masses(centres=CENTRES):
    return MODES["shares"] * stats.norm.pdf(centres, 0, np.hypot(3, SDS))


@slow
@pytest.mark.parametrize("below", [0.0, 0.5, 1.0], ids=["never", "sometimes", "always"])
def test_separated_modes_however_often_it_resamples(below):
    fit = mc.smc(KEY, PRIOR, two_modes, data=MODES, resample_below=below)
    assert_evidence(fit, np.log(masses().sum()), 0.06)
    assert_close(fit.expectation(lambda x: x > 0.5), masses()[1] / masses().sum(), 0.03)
    if below != 0.5:
        assert (fit.stats["ess"].min() > 0.7 * 4096) == (below == 1)


def test_errors_match_the_spread_over_keys_and_nothing_compiles_again():
    mc.smc(KEY, PRIOR, two_modes, data=MODES)
    keys, data = [jax.random.key(seed) for seed in range(40)], MODES | {"offset": -1000.0}
    with compilations() as events:
        fits = [mc.smc(key, PRIOR, two_modes, data=data) for key in keys]
    assert not events
    exact = np.log(masses().sum()) - 1000
    z = np.array([(fit.log_evidence - exact) / fit.log_evidence_standard_error for fit in fits])
    assert abs(z.mean()) < 4.5 * 1.07 / 40**0.5 and 0.6 < z.std() < 1.7


@slow
@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
def test_planted_loss_of_the_weights_is_caught(monkeypatch):
    within = islands.resample_within
    monkeypatch.setattr(
        islands, "resample_within", lambda *a: (jnp.arange(a[1].size), within(*a)[1])
    )
    fit = mc.smc(KEY, PRIOR, lambda x: two_modes(x, MODES), kernel=mc.random_walk(0.1), steps=5)
    with pytest.raises(AssertionError):
        assert_evidence(fit, np.log(masses().sum()))


@pytest.mark.parametrize("offset", [-np.inf, np.nan, np.inf])
def test_weights_that_cannot_be_normalised_are_an_error(offset):
    with pytest.raises(ValueError, match="cannot be normalised"):
        mc.smc(KEY, PRIOR, two_modes, data=MODES | {"offset": offset})


@slow
def test_a_prior_that_breaks_the_constraints_is_refused():
    with pytest.raises(ValueError, match="constraints rules out"):
        mc.smc(KEY, PRIOR, two_modes, data=MODES, constraints=mc.constraints.positive)


def test_doubts():
    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        mc.smc(KEY, PRIOR, two_modes, data=MODES | {"offset": -1e15})
    with pytest.warns(mc.ReliabilityWarning) as caught:
        mc.smc(
            KEY,
            Normal(np.zeros(3), 1.0),
            lambda x: jnp.log(x[0]) - 1e6 * x @ x,
            kernel=mc.random_walk(1e3),
            betas=[0.5, 1.0],
        )
    for words in ("islands", "few particles", "hardly change", "was NaN"):
        assert words in str(caught[0].message)


COUNTS, Y = np.array([3, 7, 4]), np.array([1.0, -2.0])
NAMED = {"rate": Gamma(2.0, 1.0), "mu": Normal(np.zeros(2), 1.0)}
NAMED_EVIDENCE = (
    special.gammaln(16) - 16 * np.log(4) + stats.norm.logpdf(Y, 0, np.hypot(1, 0.1)).sum()
)


def named(p):
    return jnp.sum(COUNTS * jnp.log(p["rate"]) - p["rate"]) + jnp.sum(norm.logpdf(Y, p["mu"], 0.1))


def blocks(rate, mu):
    return mc.cycle(mc.block("rate", rate), mc.block("mu", mu))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": blocks(mc.mala(), mc.one_at_a_time(mc.random_walk())), "particles": 1000},
        {"resampling": "multinomial"},
        {"resampling": "stratified", "constraints": None},
        {"kernel": mc.hmc()},
        {"kernel": mc.mixture([mc.nuts(), mc.slice_sampler()])},
        {"betas": np.linspace(0, 1, 99) ** 4, "resample_below": 0},
    ],
)
def test_kernels_are_tuned_from_the_particles(options):
    options = {"constraints": {"rate": mc.constraints.positive}, "particles": 2048} | options
    fit = mc.smc(KEY, NAMED, named, **options)
    assert_evidence(fit, NAMED_EVIDENCE)
    assert_close(fit.expectation(lambda p: p["rate"]), 4.0, 0.1)
    assert fit.stats["acceptance"][-1] > 0.25 and len(fit.draws["mu"]) == options["particles"]


@slow
def test_tuning_leaves_no_bias_in_forty_dimensions_under_vmap():
    def run(key):
        prior = Normal(np.zeros(40), 1.0)
        return mc.smc(key, prior, lambda x: jnp.sum(norm.logpdf(1.0, x, 0.5)), particles=2048)

    fits = jax.vmap(run)(jax.random.split(KEY, 6))
    error = np.sqrt(np.mean(fits.log_evidence_standard_error**2) / 6)
    assert abs(fits.log_evidence.mean() - 40 * stats.norm.logpdf(1, 0, 1.25**0.5)) < 4.5 * error


@slow
def test_an_unfinished_run_says_so():
    with pytest.warns(mc.ReliabilityWarning, match="had not reached 1"):
        mc.smc(KEY, NAMED, named, max_stages=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 10}, "particles"),
        ({"betas": [0.5, 0.2, 1]}, "betas"),
        ({"resample_below": 2}, "resample_below"),
        ({"resampling": "residual"}, "resampling"),
        ({"target_ess": 1}, "target_ess"),
        ({"kernel": mc.block("mu", mc.mala())}, "never updates rate"),
        ({"kernel": blocks(mc.mala(), mc.pseudo_marginal(lambda key, x: 0.0))}, "tempered"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        mc.smc(KEY, NAMED, named, **options)


@slow
@pytest.mark.parametrize("step_size", [0.6, 1.0])
def test_the_default_move_keeps_its_target(step_size):
    prior = as_prior("prior", Normal(np.zeros(3), 1.0))

    class Alone(Autoregressive):
        def evaluate(self, vector, layout, target):
            return super().evaluate(
                vector, layout, Tempered.between(prior, jnp.sum, 1.0, None, None)
            )

    kernel = Alone(step_size, np.full(3, 0.5), np.array(1.3), np.array(1 / 1.3))
    assert mc.testing.invariance(KEY, kernel, None, Normal(np.ones(3), 1.0)).p_value > 1e-4
