"""Trace a user's function afresh, and walk through the program that it makes."""

import contextlib
import itertools
import os
import sysconfig
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from manychains.core.derivatives import is_transformed
from manychains.core.precision import sharing_constants
from manychains.core.pytrees import PyTree

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
JAX = os.path.dirname(jax.__file__) + os.sep
LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), PACKAGE)
# The primitives that run one inner program, once.
CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}

# JAX keeps its traces of what is given to `jit`, `scan` or `cond`, whatever those functions have
# come to capture. It files them under this number too, so with a new one it has none.
_generation, _generations = jax.make_user_context(0), itertools.count(1)


def chosen_precision() -> str | None:
    """Of matrix products, if the user has set one."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def full_precision() -> contextlib.AbstractContextManager:
    """For the user's functions. Left to itself, a recent GPU multiplies float32 in three digits."""
    return jax.default_matmul_precision(chosen_precision() or "highest")


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Within this, JAX uses no trace that it made before. Its caches are left as they are."""
    with _generation(next(_generations)), sharing_constants(), full_precision():
        yield


def afresh_if_traced() -> contextlib.AbstractContextManager:
    """For code that may also run on plain values, each of whose operations would compile again."""
    return afresh() if is_transformed() and not jit_is_off() else full_precision()


def abstract(tree: PyTree, narrow: bool = False) -> PyTree:
    """All that a trace knows of these values. If `narrow`, in 32 bits where JAX is set to them."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        own = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        dtype = own.dtype
        dtype = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) if narrow else dtype
        return jax.ShapeDtypeStruct(own.shape, dtype, weak_type=own.weak_type)

    return jax.tree.map(describe, tree)


def traced_as_is(function: Callable[..., PyTree], *examples: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """The program that `function` runs on arguments like these, and the shapes that it returns."""
    # A new lambda each time, or JAX would answer from its cache.
    program, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    return opened(program), shapes


def opened(program: ClosedJaxpr) -> ClosedJaxpr:
    """JAX traces some functions, such as `custom_root`, as one opaque step. This opens them."""
    if not program.jaxpr.is_high:
        return program
    inputs = inputs_of(program)
    run = jax.jit(lambda constants, *xs: jax.core.eval_jaxpr(program.jaxpr, constants, *xs))
    low: Any = run.trace(abstract(program.consts), *inputs).lojax.jaxpr
    return jax.make_jaxpr(
        lambda *xs: jax.core.eval_jaxpr(low.jaxpr, low.consts, *program.consts, *xs)
    )(*inputs)


def inputs_of(program: ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    inputs: list[Any] = list(program.in_avals)
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in inputs]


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


def bind_equation(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    """Take one step of a program."""
    primitive = equation.primitive
    made = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(made) if primitive.multiple_results else [made]


def has_own_rule(equation: JaxprEqn, trusted: tuple[str, ...] = (JAX,)) -> bool:
    """Whether a step has a rule for its derivative, and is not from a `trusted` folder."""
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return False
    source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
    return not source.partition(" at ")[2].startswith(trusted)


def shape_of(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def jit_is_off() -> bool:
    return bool(jax.config.jax_disable_jit)  # type: ignore[attr-defined]


def is_key(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
