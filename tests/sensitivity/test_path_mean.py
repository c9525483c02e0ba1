"""Gradients of finite runs, against a transition matrix and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, assert_replicates, standard_normal
from jax.scipy.stats import norm

import manychains as mc
from manychains.sensitivity import paths

slow = pytest.mark.slow
ENERGIES = np.array([1.0, 2.0, 0.5, 1.7])


def turn(key, k, forward):
    return (k + jnp.where(jax.random.uniform(key) < forward, 1, -1)) % 4


def log_turn(to, k, forward):
    return jnp.log(jnp.where(to == (k + 1) % 4, forward, 1 - forward))


def across(key, k):
    return (k + 2) % 4


def ring(settings):
    """Replicates of the last energy on a ring of four states, cooled for three steps."""
    forward, share, power, *temperatures = settings
    turning = mc.metropolis_hastings(turn, log_turn, parameters=forward)
    return mc.path_mean(
        KEY,
        lambda draws: jnp.asarray(ENERGIES)[draws[-1]],
        mc.mixture([turning, mc.metropolis_hastings(across)], jnp.stack([share, 1.0])),
        lambda k, power: -power * jnp.asarray(ENERGIES)[k],
        np.full(200_000, 3),
        3,
        power,
        temperatures=jnp.stack(temperatures),
    ).replicates


def exact_ring(settings):
    forward, share, power, *temperatures = settings
    shift, law = np.roll(np.eye(4), 1, axis=1), np.eye(4)[3]
    turning = forward * shift + (1 - forward) * shift.T
    for temperature in temperatures:
        odds = np.exp(power * (ENERGIES[:, None] - ENERGIES) / temperature)
        moves = share * np.minimum(turning, turning.T * odds) + shift @ shift * np.minimum(1, odds)
        moves /= share + 1
        law = law @ (moves + np.diag(1 - moves.sum(axis=1)))
    return law @ ENERGIES


def check_ring():
    settings = np.array([0.75, 1.0, 1.0, 1.2, 0.9, 0.7])
    exact = [(exact_ring(settings + h) - exact_ring(settings - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    values, slopes = jax.jit(lambda x: (ring(x), jax.jacfwd(ring)(x)))(settings)
    assert_replicates(values, exact_ring(settings))
    assert_replicates(slopes, exact)


@slow
def test_a_proposal_a_mixture_the_data_and_temperatures_against_a_transition_matrix():
    check_ring()


def check_differences(run, point, nudge=0.05):
    """Reverse mode against forward mode, and that against central differences."""

    @jax.jit
    def derivatives(point):
        return jax.grad(lambda x: run(x).value)(point), jax.jacfwd(lambda x: run(x).replicates)(
            point
        )

    gradient, slopes = jax.device_get(derivatives(point))
    np.testing.assert_allclose(gradient, slopes.mean(axis=0), rtol=1e-6)
    values = jax.jit(lambda x: run(x).replicates)
    nudges = nudge * np.eye(len(point))
    differences = np.transpose([values(point + h) - values(point - h) for h in nudges]) / (
        2 * nudge
    )
    assert_replicates(slopes - differences + differences.mean(axis=0), differences.mean(axis=0))


def drift(key, x, size):
    return x / 2 + size * jax.random.normal(key)


def log_drift(to, x, size):
    return norm.logpdf(to, x / 2, size)


KERNELS = {
    "walk": (lambda size: mc.random_walk(2 * size), None),
    "walk by scores": (lambda size: mc.random_walk(2 * size, "student", df=3 * size), "score"),
    "mala": (lambda size: mc.mala(1.5 * size), None),
    "hmc": (lambda size: mc.hmc(1.3 * size, steps=2), None),
    "own": (lambda size: mc.metropolis_hastings(drift, log_drift, parameters=size), None),
    "own by scores": (lambda s: mc.metropolis_hastings(drift, log_drift, parameters=s), "score"),
    "independence": (lambda size: mc.independence(mc.distributions.Normal(0, 2 * size)), None),
    "nest": (lambda s: mc.cycle(mc.one_at_a_time(mc.random_walk(s)), mc.mala(0.3 * s)), None),
}


def run_of(name):
    make, estimator = KERNELS[name]

    def run(point):
        size, start, shift = point
        return mc.path_mean(
            KEY,
            lambda draws: jnp.mean(draws**2) + jnp.sum(jnp.diff(draws) ** 2),
            make(size),
            lambda x: -((x - shift) ** 2) / 2,
            jnp.full(400_000 if name != "walk" else 100_000, start),
            3,
            estimator=estimator,
        )

    # At a shift of 0.5 one slope of the independence sampler is too near 0 to tell from noise.
    return run, np.array([1.0, 3.0, 2.6 if name == "independence" else 0.5])


@pytest.mark.parametrize(
    "name", [n if n == "walk" else pytest.param(n, marks=slow) for n in KERNELS]
)
def test_gradients_in_a_setting_the_start_and_a_closure(name):
    check_differences(*run_of(name), nudge=0.02)


@slow
@pytest.mark.parametrize("check", [check_ring, lambda: check_differences(*run_of("walk"))])
def test_they_fail_without_the_scores(check, monkeypatch):
    monkeypatch.setattr(paths, "_score", jnp.zeros_like)
    with pytest.raises(AssertionError, match="replicates"):
        check()


@slow
def test_constraints_blocks_and_proposals_whose_density_is_nan():
    def run(point):
        return mc.path_mean(
            KEY,
            lambda draws: draws["a"][-1] + draws["b"][-1],
            mc.cycle(mc.block("a", mc.random_walk(point[0])), mc.block("b", mc.random_walk(2.0))),
            lambda x: point[1] * (jnp.log(x["a"]) + jnp.log(x["b"])) - x["a"] - x["b"],
            {"a": np.full(200_000, 0.2), "b": np.ones(200_000)},
            3,
            constraints={"a": mc.constraints.positive},
        )

    check_differences(run, np.array([0.7, 2.0]))


@slow
@pytest.mark.filterwarnings("ignore::manychains.ReliabilityWarning")
@pytest.mark.parametrize("name", ["mala", "hmc", "own", "walk by scores", "own by scores"])
def test_gradients_stay_finite_where_a_proposal_has_a_nan_derivative(name):
    make, estimator = KERNELS[name]

    def value(size, power):
        arguments = make(size), lambda x: power * jnp.sqrt(x) - x, np.ones(64), 5
        return mc.path_mean(KEY, jnp.mean, *arguments, estimator=estimator).value

    slopes = np.array(jax.grad(value, (0, 1))(1.0, 0.5))
    assert np.all(np.isfinite(slopes)) and np.all(slopes != 0)


@slow
def test_a_wall_is_reported_and_scores_see_it():
    def run(point, estimator="score"):
        return mc.path_mean(
            KEY,
            lambda draws: (draws[-1] - 0.5) ** 2,
            mc.random_walk(point[0]),
            lambda x: jnp.where((x > 0) & (x < 1), 0.0, -jnp.inf),
            np.full(200_000, 0.5),
            2,
            estimator=estimator,
        )

    check_differences(run, np.ones(1))
    assert not run(np.ones(1), None).problems
    jax.grad(lambda point: run(point).value)(np.ones(1))
    with pytest.warns(mc.ReliabilityWarning, match="wall"):
        jax.grad(lambda point: run(point, None).value)(np.ones(1))


@slow
def test_the_draws_are_those_of_run_chains(float32):
    arguments = mc.hmc(0.9, steps=2), standard_normal, np.ones((8, 2)), 5
    mean = mc.path_mean(KEY, lambda draws: draws, *arguments)
    np.testing.assert_allclose(mean.replicates, mc.run_chains(KEY, *arguments)[0], atol=1e-5)


@slow
def test_a_second_derivative_warns():
    def value(scale):
        return mc.path_mean(
            KEY, jnp.var, mc.random_walk(scale), standard_normal, np.ones(4), 2
        ).value

    with pytest.raises(TypeError, match="only the first derivative"):
        jax.eval_shape(jax.hessian(value), 1.0)


def test_a_discrete_proposal_without_a_density_is_refused_if_it_is_differentiated():
    def value(forward):
        kernel = mc.metropolis_hastings(lambda key, k: turn(key, k, forward))
        return mc.path_mean(KEY, jnp.mean, kernel, lambda k: 0.0, np.ones(4, int), 2).value

    with pytest.raises(ValueError, match="Give metropolis_hastings a log_proposal"):
        jax.eval_shape(jax.grad(value), 0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernel": mc.nuts()}, "NUTS has no unbiased gradient.*not one proposal"),
        ({"kernel": mc.cycle(mc.mala(), mc.slice_sampler())}, "SliceSampler has no"),
        ({"kernel": mc.hmc()}, r"hmc\(steps=\)"),
        ({"kernel": mc.gibbs({"a": lambda key, x: 0.0})}, "Gibbs conditional"),
        ({"kernel": mc.mala(), "estimator": "score"}, "needs random_walk"),
        ({"starts": np.zeros(1)}, "two chains"),
        ({"temperatures": np.ones(2)}, "each of 3 steps"),
        ({"temperatures": np.zeros(3)}, "greater than 0"),
    ],
)
def test_bad_input(changes, message):
    usual = {"kernel": mc.random_walk(), "logdensity": standard_normal, "starts": np.zeros(4)}
    with pytest.raises(ValueError, match=message):
        mc.path_mean(KEY, jnp.mean, steps=3, **usual | changes)


@slow
@pytest.mark.parametrize("objective", ["squared_jump", lambda x: -x[0] * x[-1]])
def test_tune_over_several_steps_sees_what_one_step_cannot(objective):
    """An autoregression is never rejected here. One step is best at -1, and two steps at 0."""

    def factor(free):
        return jnp.tanh(free)

    def propose(key, x, free):
        return factor(free) * x + jnp.sqrt(1 - factor(free) ** 2) * jax.random.normal(key)

    def log_proposal(to, x, free):
        return norm.logpdf(to, factor(free) * x, jnp.sqrt(1 - factor(free) ** 2))

    kernel = mc.metropolis_hastings(propose, log_proposal, parameters=np.array(-1.0))
    options = {"objective": objective, "horizon": 3 if callable(objective) else 2, "steps": 300}
    tuned = mc.tune(KEY, standard_normal, 0.0, kernel, chains=256, **options)
    assert abs(factor(tuned.kernel.parameters)) < 0.1


@slow
def test_tune_over_several_steps_counts_the_accept_steps():
    """Without their scores, a longer jump would always seem better."""
    tuned = mc.tune(KEY, standard_normal, 0.0, mc.random_walk(0.5), horizon=2, chains=512)
    assert 2 < tuned.kernel.scale < 3


def test_tune_refuses_a_horizon_that_it_cannot_serve():
    for kernel, options, message in [
        (mc.hmc(), {}, "no unbiased gradient"),
        (mc.mala(), {"objective": "entropy"}, "leave out horizon"),
        (mc.mala(), {"chains": 1}, "at least 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.tune(KEY, standard_normal, 0.0, kernel, horizon=2, **options)
