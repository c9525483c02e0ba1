"""Control variates: subtract from f the multiple of a zero-mean function that best matches it."""

import jax.numpy as jnp
from jax import Array, lax

from manychains.utils.problems import Problem

BIASED_CONTROL = Problem(
    "biased_control",
    "A control's mean is not zero, which biases the estimate. Subtract its exact mean under the "
    "distribution from it.",
)


def fit_controls(controls: Array, values: Array, scales: Array) -> Array:
    """The least-squares slopes of each column of `values` on the columns of `controls`.

    A control that barely varies, beside its natural scale, gets no slope: antithetic pairs
    cancel an odd one to rounding noise.
    """
    controls, values, scales = lax.stop_gradient((controls, values, scales))
    eps = jnp.finfo(values.dtype).eps
    spreads = jnp.std(controls, axis=0)
    varies = spreads > eps**0.5 * jnp.maximum(scales, jnp.abs(controls.mean(axis=0)))
    spreads = jnp.where(varies, spreads, jnp.inf)
    design = (controls - controls.mean(axis=0)) / spreads
    slopes = jnp.linalg.lstsq(design, values - values.mean(axis=0), rcond=100 * eps)[0]
    return jnp.where(varies[:, None], slopes / spreads[:, None], 0).astype(values.dtype)


def is_off_centre(controls: Array, standard_errors: Array) -> Array:
    return jnp.abs(controls.mean(axis=0)) > 5 * standard_errors
