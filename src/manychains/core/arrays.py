"""Turn what users hold (lists, NumPy arrays, pandas columns) into pytrees of arrays."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from manychains.core.pytrees import PyTree, is_traced


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Return `tree` with array leaves. A list of numbers is one array; a table is a dict.

    NumPy arrays stay on the host, in the dtype that JAX will compute with.
    """

    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if _is_table(leaf):
            return as_arrays({column: leaf[column] for column in leaf.columns}, where)
        if isinstance(leaf, Mapping):  # a kind of mapping that JAX does not look into
            return as_arrays(dict(leaf), where)
        return _as_array(leaf, where)

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_list_of_numbers)


def _as_array(leaf: Any, where: str) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    if is_traced(leaf):
        return jax.numpy.asarray(leaf)
    if np.ma.is_masked(leaf):
        raise ValueError(f"{where} has masked entries; drop them or fill them in first")
    array = np.asarray(leaf)
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc":
        found = next((item for item in array.flat if not isinstance(item, numbers.Real)), leaf)
        raise TypeError(
            f"{where} must hold numbers, but holds {found!r}. Encode text as integers "
            "(pandas.factorize does) and fill in missing values, or leave it out"
        )
    converted = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if array.dtype.kind in "iu" and converted is not array and np.any(converted != array):
        raise ValueError(
            f"{where} holds integers too large for 32 bits. Rescale them, or turn on 64 bits "
            'with jax.config.update("jax_enable_x64", True)'
        )
    return converted


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "__getitem__")


def _is_list_of_numbers(value: Any) -> bool:
    """True for a rectangular nest of lists of scalars. A tuple is always a structure."""
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.generic | str) for item in value):
        return True
    return all(map(_is_list_of_numbers, value)) and len({np.shape(row) for row in value}) == 1
