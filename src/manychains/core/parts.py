"""Read and replace the parts of a position by name: `"mu"`, or `"group.scale"` when nested."""

from collections.abc import Sequence

import jax
from jax.tree_util import PyTreeDef

from manychains.utils.checks import check_choice
from manychains.utils.pytrees import PyTree

Names = str | tuple[str, ...]


def part_names(tree: PyTree) -> list[str]:
    names = []
    for name, child in _children(tree)[0]:
        names += [name, *(f"{name}.{inner}" for inner in part_names(child))]
    return names


def check_names(argument: str, names: Names, position: PyTree) -> None:
    if not (known := part_names(position)):
        raise ValueError(
            f"{argument} names {names!r}, but the position is a bare array. Give the start as "
            "a dict with an entry for each name"
        )
    for name in [names] if isinstance(names, str) else names:
        check_choice(f"each name in {argument}", name, known)


def get_part(tree: PyTree, names: Names) -> PyTree:
    """The part itself for one name; a dict for a tuple of names."""
    if not isinstance(names, str):
        return {name: get_part(tree, name) for name in names}
    children = _children(tree)[0]
    index, rest = _locate(children, names)
    return get_part(children[index][1], rest) if rest else children[index][1]


def set_part(tree: PyTree, names: Names, value: PyTree) -> PyTree:
    """A copy of `tree` in which `get_part` finds `value`."""
    if not isinstance(names, str):
        for name in names:
            tree = set_part(tree, name, value[name])
        return tree
    children, structure = _children(tree)
    index, rest = _locate(children, names)
    values = [child for _, child in children]
    values[index] = set_part(values[index], rest, value) if rest else value
    return structure.unflatten(values)


def _children(tree: PyTree) -> tuple[list[tuple[str, PyTree]], PyTreeDef]:
    entries, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    named = [(jax.tree_util.keystr(path, simple=True), child) for path, child in entries if path]
    return named, structure


def _locate(children: Sequence[tuple[str, PyTree]], name: str) -> tuple[int, str]:
    """The child that `name` starts with (the longest, as a key may hold a dot), and the rest."""
    matches = [i for i, (own, _) in enumerate(children) if f"{name}.".startswith(f"{own}.")]
    index = max(matches, key=lambda i: len(children[i][0]))
    return index, name[len(children[index][0]) + 1 :]
