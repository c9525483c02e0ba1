import jax
import jax.numpy as jnp
import numpy as np
import pytest

from manychains.core.tracing import equations
from manychains.runtime import logarithms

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
def test_they_are_right_to_three_ulp_and_at_every_edge(name):
    x = np.concatenate([ANYWHERE, NEAR_ZERO, 1 + NEAR_ZERO, RNG.uniform(-1, 4, 50_000), EDGES])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found, finite = np.asarray(jax.jit(getattr(logarithms, name))(x)), np.isfinite(expected)
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 3)
    np.testing.assert_array_equal(found[~finite], expected[~finite])


def test_they_replace_the_large_float64_ones_wherever_those_are():
    def nested(x):
        branch = jax.lax.cond(x[0] > 0, jax.nn.softplus, jnp.log, x)
        looped = jax.lax.fori_loop(0, 2, lambda _, y: jnp.log1p(y), x)
        return branch + looped, jnp.log(x[:2]), jnp.log(x.astype(np.float32))

    x, quick = np.linspace(1, 2, 100), logarithms.with_quick_logarithms(nested)
    left = [e for e in equations(jax.make_jaxpr(quick)(x).jaxpr) if "log" in e.primitive.name]
    assert [str(e.invars[0].aval) for e in left] == ["float64[2]", "float32[100]"]
    for found, expected in zip(jax.jit(quick)(x), nested(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-15)
