"""SMC beside BlackJAX's adaptive tempered SMC, and the particle filter beside a NumPy one.

python benchmarks/particles.py [probit] [regression] [filter] [--turns N] [--peers MOVE ...]

Peers take turns within one run, after a first call that compiles. For SMC a ratio is the peer's
cost over ours, where cost is the mean squared error of the log evidence times the median time:
the time to reach equal error. Its range is a 90% bootstrap interval over the turns. For the
filter a ratio is the peer's time over ours: the median, with the least and the greatest.
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from timing import spread, timed

import manychains as mc

DATA = Path(__file__).parents[1] / "examples" / "data"
PARTICLES = 4096
PEERS = {"walk": (10, 0.5), "hmc": (1, 0.8), "independent": (2, 0.8)}  # steps, target ESS
TURNS = {"probit": 50, "regression": 20}  # fewer only widen the interval
LEVEL, NOISE = 1469.1**0.5, 15099**0.5


def with_each_key(runs: dict, turns: int) -> tuple[np.ndarray, np.ndarray]:
    """Seconds and results, with axes (run, turn). The first turn compiles."""
    seconds, results = [], []
    for turn in range(turns + 1):
        key = jax.random.key(turn)
        for run in runs.values():
            took, result = timed(run, key)
            seconds.append(took)
            results.append(np.asarray(result))
    shape = turns + 1, len(runs)
    return np.reshape(seconds, shape).T, np.reshape(results, (*shape, -1)).swapaxes(0, 1)


def probit():
    table = np.genfromtxt(DATA / "caesarean.csv", delimiter=",", names=True)
    design = np.column_stack([np.ones(7), *(table[name] for name in table.dtype.names[2:])])
    ill, well = table["infections"], table["births"] - table["infections"]

    def loglikelihood(beta):
        return ill @ norm.logcdf(design @ beta) + well @ norm.logcdf(-design @ beta)

    return mc.distributions.Normal(np.zeros(4), 10**0.5), loglikelihood, -125.197


def regression():
    """Fifteen correlated predictors and 200 rows."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(200, 15)) + rng.normal(size=(200, 1))
    y = rng.normal(design @ rng.normal(size=15))
    exact = stats.multivariate_normal(cov=design @ design.T + np.eye(200)).logpdf(y)
    prior = mc.distributions.Normal(np.zeros(15), 1.0)
    return prior, lambda beta: jnp.sum(norm.logpdf(y, design @ beta)), exact


def blackjax_smc(prior, loglikelihood, move: str, steps: int, target_ess: float):
    """One compiled loop, whose kernel is fitted to the particles at each stage."""
    import blackjax

    def step_for(cloud):
        centre, covariance = cloud.mean(axis=0), jnp.cov(cloud.T)
        factor, size = jnp.linalg.cholesky(covariance), len(centre)
        if move == "hmc":
            settings = {"inverse_mass_matrix": covariance, "num_integration_steps": 2}
            return partial(blackjax.hmc.build_kernel(), step_size=0.75, **settings)
        if move == "walk":
            noise = blackjax.mcmc.random_walk.normal(2.38 / size**0.5 * factor)
            return partial(blackjax.additive_step_random_walk.build_kernel(), random_step=noise)
        whiten = jnp.linalg.inv(factor)
        return partial(
            blackjax.irmh.build_kernel(),
            proposal_distribution=lambda key: centre + factor @ jax.random.normal(key, (size,)),
            proposal_logdensity_fn=lambda _, to: (
                -jnp.sum((whiten @ (to.position - centre)) ** 2) / 2
            ),
        )

    def sampler(cloud):
        return blackjax.adaptive_tempered_smc(
            lambda x: jnp.sum(prior.log_prob(x)),
            loglikelihood,
            step_for(cloud),
            blackjax.hmc.init if move == "hmc" else blackjax.rmh.init,
            {},
            blackjax.smc.resampling.systematic,
            target_ess,
            num_mcmc_steps=steps,
        )

    def stage(carry):
        key, state, total = carry
        key, own = jax.random.split(key)
        state, info = sampler(state.particles).step(own, state)
        return key, state, total + info.log_likelihood_increment

    @jax.jit
    def run(key):
        key, own = jax.random.split(key)
        cloud = prior.sample(own, (PARTICLES,))
        start = key, sampler(cloud).init(cloud), 0.0
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, start)[2]

    return run


def evidence(model, turns: int, peers: list[str]) -> None:
    prior, loglikelihood, exact = model()
    runs = {
        "manychains": lambda key: mc.smc(key, prior, loglikelihood, dtype="float32").log_evidence
    }
    for move in peers:
        steps, ess = PEERS[move]
        name = f"BlackJAX {move} x{steps}, ESS {ess}"
        runs[name] = blackjax_smc(prior, loglikelihood, move, steps, ess)
    seconds, results = with_each_key(runs, turns)
    errors, each = results[:, 1:, 0] - exact, np.median(seconds[:, 1:], axis=1)
    again = np.random.default_rng(0).integers(turns, size=(2000, turns))
    costs = each[:, None] * np.mean(errors[:, again] ** 2, axis=2)
    print(f"{model.__name__}, {PARTICLES} particles, {turns} turns")
    for index, name in enumerate(runs):
        low, middle, high = np.quantile(costs[index] / costs[0], [0.05, 0.5, 0.95])
        print(
            f"  {name:34} {1e3 * each[index]:6.0f} ms (first call {seconds[index, 0]:4.1f} s)  "
            f"bias {errors[index].mean():+.3f}  sd {errors[index].std(ddof=1):.3f}  "
            f"{middle:.1f}x ({low:.1f} to {high:.1f})",
            flush=True,
        )


def numpy_filters(seed: int, flow: np.ndarray, filters: int, particles: int) -> tuple:
    """All filters in one float32 array, with systematic resampling in linear time."""
    rng, shape = np.random.default_rng(seed), (filters, particles)
    x = 1000 + 1e5**0.5 * rng.standard_normal(shape, np.float32)
    total, moments = np.zeros(filters), []
    for t, y in enumerate(flow):
        heights = -0.5 * ((y - x) / NOISE) ** 2
        top = heights.max(axis=1, keepdims=True)
        weights = np.exp(heights - top)
        running = np.cumsum(weights, axis=1)
        mass = running[:, -1]
        total += top[:, 0] + np.log(mass / particles / NOISE / (2 * np.pi) ** 0.5)
        mean = np.vecdot(weights, x) / mass
        moments.append((mean, np.vecdot(weights, (x - mean[:, None]) ** 2) / mass))
        if t + 1 < len(flow):
            shift = rng.random((filters, 1), np.float32)
            ends = (running * (particles / mass[:, None]) + shift).astype(np.int32)
            ends[:, -1] = particles
            counts = np.diff(np.minimum(ends, particles), axis=1, prepend=0)
            x = np.repeat(x.ravel(), counts.ravel()).reshape(shape)
            x += LEVEL * rng.standard_normal(shape, np.float32)
    return total, moments


def filters(count: int, particles: int, turns: int) -> None:
    """Both resample at every time, and find the likelihood and the filtered moments."""
    flow = np.genfromtxt(DATA / "nile.csv", delimiter=",", names=True)["flow"].astype(np.float32)

    def one(key):
        filtered = mc.particle_filter(
            key,
            lambda key: 1000 + 1e5**0.5 * jax.random.normal(key),
            lambda key, x, t: x + LEVEL * jax.random.normal(key),
            lambda y, x, t: norm.logpdf(y, x, NOISE),
            flow,
            particles=particles,
            resample_below=1,
        )
        return filtered.log_likelihood, filtered.mean, filtered.variance

    ours = jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, count)))
    runs = {
        "ours": lambda key: ours(key)[0],
        "NumPy": lambda key: numpy_filters(
            int(jax.random.key_data(key)[1]), flow, count, particles
        )[0],
    }
    seconds, results = with_each_key(runs, turns)
    ratios = seconds[1, 1:] / seconds[0, 1:]
    print(
        f"{count} filters of {particles} particles: {1e3 * np.median(seconds[0, 1:]):.0f} ms "
        f"(first call {seconds[0, 0]:.1f} s)  NumPy {spread(ratios, '.1f')}  "
        f"mean log likelihoods {results.mean(axis=(1, 2)).round(2)}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["probit", "regression", "filter"])
    parser.add_argument("--turns", type=int, help=f"for SMC; by default {TURNS}")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    for model in (probit, regression):
        if model.__name__ in arguments.cases:
            evidence(model, arguments.turns or TURNS[model.__name__], arguments.peers)
    if "filter" in arguments.cases:
        for count, particles in [(256, 256), (64, 4096), (1, 1024)]:
            filters(count, particles, turns=9)
