"""What the samplers say when they are asked for a derivative that they cannot give."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from manychains.core.advance import init_chains, step_chains
from manychains.core.info import Info
from manychains.core.kernel import Kernel
from manychains.kernels.combinators import Combinator, Mixture
from manychains.kernels.gibbs import Conditional
from manychains.kernels.hmc import hmc
from manychains.kernels.metropolis import Metropolis
from manychains.kernels.sgld import SGLD
from manychains.sampling.starts import Starter
from manychains.tracing.cache import code_in
from manychains.tracing.derivatives import captured, refuse_derivative, refusing_derivative
from manychains.utils.arrays import as_data
from manychains.utils.context import is_transformed
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, T, find, first_chain, is_traced

_REMEDY = (
    "For the derivative of a posterior mean, sample with jax.lax.stop_gradient(data) and give the "
    "draws to mc.posterior_mean. For that of a finite run, use mc.path_mean"
)
_OMITTED = (
    "the derivative of {} would hold every accept step and every other discrete choice fixed, so "
    f"it would not be that of a mean, and might be exactly 0. {_REMEDY}"
)
_HOLDING = ". To hold them fixed all the same, pass hold_accepts=True"


def refuse_tracers(
    name: str,
    key: jax.Array,
    logdensity: Callable | None,
    init: PyTree,
    data: PyTree,
    kernel: Kernel | None,
    keep: Callable | None,
    stacked: bool = False,
) -> None:
    """Raise if a traced value is given to a sampler that is not pure, or captured by a function."""
    staged = is_transformed() and is_traced(jnp.negative(0))  # under `jit`, even constants are
    given = staged or is_traced((key, init, data, kernel))
    if given or _captured(logdensity, init, data, kernel, keep, stacked):
        raise TypeError(
            f"{name} cannot run under jit, vmap or grad, whether a traced value is an argument or "
            f"a function captures it; warm_up and run_chains can. {_REMEDY}"
        )


def refusing_choices(
    kernel: Kernel,
    logdensity: Callable | None,
    init: PyTree,
    data: PyTree,
    draws: PyTree,
    info: Info,
) -> tuple[PyTree, Info]:
    """The draws and statistics of `run_chains`, with no derivative unless their path is smooth."""
    if not is_transformed():
        return draws, info
    nest = find(Kernel, kernel)
    chooses = any(_chooses(inner, info) for inner in nest)
    weights = [inner.weights for inner in nest if isinstance(inner, Mixture)]
    # What a density captures shows in `info`. What a conditional captures may show nowhere.
    hidden = _captured(logdensity, init, data, kernel) if any(code_in(kernel)) else []

    reason, inputs = _OMITTED.format("run_chains") + _HOLDING, (kernel, init, data, hidden)
    if not all(map(is_floating, jax.tree.leaves(draws))):  # whole numbers cannot carry a refusal
        refuse_derivative((draws, info, inputs), reason)

    def is_wrong(varying: PyTree) -> bool:
        (in_draws, _), (in_weights, _) = varying
        return chooses or any(in_weights) or not any(jax.tree.leaves(in_draws))

    return refusing_derivative((draws, info), (weights, inputs), reason, when=is_wrong)


def refusing_warm_up(
    result: T, kernel: Kernel, logdensity: Callable | None, init: PyTree, data: PyTree
) -> T:
    inputs = kernel, init, data, _captured(logdensity, init, data, kernel)
    return refusing_derivative(result, inputs, _OMITTED.format("warm_up"), partly=True)


def _chooses(kernel: Kernel, info: Info) -> bool:
    """A user's own kernel is taken to have an accept step if an acceptance is reported."""
    if isinstance(kernel, Combinator | Conditional | SGLD):
        return False
    ours = type(kernel).__module__.startswith("manychains.")
    return ours or isinstance(kernel, Metropolis) or "acceptance" in info


def _captured(
    logdensity: Callable | None,
    init: PyTree,
    data: PyTree,
    kernel: Kernel | None,
    keep: Callable | None = None,
    stacked: bool = False,
) -> list[jax.Array]:
    """The traced values that the first step of a run would read."""

    def first_step() -> PyTree:
        one = jax.tree.map(lambda leaf: leaf[0], as_data(data)) if stacked else data
        starter, seed = Starter.of(init, None, 1, one, None), jnp.zeros(2, jnp.uint32)
        prepared, starts, target = starter.begin(seed, kernel or hmc(), logdensity)
        keys = starter.keys(seed, 0)
        states = init_chains(prepared, keys, starts, target)
        kept = keep and target.call("keep", keep, first_chain(starts))
        return step_chains(prepared, keys, states, target), kept

    try:
        return captured(first_step) if is_transformed() else []
    except Exception:  # the sampler's own checks will explain it better
        return []
