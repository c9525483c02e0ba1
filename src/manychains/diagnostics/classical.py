"""The classical exploratory diagnostics (Robert and Casella 2004, chapter 12)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from manychains.core.described import described_by
from manychains.core.entry import entry_point
from manychains.diagnostics.blocks import chains_and_draws, check_draws, map_parameters
from manychains.diagnostics.measures import check_probability, measure
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable, check_count
from manychains.utils.numerics import AnyArray, Array, namespace
from manychains.utils.pytrees import PyTree, pytree


@pytree
class KSPath:
    """The Kolmogorov-Smirnov statistic along each chain.

    Attributes:
        lengths: for each point, how many of a chain's first draws it uses.
        statistic: arranged as the draws are, with axes (chain, point, ...).
    """

    lengths: np.ndarray
    statistic: PyTree

    def threshold(self, level: float = 0.95) -> float:
        """The k at which Kolmogorov's limit, 1 - 2 sum (-1)^(i-1) exp(-2 i^2 k^2), is `level`."""
        from scipy.special import kolmogi

        return float(kolmogi(1 - check_probability("level", level)))

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.statistic)
        return f"KSPath(lengths of shape {np.shape(self.lengths)}, statistic of shape {shapes})"


def running_mean(draws: PyTree) -> PyTree:
    """Each chain's mean of its first t draws, for every t, in the shape of `draws`.

    >>> running_mean([[1, 3, 8]])
    array([[1., 2., 4.]])
    """

    def formula(block: AnyArray) -> AnyArray:
        counts = namespace(block).arange(1, block.shape[-1] + 1, dtype=block.dtype)
        mean = block.mean(axis=-1, keepdims=True)  # centred sums keep their digits in float32
        centre = namespace(block).nan_to_num(mean, posinf=0, neginf=0)
        return centre + (block - centre).cumsum(axis=-1) / counts[None, None]

    return map_parameters(formula, check_draws(draws))


def cusum(draws: PyTree) -> PyTree:
    """Each chain's cumulative sum of deviations from its own mean.

    The path ends at 0. It is jagged if the chain mixes well, and makes long, smooth
    excursions if not. Source: Yu and Mykland, "Looking at Markov samplers through cusum path
    plots".

    >>> cusum([[1, 3, 8]])
    array([[-3., -4.,  0.]])
    """
    return map_parameters(
        lambda block: (block - block.mean(axis=-1, keepdims=True)).cumsum(axis=-1),
        check_draws(draws),
    )


def ks_path(draws: PyTree, *, thin: int = 1, points: int = 50) -> KSPath:
    """Compare each chain's second third with its last, at up to `points` growing lengths.

    The statistic is sqrt(n / 2) sup |F - G|, for the empirical distributions of two thirds of n
    thinned draws. A stationary chain stays mostly below `threshold()`, provided that `thin`
    leaves nearly independent draws.

    >>> path = ks_path(np.arange(300)[None], points=2)  # a chain that only climbs
    >>> path.lengths, path.statistic.round(2), round(path.threshold(), 2)
    (array([150, 300]), array([[5.  , 7.07]]), 1.36)
    """
    draws = check_draws(draws)
    thin, points = check_count("thin", thin), check_count("points", points)
    length = chains_and_draws(draws)[1]
    longest = length // thin // 3
    if longest < 1:
        raise ValueError(f"thin must leave at least 3 of the {length} draws of a chain; got {thin}")
    points = min(points, longest)
    thirds = np.arange(1, points + 1) * longest // points

    def formula(block: AnyArray) -> AnyArray:
        xp = namespace(block)
        thinned = block[..., thin - 1 :: thin]
        times = xp.argsort(thinned, axis=-1)
        ordered = xp.take_along_axis(thinned, times, axis=-1)
        ends_tie = ordered[..., 1:] != ordered[..., :-1]

        def statistic(third: np.integer | jax.Array) -> Array:
            part = times // third
            gaps = ((part == 1).astype(int) - (part == 2).astype(int)).cumsum(axis=-1)
            return xp.where(ends_tie, xp.abs(gaps[..., :-1]), 0).max(axis=-1) / (2 * third) ** 0.5

        path = np.array([*map(statistic, thirds)]) if xp is np else jax.lax.map(statistic, thirds)
        moves = xp.isfinite(thinned).all(axis=-1) & ends_tie.any(axis=-1)
        return xp.where(moves[..., None], xp.moveaxis(path, 0, -1), np.nan)

    return KSPath(3 * thin * thirds, map_parameters(formula, draws))


@entry_point
def riemann_sum(draws: Any, logdensity: Callable[..., Any], *, data: PyTree = None) -> jax.Array:
    """The share of a one-dimensional target's mass that each chain has covered.

    It is sum_t (x_(t) - x_(t-1)) f(x_(t)) over a chain's sorted draws, and should be near 1.
    `draws` has shape (chain, draw). `logdensity` must be normalised, and gets `data` if given.
    Source: Philippe and Robert, "Riemann sums for MCMC estimation and convergence monitoring".

    >>> draws = np.abs(np.random.default_rng(0).normal(size=(2, 5000)))  # half is missed
    >>> print(riemann_sum(draws, jax.scipy.stats.norm.logpdf).round(2))
    [0.5 0.5]
    """
    check_callable("logdensity", logdensity, "logdensity(x)")
    draws = check_draws(draws)
    if getattr(draws, "ndim", None) != 2:
        raise ValueError("draws must be one array (chain, draw): pick out one scalar parameter")
    if described_by([logdensity]) is not None:
        raise TypeError("logdensity must be a normalised density of one number, not a whole model")
    ordered = jnp.sort(jnp.asarray(draws[:, :], float), axis=-1)
    arguments = () if data is None else (as_arrays(data, "data"),)
    log_ps = jax.vmap(jax.vmap(lambda x: jnp.asarray(logdensity(x, *arguments))))(ordered)
    if log_ps.shape != ordered.shape:
        raise ValueError(f"logdensity must return one number; got shape {log_ps.shape[2:]}")
    return (jnp.diff(ordered, axis=-1) * jnp.exp(log_ps[:, 1:])).sum(axis=-1)


def interval_ratio(draws: PyTree, *, level: float = 0.9) -> PyTree:
    """The mean width of the chains' central intervals, over that of the pooled draws.

    Each interval holds the share `level` of its draws. The ratio is near 1 if the chains cover
    the same ground, and far below if not. It inverts the ratio of Brooks and Gelman (1998).

    >>> draws = np.random.default_rng(0).normal(size=(2, 5000))
    >>> print(f"{interval_ratio(draws):.1f} {interval_ratio(draws + [[0], [30]]):.1f}")
    1.0 0.1
    """

    def formula(block: AnyArray, level: AnyArray) -> AnyArray:
        xp = namespace(block)
        ends = xp.stack([1 - level, 1 + level]) / 2
        low, high = xp.quantile(block, ends, axis=-1)
        pooled_low, pooled_high = xp.quantile(block, ends, axis=(1, 2))
        distance = xp.where(pooled_high > pooled_low, pooled_high - pooled_low, np.nan)
        return (high - low).mean(axis=-1) / distance

    return measure(formula, draws, check_probability("level", level), minimum_chains=2)


def ess_ar1(draws: PyTree) -> PyTree:
    """S (1 - rho) / (1 + rho): the effective size of S draws, were they autoregressive.

    rho is the lag-1 correlation about the mean of all chains, so chains that disagree lower the
    result. Slower decay at later lags goes unseen: prefer `ess_mean`.

    >>> print(round(ess_ar1(np.random.default_rng(0).normal(size=(4, 1000)).repeat(2, 1)), -3))
    3000.0
    """

    def formula(block: AnyArray) -> AnyArray:
        centred = block - block.mean(axis=(1, 2), keepdims=True)
        before, after = centred[..., :-1], centred[..., 1:]
        odds = ((after - before) ** 2).sum(axis=(1, 2)) / ((after + before) ** 2).sum(axis=(1, 2))
        return block.shape[1] * block.shape[2] * odds  # odds is (1 - rho) / (1 + rho)

    return measure(formula, draws)
