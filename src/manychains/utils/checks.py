"""Argument checks. Each error names the argument and the remedy; traced values pass."""

import contextlib
import difflib
import importlib
import numbers
import sys
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any, Protocol

import jax
import numpy as np

from manychains.utils.arrays import native
from manychains.utils.numerics import Array
from manychains.utils.precision import working_dtype
from manychains.utils.pytrees import PyTree, T, is_traced


class Sampleable(Protocol):
    """A distribution, ours or another library's."""

    def sample(self, key: jax.Array, shape: tuple[int, ...], /) -> PyTree: ...
    def log_prob(self, value: PyTree, /) -> jax.Array: ...


def check_key(key: Any, name: str = "key") -> jax.Array:
    """Return one typed PRNG key, accepting the older `PRNGKey` form too."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and np.shape(key) == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or key.shape:
        raise TypeError(f"{name} must be one PRNG key, such as jax.random.key(0); got {key!r}")
    return key


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. A float that is whole, such as 1e6, will do."""
    if is_traced(value):
        raise TypeError(f"{name} fixes an array's size: under jit, make it a static argument")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not is_number or not float(number).is_integer():
        raise TypeError(f"{name} must be a whole number; got {value!r}")
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value!r}")
    return int(number)


def check_numbers(name: str, value: object) -> Array:
    """Return `value` as a NumPy array of floats, or as it is if traced."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or an array of numbers; got {value!r}")
    dtype = native(array.dtype) if array.dtype.kind == "f" else np.dtype(float)
    return array.astype(np.promote_types(dtype, working_dtype(dtype)), copy=False)


def check_finite(name: str, value: object) -> Array:
    value = check_numbers(name, value)
    if not is_traced(value) and not np.all(np.isfinite(value)):
        raise ValueError(f"{name} must be finite; got {value}")
    return value


def check_positive(name: str, value: object) -> Array:
    value = check_finite(name, value)
    if not is_traced(value) and not np.all(value > 0):
        raise ValueError(f"{name} must be greater than 0; got {value}")
    return value


def check_fraction(name: str, value: object) -> Any:
    value = check_finite(name, value)
    if not is_traced(value) and not np.all((value > 0) & (value < 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value}")
    return value


def check_choice(name: str, value: T, choices: Collection[object]) -> T:
    if not any(value == choice for choice in choices):
        close = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
        hint = f". Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}{hint}")
    return value


def check_callable(name: str, value: object, form: str) -> Callable:
    """`form` shows how the function is called, such as `propose(key, x)`."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {form}; got {value!r}")
    return value


def check_distribution(name: str, value: T) -> T:
    if not (
        callable(getattr(value, "sample", None)) and callable(getattr(value, "log_prob", None))
    ):
        raise TypeError(
            f"{name} must have the methods sample(key, shape) and log_prob(x), as those in "
            f"mc.distributions and NumPyro do; got {value!r}"
        )
    return value


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to get it."""
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        missing = error.name or module
        raise ImportError(f'{purpose} needs {missing}: pip install "manychains[{extra}]"') from None
    # ArviZ 1 leaves a lazy stand-in for NumPyro, which breaks it if a submodule is imported next.
    with contextlib.suppress(Exception):  # a NumPyro that cannot load is no concern of this call
        getattr(sys.modules.get("numpyro"), "__version__", None)
    return found


def check_positive_number(name: str, value: Any) -> float:
    if (value := check_positive(name, value)).ndim:
        raise ValueError(f"{name} must be one number; got {value}")
    return float(value)
