import jax
import jax.numpy as jnp
import numpy as np
import pytest

from manychains.tracing import logarithms, rewriting
from manychains.tracing.jaxprs import equations

pytestmark = pytest.mark.skipif(not rewriting.XLA_NEEDS_REWRITING, reason="nothing is rewritten")

RNG = np.random.default_rng(0)
ANYWHERE = np.exp(RNG.uniform(-700, 700, 50_000))
NEAR_ZERO = RNG.choice([-1, 1], 50_000) * np.exp(RNG.uniform(-40, 0, 50_000))
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    -2.0,
    np.inf,
    -np.inf,
    np.nan,
    np.finfo(float).max,
    np.finfo(float).tiny,
]


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_logarithms_are_right_to_three_ulp_and_at_every_edge(name):
    x = np.concatenate([ANYWHERE, NEAR_ZERO, 1 + NEAR_ZERO, RNG.uniform(-1, 4, 50_000), EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found, finite = np.asarray(jax.jit(getattr(logarithms, name))(x)), np.isfinite(expected)
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 3)
    np.testing.assert_array_equal(found[~finite], expected[~finite])


def test_large_float64_logarithms_are_replaced_wherever_they_are():
    def nested(x):
        branch = jax.lax.cond(x[0] > 0, jax.nn.softplus, jnp.log, x)
        looped = jax.lax.fori_loop(0, 2, lambda _, y: jnp.log1p(y), x)
        return branch + looped, jnp.log(x[:2]), jnp.log(x.astype(np.float32))

    x, quick = np.linspace(1, 2, 100), rewriting.rewritten_for_cpu(nested)
    left = [e for e in equations(jax.make_jaxpr(quick)(x).jaxpr) if "log" in e.primitive.name]
    assert [str(e.invars[0].aval) for e in left] == ["float64[2]", "float32[100]"]
    for found, expected in zip(jax.jit(quick)(x), nested(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-15)


def everything_plain(x, y):
    mixed = jnp.stack([x[0] * y, jnp.sin(x[1]) - jnp.cos(x[2]), jax.nn.logsumexp(x[::-1])])
    bounded = jnp.where(mixed > y, jnp.tanh(mixed), jax.nn.sigmoid(mixed) ** 1.5)
    return jnp.append(bounded[1:], jnp.sqrt(1 + jnp.log1p(abs(x) ** 2).sum())) + jnp.arange(3) / 9


BODIES = {
    "one number": lambda x, y: x / 2 + y,
    "every plain operation": everything_plain,
    "unused inputs": lambda x, y: 0 * x + np.array([1.0, 2, 3]),
    "a sort": lambda x, y: jnp.sort(x * y),
    "a matrix product": lambda x, y: jnp.tanh(np.tri(3) @ x * y),
}


@pytest.mark.parametrize("chains", [1, 8])
@pytest.mark.parametrize("name", BODIES)
def test_small_plain_loops_are_marked_and_compute_the_same(name, chains):
    def total(x):
        def step(x, y):
            return (x := BODIES[name](x, y)), x[0]

        last, firsts = jax.lax.scan(step, x, np.linspace(-1, 1, 40))
        return last.sum() + firsts.sum()

    def repeated(x):
        return jax.lax.fori_loop(
            0, x.argmax() + 2, lambda _, x: x + jax.vmap(jax.grad(total))(x) / 9, x
        )

    x = RNG.normal(size=(chains, 3))
    lowered = jax.jit(rewriting.rewritten_for_cpu(repeated)).lower(x)
    expected = name not in ("a sort", "a matrix product")
    assert ("xla_cpu_small_call" in lowered.as_text()) == expected
    np.testing.assert_allclose(lowered.compile()(x), jax.jit(repeated)(x), rtol=1e-12)
