"""Evaluations of a NumPy likelihood for an effective draw, warm-up included, beside emcee.

Ours runs with its defaults, which stop at an ESS of 1,000. emcee has the stretch move or
differential evolution. From our start it may lose a walker for good, so it starts in a small ball
about the posterior's median, which it is given free. Its run grows by a quarter at a time until it
too has that ESS, after whichever burn-in suits it best. The ESS is the least bulk or tail one.
"""

import warnings

import emcee
import jax
import numpy as np
from scipy.special import gammaln, log_expit

import manychains as mc

SEEDS, ENOUGH, MOST_EVALUATIONS = 3, 1000, 1e6
BURN_INS = 0.05, 0.15, 0.35  # shares of emcee's run


def line(generator):
    """A line with errors that were understated by an unknown fraction."""
    x, error = np.sort(10 * generator.random(50)), 0.1 + 0.5 * generator.random(50)
    y = (4 - x) * (1 + 0.5 * generator.normal(size=50)) + error * generator.normal(size=50)

    def logdensity(p):
        fit = p[:, :1] * x + p[:, 1:2]
        variance = error**2 + fit**2 * np.exp(2 * p[:, 2:])
        return -0.5 * np.sum((y - fit) ** 2 / variance + np.log(variance), 1) - p[:, 2] ** 2 / 50

    return logdensity, np.zeros(3) + 1


def saturation(generator):
    """Growth towards a limit that the data hardly reach, so that limit and rate lie on a curve."""
    t = np.linspace(0.2, 3, 15)
    y = 1 + 10 * (1 - np.exp(-0.25 * t)) + 0.25 * generator.normal(size=15)

    def logdensity(p):
        limit, rate, base, log_sd = p.T[..., None]
        misfit = (y - base - limit * (1 - np.exp(-rate * t))) / np.exp(log_sd)
        height = -np.sum(misfit**2 / 2 + log_sd, 1) - (p[:, 0] / 20) ** 2 / 2 - p[:, 3] ** 2 / 8
        return np.where((p[:, :2] > 0).all(1) & (p[:, 1] < 2), height, -np.inf)

    return logdensity, np.array([5.0, 0.5, 0, 0])


def spectrum(generator):
    """Poisson counts from two lines on a curved background."""
    x = np.linspace(-1, 1, 200)

    def rate(p):
        q = p.T[..., None]
        lines = sum(np.exp(a - ((x - b) / np.exp(c)) ** 2 / 2) for a, b, c in (q[3:6], q[6:9]))
        return np.exp(q[0] + q[1] * x + q[2] * x**2) + lines

    truth = np.array([3, -0.5, 0.3, 3.5, -0.3, -2.5, 3, 0.35, -2.2])
    start = np.array([3, 0, 0, 3, -0.25, -2, 3, 0.3, -2])
    counts = generator.poisson(rate(truth[None])[0])

    def logdensity(p):
        mean, prior = rate(p), np.sum(((p - start) / [2, 2, 2, 2, 0.2, 1, 2, 0.2, 1]) ** 2, 1) / 2
        return np.sum(counts * np.log(mean) - mean - gammaln(counts + 1), 1) - prior

    return logdensity, start


def logistic(generator):
    """Twenty correlated predictors on scales that differ a hundredfold."""
    scales = np.logspace(-1, 1, 20)
    x = (generator.normal(size=(500, 20)) + generator.normal(size=(500, 1))) * scales
    signs = np.sign(x @ (0.4 * generator.normal(size=20) / scales) + generator.logistic(size=500))
    return lambda p: log_expit(signs * (p @ x.T)).sum(1) - (p**2).sum(1) / 200, np.zeros(20)


def judged(draws):
    table = mc.diagnostics.summary(draws)
    return np.fmin(table.ess_bulk, table.ess_tail).min(), table


def ours(logdensity, start, seed):
    counts = []

    def counted(positions):
        counts.append(len(positions))
        return logdensity(positions)

    run = mc.sample(jax.random.key(seed), mc.black_box(counted, vectorized=True), start)
    ess, table = judged(run.draws)
    return sum(counts) / ess if run.converged else np.inf, table


def theirs(logdensity, start, seed, move):
    np.random.seed(seed)
    walkers = max(32, 4 * len(start))
    sampler = emcee.EnsembleSampler(walkers, len(start), logdensity, moves=move, vectorize=True)
    state, steps = start + 1e-3 * np.random.randn(walkers, len(start)), 400
    for _ in range(100):
        state = sampler.run_mcmc(state, steps - sampler.iteration)
        draws, thin = sampler.get_chain().swapaxes(0, 1), -(-steps // 500)
        tables = [judged(draws[:, int(share * steps) :: thin]) for share in BURN_INS]
        ess, table = max(tables, key=lambda pair: pair[0])
        if ess >= ENOUGH or steps * walkers > MOST_EVALUATIONS:
            break
        steps += steps // 4
    return steps * walkers / ess, table


def main():
    warnings.simplefilter("ignore")
    print("| Likelihood | Parameters | Ours, by seed | Stretch | Differential evolution | Fewer | Largest gap |")  # fmt: skip # noqa: E501
    print("| --- " * 7 + "|")
    ratios = []
    for problem in (line, saturation, spectrum, logistic):
        logdensity, start = problem(np.random.default_rng(1))
        own = [ours(logdensity, start, seed) for seed in range(SEEDS)]
        costs = [cost for cost, _ in own]
        cells = [problem.__name__, len(start), "; ".join(f"{cost:.1f}" for cost in costs)]
        moves = emcee.moves.StretchMove(), emcee.moves.DEMove()
        centre = own[0][1].quantiles[:, 1]
        peers = [[theirs(logdensity, centre, seed, x) for seed in range(SEEDS)] for x in moves]
        medians = [np.median([cost for cost, _ in runs]) for runs in peers]
        ratios.append(min(medians) / np.median(costs))
        pairs = zip(own, peers[np.argmin(medians)], strict=True)
        gap = max(
            np.max(abs(a.mean - b.mean) / np.hypot(a.mcse_mean, b.mcse_mean))
            for (_, a), (_, b) in pairs
        )
        cells += [*(f"{x:.0f}" for x in medians), f"{ratios[-1]:.1f}x", f"{gap:.1f} errors"]
        print("|", *(f"{cell} |" for cell in cells), flush=True)
    print(f"| Geometric mean | | | | | {np.exp(np.mean(np.log(ratios))):.1f}x | |")


if __name__ == "__main__":
    main()
