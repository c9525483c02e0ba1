"""A float64 logarithm that a CPU can vectorise, and a way to put it into a traced program.

XLA has its own exp, but calls the C library for each number's log, which takes five times as long
and is most of the cost of a logistic regression or a mixture. These agree with that within 3 ulp.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from manychains.core.pytrees import PyTree

_FEWEST = 64  # numbers in an array, below which the longer code saves less than it takes to compile
_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)  # mantissas are taken from here to twice this
_SERIES = 2 / np.arange(21, 2, -2)  # of 2 atanh(s) / s - 2 in s^2, whose next term is below 1e-18


def log(x: jax.Array) -> jax.Array:
    power, mantissa = _split(x)
    return _from_parts(x, power, mantissa - 1)


def log1p(x: jax.Array) -> jax.Array:
    power, mantissa = _split(1 + x)
    return _from_parts(1 + x, power, jnp.where(power == 0, x, mantissa - 1))


def _split(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), x.dtype)
    return power.astype(np.int32).astype(x.dtype), mantissa


def _from_parts(x: jax.Array, power: jax.Array, excess: jax.Array) -> jax.Array:
    """log(1 + f) = 2 atanh(s), for s = f / (2 + f). As 2 s = f - s f, the largest term is exact."""
    s = excess / (2 + excess)
    series: Any = 0.0
    for coefficient in _SERIES.tolist():
        series = (series + coefficient) * (s * s)
    value = power * float(np.log(2)) + (excess - s * (excess - series))
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def with_quick_logarithms(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a function that is being traced, and of which no derivative will be taken."""

    def rewritten(*arguments: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(_rewrite(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewrite(value: Any) -> Any:
    """Of a program, or of any setting of an operation. What holds no logarithm is not copied."""
    if isinstance(value, Jaxpr):
        equations = [_replaced(equation) for equation in value.eqns]
        return value if _same(equations, value.eqns) else value.replace(eqns=equations)
    if hasattr(value, "eqns"):  # one with its constants
        inner = _rewrite(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        parts = tuple(map(_rewrite, value))
        return value if _same(parts, value) else parts
    return value


def _replaced(equation: JaxprEqn) -> JaxprEqn:
    if (own := {"log": log, "log1p": log1p}.get(equation.primitive.name)) is None:
        params = {name: _rewrite(value) for name, value in equation.params.items()}
        same = _same(params.values(), equation.params.values())
        return equation if same else equation.replace(params=params)
    array: Any = equation.invars[0].aval
    if array.dtype != np.float64 or array.size < _FEWEST:
        return equation
    [call] = jax.make_jaxpr(jax.jit(own))(array).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
