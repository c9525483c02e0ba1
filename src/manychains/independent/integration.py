"""Expectations and integrals, with their standard errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from manychains.core.entry import entry_point
from manychains.distributions.base import check_order
from manychains.distributions.constructions import draw_of
from manychains.distributions.foreign import as_pytree
from manychains.distributions.uniforms import random_words, to_unit
from manychains.independent.averaging import METHODS, average
from manychains.independent.coverage import missed_by_proposal
from manychains.independent.estimates import Estimate
from manychains.independent.functions import BoundFunction, bind, log_probs
from manychains.tracing.derivatives import refuse_derivative
from manychains.tracing.discontinuities import moving_jumps, with_edges
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_choice, check_count, check_key, check_numbers
from manychains.utils.context import is_transformed
from manychains.utils.numerics import is_floating
from manychains.utils.problems import reported
from manychains.utils.pytrees import PyTree, pytree

_PROBES = 1024  # points among which a derivative looks for a jump
_DISCRETE = (
    "draws of whole numbers have no derivative in their distribution's parameters. Give a fixed "
    "proposal=, and the derivative then comes from the weights"
)


@entry_point
def expectation(
    key: Array,
    f: Callable[..., PyTree],
    distribution: Any,
    n: int,
    *,
    method: str = "plain",
    proposal: Any = None,
    control: Callable[..., PyTree] | None = None,
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Estimate E f(X) by the mean of f over `n` draws, in memory that does not grow with `n`.

    Args:
        f: a function of one draw. It may return an array or a pytree.
        distribution: that of X: anything with `sample(key, shape)` and `log_prob(x)`.
        n: the number of draws.
        method: "plain" draws independently. "antithetic" pairs the quantiles at U and 1 - U.
            "sobol" takes the quantiles at 16 scrambled Sobol' sets, each of the least power
            of two that makes up `n` points (randomised quasi-Monte Carlo).
        proposal: draw from this instead, and average f(x) p(x) / q(x): plain importance
            sampling. It must reach everywhere that f(x) p(x) is not zero.
        control: a function of one draw whose mean under `distribution` is exactly zero. Its
            best multiple, fitted on separate draws, is subtracted from f.
        data: given to `f` and `control` as their last argument.
        dtype: "float32" to compute in 32 bits. Outside `jit` the default is float64.

    Source: Owen (2013), "Monte Carlo theory, methods and examples".

    >>> from manychains.distributions import Normal
    >>> z = Normal()
    >>> rare = expectation(jax.random.key(0), lambda x: x > 6, z, 100_000, proposal=z.tilt(6))
    >>> print(f"{rare.value:.0e}")
    1e-09
    """
    key, n = check_key(key), check_count("n", n, 4)
    check_choice("method", method, METHODS)
    distribution = as_pytree("distribution", distribution)
    source, target = distribution, None
    draw = draw_of(distribution)
    if proposal is not None:
        source, target = as_pytree("proposal", proposal), distribution
        _check_alike(draw_of(source), draw)
    if method != "plain" and _quantile_of(source) is None:
        raise TypeError(
            f"method={method!r} needs a distribution with a quantile (or icdf) method, which "
            f'{type(source).__name__} lacks. Use method="plain"'
        )
    with Inspection(data) as inspection:
        controls = None if control is None else bind("control", control, draw, inspection.data)
        integrand = _Expectation(bind("f", f, draw, inspection.data), controls, source, target)
    estimate = average(key, integrand, n, method)
    if target is not None:
        estimate = missed_by_proposal(key, estimate, integrand.f, target, source, n)
    if is_transformed():
        points = source.sample(key, (_PROBES,))
        if not all(map(is_floating, jax.tree.leaves(points))):
            refuse_derivative(source, _DISCRETE)
        estimate = with_edges(estimate, "value", moving_jumps(integrand.at, points, follow=True))
    return reported(estimate, *inspection.doubts)


@entry_point
def integrate(
    key: Array,
    f: Callable[..., PyTree],
    lower: Any,
    upper: Any,
    n: int,
    *,
    method: str = "plain",
    data: PyTree = None,
    dtype: DTypeLike | None = None,
) -> Estimate:
    """Estimate the integral of `f` over a box as its volume times the mean of f at `n` points.

    `lower` and `upper` are numbers or vectors, and may be infinite: a half line is reached
    through u / (1 - u), and the whole line through 1 / (1 - u) - 1 / u. Those put most points
    within ten units of the finite end, or of 0, so rescale an integrand that lives elsewhere.
    `method` and `data` are as in `expectation`.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> area = integrate(jax.random.key(0), lambda x: x @ x < 1, [-1, -1], [1, 1], 10**6)
    >>> print(f"{area.value:.1f} {area.standard_error:.4f}")
    3.1 0.0016
    """
    key, n = check_key(key), check_count("n", n, 4)
    check_choice("method", method, METHODS)
    lower, upper = check_numbers("lower", lower), check_numbers("upper", upper)
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper must have one shape; got {lower.shape} and {upper.shape}"
        ) from None
    check_order(lower, upper)
    point = jax.ShapeDtypeStruct(shape, jnp.result_type(1.0, lower, upper))
    with Inspection(data) as inspection:
        box = _Box(bind("f", f, point, inspection.data), lower, upper)
    estimate = average(key, box, n, method)
    if is_transformed():
        points = box.place(box.sample(key, _PROBES))[0]
        estimate = with_edges(estimate, "value", moving_jumps(box.f, points, follow=True))
    return reported(estimate, *inspection.doubts)


def _check_alike(proposed: PyTree, wanted: PyTree) -> None:
    def kind(draw: PyTree) -> PyTree:
        return jax.tree.map(lambda x: (x.shape, jnp.issubdtype(x.dtype, jnp.floating)), draw)

    if kind(proposed) != kind(wanted):
        raise ValueError(
            "proposal must draw the shape that distribution does, and be continuous or discrete "
            f"as it is; got {proposed} and {wanted}"
        )


def _quantile_of(distribution: Any) -> Callable[[Array], Array] | None:
    return getattr(distribution, "quantile", None) or getattr(distribution, "icdf", None)


def _weighted(values: PyTree, weights: Array) -> PyTree:
    """Scale each row. Where either factor is zero, the other may be infinite or undefined."""

    def scale(x: Array) -> Array:
        factor = weights.reshape(-1, *(1,) * (x.ndim - 1))
        return jnp.where(factor == 0, 0, x) * jnp.where((x == 0) & jnp.isinf(factor), 0, factor)

    return jax.tree.map(scale, values)


@pytree
class _Expectation:
    f: BoundFunction
    control: BoundFunction | None
    source: Any
    target: Any  # None when the source is the target

    def sample(self, key: Array, size: int) -> PyTree:
        return self.source.sample(key, (size,))

    def from_words(self, words: Array) -> Array:
        dtype = draw_of(self.source).dtype
        quantile: Any = _quantile_of(self.source)
        return quantile(to_unit(words, jnp.result_type(1.0, dtype))).astype(dtype)

    def at(self, point: PyTree) -> PyTree:
        return self.terms(jax.tree.map(lambda x: x[None], point))[0]

    def terms(self, points: PyTree) -> tuple[PyTree, PyTree]:
        terms = self.f.over(points), None if self.control is None else self.control.over(points)
        if self.target is None:
            return terms
        log_weights = log_probs(self.target, points) - log_probs(self.source, points)
        return _weighted(terms, jnp.exp(log_weights))


@pytree
class _Box:
    """Its points are words, so that u and 1 - u both keep their digits near an infinite end."""

    f: BoundFunction
    lower: Array
    upper: Array

    def sample(self, key: Array, size: int) -> Array:
        shape = jnp.broadcast_shapes(self.lower.shape, self.upper.shape)
        return random_words(key, (size, *shape), jnp.result_type(1.0, self.lower, self.upper))

    def from_words(self, words: Array) -> Array:
        return words

    def terms(self, words: Array) -> tuple[PyTree, None]:
        x, volume = self.place(words)
        return _weighted(self.f.over(x), volume), None

    def place(self, words: Array) -> tuple[Array, Array]:
        """The points, and the volume that each stands for."""
        dtype = jnp.result_type(1.0, self.lower, self.upper)
        u, v = to_unit(words, dtype), to_unit(~words, dtype)
        no_lower, no_upper = jnp.isinf(self.lower), jnp.isinf(self.upper)
        lower, upper = jnp.where(no_lower, 0, self.lower), jnp.where(no_upper, 0, self.upper)
        width = jnp.where(no_lower | no_upper, 0, upper - lower)
        x = jnp.where(no_lower, upper, lower) + width * u
        x += jnp.where(no_upper, u / v, 0) - jnp.where(no_lower, v / u, 0)
        slope = width + jnp.where(no_upper, v**-2, 0) + jnp.where(no_lower, u**-2, 0)
        return x, slope.reshape(len(x), -1).prod(axis=1)
