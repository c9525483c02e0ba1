"""Compute arrays for each of a run's draws, a batch at a time."""

import math
import operator
import tempfile
from collections.abc import Callable, Iterator

import jax
import numpy as np

from manychains.core.described import Arrays
from manychains.tracing.expense import expense_of
from manychains.tracing.traces import afresh_if_traced
from manychains.utils.arrays import as_arrays
from manychains.utils.pytrees import PyTree, leaf_names

_BATCH_BYTES = 2**23  # of the largest array of a batch
_HELD_BYTES = 2**28  # a larger result goes to a temporary file, which is mapped into memory
_UNTRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def map_draws(function: Callable, draws: PyTree, *rest: PyTree) -> Arrays:
    """`function(draw, *rest)`, which may be written for JAX or for NumPy."""

    def named(draw: PyTree, rest: tuple) -> Arrays:
        with afresh_if_traced():
            result = function(draw, *rest)
        return dict(zip(leaf_names(result, "y"), jax.tree.leaves(result), strict=True))

    one = jax.tree.map(lambda leaf: np.asarray(leaf[0, 0]), draws)
    try:
        traced = jax.make_jaxpr(named)(one, rest)
    except _UNTRACEABLE:

        def in_numpy(_: int, rows: PyTree) -> Arrays:
            count = len(jax.tree.leaves(rows)[0])
            each = [named(jax.tree.map(operator.itemgetter(i), rows), rest) for i in range(count)]
            return jax.tree.map(lambda *parts: np.stack(parts), *each)

        return map_batches(in_numpy, draws, named(one, rest))
    compiled = jax.jit(jax.vmap(named, (0, None)))
    footprint, rest = expense_of(traced.jaxpr, one).footprint, jax.device_put(rest)
    return map_batches(lambda _, rows: compiled(rows, rest), draws, np.empty(footprint, np.uint8))


def map_batches(function: Callable[[int, PyTree], Arrays], draws: PyTree, work: PyTree) -> Arrays:
    """`function(number, rows)` for batches of one size. A row takes about the memory of `work`."""
    (chains, length), results = jax.tree.leaves(draws)[0].shape[:2], {}
    each = sum(np.asarray(x).nbytes for x in jax.tree.leaves(work))
    each += sum(math.prod(x.shape[2:]) * x.dtype.itemsize for x in jax.tree.leaves(draws))
    for number, (chain, span) in enumerate(_batches(chains, length, _BATCH_BYTES // each)):
        rows = jax.tree.map(lambda x, at=(chain, span): np.asarray(x[at]), draws)
        for name, new in as_arrays(function(number, rows), "the result").items():
            if name not in results:
                results[name] = _room((chains, length, *new.shape[1:]), new.dtype)
            results[name][chain, span] = new
    return results


def _batches(chains: int, length: int, most: int) -> Iterator[tuple[int, slice]]:
    """The last of a chain overlaps the one before, so that one program serves all."""
    size = -(-length // -(-length // max(most, 1)))
    for chain in range(chains):
        for start in np.minimum(range(0, length, size), length - size).tolist():
            yield chain, slice(start, start + size)


def _room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) * dtype.itemsize <= _HELD_BYTES:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
