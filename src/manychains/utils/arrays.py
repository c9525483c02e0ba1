"""Turn what users hold (lists, NumPy arrays, pandas columns) into pytrees of arrays."""

import dataclasses
import numbers
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Self

import jax
import numpy as np

from manychains.utils.precision import USE_64_BITS, in_working_dtype, working_dtype
from manychains.utils.pytrees import PyTree, is_traced

Refusal = tuple[type[Exception], str]


@dataclasses.dataclass(frozen=True)
class _Names:
    """Tables with the same names have one structure, whatever text they hold."""

    usable: tuple[Hashable, ...]
    refused: tuple[Hashable, ...]
    reasons: tuple[Refusal, ...] = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
class Columns(Mapping):
    """A dict of which some entries cannot be arrays. Only reading one of those is an error."""

    def __init__(self, usable: dict[Hashable, PyTree], refused: dict[Hashable, Refusal]) -> None:
        self.usable, self.refused = usable, refused

    def __getitem__(self, name: Hashable) -> PyTree:
        if name in self.refused:
            kind, message = self.refused[name]
            raise kind(message)
        return self.usable[name]

    def __contains__(self, name: object) -> bool:
        return name in self.usable or name in self.refused

    def __iter__(self) -> Iterator[Hashable]:
        return iter([*self.usable, *self.refused])

    def __len__(self) -> int:
        return len(self.usable) + len(self.refused)

    def __eq__(self, other: object) -> bool:
        return self.usable == getattr(other, "usable", other)

    def __or__(self, other: Mapping) -> "Columns":
        refused = {name: why for name, why in self.refused.items() if name not in other}
        return Columns(self.usable | dict(other), refused)

    def __repr__(self) -> str:
        return repr(self.usable)

    def tree_flatten_with_keys(self) -> tuple[list, _Names]:
        names = tuple(sorted(self.usable, key=str))
        children = [(jax.tree_util.DictKey(name), self.usable[name]) for name in names]
        return children, _Names(names, tuple(self.refused), tuple(self.refused.values()))

    @classmethod
    def tree_unflatten(cls, names: _Names, children: list) -> Self:
        refused = dict(zip(names.refused, names.reasons, strict=True))
        return cls(dict(zip(names.usable, children, strict=True)), refused)


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Return `tree` with array leaves. A list of numbers is one array; a table is a dict.

    NumPy arrays stay on the host, in the dtype that JAX will compute with.
    """
    return _convert(tree, name, lenient=False)


def as_data(tree: PyTree, name: str = "data") -> PyTree:
    """`as_arrays` for data, whose tables and dicts may hold anything that is never read."""
    return _convert(tree, name, lenient=True)


def usable(data: PyTree) -> PyTree:
    """`data` with plain dicts, which lack the entries that cannot be read."""
    return jax.tree.map(
        lambda node: usable(node.usable) if isinstance(node, Columns) else node,
        data,
        is_leaf=lambda node: isinstance(node, Columns),
    )


def _convert(tree: PyTree, name: str, lenient: bool) -> PyTree:
    def convert(path: tuple, leaf: PyTree) -> PyTree:
        where = name + jax.tree_util.keystr(path)
        if (names := _column_names(leaf)) is None:
            return _as_array(leaf, where)
        columns, refused = {}, dict[Hashable, Refusal]()
        for column, count in Counter(names).items():
            label = f"{where}[{column!r}]"
            try:
                if count > 1:
                    raise ValueError(f"{label} is the name of more than one column; rename them")
                columns[column] = _convert(leaf[column], label, lenient)
            except (TypeError, ValueError) as error:
                refused[column] = type(error), str(error)
        if refused and not (lenient and columns):
            kind, message = next(iter(refused.values()))
            raise kind(message)
        return Columns(columns, refused) if refused else columns

    def is_leaf(node: object) -> bool:
        return (lenient and type(node) is dict) or _is_list_of_numbers(node)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_leaf)


def _as_array(leaf: object, where: str) -> jax.Array | np.ndarray:
    if isinstance(leaf, jax.Array):
        return in_working_dtype(leaf)
    if is_traced(leaf):
        return in_working_dtype(jax.numpy.asarray(leaf))
    if np.ma.is_masked(leaf):
        raise ValueError(f"{where} has masked entries; drop them or fill them in first")
    array = np.asarray(leaf)
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat):
        array = np.array(array.tolist())
    if array.dtype.kind in "mM":
        raise TypeError(
            f"{where} must hold numbers, but holds dates or times. Count them from a nearby "
            'origin, as (t - t.min()) / np.timedelta64(1, "D") does'
        )
    if array.dtype.kind not in "biufc":
        found = next((item for item in array.flat if not isinstance(item, numbers.Real)), leaf)
        raise TypeError(
            f"{where} must hold numbers, but holds {found!r}. Encode text as integers "
            "(pandas.factorize does) and fill in missing values, or leave it out"
        )
    converted = array.astype(working_dtype(native(array.dtype)), copy=False)
    if array.dtype.kind in "iu" and converted is not array and np.any(converted != array):
        raise ValueError(
            f"{where} holds integers too large for 32 bits. {USE_64_BITS}, or rescale them"
        )
    return converted


def native(dtype: np.dtype) -> np.dtype:
    """The nearest dtype that JAX takes: in this machine's byte order, and no long double."""
    return np.dtype(float) if dtype.kind == "f" and dtype.itemsize > 8 else dtype.newbyteorder("=")


def _column_names(value: object) -> list[Hashable] | None:
    """Of a mapping, an array of records or a table; None for anything else."""
    if isinstance(value, Mapping):
        return list(value)
    if isinstance(value, np.ndarray):
        return value.dtype.names and list(value.dtype.names)
    if hasattr(value, "columns") and hasattr(value, "__getitem__"):
        return list(getattr(value, "column_names", value.columns))
    return None


def _is_list_of_numbers(value: object) -> bool:
    """True for a rectangular nest of lists of scalars. A tuple is always a structure."""
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.generic | str) for item in value):
        return True
    return all(map(_is_list_of_numbers, value)) and len({np.shape(row) for row in value}) == 1
