"""Circular statistics (Fisher, 1993)."""

import math
from collections.abc import Collection

import jax
import numpy as np

from manychains.diagnostics import formulas, ranks
from manychains.utils import angles
from manychains.utils.pytrees import PyTree, leaf_names


def flags(tree: PyTree, circular: Collection[str], leading_axes: int = 0) -> np.ndarray:
    """For each scalar of a draw, whether its array is named in `circular`."""
    sizes = [math.prod(leaf.shape[leading_axes:]) for leaf in jax.tree.leaves(tree)]
    return np.repeat([name in circular for name in leaf_names(tree)], sizes).astype(bool)


def unwrapped(draws: PyTree, circular: Collection[str]) -> PyTree:
    """With each `circular` array within half a turn of its mean, for tools that know no angles."""
    leaves, structure = jax.tree.flatten(draws)
    for index, name in enumerate(leaf_names(draws)):
        if name in circular:
            own = np.asarray(leaves[index])
            leaves[index] = angles.about(angles.mean_direction(own, (0, 1)), own, np.array(True))
    return jax.tree.unflatten(structure, leaves)


def statistics(block: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws within half a turn of their mean direction, and the columns that differ."""
    mean = np.asarray(angles.mean_direction(block, (1, 2)))
    offsets = np.asarray(angles.wrap(block - mean[:, None, None]))
    shortfall = np.mean(2 * np.sin(offsets / 2) ** 2, axis=(1, 2))  # of the mean resultant length
    error = np.full(len(block), np.nan)
    if block.shape[-1] >= 4:
        sines = np.sin(offsets)
        size = formulas.effective_size(ranks.split_chains(sines))
        error = np.minimum(sines.std(axis=(1, 2)) / size**0.5 / (1 - shortfall), np.pi)
    columns = {"mean": mean, "sd": np.sqrt(-2 * np.log1p(-shortfall)), "mcse_mean": error}
    return mean[:, None, None] + offsets, columns
