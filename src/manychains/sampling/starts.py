"""Where chains start, and what to say when they cannot."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from manychains.core.arrays import as_arrays
from manychains.core.cache import Code, cached
from manychains.core.kernel import Kernel, brief, is_floating
from manychains.core.pytrees import PyTree, leaf_names
from manychains.core.random import chain_keys, with_suitable_key
from manychains.core.scan import first_chain
from manychains.core.starts import PerChain, as_starts
from manychains.core.target import Target
from manychains.core.tracing import afresh_if_traced, traced_as_is
from manychains.kernels.roles import promote
from manychains.runtime.model import Model
from manychains.runtime.placement import Placement
from manychains.runtime.program import Program, compiled_meanwhile, make_counters, quick, signature
from manychains.runtime.progress import Progress
from manychains.runtime.resident_program import ResidentProgram
from manychains.runtime.sufficient import plain_data
from manychains.sampling.spreading import offsets_for, spread

ATTEMPTS = 40  # at random starts, of which the later ones close in on the one that was given
_WIDE_ATTEMPTS = 8
_QUICKLY_SPREAD = (
    2**16
)  # the footprint below which unoptimised code finds the scales in milliseconds


def begin(
    model: Model,
    kernel: Kernel,
    placement: Placement,
    thins: bool,
    init: Any,
    positions: PyTree,
    data: PyTree,
    seed: np.ndarray,
    progress: Progress,
) -> tuple[Program, list[PyTree]]:
    """Start every chain, drawing again for those whose random start is impossible."""
    one, generator = first_chain(positions), np.random.default_rng(seed)
    size, dtype = offsets_for(one, model.roles, model.target(data))
    spreads = size and not (callable(init) or isinstance(init, PerChain))
    if spreads:
        offsets = np.empty((placement.chains, size), dtype)
        spreader = _spreader(model, placement, one, offsets, data, kernel)
    program = _program(model, kernel, placement, thins, positions, data, progress)

    def draw(attempt: int) -> PyTree:
        if not spreads:
            return promote(draw_starts(init, seed, placement.chains, attempt), model.roles)
        radius = 0.5 ** max(attempt - _WIDE_ATTEMPTS, 0)
        offsets = generator.uniform(-radius, radius, (placement.chains, size))
        return jax.device_get(spreader(one, offsets.astype(dtype), data, kernel))

    def start(_: int, group: slice) -> PyTree:
        own = program.place(placement.share(starts, group))
        return program.begin(kernel, own, data, make_counters(seed, group.start))

    starts, attempts = (
        draw(0) if spreads else positions,
        ATTEMPTS if spreads or callable(init) else 1,
    )
    for attempt in range(1, attempts + 1):
        states = placement.map(start, brief=True)
        good = placement.join([program.usable(group) for group in states])
        if good.all():
            return program, states
        if attempt < attempts:
            starts = replace_bad(good, starts, draw(attempt))

    chain = int(np.argmin(good))
    position = one if spreads else jax.tree.map(lambda leaf: leaf[chain], starts)
    raise ValueError(explain_failure(chain, position, model.target(plain_data(data)), attempts > 1))


def replace_bad(good: np.ndarray, old: PyTree, new: PyTree) -> PyTree:
    """`good` has the leading axes of the leaves."""
    return jax.tree.map(lambda a, b: np.where(good.T, a.T, b.T).T, old, new)


def _program(
    model: Model,
    kernel: Kernel,
    placement: Placement,
    thins: bool,
    positions: PyTree,
    data: PyTree,
    progress: Progress,
) -> Program:
    mesh = placement.hardware.mesh
    variant = (
        signature((kernel, data)),
        placement.size,
        placement.threads,
        placement.hardware,
        thins,
    )
    if variant not in model.programs:
        precise = all(leaf.dtype != np.float32 for leaf in jax.tree.leaves((positions, data)))
        options = placement.compiler_options(model.expense(data).footprint, precise)
        some = placement.share(positions, placement.groups[0])
        kind = ResidentProgram if placement.hardware.resident else Program
        with progress.compiling():
            model.programs[variant] = kind(model, kernel, some, data, thins, options, mesh)
    return model.programs[variant]


@jax.disable_jit(False)
def _spreader(model: Model, placement: Placement, *arguments: PyTree) -> Callable:
    def starts(one: PyTree, offsets: jax.Array, data: PyTree, kernel: Kernel) -> PyTree:
        return spread(one, offsets, model.roles, model.target(data), kernel)

    if (variant := ("spread", signature(arguments), placement.hardware)) not in model.programs:
        options = placement.compiler_options(model.footprint, precise=False)
        options = quick(options) if model.footprint < _QUICKLY_SPREAD else options
        model.programs[variant] = compiled_meanwhile(jax.jit(starts).lower(*arguments), options)
    return model.programs[variant]


def draw_starts(init: Any, seed: np.ndarray, chains: int, attempt: int) -> PyTree:
    """A position for each chain, on the host, before any spreading."""
    if isinstance(init, PerChain):
        return jax.device_get(as_starts(init).starts)
    if callable(init):
        step = np.uint32(2**32 - 2 - attempt)

        def trace() -> ClosedJaxpr:
            return traced_as_is(lambda: _start(init, jax.random.key(0)))[0]

        with cached(Code([init]), chains, lambda: _start_maker(init, chains), trace) as make:
            return jax.device_get(make(seed, step))
    position = jax.device_get(as_arrays(init, "init"))
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (chains, *leaf.shape)), position)


def _start(init: Callable, key: jax.Array) -> PyTree:
    with afresh_if_traced():
        return as_arrays(with_suitable_key(init, key), "init(key)")


def _start_maker(init: Callable, chains: int) -> Callable:
    one = functools.partial(_start, init)

    def keys(seed: Any, step: Any) -> jax.Array:
        return chain_keys(seed, np.arange(chains, dtype=np.uint32), step)

    def one_by_one(seed: Any, step: Any) -> PyTree:
        return jax.tree.map(lambda *rows: np.stack(rows), *map(one, keys(seed, step)))

    # Traced once, a function that draws from NumPy would give every chain the same start.
    together = jax.jit(lambda seed, step: jax.vmap(one)(keys(seed, step)))

    @functools.cache
    def traceable() -> bool:
        try:
            starts = jax.device_get(together(np.zeros(2, np.uint32), np.uint32(0)))
        except jax.errors.JAXTypeError:
            return False
        return any(np.any(leaf != leaf[:1]) for leaf in jax.tree.leaves(starts))

    return lambda seed, step: (together if traceable() else one_by_one)(seed, step)


def explain_failure(chain: int, position: PyTree, target: Target, retried: bool) -> str:
    """Why a chain cannot start at `position`, naming the parameter at fault."""
    position = jax.device_put(position)
    names, (leaves, structure) = leaf_names(position), jax.tree.flatten(position)
    shown = [f"{name}={brief(leaf)}" for name, leaf in zip(names, leaves, strict=True)]
    opening = f"chain {chain} cannot start"
    remedy = "Change init" + (" (other random starts failed too)" if retried else "")

    for text, leaf, constraint in zip(
        shown, leaves, jax.tree.leaves(target.constraints), strict=True
    ):
        if not np.all(np.isfinite(leaf)):
            return f"{opening}: {text} is not finite. {remedy}"
        if not constraint.contains(leaf):
            return (
                f"{opening}: {text} is not strictly inside its constraint, {constraint!r}. {remedy}"
            )

    value = target(position)
    if np.isfinite(value):
        slopes = jax.tree.leaves(jax.grad(target, allow_int=True)(position))
        faulty = [
            t
            for t, g in zip(shown, slopes, strict=True)
            if is_floating(g) and not np.isfinite(g).all()
        ]
        if not faulty:
            return (
                f"{opening}: logdensity is finite at {_some(shown)}, but the kernel's state is "
                "not. If a parameter is discrete, declare it with mc.constraints.integers, or "
                "give it a kernel of its own, such as mc.gibbs. Otherwise perhaps every likelihood "
                "estimate was zero or NaN, or no ABC simulation came within the tolerance. "
                f"{remedy}, or check the estimator or simulator"
            )
        return (
            f"{opening}: the gradient of logdensity is NaN or infinite in "
            f"{_some(faulty)}. {remedy}. A jnp.where gives NaN gradients if the branch "
            "not taken is NaN, so guard that branch's input too; or use kernel=mc.slice_sampler()"
        )

    def mends(index: int) -> bool:
        trials = (np.full_like(leaves[index], guess) for guess in (0.5, 1, 0))
        changed = (
            jax.tree.unflatten(structure, [*leaves[:index], x, *leaves[index + 1 :]])
            for x in trials
        )
        return any(np.isfinite(target(trial)) for trial in changed)

    faulty = [text for index, text in enumerate(shown[:200]) if mends(index)]
    kind = "NaN" if np.isnan(value) else "infinite" if value > 0 else "zero (logdensity is -inf)"
    data = zip(leaf_names(target.data, ""), jax.tree.leaves(target.data), strict=True)
    gaps = [f"{name or 'the array'} in data holds NaN" for name, x in data if np.isnan(x).any()]
    hints = f"{remedy}, or declare the parameter's range with constraints="
    if gaps and faulty:
        hints += f". Note that {_some(gaps)}"
    elif gaps:  # no other start would do, so that is the likely cause
        hints = f"{_some(gaps)}: drop or fill those entries. If they are masked: {hints}"
    return f"{opening}: the density is {kind} at {_some(faulty or shown)}. {hints}"


def _some(texts: list[str]) -> str:
    return ", ".join(texts[:5]) + (f" and {len(texts) - 5} more" if len(texts) > 5 else "")
