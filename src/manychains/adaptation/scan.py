"""A whole warm-up as one `lax.scan` over its rounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from manychains.adaptation.adapter import PHASES, Phase
from manychains.adaptation.adaptive import Adaptive, Records, each_adaptive, records_of
from manychains.adaptation.schedule import Round, fixed_rounds, pace_of
from manychains.core.kernel import Kernel
from manychains.core.numerics import Array
from manychains.core.pytrees import PyTree, find
from manychains.core.random import chain_keys
from manychains.core.scan import START, init_chains, step_chains
from manychains.core.target import Target
from manychains.kernels.curvature import curvature_at
from manychains.kernels.vector import VectorState


def adapt_chains(
    seed: jax.Array,
    kernel: Kernel,
    starts: PyTree,
    target: Target,
    steps: int,
) -> tuple[Kernel, PyTree]:
    """A prepared kernel, with its adapters still attached, and the chains' states after `steps`."""
    chains = jnp.arange(len(jax.tree.leaves(starts)[0]), dtype=jnp.uint32)
    states = init_chains(kernel, chain_keys(seed, chains, START), starts, target)
    pace = pace_of(kernel, steps)
    rounds = fixed_rounds(steps // pace, len(chains))
    kinds, room = list(dict.fromkeys(rounds)), max(one.memory for one in rounds)
    ends = np.cumsum([one.draws for one in rounds], dtype=np.uint32)  # in draws
    spare = steps - pace * int(ends[-1])

    def curvature(points: Array, directions: Array) -> tuple[Array, Array]:
        layout, pair = find(VectorState, states)[0].layout, jnp.broadcast_arrays(points, directions)
        rows = [x.reshape(-1, layout.size).astype(layout.dtype) for x in pair]
        results = jax.vmap(functools.partial(curvature_at, layout, target))(*rows)
        first, second = (x.reshape(pair[0].shape).astype(points.dtype) for x in results)
        return first, second

    def latest(ring: Records, end: jax.Array, count: int) -> Records:
        rows = (end + np.arange(room - count, room, dtype=np.uint32)) % room
        return jax.tree.map(lambda records: records[rows], ring)

    def close(kind: Round, kernel: Kernel, ring: Records, end: jax.Array) -> Kernel:
        window = latest(ring, end, kind.memory)
        kernel = each_adaptive(Adaptive.updated, kernel, window, kind.phase, kind.draws, curvature)
        last = max(stop for stop, one in zip(ends, rounds, strict=True) if one == kind)
        later = PHASES[PHASES.index(kind.phase) + 1 :]
        entered = enter(kernel, window, later if kind == kinds[-1] else later[:1])
        return jax.tree.map(lambda a, b: jnp.where(end == last, a, b), entered, kernel)

    def enter(kernel: Kernel, window: Records, phases: tuple[Phase, ...]) -> Kernel:
        for phase in phases:
            kernel = each_adaptive(Adaptive.entered, kernel, window, phase, 0)
        return kernel

    def run_round(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (kernel, states, ring, first), (kind, end) = carry, inputs

        def step(index: jax.Array, carry: tuple) -> tuple:
            states = step_chains(kernel, chain_keys(seed, chains, index), carry[0], target)[0]
            row = (jnp.maximum(index, spare) - spare) // pace % room
            put = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            return states, jax.tree.map(put, carry[1], records_of(states))

        stop = spare + pace * end
        states, ring = lax.fori_loop(first, stop, step, (states, ring))
        updates = [functools.partial(close, one) for one in kinds]
        return (lax.switch(kind, updates, kernel, ring, end), states, ring, stop), None

    ring = jax.tree.map(lambda x: jnp.broadcast_to(x, (room, *x.shape)), records_of(states))
    kernel = enter(kernel, latest(ring, ends[0], 1), PHASES[:1])
    inputs = np.array([kinds.index(one) for one in rounds]), ends
    (kernel, states, ring, _), _ = lax.scan(run_round, (kernel, states, ring, np.uint32(0)), inputs)
    return each_adaptive(Adaptive.finished, kernel, ring, "final", 0), states
