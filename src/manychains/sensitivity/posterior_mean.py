"""`posterior_mean`: a mean over draws that knows how the posterior moves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from manychains.core.described import described_by
from manychains.core.entry import entry_point
from manychains.core.target import Target
from manychains.independent.functions import positions_in, split_evenly
from manychains.sensitivity.means import Mean, as_row, mean_of
from manychains.sensitivity.reweighting import reweighted_sums
from manychains.tracing.cache import run_compiled
from manychains.tracing.discontinuities import evenly_spaced, moving_jumps, moving_support
from manychains.tracing.inspection import Inspection
from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_callable
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree, first_chain

_LEAST_REPLICATES = 32  # which give a standard error to about an eighth of itself
# Stretches that are shorter than the chains' memory count as about one effective draw each, so
# they fall well below this. Its own error leaves a run with 400 effective draws well above it.
_LEAST_ESS = 100

_FEW_DRAWS = Problem(
    "low_ess",
    f"The draws are worth fewer than {_LEAST_ESS} independent ones, or the chains disagree, so "
    "the standard error is unreliable, and derivatives more so. Take more draws.",
)
_FLAT = Problem(
    "constant",
    "f is the same at every draw, so neither its standard error nor its covariance with the "
    "density says anything. Unless it is constant, the draws missed the region that matters.",
)
_FOREIGN = Problem(
    "wrong_density",
    "logdensity is NaN or infinite at some of the draws, so they are not draws from it. Give the "
    "density and the data that they were sampled with.",
)


@entry_point
def posterior_mean(
    f: Callable,
    draws: PyTree,
    logdensity: Callable,
    data: PyTree = None,
    *,
    dtype: DTypeLike | None = None,
) -> Mean:
    """The mean of `f` over draws from `logdensity`, with the derivatives of the posterior's mean.

    Its `value` can be differentiated, in either mode and to any order, in `data` and in whatever
    `f` or `logdensity` captures. The derivative is E[df] + Cov(f, d log p), which needs no more
    sampling and holds for any kernel and for discrete parameters. The draws count as constants.

    It would miss an edge of the support, or a jump in the density or in `f`, that moves with what
    is differentiated. That derivative is refused: it is an error, or under `jit` NaN.

    Args:
        f: `f(position)` or `f(position, data)`, which returns an array or a pytree of them.
        draws: Whole positions with leading axes (chain, draw), such as `run.draws`. Those of a
            PyMC or NumPyro model are in its own space, which is what `f` gets too.
        logdensity, data: Those from which the draws were sampled. Terms that do not depend on the
            position may be left out; all others count.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    >>> def logdensity(mu, y):
    ...     return -(mu**2) / 2 - jnp.sum((y - mu) ** 2) / 2
    >>> y = np.array([0.0, 1, 2, 5])
    >>> draws = mc.sample(jax.random.key(0), logdensity, 0.0, data=y).draws
    >>> mean = lambda y: mc.posterior_mean(lambda mu: mu, draws, logdensity, y).value
    >>> print(f"{mean(y):.1f}", jax.grad(mean)(y).round(1))
    1.6 [0.2 0.2 0.2 0.2]
    """
    check_callable("f", f, "f(position)")
    check_callable("logdensity", logdensity, "logdensity(position)")
    draws = check_draws(draws)
    with Inspection(data) as inspection:
        functions = {"f": f, "logdensity": logdensity}
        if (model := described_by([logdensity])) is not None:
            draws = positions_in(model.joint, draws, inspection.data)
            functions |= {"logdensity": model.joint.logdensity, "keep": model.joint.keep}
        mean = run_compiled(_posterior_mean, draws, inspection.data, **functions)
    return reported(mean, *inspection.doubts)


def check_draws(draws: PyTree) -> PyTree:
    if hasattr(draws, "draws") and hasattr(draws, "problems"):
        raise TypeError(f"draws must be arrays, but is a {type(draws).__name__}; give its .draws")
    draws = as_arrays(draws, "draws")
    axes = {leaf.shape[:2] for leaf in jax.tree.leaves(draws)}
    if len(axes) != 1 or len(first := axes.pop()) != 2 or first[0] * first[1] < 2:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), draws)
        raise ValueError(
            "draws must have the same leading axes (chain, draw) in each leaf, and at least two "
            f"draws; got {shapes}. For draws along one axis, add one for the chain with [None]"
        )
    return draws


def _flat(draws: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), draws)


def _posterior_mean(
    draws: PyTree, data: PyTree, *, f: Callable, logdensity: Callable, keep: Callable | None = None
) -> Mean:
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    draws, target = lax.stop_gradient(_flat(draws)), Target.of(logdensity, data)

    def of_values(x: PyTree) -> PyTree:
        return target.call("f", f, target.call("keep", keep, x))  # type: ignore[arg-type]

    row, example = as_row(f if keep is None else of_values, target, first_chain(draws))
    few = jax.tree.map(lambda leaf: leaf[evenly_spaced(chains * length)], draws)
    rows, log_ps = lax.stop_gradient(lax.map(lambda x: (row(x), target(x)), few))
    centre = rows[0] + jnp.mean(rows - rows[:1], axis=0)  # so that sums lose no digits

    def terms(x: PyTree) -> jax.Array:
        offset = row(x) - centre
        return jnp.concatenate([jnp.ones(1, offset.dtype), offset, lax.stop_gradient(offset) ** 2])

    # A replicate is a chain, or a stretch of one if chains are few.
    stretches, span = split_evenly(length, -(-length // -(-_LEAST_REPLICATES // chains)))

    def replicate_of(indices: jax.Array) -> jax.Array:
        return indices // length * stretches + indices % length // span

    sums = reweighted_sums(terms, target, draws, chains * stretches, replicate_of)
    weights, offsets, squares = jnp.split(sums / sums[:, 0].mean(), [1, 1 + centre.size], axis=1)
    shift = offsets.mean(axis=0, keepdims=True)
    residuals = offsets - weights * shift  # the ratio's linear terms, which add up to 0

    variance = squares.mean(axis=0) - shift[0] ** 2
    squared_error = residuals.var(axis=0, ddof=1) / len(residuals)
    doubts = {
        _FEW_DRAWS: jnp.any(variance < _LEAST_ESS * squared_error),
        _FLAT: jnp.all(squares == 0),
        _FOREIGN: ~jnp.all(jnp.isfinite(log_ps)),
    }
    edges = moving_support(target, draws), moving_jumps(target, draws), moving_jumps(row, draws)
    return mean_of(example, centre, shift + residuals, doubts, *edges)
