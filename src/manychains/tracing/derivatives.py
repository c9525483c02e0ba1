"""Tools for derivatives that autodiff alone would miss. None costs anything until one is taken."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from manychains.tracing.jaxprs import variables_read, without_dead_steps
from manychains.utils.pytrees import PyTree, T, is_traced


@jax.custom_jvp
def slope_only(value: jax.Array) -> jax.Array:
    """Exactly zero, with the derivatives of `value` to every order."""
    return jnp.where(False, value, 0)  # which `vmap` batches as it does `value`, and XLA drops


@slope_only.defjvp
def _(values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    # Not by recursion: in a loop, reverse mode forgets this rule before the second derivative.
    value, fixed = *values, jax.lax.stop_gradient(*values)
    return jnp.where(jnp.isfinite(fixed), value - fixed, 0), *tangents


def is_differentiated(
    tree: PyTree, react: Callable[[PyTree], object] = lambda varying: None
) -> jax.Array:
    """Whether a derivative is being taken through any leaf of `tree`.

    Under `jit` that is not known until later, so the answer is an array. If it is so, `react` is
    called then, with a bool for each leaf.
    """
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if is_traced(leaf)]

    @jax.custom_jvp
    def answer(*_: jax.Array) -> jax.Array:
        return jnp.float32(0)

    def differentiate(_: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        pairs = zip(places, tangents, strict=True)
        varying = {place for place, tangent in pairs if not isinstance(tangent, SymbolicZero)}
        if varying:
            react(jax.tree.unflatten(structure, [place in varying for place in range(len(leaves))]))
        return jnp.float32(bool(varying)), jnp.float32(0)

    answer.defjvp(differentiate, symbolic_zeros=True)
    return answer(*(leaves[place] for place in places)) > 0


def refusing_derivative(
    result: T,
    inputs: PyTree,
    reason: str,
    *,
    partly: bool = False,
    when: Callable[[PyTree], bool] = lambda varying: True,
) -> T:
    """`result`, whose derivative in `inputs` or in anything else would be wrong for this `reason`.

    To use that derivative is an error. One that is never used does no harm, as when draws go on to
    `posterior_mean`. Forward mode computes even those, so there it gives NaN if `result` is only
    `partly` what the method returns. `when` gets a bool for each leaf of (result, inputs).
    """
    leaves, structure = jax.tree.flatten((result, inputs))
    places = [i for i, x in enumerate(leaves) if is_traced(x) and _is_inexact(x)]
    count = len(jax.tree.leaves(result))
    outputs = [i for i in range(count) if _is_inexact(leaves[i])]
    if not places:
        return result

    @jax.custom_jvp
    def marked(values: list, _: list) -> list:
        return values

    def differentiate(primals: tuple, tangents: tuple) -> tuple[list, list]:
        pairs = zip(places, tangents[1], strict=True)
        varying = {place: x for place, x in pairs if not isinstance(x, SymbolicZero)}
        flags = jax.tree.unflatten(structure, [i in varying for i in range(len(leaves))])
        if not (varying and when(flags)):
            return primals[0], tangents[0]
        total = sum(jnp.sum(x).astype(float) for x in varying.values())
        refusal = _refusal.bind(total, reason=reason, partly=partly)
        return primals[0], [jnp.broadcast_to(refusal, x.shape).astype(x.dtype) for x in primals[0]]

    marked.defjvp(differentiate, symbolic_zeros=True)
    made = marked([jnp.asarray(leaves[i]) for i in outputs], [leaves[i] for i in places])
    own = dict(enumerate(leaves[:count])) | dict(zip(outputs, made, strict=True))
    return jax.tree.unflatten(jax.tree.structure(result), own.values())


def refuse_derivative(inputs: PyTree, reason: str) -> jax.Array:
    """Raise as soon as any derivative in `inputs` is taken. Otherwise as `is_differentiated`."""

    def refuse(_: PyTree) -> None:
        raise TypeError(reason)

    return is_differentiated(inputs, refuse)


def _is_inexact(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)


def _refused(tangent: jax.Array, *, reason: str, partly: bool = False) -> jax.Array:
    if not partly:
        raise TypeError(reason)
    return jnp.full_like(tangent, jnp.nan)


# A tangent that is an error to compute, to compile or to transpose.
_refusal = Primitive("refused_derivative")
_refusal.def_impl(_refused)
_refusal.def_abstract_eval(lambda tangent, **_: tangent)
mlir.register_lowering(_refusal, mlir.lower_fun(_refused, multiple_results=False))
ad.deflinear2(_refusal, lambda cotangent, _, *, reason, partly: _refused(cotangent, reason=reason))
batching.defvectorized(_refusal)


def captured(function: Callable[[], PyTree]) -> list[jax.Array]:
    """The traced values on which the result of `function` depends, however it came by them."""
    program = jax.make_jaxpr(lambda: function())()  # a new lambda, which JAX has not cached
    needed = variables_read(without_dead_steps(program).jaxpr)
    pairs = zip(program.jaxpr.constvars, program.consts, strict=True)
    return [value for name, value in pairs if name in needed and is_traced(value)]
