"""Trace a user's function, and know it by what it computes."""

import contextlib
import enum
import hashlib
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from manychains.core.pytrees import PyTree, is_traced

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def chosen_precision() -> str | None:
    """Of matrix products, if the user has set one."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def full_precision() -> contextlib.AbstractContextManager:
    """For the user's functions. Left to itself, a recent GPU multiplies float32 in three digits."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


def trace(
    name: str, function: Callable[..., PyTree], *examples: PyTree
) -> tuple[ClosedJaxpr, PyTree]:
    """The program that `function` runs on arguments like these, and the shapes that it returns."""
    try:
        # A new lambda each time, or JAX would answer from its cache.
        with full_precision():
            return jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{name} must be written with JAX: use jax.numpy in place of NumPy, SciPy or math, "
            "and jnp.where in place of `if` or a boolean index"
        ) from error


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every step of a program, those inside its loops and calls included."""
    pending, seen = [jaxpr], {id(jaxpr)}
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            for inner in jaxprs_in_params(equation.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def jit_is_off() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def is_key(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def fingerprint(program: ClosedJaxpr) -> Hashable:
    """Equal only for programs that compute the same. One that holds tracers equals no other."""
    return object() if is_traced(program.consts) else digest(program)


def digest(value: object) -> str:
    """The same in every process and release: stored runs hold these words."""
    hashed = hashlib.sha256()
    for token in _tokens(value):
        hashed.update(f"{token}\0".encode() if isinstance(token, str) else token.data)
    return hashed.hexdigest()[:16]


def _tokens(value: Any) -> Iterator[str | np.ndarray]:
    """Text and bytes that stand for `value`. An unknown object counts for nothing, since all
    that could be said of it may hold an address or a path."""
    if hasattr(value, "eqns"):
        yield from _jaxpr_tokens(value)
    elif isinstance(value, numbers.Number | str | np.dtype | enum.Enum | None):
        yield str(value)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        if is_key(value):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.ravel().view(np.uint8)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    elif isinstance(value, dict):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield "("
        for item in value:
            yield from _tokens(item)
        yield ")"
    elif (leaves := jax.tree.leaves(value)) and leaves[0] is not value:
        yield from _tokens(leaves)


def _jaxpr_tokens(jaxpr: Any) -> Iterator[str | np.ndarray]:
    yield from _tokens(list(getattr(jaxpr, "consts", ())))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    places: dict[Var | Literal, int] = {}

    def name(atom: Any) -> str:
        if hasattr(atom, "val"):  # a literal
            return digest(np.asarray(atom.val))
        shape = getattr(atom.aval, "shape", ""), getattr(atom.aval, "dtype", "")
        return f"{places.setdefault(atom, len(places))}{shape}"

    yield from map(name, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, [*equation.invars, *equation.outvars])
        incidental = [key for key in equation.params if key == "name" or "sharding" in key]
        yield from _tokens({k: v for k, v in equation.params.items() if k not in incidental})
    yield from map(name, jaxpr.outvars)
