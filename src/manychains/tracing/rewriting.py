"""Rewrite a traced program where XLA's code for a CPU is slow: logarithms, and small loops."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from manychains.tracing import logarithms
from manychains.tracing.jaxprs import equations
from manychains.utils.pytrees import PyTree

XLA_NEEDS_REWRITING = jax.__version_info__ < (0, 12, 2)  # later ones are as quick without
_FEWEST = 64  # numbers in an array, below which a longer log saves less than it takes to compile
# XLA dispatches each operation of a loop's body apart, unless the body touches under 1 KB, which a
# recursion over eight chains exceeds. These marks have it compile the loop whole, as it does then.
# They are not documented, so they are used only with versions and operations known to take them.
_WHOLE = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SHORTEST_LOOP, _LARGEST_IN_LOOP = 16, 128  # in steps, and in the numbers of one array
_PLAIN_OPERATIONS = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "square"),
    *("exp", "expm1", "log", "log1p", "logistic", "tanh", "sqrt", "rsqrt", "pow", "integer_pow"),
    *("sin", "cos", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite"),
    *("select_n", "convert_element_type", "stop_gradient", "reduce_sum", "reduce_max"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "pad", "rev"),
    *("concatenate", "stack", "unstack", "iota", "jit", "custom_jvp_call", "closed_call"),
}


def rewritten_for_cpu(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a function that is being traced, and of which no derivative will be taken."""

    def rewritten(*arguments: PyTree) -> PyTree:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = jaxpr_as_fun(_rewrite(program))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewrite(value: Any) -> Any:
    """Of a program, or of any setting of an operation. What needs no change is not copied."""
    if isinstance(value, Jaxpr):
        steps = [_replaced(equation) for equation in value.eqns]
        return value if _same(steps, value.eqns) else value.replace(eqns=steps)
    if hasattr(value, "eqns"):  # one with its constants
        inner = _rewrite(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if type(value) is tuple:
        parts = tuple(map(_rewrite, value))
        return value if _same(parts, value) else parts
    return value


def _replaced(equation: JaxprEqn) -> JaxprEqn:
    name, inputs = equation.primitive.name, _arrays(equation.invars)
    if name in ("log", "log1p") and inputs[0].dtype == np.float64 and inputs[0].size >= _FEWEST:
        return _as_call(equation, getattr(logarithms, name))
    if name == "scan" and _is_small_loop(equation):

        def marked(*arguments: jax.Array) -> list[jax.Array]:
            loop = jax.jit(
                lambda *arguments: equation.primitive.bind(*arguments, **equation.params)
            )
            first, *others = loop(*arguments)
            return [set_xla_metadata(first, **_WHOLE), *others]

        return _as_call(equation, marked)
    params = {name: _rewrite(value) for name, value in equation.params.items()}
    same = _same(params.values(), equation.params.values())
    return equation if same else equation.replace(params=params)


def _is_small_loop(scan: JaxprEqn) -> bool:
    [body] = jaxprs_in_params(scan.params)
    steps = list(equations(body))
    arrays = _arrays([*body.outvars, *(x for step in steps for x in step.outvars)])
    plain = all(step.primitive.name in _PLAIN_OPERATIONS for step in steps)
    small = plain and all(0 < x.size <= _LARGEST_IN_LOOP and x.dtype.kind in "fib" for x in arrays)
    return small and bool(scan.outvars) and scan.params["length"] >= _SHORTEST_LOOP


def _as_call(equation: JaxprEqn, function: Callable) -> JaxprEqn:
    [call] = jax.make_jaxpr(jax.jit(function))(*_arrays(equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _arrays(atoms: Any) -> list[Any]:
    return [atom.aval for atom in atoms]


def _same(first: Any, second: Any) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))
