"""The structure of a draw as JSON, so that it can be rebuilt without the user's classes."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from manychains.core.layout import Layout
from manychains.storage.store import Contents
from manychains.utils.pytrees import PyTree


def contents_to_json(contents: Contents) -> dict[str, Any]:
    kept, stats = (_describe(example(layout)) for layout in (contents.kept, contents.stats))
    return {"chains": contents.chains, "draws": kept, "stats": stats, "angles": contents.angles}


def contents_from_json(stored: dict[str, Any]) -> Contents:
    kept, stats = (Layout.of(_build(stored[name])) for name in ("draws", "stats"))
    return Contents(stored["chains"], kept, stats, angles=tuple(stored["angles"]))


def example(layout: Layout) -> PyTree:
    """One draw's shapes and dtypes."""
    return layout.structure.unflatten(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))


def _describe(tree: PyTree) -> Any:
    if tree is None:
        return None
    if isinstance(tree, jax.ShapeDtypeStruct):
        return {"kind": "array", "shape": list(tree.shape), "dtype": tree.dtype.name}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    values = [_describe(child) for _, child in children]
    if type(tree) in (list, tuple):
        return {"kind": type(tree).__name__, "values": values}
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {"kind": "dict", "keys": sorted(tree), "values": values}
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    return {"kind": "record", "keys": keys, "values": values}


def _build(node: Any) -> PyTree:
    if node is None:
        return None
    if node["kind"] == "array":
        return jax.ShapeDtypeStruct(tuple(node["shape"]), np.dtype(node["dtype"]))
    values = [_build(value) for value in node["values"]]
    if "keys" not in node:
        return values if node["kind"] == "list" else tuple(values)
    # A record keeps the order of its leaves, which a plain dict would sort.
    return (dict if node["kind"] == "dict" else OrderedDict)(zip(node["keys"], values, strict=True))
