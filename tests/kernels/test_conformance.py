"""What every kernel and combinator must do, on a skewed, correlated and constrained target:
a ~ Gamma(3, 1), and b given a ~ N(a / 2, I) in two dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY, SIGMAS, compilations
from scipy import stats

import manychains as mc
from manychains.core.constraints import real
from manychains.core.target import Target
from manychains.kernels import integrators

CONSTRAINTS = {"a": mc.constraints.positive}
COVARIANCE = np.array([[0.3, 0.2, 0.2], [0.2, 1.5, 0.7], [0.2, 0.7, 1.5]])
CHAINS, STEPS = 6000, 12


def logdensity(x, slope):
    return 2 * jnp.log(x["a"]) - x["a"] - jnp.sum((x["b"] - slope * x["a"]) ** 2) / 2


def b_given_a(key, x, slope):
    return slope * x["a"] + jax.random.normal(key, (2,), x["a"].dtype)


def multiply(key, a):
    return a * jnp.exp(0.7 * jax.random.normal(key, dtype=a.dtype))


def log_multiply(to, start):
    return -jnp.log(to) - jnp.log(to / start) ** 2 / (2 * 0.7**2)


def nudge(key, x):
    return x + jax.random.uniform(key, dtype=x.dtype, minval=-2, maxval=2)


class WideNormal:
    def sample(self, key, shape):
        return 1 + 2 * jax.random.normal(key, shape)

    def log_prob(self, x):
        return -((x - 1) ** 2) / 8


class Barker(mc.Kernel):
    """A kernel as a user would write one."""

    scale: float = 0.8

    def step(self, key, state, target):
        noise_key, accept_key = jax.random.split(key)
        x = state.position
        y = x + self.scale * jax.random.normal(noise_key, x.shape, x.dtype)
        proposed = mc.State(y, target(y))
        chance = jax.nn.sigmoid(proposed.logdensity - state.logdensity)
        accept = jax.random.uniform(accept_key, dtype=x.dtype) < chance
        moved = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, state)
        return moved, {"acceptance": chance}


hastings = mc.block("a", mc.metropolis_hastings(multiply, log_multiply))
gibbs = mc.gibbs({"b": b_given_a})
KERNELS = {
    "walk": mc.random_walk(covariance=COVARIANCE),
    "uniform walk": mc.random_walk({"a": 0.8, "b": 1.5}, "uniform"),
    "cauchy walk": mc.random_walk(0.4, "cauchy"),
    "student walk": mc.random_walk([0.4, 1.0, 1.0], "student"),
    "slice": mc.slice_sampler(0.5, max_steps=4),
    "mala": mc.mala(0.8, metric=COVARIANCE),
    "hmc": mc.hmc(0.5, steps=3),
    "gaussian hmc": mc.hmc(0.7, length=1.6, metric=COVARIANCE, integrator="gaussian"),
    "isokinetic hmc": mc.hmc(length=2.0, metric=[0.1, 4.0, 4.0], integrator="isokinetic"),
    "nuts": mc.nuts(0.45, max_depth=4),
    "hastings and gibbs": mc.cycle(hastings, gibbs),
    "independence": mc.cycle(hastings, mc.block("b", mc.independence(WideNormal()))),
    "gibbs then nuts": mc.cycle(gibbs, mc.block(["a"], mc.nuts(0.4, max_depth=3))),
    "mixture": mc.mixture([mc.mala(0.5), gibbs], [2, 1]),
    "nested": mc.cycle(mc.mixture([hastings, mc.block(["b"], gibbs)]), mc.random_walk(0.3)),
    "one at a time": mc.one_at_a_time(mc.mala(0.7)),
    "own values one at a time": mc.one_at_a_time(mc.metropolis_hastings(nudge)),
    "user's own": mc.cycle(hastings, mc.block("b", Barker())),
}
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


def exact_draws(dtype):
    rng = np.random.default_rng(0)
    a = rng.gamma(3, size=CHAINS)
    return {"a": a.astype(dtype), "b": rng.normal(a[:, None] / 2, size=(CHAINS, 2)).astype(dtype)}


def run(kernel, dtype, slope=0.5):
    starts, slope = exact_draws(dtype), dtype(slope)
    return mc.run_chains(KEY, kernel, logdensity, starts, STEPS, slope, constraints=CONSTRAINTS)


def largest_error(draws):
    """In standard errors, over the first two moments of the whitened draws. Chains that start
    from exact draws are independent, and exact at every step."""
    a, b = np.asarray(draws["a"], float), np.asarray(draws["b"], float)
    z = np.dstack([stats.norm.ppf(stats.gamma.cdf(a, 3)), b - a[..., None] / 2])
    products = (z[..., :, None] * z[..., None, :] - np.eye(3)).reshape(CHAINS, STEPS, 9)
    means = np.dstack([z, products]).mean(axis=1)
    return np.max(np.abs(means.mean(axis=0)) / means.std(axis=0) * np.sqrt(CHAINS))


@each_kernel
def test_keeps_its_target_and_compiles_once(kernel):
    draws, info = run(kernel, np.float64)
    assert largest_error(draws) < SIGMAS
    for leaf in map(np.asarray, draws.values()):
        assert leaf.dtype == np.float64
        assert np.mean(leaf[:, -1] != leaf[:, 0]) > 0.6
    assert 0.1 < np.asarray(info["acceptance"]).mean() <= 1

    changed = jax.tree.map(lambda leaf: leaf * 0.9, kernel)
    changed = jax.tree.map(
        lambda new, old: np.asarray(new) if hasattr(old, "dtype") else new, changed, kernel
    )
    with compilations() as events:
        run(changed, np.float64, slope=0.4)
    assert not events


@pytest.mark.slow
@pytest.mark.claim
@each_kernel
def test_keeps_its_target_in_float32(kernel, float32):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        draws, _ = run(kernel, np.float32)
    assert {leaf.dtype for leaf in draws.values()} == {np.dtype("float32")}
    assert largest_error(draws) < SIGMAS


@each_kernel
def test_a_float32_position_stays_float32_when_64_bits_are_on(kernel):
    draws, _ = jax.eval_shape(lambda: run(kernel, np.float32))
    assert {leaf.dtype for leaf in draws.values()} == {np.dtype("float32")}


def steps_from_refreshed_and_new(kernel):
    bind, constraints = Target.binder(logdensity), {"b": real} | CONSTRAINTS
    old, new = (
        {"a": np.array(9.0), "b": np.array([-3.0, 8.0])},
        {"a": np.array(2.0), "b": np.ones(2)},
    )
    kernel = kernel.prepare(old, bind(0.0, constraints))

    @jax.jit
    def both(kernel, old, new):
        before, target = bind(-2.0, constraints), bind(0.5, constraints)
        refreshed = kernel.refresh(kernel.init(KEY, old, before), new, target)
        states = jax.tree.map(
            lambda *pair: jnp.stack(pair), refreshed, kernel.init(KEY, new, target)
        )
        states, info = jax.lax.map(lambda state: kernel.step(KEY, state, target), states)
        return jax.vmap(lambda state: state.position)(states), info

    return [np.asarray(leaf) for leaf in jax.tree.leaves(both(kernel, old, new))]


@each_kernel
def test_caches_nothing_stale(kernel):
    for pair in steps_from_refreshed_and_new(kernel):
        np.testing.assert_array_equal(pair[0], pair[1])


def test_a_planted_stale_cache_is_caught():
    class Forgetful(type(mc.mala())):
        def refresh(self, state, position, target):
            fresh = super().refresh(state, position, target)
            return (
                fresh
                if state is None
                else type(fresh)(fresh.vector, fresh.logdensity, state.gradient, fresh.layout)
            )

    assert any(np.any(a != b) for a, b in steps_from_refreshed_and_new(Forgetful(np.array(0.5))))


def test_a_planted_reversed_proposal_ratio_is_caught():
    reversed_ratio = mc.metropolis_hastings(multiply, lambda to, start: log_multiply(start, to))
    assert largest_error(run(mc.cycle(mc.block("a", reversed_ratio), gibbs), np.float64)[0]) > 10


def test_a_planted_energy_bug_is_caught(monkeypatch):
    kick = integrators.kick
    monkeypatch.setattr(integrators, "kick", lambda *a: (kick(*a)[0], 0.8 * kick(*a)[1]))
    assert largest_error(run(mc.hmc(0.5, steps=4, integrator="isokinetic"), np.float64)[0]) > 10
