"""New distributions from a quantile function, a cdf, a change of variable or a mixture."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from manychains.core.constraints import Constraint, real
from manychains.distributions.base import (
    Distribution,
    Parameter,
    Shape,
    _evaluate,
    check_order,
    family,
    on_support,
    public,
)
from manychains.distributions.foreign import as_pytree, support_of
from manychains.distributions.tables import Categorical, log_masses
from manychains.distributions.uniforms import open_uniform
from manychains.distributions.univariate import first_crossing
from manychains.tracing.calls import call, traced_call
from manychains.utils.checks import check_callable, check_numbers
from manychains.utils.pytrees import is_traced, static

Function = Callable[[Array], Array]


def _slope(function: Function, x: Array) -> Array:
    return jax.jvp(_entrywise(function), (x,), (jnp.ones_like(x),))[1]


def _entrywise(function: Function, signature: str | None = None) -> Function:
    return jnp.vectorize(partial(call, "function", function), signature=signature)


def draw_of(distribution: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of one draw."""
    return jax.eval_shape(lambda: distribution.sample(jax.random.key(0), ()))


@family
class FromQuantile(Distribution):
    """Q(U) for a uniform U, where `function` is the increasing quantile function Q.

    The density, 1 / Q'(u) where Q(u) = x, is found numerically, for a continuous variable.

    >>> pareto = FromQuantile(lambda u: (1 - u) ** -0.5)
    >>> round(float(jnp.exp(pareto.log_prob(2.0))), 6)
    0.25
    """

    function: Function = static()

    def __post_init__(self) -> None:
        check_callable("function", self.function, "quantile(u)")
        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        traced_call("function", self.function, number)

    @public
    def quantile(self, p: Parameter) -> Array:
        """Q(p), for 0 < p < 1."""
        return _evaluate(self, self._as_probabilities(p), "_quantile")

    def _quantile(self, p: Array) -> Array:
        return _entrywise(self.function)(p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.quantile(open_uniform(key, shape, self._dtype))

    def _log_prob(self, x: Array) -> Array:
        limits = jnp.finfo(x.dtype)
        ends = jnp.array([limits.tiny, 1 - limits.epsneg], x.dtype)

        def formula(x: Array) -> Array:
            u = first_crossing(lambda u: self.quantile(u) - x, x, *ends)
            return -jnp.log(_slope(self.function, u))

        least, greatest = self.quantile(ends)
        return on_support((x >= least) & (x <= greatest), x, formula, safe=self.quantile(0.5))


@family
class FromCdf(Distribution):
    """The least x with F(x) >= U, by bisection, where `function` is the cdf F.

    F need only be right between `lower` and `upper`. The density is its derivative, so
    `log_prob` is for a continuous variable; draws are right for any.

    >>> round(float(FromCdf(lambda x: x**2, 0, 1).quantile(0.25)), 6)
    0.5
    """

    function: Function = static()
    lower: Parameter = -np.inf
    upper: Parameter = np.inf

    def __post_init__(self) -> None:
        check_callable("function", self.function, "cdf(x)")
        self._check(lower=check_numbers, upper=check_numbers)
        check_order(self.lower, self.upper)
        number = jax.ShapeDtypeStruct((), jnp.result_type(1.0, *self._ends))
        traced_call("function", self.function, number)
        first, last = (jnp.vectorize(self.function)(self._as_floats(end)) for end in self._ends)
        # At a finite lower end the cdf may jump, and NaN at an infinite end says nothing.
        if not is_traced((first, last)) and np.any(
            (np.abs(last - 1) > 1e-4) | (first < -1e-4) | (np.isinf(self.lower) & (first > 1e-4))
        ):
            raise ValueError(
                f"function must rise from 0 at lower to 1 at upper, but goes from {first} to "
                f"{last}. Normalise it, or give the ends of its support as lower and upper"
            )

    @property
    def _ends(self) -> tuple[Parameter, Parameter]:
        return self.lower, self.upper

    @public
    def quantile(self, p: Parameter) -> Array:
        """The least x with F(x) >= p, for 0 < p < 1."""
        return _evaluate(self, self._as_probabilities(p), "_quantile")

    def _quantile(self, p: Array) -> Array:
        like = jnp.zeros(jnp.broadcast_shapes(p.shape, self._batch_shape), p.dtype)
        return first_crossing(lambda x: _entrywise(self.function)(x) - p, like, *self._ends)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.quantile(open_uniform(key, shape, self._dtype))

    def _log_prob(self, x: Array) -> Array:
        inside = (x >= self.lower) & (x <= self.upper) & jnp.isfinite(x)
        return on_support(inside, x, lambda x: jnp.log(_slope(self.function, x)))


@family
class Transformed(Distribution):
    """forward(X) for X from a continuous `distribution`, with density p(x) |det dx/dy|.

    `forward` is one-to-one and `inverse` undoes it. They take one number if the distribution
    is univariate, and one vector if it is multivariate.

    >>> from manychains.distributions import Normal
    >>> lognormal = Transformed(Normal(), jnp.exp, jnp.log)
    >>> round(float(lognormal.log_prob(1.0)), 4)
    -0.9189
    """

    distribution: Any
    forward: Function = static()
    inverse: Function = static()

    def __post_init__(self) -> None:
        vars(self)["distribution"] = as_pytree("distribution", self.distribution)
        check_callable("forward", self.forward, "forward(x)")
        check_callable("inverse", self.inverse, "inverse(y)")
        draw = draw_of(self.distribution)
        if not jnp.issubdtype(draw.dtype, jnp.floating):
            raise TypeError("distribution must be continuous; relabel outcomes with FromTable")
        for name in ("forward", "inverse"):
            traced_call(name, partial(self._each, getattr(self, name)), draw)

    @property
    def _batch_shape(self) -> Shape:
        return ()  # the inner distribution adds its own

    @property
    def _multivariate(self) -> bool:
        draw = draw_of(self.distribution)
        return jax.eval_shape(self.distribution.log_prob, draw).shape != draw.shape

    def _each(self, function: Function, x: Array) -> Array:
        return _entrywise(function, "(k)->(k)" if self._multivariate else None)(x)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self._each(self.forward, self.distribution.sample(key, shape))

    def _log_prob(self, y: Array) -> Array:
        x = self._each(self.inverse, y)
        # Outside the image of `forward`, the inverse is NaN or does not lead back to y.
        reached = jnp.isclose(self._each(self.forward, x), y, rtol=1e-2, atol=1e-5)
        reached = (reached & jnp.isfinite(x)) | jnp.isnan(y)
        if self._multivariate:
            jacobian = jnp.vectorize(jax.jacfwd(self.inverse), signature="(k)->(k,k)")(y)
            log_volume, reached = jnp.linalg.slogdet(jacobian)[1], reached.all(axis=-1)
        else:
            log_volume = jnp.log(jnp.abs(_slope(self.inverse, y)))
        return jnp.where(reached, self.distribution.log_prob(x) + log_volume, -jnp.inf)


@family
class Mixture(Distribution):
    """Choose one of the distributions in `components` in proportion to `weights`; draw from it.

    >>> from manychains.distributions import Uniform
    >>> steps = Mixture([Uniform(0, 1), Uniform(1, 2)], weights=[1, 3])
    >>> round(float(jnp.exp(steps.log_prob(1.5))), 6)
    0.75
    """

    components: Sequence[Any]
    weights: Parameter
    _choice: Categorical = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.components, Sequence):
            raise TypeError(f"components must be a list of distributions; got {self.components!r}")
        components = tuple(as_pytree("each of components", one) for one in self.components)
        self._check(weights=check_numbers)
        if np.shape(self.weights) != (len(components),):
            raise ValueError(
                f"weights must have an entry for each of the {len(components)} components; "
                f"got shape {np.shape(self.weights)}"
            )
        choice = Categorical(logits=log_masses("weights", self.weights))
        kinds = {(x.shape, jnp.issubdtype(x.dtype, jnp.floating)) for x in map(draw_of, components)}
        if len(kinds) > 1:
            raise ValueError(
                "components must draw arrays of one shape, and be all continuous or all "
                f"discrete; got {components}"
            )
        vars(self).update(components=components, _choice=choice)

    @property
    def _support(self) -> Constraint:
        first, *others = map(support_of, self.components)
        return first if all(other == first for other in others) else real

    @property
    def _batch_shape(self) -> Shape:
        return ()

    def _sample(self, key: Array, shape: Shape) -> Array:
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        draws = [one.sample(key, shape) for one, key in zip(self.components, keys, strict=True)]
        # One choice for each density that log_prob returns: a vector's entries share theirs.
        choices = jax.eval_shape(self.components[0].log_prob, draws[0]).shape
        choice = self._choice.sample(choice_key, choices)
        choice = choice.reshape(1, *choices, *(1,) * (draws[0].ndim - len(choices)))
        return jnp.take_along_axis(jnp.stack(draws), choice, axis=0)[0]

    def _log_prob(self, x: Array) -> Array:
        log_probs = jnp.stack([one.log_prob(x) for one in self.components], axis=-1)
        return jax.nn.logsumexp(log_probs + jax.nn.log_softmax(self._choice.logits), axis=-1)
