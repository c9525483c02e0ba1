import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, sample_quietly
from kernels import test_conformance as cases
from scipy import stats

import manychains as mc
from manychains.core.constraints import Bounded
from manychains.distributions import Gamma, Normal
from manychains.kernels import parallel_tempering

LEVEL = 1e-4
slow = pytest.mark.slow


def exact(key):
    a_key, b_key = jax.random.split(key)
    a = -jnp.sum(jnp.log(jax.random.uniform(a_key, (3,))))
    return {"a": a, "b": a / 2 + jax.random.normal(b_key, (2,))}


def invariance(kernel):
    options = {"data": 0.5, "constraints": cases.CONSTRAINTS, "n": 3000}
    return mc.testing.invariance(KEY, kernel, cases.logdensity, exact, **options)


def unit_mean_noise(key, x):
    sd = jax.nn.sigmoid(x["a"] - 3)
    return sd * jax.random.normal(key) - sd**2 / 2


def a_given_b(key, x, slope):
    """By inversion on a grid, far finer than the test can see."""
    grid, (cell_key, key) = np.arange(0.005, 20, 0.01), jax.random.split(key)
    logits = jax.vmap(lambda a: cases.logdensity(x | {"a": a}, slope))(grid)
    cell = mc.distributions.Categorical(logits=logits).sample(cell_key)
    return 0.01 * (cell + jax.random.uniform(key))


LADDER = {"temperatures": [1, 3, np.inf], "reference": lambda x: -x["a"] / 4 - x["b"] @ x["b"] / 18}
KERNELS = cases.KERNELS | {
    "pseudo-marginal": mc.pseudo_marginal(unit_mean_noise, mc.random_walk(0.7)),
    "pseudo-marginal mala": mc.pseudo_marginal(unit_mean_noise, mc.mala(0.5)),
    "zigzag": mc.cycle(cases.hastings, mc.block("b", mc.zigzag(lambda x, v, r: (r, 2 * v**2)))),
    "abc": mc.abc.mcmc(lambda key, x: jax.random.normal(key), 0.0, tolerance=1.0),
    "random scan": mc.gibbs({"a": a_given_b, "b": cases.b_given_a}, scan="random"),
    "tempering": mc.parallel_tempering(mc.random_walk(0.8), temperatures=[1, 2, 4]),
    "default tempering": mc.parallel_tempering(),
    "tempering and gibbs": mc.cycle(mc.parallel_tempering(mc.mala(0.6), **LADDER), cases.gibbs),
}
QUICK = "pseudo-marginal", "tempering"


@pytest.mark.claim
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k in QUICK else slow) for k in KERNELS]
)
def test_every_exact_kernel_passes(name):
    assert invariance(KERNELS[name]).p_value > LEVEL


@pytest.mark.claim
@slow
@pytest.mark.parametrize("kernel", [None, mc.nuts(), mc.slice_sampler()], ids=str)
def test_kernels_pass_as_warm_up_leaves_them(kernel):
    options = {"data": 0.5, "constraints": cases.CONSTRAINTS, "kernel": kernel, "draws": 10}
    run = sample_quietly(KEY, cases.logdensity, exact(KEY), **options)
    assert invariance(run.kernel).p_value > LEVEL


@slow
def test_a_swap_that_is_always_made_is_caught(monkeypatch):
    monkeypatch.setattr(
        parallel_tempering, "uniforms", lambda key, size, dtype: jnp.zeros(size, dtype)
    )
    with pytest.warns(mc.ReliabilityWarning, match="slow to settle"):
        assert invariance(mc.cycle(KERNELS["tempering"])).p_value < 1e-12


@slow
def test_geweke_passes_tempering():
    def logdensity(x, y):
        return -(x["mu"] ** 2 + (y - x["mu"]) ** 2) / 2

    kernel = mc.parallel_tempering(mc.random_walk(1.5), temperatures=[1, 4])
    verdict = mc.testing.geweke(KEY, kernel, logdensity, {"mu": Normal()}, simulate, n=2000)
    assert verdict.p_value > LEVEL


def test_a_reversed_proposal_ratio_is_caught():
    wrong = mc.metropolis_hastings(cases.multiply, lambda to, start: cases.log_multiply(start, to))
    verdict = invariance(mc.cycle(mc.block("a", wrong), cases.gibbs))
    assert verdict.p_values["mean of a"] < 1e-12 and "p_value" in repr(verdict)


def test_a_missing_jacobian_is_caught(monkeypatch):
    constrain, target = Bounded.constrain, Gamma(3.0, 1.0)
    monkeypatch.setattr(Bounded, "constrain", lambda *a: (constrain(*a)[0], 0.0))
    options = {"constraints": mc.constraints.positive, "n": 1000}
    verdict = mc.testing.invariance(KEY, mc.random_walk(1.0), target.log_prob, target, **options)
    assert verdict.p_value < 1e-12


def simulate(key, x):
    return x["mu"] + jax.random.normal(key)


def right(key, x, y):
    return y / 2 + 0.5**0.5 * jax.random.normal(key)


def wrong(key, x, y):  # the variance, where the standard deviation should be
    return y / 2 + 0.5 * jax.random.normal(key)


def geweke(key, kernel, n):
    return mc.testing.geweke(key, kernel, None, {"mu": Normal()}, simulate, n=n)


def assert_level(p_values):
    for level in (0.01, 0.1):
        rejected = int(np.sum(np.array(p_values) < level))
        assert stats.binomtest(rejected, len(p_values), level, "greater").pvalue > LEVEL
    assert min(p_values) < 0.1


def test_geweke_holds_its_level_and_catches_a_wrong_conditional():
    kernel = mc.gibbs({"mu": right})
    assert_level([geweke(jax.random.key(seed), kernel, 500).p_value for seed in range(200)])
    assert geweke(KEY, mc.gibbs({"mu": wrong}), 2000).p_value < 1e-12


def test_a_kernel_that_never_moves_is_called_out():
    target = Normal()
    with pytest.warns(mc.ReliabilityWarning, match="hardly moved x"):
        mc.testing.invariance(KEY, mc.random_walk(1e9), target.log_prob, target, n=200)


def calibration(key, fit, **options):
    return mc.testing.calibration(key, fit, {"mu": Normal()}, simulate, **options)


def fit_by(conditional):
    return lambda key, y: {
        "mu": jax.vmap(lambda k: conditional(k, None, y))(jax.random.split(key, 9))
    }


def test_calibration_holds_its_level_and_catches_a_wrong_conditional():
    fit = fit_by(right)
    assert_level([calibration(jax.random.key(seed), fit, n=100).p_value for seed in range(200)])
    assert calibration(KEY, fit_by(wrong)).p_values["spread of mu"] < 1e-12


def test_a_statistic_of_the_data_catches_a_fit_that_ignores_them():
    fit = fit_by(lambda key, x, y: jax.random.normal(key))
    verdict = calibration(KEY, fit, statistics=lambda x, y: -((y - x["mu"]) ** 2))
    assert verdict.p_values["bias of statistics"] < 1e-12 < LEVEL < verdict.p_values["bias of mu"]


@slow
def test_calibration_of_chains():
    def fit_from(choose):
        def fit(key, y):
            def logdensity(x, y):
                return -(x["mu"] ** 2 + (y - x["mu"]) ** 2) / 2

            starts = {"mu": jnp.zeros(8)}
            draws, _ = mc.run_chains(key, mc.random_walk(1.5), logdensity, starts, 60, y)
            return {"mu": choose(draws["mu"])}

        return fit

    assert calibration(KEY, fit_from(lambda mu: mu[:, -1])).p_value > LEVEL
    with pytest.warns(mc.ReliabilityWarning, match="correlated"):
        calibration(KEY, fit_from(lambda mu: mu[0, 30:]))


def test_bad_input():
    with pytest.raises(ValueError, match="first axis of draws"):
        calibration(KEY, lambda key, y: {"mu": y})
    with pytest.raises(ValueError, match="must return 1 values; got 2"):
        geweke(KEY, mc.gibbs({("mu",): lambda key, x, y: (y, y)}), 100)
    with pytest.raises(ValueError, match="n must be at least"):
        geweke(KEY, mc.gibbs({"mu": right}), 5)
