"""With JAX at its default of 32 bits, methods compute in 64, and leave that setting alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_moments, sample_quietly, standard_normal
from jax import lax
from jax.scipy.stats import norm

import manychains as mc
from manychains.distributions import Normal, Poisson
from manychains.tracing.calls import call
from manychains.utils.precision import Precision, computing_in

pytestmark = pytest.mark.usefixtures("jax_defaults")

EPOCH = 2459000.123456  # which float32 rounds by 0.12
WALK, STARTS = mc.random_walk(2e-3), np.full(8, EPOCH)
DRAWS = EPOCH + 1e-3 * np.random.default_rng(0).normal(size=(4, 500))


def near_epoch(t):
    return norm.logpdf(t, EPOCH, 1e-3)


def drift(key, t, *_):
    return t + 1e-3 * jax.random.normal(key)


def slow(*methods):
    return [pytest.param(x, marks=pytest.mark.slow) for x in methods]


PRIOR = Normal(EPOCH, 2e-3)
# Each gives one number, which is within 0.002 of the epoch.
METHODS = {
    "run_chains": lambda **o: mc.run_chains(KEY, WALK, near_epoch, STARTS, 50, **o)[0].mean(),
    "expectation": lambda **o: mc.expectation(KEY, lambda t: t, PRIOR, 999, **o).value,
    "integrate": lambda **o: mc.integrate(KEY, lambda u: EPOCH + u / 1e3, 0, 1, 99, **o).value,
    "bootstrap": lambda **o: mc.bootstrap(KEY, jnp.mean, DRAWS[0], 99, **o).value,
    "posterior_mean": lambda **o: mc.posterior_mean(lambda t: t, DRAWS, near_epoch, **o).value,
    "distribution": lambda **o: PRIOR.sample(KEY, 99, **o).mean(),
    "sample": lambda **o: mc.sample(KEY, near_epoch, mc.per_chain(STARTS), **o).draws.mean(),
    "sample_each": lambda **o: mc.sample_each(
        KEY, lambda t, y: norm.logpdf(y, t, 1e-3), EPOCH, data=STARTS[:2], **o
    ).draws.mean(),
    "warm_up": lambda **o: mc.warm_up(KEY, WALK, near_epoch, STARTS, 50, **o)[1].mean(),
    "anneal": lambda **o: mc.anneal(KEY, lambda t: -near_epoch(t), EPOCH + 0.01, **o).best,
    "smc": lambda **o: mc.smc(KEY, PRIOR, near_epoch, **o).expectation(lambda t: t).value,
    "filter": lambda **o: mc.particle_filter(
        KEY, PRIOR.sample, drift, lambda y, t, _: norm.logpdf(y, t, 1e-3), STARTS, **o
    ).mean[-1],
    "abc": lambda **o: mc.abc.rejection(KEY, PRIOR, drift, EPOCH, quantile=0.1, **o).draws.mean(),
    "tune": lambda **o: mc.tune(KEY, near_epoch, EPOCH, WALK, **o).positions.mean(),
    "importance": lambda **o: (
        mc.importance_sample(KEY, near_epoch, PRIOR, 999, **o).expectation(lambda t: t).value
    ),
    "rejection": lambda **o: mc.rejection_sample(KEY, near_epoch, PRIOR, 0.7, 99, **o).draws.mean(),
    "controlled_mean": lambda **o: mc.controlled_mean(lambda t: t, DRAWS, near_epoch, **o).value,
    "log_evidence": lambda **o: EPOCH + mc.log_evidence(KEY, DRAWS, near_epoch, **o).value / 10,
    "permutation_test": lambda **o: (
        mc.permutation_test(KEY, jnp.mean, DRAWS[0], 9, permute="signs", **o).statistic
    ),
}


@pytest.mark.parametrize("name", [*list(METHODS)[:6], *slow(*list(METHODS)[6:])])
def test_every_method_keeps_the_digits_of_a_date(name):
    found = METHODS[name]()
    assert isinstance(found, np.float64) and abs(found - EPOCH) < 2e-3
    assert not jax.enable_x64.value and jnp.zeros(1).dtype == np.float32


def test_what_is_made_before_a_method_keeps_its_digits_too():
    d, dates = mc.distributions, np.array([EPOCH, EPOCH + 1])
    model = PRIOR.sample, drift, lambda y, t, _: -((y - t) ** 2)
    made = [
        mc.per_chain(dates),
        mc.particle_gibbs("x", *model, dates, log_transition=model[2]),
        mc.metropolis_hastings(drift, parameters=dates),
        mc.abc.mcmc(drift, dates, tolerance=1.0, summary=jnp.min),
        mc.sgld(near_epoch, centre=dates),
        d.FromTable(dates, [0.5, 0.5]),
        d.MultivariateNormal(dates, np.eye(2)),
        d.Truncated(Normal(EPOCH, 1e-3), lower=EPOCH),
    ]
    for one in made:
        assert any(np.any(np.asarray(x, float) == EPOCH) for x in jax.tree.leaves(one)), one


def test_float32_is_the_way_out_and_is_screened():
    with pytest.warns(mc.ReliabilityWarning, match='Leave out dtype="float32"'):
        assert METHODS["bootstrap"](dtype="float32").dtype == np.float32
    harmless = mc.bootstrap(KEY, jnp.mean, DRAWS[0] - EPOCH, 99, dtype=np.float32)
    assert harmless.draws.dtype == np.float32 and not harmless.problems
    with pytest.raises(ValueError, match="dtype must be"):
        METHODS["expectation"](dtype="float16")


def test_under_a_transformation_precision_follows_the_inputs():
    def draws(starts, **options):
        return mc.run_chains(KEY, WALK, standard_normal, starts, 2, **options)[0]

    assert jax.eval_shape(draws, np.zeros(2)).dtype == np.float32
    with pytest.raises(TypeError, match="dtype cannot be chosen"):
        jax.eval_shape(lambda starts: draws(starts, dtype="float64"), np.zeros(2))


def test_integers_have_64_bits():
    nanoseconds = 1_700_000_000_000_000_000 + np.arange(8)
    assert mc.bootstrap(KEY, lambda x: jnp.mean(x % 10), nanoseconds, 999).value == 3.5
    assert Poisson(1e10).sample(KEY) > 2**32


@pytest.mark.parametrize("users_first", [True, False])
def test_an_array_serves_both_a_method_and_the_users_own_jit(users_first):
    dates = np.array([EPOCH, EPOCH])

    def offset(u):
        return jnp.mean(dates - EPOCH + u)

    own = jax.jit(offset)
    if users_first:
        own(0.0)
    assert abs(mc.integrate(KEY, offset, 0, 1e-6, 99).value) < 1e-11
    assert own(1.0).dtype == np.float32 and own(1.0) == 1


@pytest.mark.parametrize("use", ["product", "loop", "branch", "filter", "buffer"])
def test_a_function_may_capture_float32_arrays(use):
    zeros, ones = jnp.zeros(2), jnp.ones(2)
    function = {
        "product": lambda x: x * ones,
        "loop": lambda x: lax.scan(lambda h, _: (h + x / 2, None), zeros, length=2)[0],
        "branch": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: zeros),
        "filter": lambda x: lax.conv(x[None, None], ones[None, None, :1], (1,), "SAME")[0, 0],
        "buffer": lambda x: zeros.at[:].set(x),
    }[use]

    def total(x):
        return jnp.logaddexp(call("f", function, x).sum() - EPOCH, 0)

    with computing_in(Precision.DOUBLE):
        value, slope = jax.device_get(jax.jit(jax.value_and_grad(total))(STARTS[:2]))
    assert value == pytest.approx(EPOCH, abs=1e-8) and slope.tolist() == [1, 1]


def test_captured_dates_that_had_to_be_rounded_are_reported():
    first, dates = jnp.zeros(()), DRAWS[0]

    def total(u):
        return lax.scan(lambda h, t: (h + u * (t - EPOCH), None), first, dates)[0]

    with pytest.warns(mc.ReliabilityWarning, match="only in 32 bits.*data="):
        mc.integrate(KEY, total, 0, 1, 99)


@pytest.mark.slow
def test_a_tuned_kernel_serves_the_pure_functions_in_32_bits():
    run = mc.sample(KEY, standard_normal, jnp.zeros(3))
    assert run.draws.dtype == np.float64
    again = jax.jit(lambda x: mc.run_chains(KEY, run.kernel, standard_normal, x, 500)[0])
    draws = again(run.draws[:, -1])
    assert draws.dtype == np.float32
    assert_moments(draws, 0, 1)
    assert run.extend(10).draws.dtype == np.float64


@pytest.mark.slow
def test_a_stored_float32_run_goes_on_in_float32(tmp_path):
    options = {"kernel": mc.random_walk(2.0), "warmup": 10, "checkpoint": tmp_path}
    first = sample_quietly(KEY, standard_normal, 0.0, draws=20, dtype="float32", **options)
    longer = sample_quietly(KEY, standard_normal, 0.0, draws=30, **options)
    assert longer.draws.dtype == np.float32
    np.testing.assert_array_equal(longer.draws[:, :20], first.draws)
    with pytest.raises(ValueError, match="float64 was False"):
        sample_quietly(KEY, standard_normal, 0.0, dtype="float64", **options)


@pytest.mark.slow
@pytest.mark.claim
@pytest.mark.parametrize(
    ("rows", "offset", "noise"), [(50, EPOCH, 1e-3), (10**6, 1.0, 1.0), (30_000, 1.7e9, 0.05)]
)
def test_regressions_that_float32_cannot_hold(rows, offset, noise):
    generator = np.random.default_rng(1)
    design = np.c_[np.ones(rows), generator.uniform(-20, 20, rows)]
    centred = design @ [0, 3] + generator.normal(0, noise, rows)
    mean = np.linalg.lstsq(design, centred)[0] + [offset, 0]
    sd = noise * np.diag(np.linalg.inv(design.T @ design)) ** 0.5

    def logdensity(b, data):
        return norm.logpdf(data[1], data[0] @ b, noise).sum()

    run = mc.sample(KEY, logdensity, mean - sd, data=(design, offset + centred))
    assert_moments((run.draws - mean) / sd, 0, 1)
