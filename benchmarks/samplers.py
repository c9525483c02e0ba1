"""The default sampler and its peers, behind one interface.

`SAMPLERS[name](posterior_name, posterior)` imports what it needs and returns `run(seed)`. That
call is what is timed, compilation included the first time. It returns a function that gives the
draws as {name: (chain, draw, ...)} and a dict of extra figures, off the clock.

`RATIONED[name](posterior_name, posterior)` is for posteriors on which a peer might take many
minutes. It compiles, and returns `run(seed, cap, allowance)`. That makes the whole warm-up, or ends
the process after `cap` seconds, and samples for at most about `allowance` seconds. It returns the
draws, and the seconds to charge for them.
"""

import functools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

DRAWS = 20_000
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
ON_CPU = jax.default_backend() == "cpu"
CHAINS = int(np.clip(4 * CORES, 16, 64)) if ON_CPU else 256  # as manychains has by default
NUTS_CHAINS, NUTS_WARMUP = max(CORES, 2), 1000


def uniform_starts(posterior, seed, chains):
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(-2, 2, (chains, *shape)) for name, shape in posterior.shapes.items()}


def manychains(_, posterior, profile=True):
    import manychains as mc

    def run(seed):
        starts = mc.per_chain(uniform_starts(posterior, seed, CHAINS))
        options = {"data": posterior.data, "keep": posterior.report, "progress": False}
        result = mc.sample(jax.random.key(seed), posterior.logdensity, starts, **options)

        def collect():
            extras = {"problems": result.problems, "diagnosis": result.seconds["diagnosis"]}
            extras["gradients"] = int(result.stats["gradients"].sum())
            if profile and seed == 1:  # the first warm call
                extras["density_share"] = density_share(posterior, result)
            return result.draws, extras

        return collect

    return run


def density_share(posterior, run):
    """The share of sampling's time that goes when the density is replaced by a trivial one.

    Without further tries after a divergence, the length of a trajectory does not depend on the
    density, so all other work stays the same.
    """
    import manychains as mc

    def trivial(u, data):
        return -sum((x**2).sum() for x in u.values())

    chains, draws = run.shape
    draws = int(np.clip(draws * 0.5 / run.seconds["sampling"], 10, draws))
    starts = jax.tree.map(lambda x: x / 20, uniform_starts(posterior, 0, chains))
    kernel = run.kernel.replace(retries=None)
    options = {"data": posterior.data, "keep": posterior.report, "kernel": kernel}
    options |= {"draws": draws, "warmup": 0, "progress": False}

    def seconds(logdensity):
        run = mc.sample(jax.random.key(0), logdensity, mc.per_chain(starts), **options)
        return run.seconds["sampling"]

    return 1 - np.median([seconds(trivial) / seconds(posterior.logdensity) for _ in range(3)])


def on_every_core(posterior, chain_group, chains=CORES, draws=DRAWS):
    """Run `chain_group(key, starts, logdensity, draws)` under one jit, in a thread for each core.

    It gets flat starts with a leading axis of chains, and returns draws as (chain, draw, size).
    """
    groups = CORES if ON_CPU else 1
    size = max(chains, 2) // groups or 1
    draws = draws // (size * groups)
    unravel = ravel_pytree({name: np.zeros(shape) for name, shape in posterior.shapes.items()})[1]

    def sample(key, starts, data):
        flat = chain_group(key, starts, lambda x: posterior.logdensity(unravel(x), data), draws)
        return jax.vmap(jax.vmap(lambda x: posterior.report(unravel(x))))(flat)

    compiled = []

    def run(seed):
        starts = jax.tree.leaves(uniform_starts(posterior, seed, size * groups))
        starts = np.hstack([leaf.reshape(size * groups, -1) for leaf in starts])
        data = jax.device_put(posterior.data)
        keys = [jax.random.key(seed * groups + group) for group in range(groups)]
        jobs = [(key, own, data) for key, own in zip(keys, np.split(starts, groups), strict=True)]
        if not compiled:
            compiled.append(jax.jit(sample).lower(*jobs[0]).compile())
        with ThreadPoolExecutor(groups) as pool:
            parts = list(pool.map(lambda job: jax.block_until_ready(compiled[0](*job)), jobs))
        return lambda: (jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts), {})

    return run


def each_chain(chain):
    """A group of independent chains. A lone chain is not vmapped, which would slow its loops."""

    def group(key, starts, logdensity, draws):
        if len(starts) == 1:
            return chain(key, starts[0], logdensity, draws)[None]
        keys = jax.random.split(key, len(starts))
        return jax.vmap(lambda key, start: chain(key, start, logdensity, draws))(keys, starts)

    return group


def numpyro_nuts(_, posterior, dense, draws=DRAWS, acceptance=0.8):
    from numpyro.infer.hmc import hmc

    warmup = NUTS_WARMUP

    def chain(key, start, logdensity, draws):
        init, step = hmc(lambda x: -logdensity(x), algo="NUTS")
        state = init(start, warmup, dense_mass=dense, target_accept_prob=acceptance, rng_key=key)

        def advance(state, _):
            state = step(state)
            return state, state.z

        return jax.lax.scan(advance, state, length=warmup + draws)[1][warmup:]

    return on_every_core(posterior, each_chain(chain), draws=draws)


def blackjax_positions(algorithm, key, state, draws):
    def advance(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    return jax.lax.scan(advance, state, jax.random.split(key, draws))[1]


def low_rank_warmup(key, start, logdensity):
    import blackjax
    from blackjax.adaptation.low_rank_adaptation import build_growing_window_schedule

    # With its default schedule and start, it does not converge on kidiq.
    warmup = blackjax.window_adaptation_low_rank(
        blackjax.nuts,
        logdensity,
        gradient_based_init=True,
        schedule_fn=build_growing_window_schedule,
    )
    return warmup.run(key, start, NUTS_WARMUP)[0]


def blackjax_low_rank(_, posterior):
    import blackjax

    def chain(key, start, logdensity, draws):
        warmup_key, key = jax.random.split(key)
        state, settings = low_rank_warmup(warmup_key, start, logdensity)
        return blackjax_positions(blackjax.nuts(logdensity, **settings), key, state, draws)

    return on_every_core(posterior, each_chain(chain))


def blackjax_chees(_, posterior):
    import blackjax
    import optax

    def group(key, starts, logdensity, draws):
        warmup_key, key = jax.random.split(key)
        warmup = blackjax.chees_adaptation(
            logdensity, len(starts), mass_matrix_estimation="diagonal"
        )
        optimizer = optax.adam(0.025, b1=0, b2=0.95)  # as in Hoffman et al. (2021)
        (states, settings), _ = warmup.run(warmup_key, starts, 0.1, optimizer, 500)
        algorithm = blackjax.dynamic_hmc(logdensity, **settings)
        keys = jax.random.split(key, len(starts))
        return jax.vmap(lambda key, state: blackjax_positions(algorithm, key, state, draws))(
            keys, states
        )

    return on_every_core(posterior, group, chains=32)


def nutpie_sample(compiled, seed, low_rank, **options):
    import nutpie

    # The raw trace spares nutpie the time of building an ArviZ object.
    return nutpie.sample(
        compiled, draws=DRAWS // NUTS_CHAINS, chains=NUTS_CHAINS, seed=seed, progress_bar=False,
        adaptation="low_rank" if low_rank else "diag", return_raw_trace=True, **options,
    )  # fmt: skip


def nutpie_draws(posterior, trace):
    """As many draws after warm-up as every chain has."""
    import pyarrow

    shapes = jax.eval_shape(posterior.report, {k: np.zeros(s) for k, s in posterior.shapes.items()})
    batches, stats = (list(map(pyarrow.record_batch, part)) for part in trace.get_arrow_trace())
    warmup = sum(stats[0].column("tuning").to_pylist())
    count = min(map(len, batches)) - warmup

    def read(column, shape):
        column = column.flatten() if hasattr(column, "flatten") else column
        return np.asarray(column).reshape(-1, *shape)[warmup : warmup + count]

    return {k: np.array([read(b.column(k), x.shape) for b in batches]) for k, x in shapes.items()}


def nutpie_nuts(name, posterior, low_rank):
    import nutpie
    import pymc_models

    model = pymc_models.build(name, posterior.data)
    compiled = functools.cache(lambda: nutpie.compile_pymc_model(model, backend="numba"))

    def run(seed):
        trace = nutpie_sample(compiled(), seed, low_rank, cores=CORES)
        return lambda: (nutpie_draws(posterior, trace), {})

    return run


def charge(logs, count):
    """The seconds of the slowest chain for `count` draws, and for their share of its warm-up.

    A chain's log has rows of (draws after warm-up, seconds). A faster chain's further draws are
    neither used nor charged, as in a whole run, which lasts as long as its slowest chain.
    """
    warm, end = np.transpose([np.interp([0, count], *np.transpose(log)) for log in logs])
    share = count / (DRAWS // NUTS_CHAINS)
    return {"seconds": float(np.max(share * warm + end - warm)), "warmup": float(warm.max())}


def rationed(posterior, warm_up, step):
    """`warm_up(key, start, logdensity)` gives a state, and `step(state, logdensity)` the next one
    with its position. Each chain has a thread, and reads the clock between compiled loops."""
    most, data = DRAWS // NUTS_CHAINS, jax.device_put(posterior.data)
    origin, unravel = ravel_pytree({k: np.zeros(shape) for k, shape in posterior.shapes.items()})

    def density(data):
        return lambda x: posterior.logdensity(unravel(x), data)

    def begin(key, start, data):
        return warm_up(key, start, density(data))

    def advance(state, positions, first, last, data):
        def body(i, carry):
            state, position = step(carry[0], density(data))
            return state, carry[1].at[i].set(position)

        return jax.lax.fori_loop(first, last, body, (state, positions))

    def empty():
        return jax.block_until_ready(jax.numpy.zeros((most, len(origin))))

    begin = jax.jit(begin).lower(jax.random.key(0), origin, data).compile()
    advance = (
        jax.jit(advance, donate_argnums=1).lower(begin.out_info, empty(), 0, 0, data).compile()
    )
    report = jax.jit(jax.vmap(jax.vmap(lambda x: posterior.report(unravel(x)))))

    def run(seed, cap, allowance):
        def warm(key, start):
            began = time.perf_counter()
            return jax.block_until_ready(begin(key, start, data)), time.perf_counter() - began

        def sample(warmed, positions):
            (state, warmup), done, goal, began = warmed, 0, 10, time.perf_counter()
            log = [(0, warmup)]
            while goal > done:
                state, positions = jax.block_until_ready(
                    advance(state, positions, done, goal, data)
                )
                done, spent = goal, time.perf_counter() - began
                log.append((done, warmup + spent))
                goal = min(most, 2 * done, int(done * allowance / spent))
            return positions, log

        starts = jax.tree.leaves(uniform_starts(posterior, seed, NUTS_CHAINS))
        starts = np.hstack([leaf.reshape(NUTS_CHAINS, -1) for leaf in starts])
        keys = list(jax.random.split(jax.random.key(seed), NUTS_CHAINS))
        with ThreadPoolExecutor(NUTS_CHAINS) as pool:
            signal.alarm(cap)
            warmed = list(pool.map(warm, keys, starts))
            signal.alarm(0)
            chains, logs = zip(*pool.map(sample, warmed, [empty() for _ in keys]), strict=True)
        count = min(log[-1][0] for log in logs)
        draws = report(np.array([np.asarray(chain)[:count] for chain in chains]))
        return jax.device_get(draws), charge(logs, count)

    return run


def rationed_numpyro(_, posterior, dense):
    from numpyro.infer.hmc import hmc

    def kernel(key, start, logdensity):
        init, step = hmc(lambda x: -logdensity(x), algo="NUTS")
        return init(start, NUTS_WARMUP, dense_mass=dense, rng_key=key), step

    def warm_up(key, start, logdensity):
        state, step = kernel(key, start, logdensity)
        return jax.lax.fori_loop(0, NUTS_WARMUP, lambda _, state: step(state), state)

    def step(state, logdensity):
        # NumPyro's step needs its `init` to have been traced. The compiler drops that call.
        state = kernel(state.rng_key, state.z, logdensity)[1](state)
        return state, state.z

    return rationed(posterior, warm_up, step)


def rationed_blackjax(_, posterior):
    import blackjax

    def warm_up(key, start, logdensity):
        warmup_key, key = jax.random.split(key)
        return key, *low_rank_warmup(warmup_key, start, logdensity)

    def step(carry, logdensity):
        key, state, settings = carry
        key, own = jax.random.split(key)
        state, _ = blackjax.nuts(logdensity, **settings).step(own, state)
        return (key, state, settings), state.position

    return rationed(posterior, warm_up, step)


def rationed_nutpie(name, posterior, low_rank):
    import nutpie
    import pymc_models

    compiled = nutpie.compile_pymc_model(pymc_models.build(name, posterior.data), backend="numba")
    most = DRAWS // NUTS_CHAINS

    def run(seed, cap, allowance):
        logs, began = [[] for _ in range(NUTS_CHAINS)], time.perf_counter()

        def note(chains):
            for log, chain in zip(logs, chains, strict=True):
                done = chain.finished_draws - chain.total_draws + most  # negative in warm-up
                if not log or done > log[-1][0]:
                    log.append((done, time.perf_counter() - began))

        signal.alarm(cap)
        options = {"blocking": False, "progress_callback": note, "progress_rate": 20}
        sampler = nutpie_sample(compiled, seed, low_rank, cores=NUTS_CHAINS, **options)
        deadline, trace = np.inf, None
        while trace is None:
            try:
                trace = sampler.wait(timeout=0.1)
            except TimeoutError:
                if time.perf_counter() > deadline:
                    trace = sampler.abort()
                elif deadline == np.inf and all(log and log[-1][0] >= 0 for log in logs):
                    signal.alarm(0)
                    deadline = time.perf_counter() + allowance
        ended = time.perf_counter() - began
        signal.alarm(0)
        draws = nutpie_draws(posterior, trace)
        count = next(iter(draws.values())).shape[1]
        whole = [log if log[-1][0] >= count else [*log, (count, ended)] for log in logs]
        return draws, charge(whole, count)

    return run


SAMPLERS = {
    "manychains": manychains,
    "numpyro-diagonal": functools.partial(numpyro_nuts, dense=False),
    "numpyro-dense": functools.partial(numpyro_nuts, dense=True),
    "blackjax-chees": blackjax_chees,
    "blackjax-low-rank": blackjax_low_rank,
    "nutpie-diagonal": functools.partial(nutpie_nuts, low_rank=False),
    "nutpie-low-rank": functools.partial(nutpie_nuts, low_rank=True),
}
RATIONED = {
    "numpyro-diagonal": functools.partial(rationed_numpyro, dense=False),
    "numpyro-dense": functools.partial(rationed_numpyro, dense=True),
    "blackjax-low-rank": rationed_blackjax,
    "nutpie-diagonal": functools.partial(rationed_nutpie, low_rank=False),
    "nutpie-low-rank": functools.partial(rationed_nutpie, low_rank=True),
}
