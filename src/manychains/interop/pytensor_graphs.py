"""PyTensor graphs as JAX functions."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp


def inputs_of(outputs: Sequence[Any]) -> Iterator[Any]:
    from pytensor.graph import graph_inputs

    return graph_inputs(outputs)


def placeholder(variable: Any, shape: tuple[int, ...]) -> Any:
    """An input of known shape, from which every other shape follows before JAX sees it."""
    import pytensor.tensor as pt

    return pt.TensorType(variable.dtype, shape)(variable.name)


def replaced(outputs: Sequence[Any], changes: Mapping[Any, Any]) -> list[Any]:
    from pytensor.graph import clone_replace

    return list(clone_replace(list(outputs), dict(changes), rebuild_strict=False))


def to_jax(inputs: Sequence[Any], outputs: Sequence[Any], check_bounds: bool) -> Callable:
    """With `check_bounds`, an impossible parameter gives -inf, as it does in PyMC itself."""
    import pytensor
    from pytensor.compile.mode import get_mode
    from pytensor.graph import FunctionGraph

    funcify = _backend()
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings():  # so nothing is compiled
        warnings.filterwarnings("ignore", "Skipping .* Op")  # an assertion, which JAX cannot make
        get_mode("JAX").including(checks).optimizer.rewrite(graph)
        with jax.ensure_compile_time_eval():  # it holds constants, and outlives any trace
            function = funcify(graph)
    return jax.jit(lambda *arguments: [jnp.asarray(x) for x in function(*arguments)])


@functools.cache
def _backend() -> Callable:
    """Importing it turns on JAX's 64 bits, unless PyTensor is set to 32."""
    wide = jax.enable_x64.value
    from pymc.distributions import multivariate
    from pytensor.link.jax.dispatch import jax_funcify
    from pytensor.scalar.math import erfcx

    if wide and not jax.enable_x64.value:
        jax.config.update("jax_enable_x64", True)
    # PyMC 5 registers this in a module that also divides the CPU into a hundred devices.
    if (op := getattr(multivariate, "PosDefMatrix", None)) and op not in jax_funcify.registry:
        jax_funcify.register(op, lambda op, **_: _is_positive_definite)
    try:
        jax_funcify(erfcx)
    except NotImplementedError:  # every truncated or censored normal needs it
        jax_funcify.register(type(erfcx), lambda op, **_: _erfcx)
    return jax_funcify


def _erfcx(x: jax.Array) -> jax.Array:
    return 2 * jnp.exp(jax.scipy.special.log_ndtr(-(2**0.5) * x, 8) + x**2)


def _is_positive_definite(matrix: jax.Array) -> jax.Array:
    return ~jnp.isnan(jnp.linalg.cholesky(matrix)).any()
