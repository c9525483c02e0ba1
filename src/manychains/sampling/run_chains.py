"""The pure loop: `lax.scan` over vmapped chains."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import DTypeLike

from manychains.core.advance import Chains, Record, advance, by_chain
from manychains.core.entry import entry_point
from manychains.core.info import Info
from manychains.core.kernel import Kernel, check_kernel
from manychains.core.layout import resolve_constraints
from manychains.core.random import seed_from
from manychains.core.starts import PerChain, as_starts, check_position
from manychains.core.target import Target
from manychains.kernels.guarded import guard
from manychains.kernels.roles import promote, roles_of
from manychains.sampling.transformed import refusing_choices
from manychains.tracing.cache import compiled
from manychains.tracing.inspection import Inspection
from manychains.utils.checks import check_callable, check_choice, check_count, check_key
from manychains.utils.problems import warn
from manychains.utils.pytrees import PyTree, first_chain, is_traced


@entry_point
def run_chains(
    key: jax.Array,
    kernel: Kernel,
    logdensity: Callable | None,
    starts: PyTree,
    steps: int,
    data: PyTree = None,
    *,
    constraints: Any = None,
    hold_accepts: bool = False,
    dtype: DTypeLike | None = None,
) -> tuple[PyTree, Info]:
    """Take `steps` steps from `starts`, whose leaves have a leading axis of chains.

    Returns the draws and the kernel's statistics, with leading axes (chain, draw). This is a pure
    function, for use under `jit`, `vmap` and `grad`. It has no warm-up and no diagnosis: a setting
    left as None takes a value that suits a standard normal. `logdensity`, `data` and `constraints`
    are as for `sample`.

    An accept step has no derivative, so `grad` is refused: for that of a mean, see
    `posterior_mean` and `path_mean`. With `hold_accepts`, it follows each path with the outcome of
    every accept step held fixed.

    Outside `jit` it computes in float64, unless `dtype` is "float32".

    >>> def jump(scale):
    ...     kernel, starts = mc.random_walk(scale), jnp.zeros(64)
    ...     draws, _ = mc.run_chains(jax.random.key(0), kernel, lambda x: -x**2 / 2, starts, 200)
    ...     return jnp.mean(jnp.diff(draws) ** 2)
    >>> int(jax.vmap(jump)(jnp.array([0.2, 2.4, 30.0])).argmax())
    1
    """
    key, kernel = check_key(key), check_kernel("kernel", kernel)
    if logdensity is not None:
        check_callable("logdensity", logdensity, "logdensity(position)")
    starts = as_starts(starts).starts
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), starts)
    resolved = resolve_constraints(constraints, check_position("starts", one))
    steps = check_count("steps", steps)
    with Inspection(data) as inspection:
        guarded = is_traced((kernel, starts, inspection.data))  # so a derivative may be taken
        draws, info = _scan(
            key, kernel, starts, inspection.data, logdensity, resolved, steps, guarded
        )
    warn(inspection.doubts)
    if check_choice("hold_accepts", hold_accepts, (True, False)):
        return draws, info
    return refusing_choices(kernel, logdensity, PerChain(starts), inspection.data, draws, info)


@compiled("logdensity", "constraints", "steps", "guarded")
def _scan(
    key: jax.Array,
    kernel: Kernel,
    starts: PyTree,
    data: PyTree,
    logdensity: Any,
    constraints: Any,
    steps: int,
    guarded: bool,
) -> tuple[PyTree, Info]:
    target = Target.of(logdensity, data, constraints, like=starts)
    starts = promote(starts, roles_of(kernel, first_chain(starts), target))
    kernel = kernel.prepare(first_chain(starts), target)
    kernel = guard(kernel) if guarded else kernel
    chains = Chains.start(kernel, target, seed_from(key), starts)
    draws = Record(lambda state, info: (state.position, info), rows=steps)
    return by_chain(advance(kernel, target, chains, steps, draws)[1])
