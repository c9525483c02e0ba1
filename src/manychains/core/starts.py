"""The forms that `init` may take."""

import math

import jax
import numpy as np

from manychains.utils.arrays import as_arrays
from manychains.utils.checks import check_count
from manychains.utils.numerics import is_floating
from manychains.utils.pytrees import PyTree, leaf_names, pytree


@pytree
class PerChain:
    """What `per_chain` returns: the `starts` of so many `chains`."""

    starts: PyTree

    @property
    def chains(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])


def per_chain(starts: PyTree) -> PerChain:
    """Mark `starts` as the exact start of each chain: every leaf has a leading axis of chains.

    A list of dicts, one for each chain, will do too.

    >>> mc.per_chain([{"mu": -5.0}, {"mu": 5.0}]).starts
    {'mu': array([-5.,  5.])}
    """
    if isinstance(starts, list) and starts and all(isinstance(one, dict) for one in starts):
        starts = jax.tree.map(
            lambda *rows: np.stack(rows), *(as_arrays(x, "starts") for x in starts)
        )
    starts = as_arrays(starts, "starts")
    lengths = {leaf.shape[0] if leaf.shape else 0 for leaf in jax.tree.leaves(starts)}
    if len(lengths) != 1 or 0 in lengths:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), starts)
        raise ValueError(
            f"starts must have the same leading axis of chains in each leaf; got {shapes}"
        )
    return PerChain(starts)


def as_starts(starts: PyTree) -> PerChain:
    """Each chain's start, marked as such or not, in the dtypes that the method computes with."""
    marked = starts if isinstance(starts, PerChain) else per_chain(starts)
    return PerChain(as_arrays(marked.starts, "starts"))


def count_chains(chains: int | None, init: object, usual: int) -> int:
    if not isinstance(init, PerChain):
        return usual if chains is None else check_count("chains", chains)
    if chains is not None and check_count("chains", chains) != init.chains:
        raise ValueError(f"chains is {chains}, but init has {init.chains} starts; leave chains out")
    return init.chains


def check_position(name: str, position: PyTree) -> PyTree:
    leaves = jax.tree.leaves(position)
    if not sum(math.prod(leaf.shape) for leaf in leaves):
        raise ValueError(f"{name} holds no numbers; give a value for each parameter")
    for label, leaf in zip(leaf_names(position, name), leaves, strict=True):
        if leaf.dtype.kind not in "biuf" or (is_floating(leaf) and leaf.dtype.itemsize < 4):
            raise TypeError(f"{label} is {leaf.dtype}; use integers, float32 or float64 in {name}")
    return position
