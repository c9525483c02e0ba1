"""Turn weighted draws into equally weighted ones."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from manychains.distributions.tables import invert_masses
from manychains.distributions.uniforms import open_uniform
from manychains.independent.weights import check_log_weights
from manychains.utils.checks import check_choice, check_count, check_key

RESAMPLING_METHODS = ("systematic", "stratified", "multinomial")


def resample(
    key: Array, log_weights: Any, n: int | None = None, *, method: str = "systematic"
) -> Array:
    """Draw `n` indices, by default as many as weights, so that index i is expected n w_i times.

    Each method inverts the weights' running sum: at (j + U) / n for "systematic", (j + U_j) / n
    for "stratified", and U_j for "multinomial". The first two vary less, and return the indices
    in order. An index of zero weight is never drawn. Source: Douc, Cappé and Moulines (2005),
    "Comparison of resampling schemes for particle filtering".

    >>> resample(jax.random.key(0), jnp.log(jnp.array([0.25, 0, 0.75])), 4).tolist()
    [0, 2, 2, 2]
    """
    log_weights = check_log_weights(log_weights)
    n = log_weights.size if n is None else check_count("n", n)
    check_choice("method", method, RESAMPLING_METHODS)
    return _resample(check_key(key), log_weights, n, method)


@partial(jax.jit, static_argnums=(2, 3))
def _resample(key: Array, log_weights: Array, n: int, method: str) -> Array:
    u = open_uniform(key, () if method == "systematic" else (n,), log_weights.dtype)
    if method != "multinomial":
        u = (jnp.arange(n, dtype=u.dtype) + u) / n
    return invert_masses(jnp.exp(log_weights - jnp.max(log_weights)), u)
