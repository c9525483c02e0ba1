"""Frozen dataclasses that JAX can see through, and the names of a pytree's numbers."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as structure rather than a number: a new value compiles again.

    `options`, such as `default`, go to `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves, unless marked `static()`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def is_traced(tree: PyTree) -> bool:
    """Whether any value is unknown because `jit`, `vmap` or `grad` is at work."""
    if isinstance(tree, np.ndarray):  # the usual case in warm-up, which asks often
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def find(kind: type[T], tree: PyTree) -> list[T]:
    """Every node of a type, those inside such nodes included, outermost first."""
    found = [tree] if isinstance(tree, kind) else []
    for node in jax.tree.leaves(tree, is_leaf=lambda x: x is not tree and isinstance(x, kind)):
        if node is not tree and isinstance(node, kind):
            found += find(kind, node)
    return found


def leaf_names(tree: PyTree, root: str = "x") -> list[str]:
    """A name for each leaf: `mu`, `group.scale`, or `root` for a bare array."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = ""
        for entry in path:
            if isinstance(entry, jax.tree_util.SequenceKey):
                name += f"[{entry.idx}]"
            else:
                name += "." + jax.tree_util.keystr((entry,), simple=True)
        names.append(name[1:] if name.startswith(".") else root + name)
    return names


def scalar_names(tree: PyTree, leading_axes: int = 0) -> list[str]:
    """A name for each number, such as `beta[0,1]`, ignoring the leaves' leading axes."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        for index in np.ndindex(np.shape(leaf)[leading_axes:])
    ]


def first_chain(positions: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], positions)
