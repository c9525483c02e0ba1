"""One kernel over many chains: the `vmap` inside every loop."""

import contextlib

import jax
import numpy as np

from manychains.core.cache import code_in
from manychains.core.info import Info, as_info
from manychains.core.kernel import Kernel, S
from manychains.core.pytrees import PyTree
from manychains.core.random import with_suitable_key
from manychains.core.target import Target
from manychains.core.tracing import afresh_if_traced

START = np.uint32(2**32 - 1)  # the step whose keys go to `init`


def init_chains(kernel: Kernel[S], keys: jax.Array, positions: PyTree, target: Target) -> S:
    def init(key: jax.Array, position: PyTree) -> S:
        return with_suitable_key(lambda key: kernel.init(key, position, target), key)

    with _tracing(kernel):
        return jax.vmap(init)(keys, positions)


def step_chains(kernel: Kernel[S], keys: jax.Array, states: S, target: Target) -> tuple[S, Info]:
    def step(key: jax.Array, state: S) -> tuple[S, Info]:
        state, info = with_suitable_key(lambda key: kernel.step(key, state, target), key)
        return state, as_info(info)

    with _tracing(kernel):
        return jax.vmap(step)(keys, states)


def _tracing(kernel: Kernel) -> contextlib.AbstractContextManager:
    """A kernel of the user's may call a function of which JAX holds an outdated trace."""
    return afresh_if_traced() if code_in(kernel).has_classes else contextlib.nullcontext()


def first_chain(positions: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], positions)
