"""A run in ArviZ's conventions, which stored runs follow too."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from manychains.core.described import Arrays, Labels
from manychains.core.info import Info
from manychains.utils.checks import require
from manychains.utils.pytrees import PyTree, leaf_names

GROUPS = "posterior", "sample_stats"
_UNSAMPLED = "observed_data", "constant_data"
_STATISTICS = {
    "acceptance": "acceptance_rate",
    "divergent": "diverging",
    "gradients": "n_steps",
    "logdensity": "lp",
    "saturated": "reached_max_treedepth",
}


def variable_names(draws: PyTree, stats: Info) -> tuple[list[str], list[str]]:
    """A name for each leaf, in each of the `GROUPS`."""
    theirs = [_STATISTICS.get(name, name) for name in leaf_names(stats)]
    return _distinct(leaf_names(draws)), _distinct(theirs)


def dimensions(name: str, axes: int) -> list[str]:
    return ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(axes - 2))]


def to_arviz(draws: PyTree, stats: Info, extra: Mapping[str, Arrays], labels: Labels) -> Any:
    """`extra` has further groups. Their arrays have the leading axes too, but for the data."""
    arviz = require("arviz", "arviz", "to_arviz")
    named = zip(GROUPS, variable_names(draws, stats), (draws, stats), strict=True)
    arrays = {
        group: dict(zip(own, jax.tree.leaves(tree), strict=True)) for group, own, tree in named
    }
    arrays |= {
        group: dict(zip(_distinct([*x]), x.values(), strict=True)) for group, x in extra.items()
    }
    groups = {
        group: _dataset(
            own, Labels({}, {}) if group == GROUPS[1] else labels, group not in _UNSAMPLED
        )
        for group, own in arrays.items()
        if own
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(groups)


def _dataset(arrays: Arrays, labels: Labels, sampled: bool) -> Any:
    import xarray

    variables = {}
    for name, leaf in arrays.items():
        axes = dimensions(name, len(np.shape(leaf)) + 2 * (not sampled))
        # The log likelihood of a vector has fewer axes than it has.
        for index, own in zip(range(2, len(axes)), labels.dims.get(name, ()), strict=False):
            axes[index] = axes[index] if own is None or own in [*axes, *arrays] else own
        variables[name] = axes[2 * (not sampled) :], _lazily(leaf)
    dataset = xarray.Dataset(variables, attrs={"inference_library": "manychains"})
    coords: Arrays = {name: np.arange(size) for name, size in dataset.sizes.items()}
    for name, given in (labels.coords or {}).items():
        if name in coords and len(given) != len(coords[name]):
            raise ValueError(
                f"coords has {len(given)} labels for {name}, of length {len(coords[name])}"
            )
        if name in coords:
            coords[name] = _index(given)
    return dataset.assign_coords(coords)


def _index(labels: Sequence) -> np.ndarray:
    """PyMC holds them as a tuple, which xarray would take for the description of a variable."""
    import pandas

    return pandas.Index(list(labels), tupleize_cols=False).to_numpy()


def _lazily(leaf: Any) -> Any:
    """An array on disk stays there, by the protocol that xarray documents for its backends."""
    if isinstance(leaf, np.ndarray | jax.Array):
        return np.asarray(leaf)
    from xarray.backends import BackendArray
    from xarray.core import indexing

    class OnDisk(BackendArray):
        shape, dtype = leaf.shape, leaf.dtype

        def __getitem__(self, key: Any) -> Any:
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, basic, leaf.__getitem__)

    return indexing.LazilyIndexedArray(OnDisk())


def _distinct(names: Sequence[str]) -> list[str]:
    """xarray allows no slash, and no variable named like a dimension."""
    taken = dict.fromkeys(["chain", "draw"])
    for name in names:
        name = name.replace("/", "_")
        while name in taken or re.search(r"_dim_\d+$", name):
            name += "_"
        taken[name] = None
    return list(taken)[2:]
