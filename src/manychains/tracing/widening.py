"""Run in 64 bits a function that can be traced only in 32.

A function that captures a float32 array usually promotes it. But a loop's first state, a branch
of `cond`, a convolution's filter and an array that is written into must match their partners. Such
a function is traced in 32 bits, as its author ran it, and the trace is evaluated in 64.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from manychains.tracing.jaxprs import (
    CALLS,
    AnyJaxpr,
    bare,
    bind_equation,
    called,
    has_own_rule,
    interpret,
)
from manychains.tracing.traces import abstract, traced_as_is
from manychains.utils.precision import Precision, current, working_dtype
from manychains.utils.pytrees import PyTree, T

_CONTROL_FLOW = "scan", "while", "cond"


def in_working_precision(
    function: Callable[..., T], *arguments: PyTree, report: Callable[[list], None] = lambda _: None
) -> T:
    """`function(*arguments)`. If its constants had to be rounded, `report` gets them."""
    if current() is not Precision.DOUBLE:
        return function(*arguments)
    try:
        with warnings.catch_warnings():  # JAX only warns that it rounds what is written
            warnings.filterwarnings("error", "scatter inputs have incompatible types")
            return function(*arguments)
    except (TypeError, FutureWarning) as error:
        mismatch = error
    try:
        with jax.enable_x64(False):
            program, shapes = traced_as_is(function, *abstract(arguments, narrow=True))
    except Exception:  # so the precision was not at fault
        if isinstance(mismatch, FutureWarning):
            return function(*arguments)
        raise mismatch from mismatch.__cause__
    report(program.consts)
    results = _run(program, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(program: AnyJaxpr, *inputs: jax.Array) -> list[jax.Array]:
    def step(equation: JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
        return list(map(_widened, _apply(equation, inputs), (x.aval for x in equation.outvars)))

    def constant(value: Any, aval: Any) -> jax.Array:
        # A Python number has kept all its digits.
        return _widened(float(value) if isinstance(value, float) else value, aval)

    avals = (x.aval for x in bare(program).invars)
    return interpret(program, list(map(_widened, inputs, avals)), step, constant)


def _apply(equation: JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name in CALLS and not has_own_rule(equation):
        return _run(called(equation), *inputs)
    arrays: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    of_bits = name == "bitcast_convert_type" or "shift" in name
    of_bits |= name == "convert_element_type" and str(arrays[0].dtype) == "uint32"
    if of_bits or "callback" in name or (inner and name not in _CONTROL_FLOW):  # left as it was
        inputs = [_cast(x, own.dtype) for x, own in zip(inputs, arrays, strict=False)]
        return bind_equation(equation, *inputs)
    if name == "cond":
        inputs[0] = _cast(inputs[0], np.dtype(np.int32))
    settings = {key: _widened_setting(value) for key, value in equation.params.items()}
    return bind_equation(equation.replace(params=settings), *inputs)


def _widened_setting(value: object) -> object:
    if type(value) is tuple:
        return tuple(map(_widened_setting, value))
    if hasattr(value, "in_avals"):  # the body of a loop, or a branch
        inputs = [jax.ShapeDtypeStruct(x.shape, working_dtype(x.dtype)) for x in value.in_avals]
        return jax.make_jaxpr(functools.partial(_run, value))(*inputs)
    return working_dtype(value) if isinstance(value, np.dtype) else value


def _widened(value: Any, aval: Any) -> Any:
    return _cast(value, working_dtype(aval.dtype))


def _cast(value: Any, dtype: np.dtype) -> Any:
    return lax.convert_element_type(value, dtype) if isinstance(dtype, np.dtype) else value
