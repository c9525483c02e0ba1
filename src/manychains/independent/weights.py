"""Importance weights, held as a vector of their logs, and resampling by them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from manychains.distributions.tables import invert_masses
from manychains.distributions.uniforms import open_uniform
from manychains.independent.tails import LEAST_TAIL, fit_tail
from manychains.utils.checks import check_choice, check_count, check_key, check_numbers
from manychains.utils.precision import USE_64_BITS
from manychains.utils.problems import Problem
from manychains.utils.pytrees import is_traced

UNDEFINED = Problem(
    "nan",
    "logdensity was NaN at some draws, which were given zero density. If they lie outside the "
    "support, return -inf there; if not, the result is biased.",
)
COARSE = Problem(
    "rounding",
    "logdensity is so far from 0 that rounding blurs its differences, which biases the result. "
    f"{USE_64_BITS}, or drop its constant terms.",
)

RESAMPLING_METHODS = ("systematic", "stratified", "multinomial")


def is_coarse(log_density: Array) -> Array:
    """Whether floats of this size are spaced widely enough to change a weight by 5% or so."""
    return jnp.isfinite(log_density) & (abs(log_density) * jnp.finfo(log_density.dtype).eps > 0.1)


def check_log_weights(log_weights: Any) -> Array:
    """Return a vector that can be normalised. Traced values pass, and then yield NaN."""
    log_weights = check_numbers("log_weights", log_weights)
    if log_weights.ndim != 1 or log_weights.size == 0:
        raise ValueError(f"log_weights must be a vector; got shape {log_weights.shape}")
    if not is_traced(log_weights):
        largest = log_weights.max()
        if largest == -np.inf:
            raise ValueError("log_weights are all -inf: no draw lies where the target has mass")
        if not np.isfinite(largest):
            raise ValueError(f"log_weights must be finite or -inf, but one is {largest}")
        log_weights = log_weights - largest  # before any rounding to float32
    return jnp.asarray(log_weights)


def normalize_weights(log_weights: Any) -> Array:
    """Weights that sum to 1, however large or small the logs.

    >>> normalize_weights([-1000, -1000]).tolist()
    [0.5, 0.5]
    """
    return jax.nn.softmax(check_log_weights(log_weights))


def weight_ess(log_weights: Any) -> Array:
    """Kish's effective sample size, (sum w)^2 / sum w^2, between 1 and the number of weights.

    >>> float(weight_ess([0, 0, -np.inf]))
    2.0
    """
    return 1 / jnp.sum(normalize_weights(log_weights) ** 2)


def pareto_smooth(log_weights: Any) -> tuple[Array, Array]:
    """Return normalised log weights with a smoothed tail, and that tail's Pareto k.

    The largest weights become the expected order statistics of a fitted generalised Pareto
    distribution. Their variance is infinite for k > 0.5. Equal largest weights give k = -inf,
    and fewer than 25 weights give NaN. Source: Vehtari, Simpson, Gelman, Yao and Gabry (2024),
    "Pareto smoothed importance sampling".

    >>> _, k = pareto_smooth(-0.8 * np.log(np.linspace(0, 1, 10_001)[1:]))
    >>> round(float(k), 1)
    0.8
    """
    return _smooth(check_log_weights(log_weights))


@jax.jit
def _smooth(log_weights: Array) -> tuple[Array, Array]:
    log_weights -= jnp.max(log_weights)
    if log_weights.size < 5 * LEAST_TAIL:
        return jax.nn.log_softmax(log_weights), jnp.full((), jnp.nan, log_weights.dtype)
    tail = fit_tail(jnp.exp(log_weights))
    beyond = (jnp.arange(tail.indices.size, dtype=log_weights.dtype) + 0.5) / tail.exceeding
    expected = tail.cutoff + tail.scale * jnp.expm1(-tail.k * jnp.log(beyond)) / tail.k
    replace = (beyond < 1) & jnp.isfinite(tail.k)
    top = jnp.where(replace, jnp.minimum(jnp.log(expected), 0), log_weights[tail.indices])
    return jax.nn.log_softmax(log_weights.at[tail.indices].set(top)), tail.k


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
