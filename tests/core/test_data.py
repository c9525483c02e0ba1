"""Data come in whole. In float32, the result says if they may not have."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from exact import KEY, SIGMAS, compilations
from jax.scipy.stats import norm, poisson

import manychains as mc
from manychains.utils.arrays import as_data

pytestmark = pytest.mark.usefixtures("float32")
RNG, d = np.random.default_rng(0), mc.distributions
slow = pytest.mark.slow


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i8", ">i2", np.longdouble])
def test_any_byte_order_and_width_will_do(dtype):
    np.testing.assert_array_equal(jax.device_put(as_data(np.arange(3, dtype=dtype))), [0, 1, 2])


def test_an_array_of_records_is_a_table():
    records = np.array([(1.5, b"a")], dtype=[("flux", ">f8"), ("band", "S1")])
    assert as_data(records)["flux"].tolist() == [1.5]


@pytest.mark.parametrize(
    ("name", "words"),
    [("town", "'Bath'"), ("day", "dates"), ("id", "32 bits"), ("twin", "more than one column")],
)
def test_a_column_does_harm_only_if_it_is_read(name, words):
    row = [2.0, "Bath", pd.Timestamp("2020-01-01"), 2**40, 1, 1]
    data = as_data(pd.DataFrame([row], columns=["y", "town", "day", "id", "twin", "twin"]))
    assert [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(data)] == ["['y']"]
    assert jax.eval_shape(lambda data: data["y"], data).shape == (1,)
    with pytest.raises((TypeError, ValueError), match=rf"data\['{name}'\].*{words}"):
        jax.eval_shape(lambda data: data[name], data)


# A tide of about twelve hours, with the time in days.
DAYS = RNG.uniform(0, 20, 100)
HEIGHTS = np.cos(12 * DAYS) + 0.1 * RNG.normal(size=100)
JULIAN, COUNTS = 2_460_000.0, RNG.poisson(3e7, 10)
WALK, PRIOR = mc.random_walk(0.03), d.Normal(1.0, 0.3)


def wave(data):
    return jnp.cos(12 * (data["t"] - data["origin"]))


def tide(a, data):
    return norm.logpdf(data["y"], a * wave(data), 0.1).sum()


def amplitude(key, _, data):
    s = wave(data)
    return (s @ data["y"] + 0.1 * jnp.linalg.norm(s) * jax.random.normal(key)) / (s @ s)


def agreement(data):
    return jnp.mean(data["y"] * wave(data))


def tide_row(a, row):
    return norm.logpdf(row["y"], a * wave(row), 0.1)


ENTRIES = {
    "sample": lambda x: mc.sample(KEY, tide, 1.0, data=x, kernel=mc.random_walk()),
    "run_chains": lambda x: mc.run_chains(KEY, WALK, tide, np.ones(16), 200, x),
    "bootstrap": lambda x: mc.bootstrap(KEY, agreement, x, 200),
    "integrate": lambda x: mc.integrate(KEY, tide, 0.9, 1.1, 1000, data=x),
}
SLOW_ENTRIES = {
    "gibbs": lambda x: mc.sample(KEY, None, {"a": 1.0}, data=x, kernel=mc.gibbs({"a": amplitude})),
    "sgld": lambda x: mc.run_chains(KEY, mc.sgld(tide_row), lambda a, x: 0.0, np.ones(16), 20, x),
    "smc": lambda x: mc.smc(KEY, PRIOR, tide, data=x),
    "anneal": lambda x: mc.anneal(KEY, lambda a, x: -tide(a, x), 1.0, data=x),
    "tune": lambda x: mc.tune(KEY, tide, mc.per_chain(np.ones(64)), WALK, data=x),
    "same": lambda x: mc.same(
        KEY, 1.0, amplitude, lambda key, z, n: z / n, replicates=np.arange(1, 40), data=x
    ),
    "importance": lambda x: mc.importance_sample(KEY, tide, PRIOR, 20_000, data=x),
    "expectation": lambda x: mc.expectation(KEY, tide, PRIOR, 1000, data=x),
    "abc": lambda x: mc.abc.rejection(KEY, PRIOR, amplitude, 1.0, quantile=0.5, data=x),
    "permutation": lambda x: mc.permutation_test(KEY, agreement, x, 999, permute="pairings"),
}


@pytest.mark.parametrize("entry", [*ENTRIES, *(pytest.param(x, marks=slow) for x in SLOW_ENTRIES)])
def test_data_that_are_read_and_lie_far_from_zero_are_reported(entry):
    def run(origin):
        data = {"t": origin + DAYS, "origin": np.full(100, origin), "y": HEIGHTS}
        return (ENTRIES | SLOW_ENTRIES)[entry](data | {"unused": 1e9 + DAYS})

    run(0.0)
    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        run(JULIAN)


def test_rounding_is_reported_once_and_stays_with_an_extended_run():
    data = {"t": JULIAN + DAYS, "origin": np.full(100, JULIAN), "y": HEIGHTS}
    with pytest.warns(mc.ReliabilityWarning) as caught:
        run = ENTRIES["sample"](data | {"unused": 1e9 + DAYS})
        longer = run.extend(10)
    assert [x.category for x in caught].count(mc.ReliabilityWarning) == 2
    (doubt,) = (problem for problem in run.problems if "too little precision" in problem)
    assert longer.problems.count(doubt) == 1 and not longer.converged


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
def test_captured_data_are_checked_too(form):
    data = {"t": form(JULIAN + DAYS), "origin": jnp.array(JULIAN), "y": HEIGHTS}
    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        mc.run_chains(KEY, WALK, lambda a: tide(a, data), np.ones(16), 200)


@slow
def test_terms_that_cancel_are_reported():
    def logdensity(a, counts):
        return poisson.logpmf(counts, jnp.exp(a)).sum()

    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        run = mc.sample(KEY, logdensity, 17.0, data=COUNTS)
    assert not run.converged
    assert mc.sample(KEY, logdensity, 17.0, data=COUNTS, dtype="float64").converged


def test_ordinary_data_compile_nothing_for_the_check():
    def logdensity(a, prices):
        return norm.logpdf(prices, 1e5 * a, 1e5).sum()

    prices = RNG.integers(100_000, 900_000, 50)
    with compilations() as events:
        mc.run_chains(KEY, WALK, logdensity, np.ones(4), 5, prices)
    assert len(events) == 1


def test_a_total_that_overflows_only_in_some_resamples_is_reported():
    amounts = np.linspace(0, 4.2e7, 100).astype(int)
    with pytest.warns(mc.ReliabilityWarning, match="overflow"):
        mc.bootstrap(KEY, jnp.sum, amounts, 200)


def test_a_state_far_from_zero_is_reported():
    def run(origin):
        return mc.particle_filter(
            KEY,
            lambda key, origin: origin + jax.random.normal(key),
            lambda key, x, t: x + 0.1 * jax.random.normal(key),
            lambda y, x, t: norm.logpdf(y, x),
            origin + HEIGHTS[:10],
            data=origin,
        )

    run(30.0)
    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        run(6e6)


def gap(samples):
    return samples[0].mean() - samples[1].mean()


@pytest.mark.parametrize("kind", [float, pytest.param(int, marks=slow)])
def test_one_large_value_makes_no_false_ties(kind):
    a, b = np.array([4, 7, 9, 500_000], kind), np.array([1, 2, 3, 5], kind)
    hands = itertools.combinations([*a, *b], 4)
    exact = np.mean([sum(hand) >= a.sum() for hand in hands])
    test = mc.permutation_test(KEY, gap, (a, b), 20_000)
    assert abs(test.p_value - exact) < SIGMAS * test.standard_error
    a[-1] = 10**9
    with pytest.warns(mc.ReliabilityWarning, match="too little precision"):
        mc.permutation_test(KEY, gap, (a, b), 20_000)
    test = mc.permutation_test(KEY, gap, (a, b), 20_000, dtype="float64")
    assert abs(test.p_value - exact) < SIGMAS * test.standard_error


@pytest.mark.parametrize("unit", [1e-30, pytest.param(1e30, marks=slow)])
def test_abc_distances_have_any_scale(unit):
    def simulate(key, x):
        return unit * (x + jax.random.normal(key, (2,)))

    arguments = KEY, d.Normal(), simulate, np.full(2, 1.5 * unit)
    fit = mc.abc.rejection(*arguments, quantile=0.002)
    assert abs(fit.draws.mean() - 1) < SIGMAS * (1 / 3 / 1000) ** 0.5
    squares = {"distance": lambda a, b: jnp.sum((a - b) ** 2), "dtype": "float64"}
    fit = mc.abc.rejection(*arguments, quantile=0.002, **squares)
    assert abs(fit.draws.mean() - 1) < SIGMAS * (1 / 3 / 1000) ** 0.5


def test_frames_with_text_can_be_pooled():
    frame = pd.DataFrame({"y": [1.0, 2.0, 3.0], "name": list("abc")})
    frames = frame.assign(y=frame["y"] + 9), frame
    test = mc.permutation_test(KEY, lambda two: gap([one["y"] for one in two]), frames, 5000)
    assert abs(test.p_value - 1 / 20) < SIGMAS * test.standard_error
