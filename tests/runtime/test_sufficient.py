import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import manychains as mc
from manychains.tracing import quadratics, sufficient
from manychains.tracing.sufficient import Sufficient, Summarised

RNG, ROWS = np.random.default_rng(0), 240
DATA = {
    "x": RNG.normal(size=(ROWS, 3)),
    "y": RNG.normal(size=ROWS),
    "w": RNG.uniform(0.5, 2, ROWS),
    "group": RNG.integers(0, 6, ROWS),
    "seen": RNG.uniform(size=ROWS) < 0.8,
}
POSITION = {"b": np.array([0.3, -1.0, 2.0]), "a": RNG.normal(size=6), "s": np.array(0.4)}


def residuals(p, d):
    return d["y"] - d["x"] @ p["b"]


SUMMED = {
    "scipy": lambda p, d: norm.logpdf(d["y"], d["x"] @ p["b"], jnp.exp(p["s"])).sum(),
    "numpyro": lambda p, d: dist.Normal(p["a"][d["group"]], p["s"]).log_prob(d["y"]).sum(),
    "known errors": lambda p, d: norm.logpdf(d["y"], p["s"] * d["x"][:, 0], d["w"]).sum(),
    "inner product": lambda p, d: -((r := residuals(p, d)) @ r),
    "power": lambda p, d: -jnp.sum(residuals(p, d) ** 2.0 * d["w"] + p["s"]),
    "table": lambda p, d: -jnp.sum((d["x"] - jnp.sin(p["b"])) ** 2),
    "broadcast scale": lambda p, d: norm.logpdf(
        d["y"], p["b"][0], jnp.full(ROWS, p["s"]) + p["a"][0] ** 2
    ).sum(),
    "masked": lambda p, d: -jnp.where(d["seen"], residuals(p, d) ** 2, p["s"]).sum(),
    "closure": lambda p, _: -jnp.sum(jnp.square(residuals(p, DATA))),
    "beside another sum": lambda p, d: -jnp.sum((r := residuals(p, d)) * r) - jnp.abs(r).sum(),
}
NOT_SUMMED = {
    "logistic": lambda p, d: jax.nn.log_sigmoid(d["x"] @ p["b"]).sum(),
    "quartic": lambda p, d: -jnp.sum((residuals(p, d) ** 2) ** 2),
    "checked by row": lambda p, d: -jnp.where((r := residuals(p, d)) > 0, r**2, 1.0).sum(),
    "varying scale": lambda p, d: norm.logpdf(d["y"], 0, jnp.exp(d["x"] @ p["b"])).sum(),
    "reciprocal": lambda p, d: jnp.sum((d["w"] / residuals(p, d)) ** 2),
    "rounded": lambda p, d: jnp.sum(residuals(p, d).astype(np.float32) ** 2),
    "few rows": lambda p, d: jnp.sum(residuals(p, d)[:50] ** 2),
    "weights of both signs": lambda p, d: jnp.sum(d["x"][:, 0] * residuals(p, d) ** 2),
    "filled": lambda p, d: jnp.sum(p["b"].at[d["group"]].get(mode="fill", fill_value=5) ** 2),
}


def summed(logdensity, data=DATA):
    """The density from its statistics, or None."""
    found = Sufficient.find(logdensity, POSITION, data)
    statistics = found and found.statistics(data)
    return statistics and (lambda p: found.logdensity(p, Summarised(data, statistics)))


def assert_same(logdensity, quick, data=DATA):
    both = jax.jit(
        lambda p: [jax.value_and_grad(f)(p) for f in (lambda p: logdensity(p, data), quick)]
    )
    for own, other in zip(*map(jax.tree.leaves, both(POSITION)), strict=True):
        np.testing.assert_allclose(other, own, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("name", SUMMED)
def test_a_normal_likelihood_keeps_its_value_and_gradient_however_it_is_written(name):
    assert_same(SUMMED[name], summed(SUMMED[name]), jax.device_put(DATA))


@pytest.mark.parametrize("name", NOT_SUMMED)
def test_other_sums_are_left_as_they_are(name):
    assert summed(NOT_SUMMED[name]) is None


@pytest.mark.parametrize("shape", [(), (1,), (ROWS,)])
def test_a_check_of_the_parameters_is_kept_in_whatever_shape_it_is_made(shape):
    def logdensity(p, d):
        scale = jnp.full(shape, p["s"])
        valid = (scale > 0) & ~(scale >= 10)
        return jnp.where(valid, -((residuals(p, d) / scale) ** 2), -jnp.inf).sum()

    quick = summed(logdensity)
    assert_same(logdensity, quick, jax.device_put(DATA))
    assert all(quick(POSITION | {"s": np.array(s)}) == -np.inf for s in (-1.0, 10.0))


STEPS = [
    lambda r, p, d: r + p["a"][d["group"]],
    lambda r, p, d: d["w"] - r,
    lambda r, p, d: -r * jnp.tanh(p["s"]),
    lambda r, p, d: r / p["b"][2] - 3,
    lambda r, p, d: d["w"] * r,
    lambda r, p, d: r / d["w"] + r,
    lambda r, p, d: jnp.where(d["seen"], r, p["s"]),
    lambda r, p, d: r.reshape(4, -1).ravel(),
]


@given(
    st.lists(st.sampled_from(STEPS), max_size=2), st.lists(st.sampled_from(STEPS[:4]), max_size=2)
)
def test_any_linear_steps_around_a_square_keep_the_value(before, after):
    def logdensity(p, d):
        rows = residuals(p, d)
        for step in [*before, lambda r, p, d: r**2, *after]:
            rows = step(rows, p, d)
        return rows.sum()

    data = jax.device_put(DATA)
    expected = jax.jit(logdensity)(POSITION, data)
    assert summed(logdensity)(POSITION) == pytest.approx(float(expected), rel=1e-10)


def test_a_wrong_rule_is_caught_by_the_check_against_the_rows(monkeypatch):
    monkeypatch.setattr(quadratics.Quadratic, "times", lambda self, _: self)
    assert summed(SUMMED["scipy"]) is None


def test_missing_values_are_summed_only_under_a_mask():
    data = DATA | {"y": np.where(DATA["seen"], DATA["y"], np.nan)}
    assert summed(SUMMED["scipy"], data) is None
    expected = float(SUMMED["masked"](POSITION, data))
    assert summed(SUMMED["masked"], data)(POSITION) == pytest.approx(expected)


def test_blocks_of_rows_give_the_same_sums(monkeypatch):
    monkeypatch.setattr(sufficient, "_BLOCK_NUMBERS", 100)
    for name in "numpyro", "known errors", "table", "masked":
        assert_same(SUMMED[name], summed(SUMMED[name]), jax.device_put(DATA))


def test_weights_of_both_signs_are_refused_on_either_side_of_a_switch():
    def logdensity(p, d):
        squares = residuals(p, d) ** 2
        return -jnp.where(p["s"] > 0.45, squares, d["x"][:, 0] * squares).sum()

    assert summed(logdensity) is None


def test_an_infinite_entry_that_no_row_reads_does_no_harm():
    def logdensity(p, d):
        effects = jnp.append(p["a"], -jnp.inf)
        return -jnp.sum((d["y"] - effects[d["group"]]) ** 2)

    assert_same(logdensity, summed(logdensity), jax.device_put(DATA))


def test_the_statistics_take_memory_of_the_order_of_the_datas():
    rows = 100_000
    data = {"y": RNG.normal(size=rows), "group": RNG.integers(0, 150, rows)}
    found = Sufficient.find(
        lambda a, d: -jnp.sum((d["y"] - a[d["group"]]) ** 2), np.zeros(150), data
    )
    tracemalloc.start()
    assert found.statistics(data)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 20 * 16 * rows  # the whole of X alone is 75 times the data


def test_a_nearly_perfect_fit_far_from_zero_keeps_its_digits():
    """The normal equations would lose them all."""
    x = DATA["x"] + 1e5
    data = DATA | {"x": x, "y": x @ POSITION["b"] + 1e-4 * DATA["y"]}
    found = summed(SUMMED["inner product"], data)(POSITION)
    assert found == pytest.approx(-1e-8 * np.sum(DATA["y"] ** 2), rel=1e-4)


def regression(x, y):
    b = numpyro.sample("b", dist.Normal(0, 1).expand([3]))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(x @ b, 2.0), obs=y)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_sample_uses_the_statistics_of_each_new_data_set(dtype):
    x, covariance = DATA["x"], np.linalg.inv(np.eye(3) + DATA["x"].T @ DATA["x"] / 4)
    with jax.enable_x64(False):
        for y in DATA["y"], DATA["y"] + x @ POSITION["b"]:
            run = mc.sample(jax.random.key(0), **mc.from_numpyro(regression, x, y), dtype=dtype)
            table = run.summary()
            assert run._internals.sampler.summed
            assert np.all(abs(table.mean - covariance @ x.T @ y / 4) < 4.5 * table.mcse_mean)
            np.testing.assert_allclose(table.sd, np.diag(covariance) ** 0.5, rtol=0.04)
