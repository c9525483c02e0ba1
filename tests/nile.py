"""The local level model of the Nile's flow, and its exact posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from exact import read_csv
from jax.scipy.stats import norm
from scipy import stats

FLOW, LEVEL, NOISE = read_csv("nile")["flow"], 1469.1, 15099.0
GAPPY = np.where(np.isin(np.arange(100), [0, *range(20, 40), 99]), np.nan, FLOW)
MODEL = (
    lambda key: 1000 + 1e5**0.5 * jax.random.normal(key),
    lambda key, x, t, level: x + level**0.5 * jax.random.normal(key),
    lambda y, x, t: norm.logpdf(y, x, NOISE**0.5),
)
GAIN = LEVEL / (LEVEL + NOISE)
SD = (GAIN * NOISE) ** 0.5
GUIDED = {
    "proposal": lambda key, x, y, t: x + GAIN * (y - x) + SD * jax.random.normal(key),
    "log_proposal": lambda to, x, y, t: norm.logpdf(to, x + GAIN * (y - x), SD),
    "log_transition": lambda to, x, t: norm.logpdf(to, x, LEVEL**0.5),
}


def log_transition(to, x, t, level):
    return norm.logpdf(to, x, level**0.5)


def log_joint(x, flow, level):
    fits = jnp.where(jnp.isnan(flow), 0, norm.logpdf(jnp.nan_to_num(flow), x, NOISE**0.5))
    return (
        norm.logpdf(x[0], 1000, 1e5**0.5)
        + log_transition(x[1:], x[:-1], 0, level).sum()
        + fits.sum()
    )


def kalman(flow, level=LEVEL):
    total, mean, variance = 0.0, 1000.0, 1e5 - level
    for y in flow:
        variance = variance + level
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE))
            gain = variance / (variance + NOISE)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total, mean, variance


def smoother(flow, level=LEVEL):
    """The mean and covariance of the whole path, by conditioning one normal on the other."""
    times, seen = np.arange(len(flow)), ~np.isnan(flow)
    prior = 1e5 + level * np.minimum.outer(times, times)
    gain = np.linalg.solve(prior[seen][:, seen] + NOISE * np.eye(seen.sum()), prior[seen]).T
    return 1000 + gain @ (flow[seen] - 1000), prior - gain @ prior[seen]


def path_moments(paths, flow):
    """Terms of mean zero, for each state's mean and variance and for each move's mean square."""
    mean, covariance = smoother(flow)
    offsets, moves = np.asarray(paths, float) - mean, np.diff(np.eye(len(flow)), axis=0)
    squares = offsets**2 - np.diag(covariance)
    jumps = np.diff(offsets) ** 2 - np.diag(moves @ covariance @ moves.T)
    return np.concatenate([offsets, squares, jumps], axis=-1)
