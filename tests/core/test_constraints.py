import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_mean, assert_moments
from hypothesis import given
from hypothesis import strategies as st

import manychains as mc
from manychains import constraints


def entries(value):
    return value.ravel()


# A constraint, a shape, and the entries that its density is of.
CASES = {
    "positive": (constraints.positive, (2,), entries),
    "above": (constraints.bounded(upper=2), (), entries),
    "interval": (constraints.interval(-1, [3, 4]), (2, 2), entries),
    "mixed": (
        constraints.bounded(lower=[0, -np.inf, 1, -np.inf], upper=[np.inf, 1, 2, np.inf]),
        (4,),
        entries,
    ),
    "simplex": (constraints.simplex, (2, 4), lambda x: x[:, :-1].ravel()),
    "ordered": (constraints.ordered, (2, 3), entries),
    "cholesky": (
        constraints.correlation_cholesky,
        (2, 4, 4),
        lambda x: x[:, *np.tril_indices(4, -1)].ravel(),
    ),
}


@pytest.mark.parametrize(("constraint", "shape", "independent"), CASES.values(), ids=CASES)
def test_maps_are_inverse_and_jacobians_are_those_of_autodiff(constraint, shape, independent):
    free_shape = constraint.free_shape(shape)

    @jax.jit
    def examine(free):
        value, log_jacobian = constraint.constrain(free)
        matrix = jax.jacfwd(lambda v: independent(constraint.constrain(v.reshape(free_shape))[0]))
        inside = constraint.contains(value)
        return value, inside, constraint.unconstrain(value), log_jacobian, matrix(free.ravel())

    size = int(np.prod(free_shape))

    @given(st.lists(st.floats(-4, 4), min_size=size, max_size=size))
    def check(numbers):
        free = np.reshape(numbers, free_shape)
        value, inside, back, log_jacobian, matrix = examine(free)
        assert value.shape == shape and inside
        np.testing.assert_allclose(back, free, atol=1e-8)
        np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(matrix)[1], atol=1e-7)

    check()


def test_densities_and_draws_are_in_the_users_space():
    def logdensity(x):
        gamma = 2 * jnp.log(x["gamma"]) - x["gamma"]
        dirichlet = jnp.log(x["weights"]) @ jnp.array([0.0, 1.0, 2.0])
        uniform_correlations = jnp.log(x["nested"]["factor"][1, 1])
        return gamma + dirichlet + uniform_correlations - jnp.sum(x["sorted"] ** 2) / 2

    init = {"gamma": 1, "flat": 3, "weights": [0.2, 0.3, 0.5], "sorted": [0, 1]}
    kinds = {"gamma": constraints.positive, "flat": constraints.interval(2, 6)}
    kinds |= {"weights": constraints.simplex, "sorted": constraints.ordered}
    init["nested"] = {"factor": np.eye(3)}
    kinds["nested"] = {"factor": constraints.correlation_cholesky}
    draws = mc.sample(KEY, logdensity, init, constraints=kinds).draws
    assert_moments(draws["gamma"], 3, 3)
    assert_moments(draws["flat"], 4, 16 / 12)
    assert_mean(draws["weights"], np.array([1, 2, 3]) / 6)
    assert_mean(draws["sorted"], np.array([-1, 1]) / np.sqrt(np.pi))
    factor = draws["nested"]["factor"]
    assert_moments((factor @ factor.mT)[..., *np.tril_indices(3, -1)], 0, 1 / 4)
