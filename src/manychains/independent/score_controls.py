"""Control variates for MCMC output, built from the gradient of the log density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from manychains.core.described import described_by
from manychains.core.entry import entry_point
from manychains.diagnostics import mcse_mean, rhat
from manychains.diagnostics.blocks import chains_and_draws, check_draws
from manychains.independent.controls import fit_controls, is_off_centre
from manychains.independent.estimates import Estimate
from manychains.independent.functions import BoundFunction, as_columns, bind, like, positions_in
from manychains.tracing.cache import compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.arrays import as_arrays, as_data
from manychains.utils.checks import check_choice
from manychains.utils.problems import Problem, reported
from manychains.utils.pytrees import PyTree

_MOST_NUMBERS = 2**27  # in the matrix of controls

_OFF_CENTRE = Problem(
    "biased_control",
    "The score does not average zero over these draws, so the estimate is biased. The draws must "
    "come from logdensity, and its density must fall to zero at the edge of its support: work "
    "on an unconstrained scale, or use the plain mean.",
)
_DISAGREE = Problem(
    "chains_disagree",
    "The chains disagree (R-hat above 1.05), which no control mends. Run them for longer.",
)
_FEW_DRAWS = Problem(
    "low_ess",
    "The draws are worth fewer than 100 independent ones, too few to estimate the error. Run the "
    "chains for longer.",
)
_NOT_FINITE = Problem(
    "not_finite",
    "The estimate or its error is not finite. Check that f and the gradient of logdensity are "
    "finite at every draw, and that f is not constant.",
)


@entry_point
def controlled_mean(
    f: Callable[..., PyTree],
    draws: PyTree,
    logdensity: Callable[..., Array],
    *,
    degree: int = 2,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Estimate E f(X) from draws with axes (chain, draw, ...), with less error than their mean.

    For a polynomial P and the score s = grad log p, the function laplacian(P) + grad(P) . s has
    mean zero. Those of every P up to `degree` (1 or 2) serve as controls, which is exact for
    such a polynomial f under a normal target. Each half of the run uses slopes fitted on the
    other, and the error allows for autocorrelation.

    `f` takes one draw. The `draws` must come from `logdensity`, whose density must fall to zero
    at the edge of its support. `data` goes to `logdensity` alone. Source: Mira, Solgi and
    Imparato (2013), "Zero variance Markov chain Monte Carlo for Bayesian estimators".

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> draws = 3 + jax.random.normal(jax.random.key(0), (4, 500))
    >>> print(f"{controlled_mean(jnp.square, draws, lambda x: -((x - 3) ** 2) / 2).value:.6f}")
    10.000000
    """
    check_choice("degree", degree, (1, 2))
    kept = draws = as_arrays(check_draws(draws), "draws")
    if (model := described_by([logdensity])) is not None:
        draws = positions_in(model, kept, as_data(data))
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(draws)):
        raise TypeError("draws must be continuous: a discrete variable has no score")
    value, position = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), (kept, draws)
    )
    chains, length = chains_and_draws(draws)
    _check_sizes(chains, length, sum(leaf.size for leaf in jax.tree.leaves(position)), degree)
    with Inspection(data) as inspection:
        function = bind("f", f, value)
        density = bind("logdensity", logdensity, position, inspection.data, scalar=True)
    values, residuals, controls = _subtract_controls(function, density, kept, draws, degree)
    mean = residuals.mean(axis=(0, 1))
    # A constant series has no standard error; a perfect control leaves one.
    sampling_error = jnp.where(jnp.ptp(residuals, axis=(0, 1)) == 0, 0, mcse_mean(residuals))
    error = jnp.hypot(sampling_error, jnp.finfo(mean.dtype).eps * jnp.abs(values).mean(axis=(0, 1)))
    control_errors = jnp.nan_to_num(mcse_mean(controls))
    doubts = {
        _OFF_CENTRE: is_off_centre(controls.reshape(chains * length, -1), control_errors),
        _DISAGREE: rhat(values) > 1.05,
        _FEW_DRAWS: jnp.std(residuals, axis=(0, 1)) < 10 * sampling_error,
        _NOT_FINITE: ~jnp.isfinite(mean + error) | (jnp.ptp(values, axis=(0, 1)) == 0),
    }
    example = jax.eval_shape(lambda x: function(x), value)
    return reported(
        Estimate(like(example, mean), like(example, error), _doubts=doubts), *inspection.doubts
    )


def _check_sizes(chains: int, length: int, dimension: int, degree: int) -> None:
    controls = dimension if degree == 1 else dimension * (dimension + 3) // 2
    simpler = ", or use degree=1" if degree == 2 else ""
    if length < 10 or chains * length < 10 * controls:
        raise ValueError(
            f"draws must number ten a chain, and ten for each of the {controls} controls; got "
            f"{chains} chains of {length}. Draw more{simpler}"
        )
    if chains * length * controls > _MOST_NUMBERS:
        raise ValueError(
            f"{controls} controls at {chains * length} draws would not fit in memory. "
            f"Thin the draws{simpler}"
        )


@compiled("degree")
def _subtract_controls(
    f: BoundFunction, logdensity: BoundFunction, kept: PyTree, draws: PyTree, degree: int
) -> tuple[Array, Array, Array]:
    """The values of f, what the controls leave of them, and the controls, by chain and draw.

    `f` gets what was `kept`, and `logdensity` the `draws`. They differ for an imported model.
    """
    chains, length = chains_and_draws(draws)
    # Ordered by time, so that the two halves of the rows are the two halves of the run.
    kept, rows = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), (kept, draws))
    score = BoundFunction((), "logdensity", jax.grad(lambda x: logdensity(x)), logdensity.footprint)
    values, x, controls = as_columns(f.over(kept)), as_columns(rows), as_columns(score.over(rows))
    if degree == 2:
        i, j = np.triu_indices(x.shape[1])
        x -= x.mean(axis=0)  # spans the same controls, and keeps them far from collinear
        products = x[:, i] * controls[:, j] + x[:, j] * controls[:, i] + 2 * (i == j)
        controls = jnp.concatenate([controls, products], axis=1)

    def corrected(part: slice, other: slice) -> Array:
        slopes = fit_controls(controls[other], values[other], jnp.std(controls, axis=0))
        return values[part] - jnp.matmul(controls[part], slopes, precision="highest")

    early, late = slice(len(x) // 2), slice(len(x) // 2, None)
    residuals = jnp.concatenate([corrected(early, late), corrected(late, early)])
    return jax.tree.map(
        lambda y: y.reshape(length, chains, -1).swapaxes(0, 1), (values, residuals, controls)
    )
