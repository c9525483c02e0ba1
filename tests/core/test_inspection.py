"""Slips in users' functions are found, and what is meant is left alone. Little is compiled."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, compilations
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy.stats import norm

import manychains as mc
from manychains.core.target import Target
from manychains.tracing import primitives
from manychains.tracing.inspection import Inspection

N, RNG = 6, np.random.default_rng(0)
DATA = {
    "x": RNG.normal(size=N),
    "column": RNG.normal(size=(N, 1)),
    "from_one": np.array([1, 2, 3, 3, 1, 2]),
    "from_zero": np.array([0, 1, 2, 2, 0, 1]),
    "long": np.where(np.arange(5000) == 3217, 3, 0),
    "wages": np.full(N, 60_000),
}
TABLE = np.array([0, 3])


def found(function, keyed=False):
    """All that an inspection says of `function(theta, data)`, or `function(key, theta, data)`."""

    def program(key, theta, data):
        return Target.of(None, data).call("f", function, *[key] * keyed, theta)

    try:
        with Inspection(DATA) as inspection:
            jax.eval_shape(program, KEY, np.zeros(3), inspection.data)
    except ValueError as error:
        return f"error: {error}"
    return " ".join(inspection.doubts)


def total(term, series):
    return lax.scan(lambda so_far, row: (so_far + term(row), None), 0.0, series)[0]


def kernel_matrix(b, d):
    covariance = jnp.exp(-((d["column"] - d["x"]) ** 2) * b[0]) + jnp.eye(N)
    return jnp.sum(jnp.linalg.solve(covariance, d["x"]))


STRAY = "error: f uses the index 3 on an axis of length 3 (test_inspection.py"
CLASH = "f broadcasts a column of shape (6, 1) against a vector of shape (6,) (test_inspection.py"


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda b, d: b[d["from_one"]] @ d["x"], STRAY),
        (lambda b, d: b[3], STRAY),
        (lambda b, d: b[-4], "error: f uses the index -4"),
        (lambda b, d: b[TABLE].sum(), STRAY),
        (lambda b, d: jnp.outer(b, b)[d["from_zero"], d["from_one"]].sum(), STRAY),
        (lambda b, d: b[(1.0 * d["from_one"]).astype(int)].sum(), STRAY),
        (lambda b, d: jnp.take(b, d["from_one"]).sum(), STRAY),
        (lambda b, d: jax.vmap(lambda i: b[i])(d["from_one"]).sum(), STRAY),
        (lambda b, d: total(lambda i: b[i], d["from_one"]), STRAY),
        (lambda b, d: total(lambda i: b[i], d["long"]), STRAY),
        (
            lambda b, d: lax.fori_loop(0, 5000, lambda t, s: s + d["long"][t + 1] * b[0], 0.0),
            "5000",
        ),
        (lambda b, d: jax.ops.segment_sum(d["x"], d["from_one"], 3) @ b, "JAX drops it"),
        (lambda b, d: (jax.nn.one_hot(d["from_one"], 3) @ b).sum(), "JAX drops it"),
        (lambda b, d: norm.logpdf(d["column"], b[0] * d["x"]).sum(), CLASH),
        (lambda b, d: jnp.mean((d["column"] @ b[:1, None] - d["x"]) ** 2), CLASH),
        (lambda b, d: jnp.where(d["column"] > 0, b[0] * d["x"], 0).sum(), CLASH),
        (lambda b, d: b[0] * jnp.sum(d["wages"] ** 2), "f overflows its integers"),
        (lambda b, d: b[0] * (d["wages"] @ d["wages"]), "f overflows its integers"),
        (lambda b, d: b[0] + np.random.normal(), "error: f computes something else"),
        (jax.jit(lambda b, d: b[0] + np.random.rand()), "error: f computes something else"),
        (lambda b, d: b[0] + random.random(), "error: f computes something else"),
        (lambda b, d: b[0] + RNG.normal(), "error: f computes something else"),
        (lambda b, d: b + np.random.default_rng().normal(size=3), "error: f computes something"),
    ],
)
def test_a_slip_is_named(function, words, float32):
    assert words in found(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda b, d: b[d["from_zero"]].sum() + b[-1] + b[d["from_zero"] - 3].sum(),
        lambda b, d: b.at[d["from_one"]].get(mode="clip").sum() + b.at[7].get(mode="clip"),
        lambda b, d: b.at[d["from_one"]].get(mode="fill", fill_value=0).sum(),
        lambda b, d: jnp.nansum(jnp.take(b, d["from_one"])),
        lambda b, d: b.at[d["from_one"]].add(1.0, mode="drop").sum(),
        lambda b, d: jnp.where(d["from_one"] < 3, b[d["from_one"]], 0).sum(),
        lambda b, d: (d["from_one"] < 3) @ b[d["from_one"]],
        lambda b, d: total(lambda i: lax.cond(i < 3, lambda: b[i], lambda: 0.0), d["from_one"]),
        lambda b, d: jnp.repeat(b, np.array([2, 4, 0]), total_repeat_length=N) @ d["x"],
        lambda b, d: jnp.interp(9 * d["x"], np.arange(3.0), b).sum() * jnp.median(d["x"]),
        lambda b, d: jnp.sum(jnp.exp(-b[0] * (d["x"][:, None] - d["x"]) ** 2)),
        lambda b, d: jnp.sum(d["x"].reshape(-1, 1) * d["from_one"] * b[0]),
        lambda b, d: jnp.sum(b[0] * (d["column"] - d["column"].T) ** 2),
        lambda b, d: jnp.sum(b[0] * (d["column"] - d["column"].ravel()) ** 2),
        lambda b, d: norm.logpdf(d["column"], b).sum(),
        kernel_matrix,
        lambda b, d: b[0] * jnp.sum(d["wages"]),
        lambda b, d: b @ np.random.default_rng(1).normal(size=3),
        lambda b, d: b @ jax.random.normal(jax.random.key(1), (3,)),
    ],
)
def test_what_is_meant_is_left_alone(function, float32):
    assert found(function) == ""


def test_a_key_must_be_used_if_anything_is_drawn():
    def fixed(b):
        return b + jax.random.normal(jax.random.key(0))

    assert "fixed key" in found(lambda key, b, d: fixed(b), keyed=True)
    assert found(lambda key, b, d: fixed(b) + jax.random.normal(key), keyed=True) == ""
    assert found(lambda key, b, d: -b, keyed=True) == ""


def test_an_ordinary_model_is_inspected_without_compiling(float32):
    with compilations() as events:
        assert (
            found(lambda b, d: total(lambda i: b[i], d["long"] // 2) + b[d["from_zero"]][0]) == ""
        )
    assert not events


@given(st.lists(st.integers(-4, 4), min_size=4, max_size=4), st.integers(0, 3))
def test_numpy_gathers_as_jax_does(indices, form):
    function = [
        lambda x, i: x[i],
        lambda x, i: x[:, i, 1:],
        lambda x, i: x.at[i[:2], :, i[2:]].get(mode="fill", fill_value=-1),
        lambda x, i: jax.vmap(lambda row, j: row[j])(x, i[:3]),
    ][form]
    inputs = [np.arange(24.0).reshape(3, 4, 2), np.array(indices)]
    program = jax.make_jaxpr(function)(*inputs).jaxpr
    values = dict(zip(program.invars, inputs, strict=True))
    for step in program.eqns:
        given = [np.asarray(x.val) if hasattr(x, "val") else values[x] for x in step.invars]
        values[step.outvars[0]] = primitives.apply(step, *given)
    np.testing.assert_array_equal(values[program.outvars[0]], function(*map(jnp.asarray, inputs)))


def by_group(b, groups):
    return -jnp.sum((b[groups] - 1) ** 2) - b @ b


def noisy(key, b, groups):
    return b[groups] + jax.random.normal(key, groups.shape)


WALK, PRIOR, START = mc.random_walk(1.0), mc.distributions.Normal(np.zeros(3)), np.zeros(3)
ENTRIES = {
    "sample": lambda g: mc.sample(KEY, by_group, START, data=g),
    "run_chains": lambda g: mc.run_chains(KEY, mc.mala(0.1), by_group, START[None], 2, g),
    "smc": lambda g: mc.smc(KEY, PRIOR, by_group, data=g),
    "anneal": lambda g: mc.anneal(KEY, by_group, START, data=g),
    "tune": lambda g: mc.tune(KEY, by_group, START, WALK, data=g),
    "same": lambda g: mc.same(KEY, START, noisy, lambda k, z, n: z[:3], replicates=[1], data=g),
    "sgld": lambda g: mc.sample(
        KEY, lambda b, g: 0.0, START, data=g, kernel=mc.sgld(lambda b, i: b[i])
    ),
    "filter": lambda g: mc.particle_filter(
        KEY, lambda key: START, lambda key, b, t: b, lambda y, b, t: b[y], g
    ),
    "abc": lambda g: mc.abc.rejection(KEY, PRIOR, noisy, np.zeros(N), quantile=0.1, data=g),
    "abc.smc": lambda g: mc.abc.smc(KEY, PRIOR, noisy, np.zeros(N), data=g),
    "expectation": lambda g: mc.expectation(KEY, by_group, PRIOR, 10, data=g),
    "integrate": lambda g: mc.integrate(KEY, by_group, START, 1, 10, data=g),
    "importance": lambda g: mc.importance_sample(KEY, by_group, PRIOR, 10, data=g),
    "rejection": lambda g: mc.rejection_sample(KEY, by_group, PRIOR, 9.0, 10, data=g),
    "bootstrap": lambda g: mc.bootstrap(KEY, lambda g: jnp.arange(3.0)[g].mean(), g, 10),
    "permutation": lambda g: mc.permutation_test(KEY, lambda s: s[0][:3][s[1]].sum(), (g, g), 9),
    "invariance": lambda g: mc.testing.invariance(KEY, WALK, by_group, PRIOR, data=g),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_entry_point_inspects(entry):
    with pytest.raises(ValueError, match=r"^\w+ uses the index 3 on an axis of length 3"):
        ENTRIES[entry](DATA["from_one"])


def test_new_data_for_a_compiled_program_are_inspected_and_traced_data_pass():
    draws, _ = ENTRIES["run_chains"](DATA["from_zero"])
    with pytest.raises(ValueError, match="index 3"):
        ENTRIES["run_chains"](DATA["from_one"])
    np.testing.assert_allclose(jax.jit(ENTRIES["run_chains"])(DATA["from_zero"])[0], draws)


def test_a_doubt_reaches_the_verdict_and_outlives_jit():
    def regression(b, d):
        return -jnp.sum((d["column"] - b * d["x"]) ** 2)

    with pytest.warns(mc.ReliabilityWarning, match="broadcasts"):
        run = mc.sample(KEY, regression, 0.0, data=DATA, kernel=mc.random_walk(0.3), warmup=0)
    assert not run.converged
    mean = jax.jit(lambda d: mc.integrate(KEY, regression, 0, 1, 100, data=d))(DATA)
    assert "broadcasts" in mean.problems[0]


def test_randomness_from_numpy_is_refused_in_a_kernel():
    kernel = mc.metropolis_hastings(lambda key, x: x + np.random.choice([-1.0, 1.0]))
    np.random.seed(0)
    with pytest.raises(ValueError, match="propose computes something else"):
        mc.run_chains(KEY, kernel, lambda x: -(x**2), np.zeros(2), 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda b, d: b[jnp.searchsorted(np.arange(3), d["from_one"])].sum(),
        lambda b, d: b[jnp.sort(d["from_one"])].sum(),
        lambda b, d: b[lax.cummax(d["from_one"])].sum(),
        lambda b, d: jnp.sum(jnp.zeros(3).at[d["from_one"]].subtract(b[0]) ** 2),
    ],
    ids=["searchsorted", "sort", "cummax", "subtract"],
)
def test_an_index_is_followed_through_steps_that_numpy_lacks(function):
    assert "uses the index 3 on an axis of length 3" in found(function)
