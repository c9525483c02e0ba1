"""JAX's common primitives in NumPy, which evaluates a small program without compiling it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

Array = np.ndarray


def _divide(x: Array, y: Array) -> Array:
    return x / y if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y


def _select(which: Array, *cases: Array) -> Array:
    return np.choose(which.astype(int), cases, mode="clip")


_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("abs", "add", "ceil", "floor", "sign", "square")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "pow", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tanh")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "eq": np.equal, "ne": np.not_equal,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "is_finite": np.isfinite, "select_n": _select, "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda lower, x, upper: np.clip(x, lower, upper),
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), lambda x: x),
}  # fmt: skip
_REDUCTIONS: dict[str, Callable[..., Array]] = {
    "reduce_sum": np.sum, "reduce_prod": np.prod, "reduce_max": np.max, "reduce_min": np.min,
    "reduce_and": np.all, "reduce_or": np.any,
}  # fmt: skip


def apply(equation: JaxprEqn, *inputs: Array) -> Array | None:
    """The one result of `equation`, before it is given its dtype; or None if there is no rule."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    shape: tuple[int, ...] = getattr(result, "shape", ())
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*inputs)
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](inputs[0], axis=tuple(params["axes"]))
    match name, inputs:
        case "iota", _:
            return np.broadcast_to(_iota(shape, params["dimension"]), shape)
        case "integer_pow", [x]:
            return x ** params["y"]
        case "round", [x]:
            return np.rint(x) if params["rounding_method"] else np.trunc(x + np.copysign(0.5, x))
        case "broadcast_in_dim", [x]:
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(x, new), shape)
        case "reshape" | "squeeze", [x] if params.get("dimensions") is None or name == "squeeze":
            return x.reshape(shape)
        case "transpose", [x]:
            return x.transpose(params["permutation"])
        case "rev", [x]:
            return np.flip(x, params["dimensions"])
        case "concatenate", _:
            return np.concatenate(inputs, params["dimension"])
        case "stack", _:
            return np.stack(inputs, params["axis"])
        case "cumsum", [x] if not params["reverse"]:
            return np.cumsum(x, params["axis"])
        case "slice", [x]:
            steps = params["strides"] or (1,) * x.ndim
            return x[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
        case "dynamic_slice", [x, *starts]:
            first = np.clip(starts, 0, np.subtract(x.shape, shape))
            return x[tuple(map(slice, first, first + shape))]
        case "dot_general", [x, y] if not params["dimension_numbers"][1][0]:
            return np.tensordot(x, y, params["dimension_numbers"][0])
        case "gather", [x, indices] if x.size:
            return _gather(x, indices, shape, params)
    return None


def _iota(shape: tuple[int, ...], axis: int) -> Array:
    return np.arange(shape[axis]).reshape(-1, *(1,) * (len(shape) - axis - 1))


def _gather(x: Array, indices: Array, shape: tuple[int, ...], params: dict[str, Any]) -> Array:
    numbers = params["dimension_numbers"]
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    offsets, places, strays = iter(numbers.offset_dims), [], []
    for axis, size in enumerate(params["slice_sizes"]):
        place = np.zeros((), int)
        if axis in numbers.start_index_map:
            wanted = indices[..., numbers.start_index_map.index(axis)].astype(int)
            wanted = np.expand_dims(wanted, numbers.offset_dims)
            place = np.clip(wanted, 0, x.shape[axis] - size)
            strays.append(place != wanted)
        if axis in paired:
            place = _iota(shape, batch[paired[axis]])
        elif axis not in numbers.collapsed_slice_dims:
            place = place + _iota(shape, next(offsets))
        places.append(place)
    taken = np.broadcast_to(x[tuple(places)], shape)
    if params["mode"].name != "FILL_OR_DROP" or params["fill_value"] is None:
        return taken
    return np.where(functools.reduce(np.logical_or, strays, False), params["fill_value"], taken)
