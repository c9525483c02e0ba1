"""One array of draws in Zarr's format, version 3.

Zarr reads it. It is written here because a save must know that each chunk has reached the disk,
and because a chunk that is only partly new must never be torn.
"""

import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from manychains.interop import arviz_layout
from manychains.storage.files import replacing, sync_folder, write_json
from manychains.storage.store import Contents
from manychains.storage.structure import contents_from_json, example

_CHUNK_BYTES = 2**19
_ZSTD = {"level": -1, "checksum": True}  # quick: draws hardly compress, but flags and padding do


def plan_arrays(
    contents: Contents, chains: int, draws: int, used: Sequence[str] = ()
) -> list[dict[str, Any]]:
    """For the manifest: where each leaf goes, in chunks of so many chains and draws."""
    trees = example(contents.kept), example(contents.stats)
    plan, taken = [], {path.casefold() for path in used}
    for group, tree, names in zip(
        arviz_layout.GROUPS, trees, arviz_layout.variable_names(*trees), strict=True
    ):
        for name, leaf in zip(names, jax.tree.leaves(tree), strict=True):
            # A name becomes a folder, on a file system that may not tell A from a.
            name = re.sub(r'[\\:*?"<>|\x00-\x1f]|^[. ]|[. ]$|^$', "_", name)[:60]
            name = "x" + name if name.startswith("__") or name == "zarr.json" else name
            while (path := f"{group}/{name}").casefold() in taken:
                name += "_"
            taken.add(path.casefold())
            room = _CHUNK_BYTES // (chains * draws * leaf.dtype.itemsize)
            chunk: list[int] = []
            for size in reversed(leaf.shape):
                chunk.insert(0, _even_part(max(size, 1), max(room, 1)))
                room //= max(size, 1)
            plan.append({"path": path, "chunks": [chains, draws, *chunk]})
    return plan


def stored_arrays(root: Path, manifest: dict[str, Any]) -> list["StoredArray"]:
    """Those of the draws' leaves, and then those of the statistics in the order of their names."""
    contents = contents_from_json(manifest["contents"])
    leaves = jax.tree.leaves((example(contents.kept), example(contents.stats)))
    arrays = [
        StoredArray(root / entry["path"], contents.chains, x.shape, x.dtype, (*entry["chunks"],))
        for entry, x in zip(manifest["arrays"], leaves, strict=manifest["settings"]["keep_draws"])
    ]
    if any(root.resolve() not in array.path.resolve().parents for array in arrays):
        raise ValueError(f"the run.json beside {root} is damaged: it names arrays outside it")
    return arrays


def blank(dtype: np.dtype) -> np.ndarray:
    """What stands for a statistic that was not reported."""
    return np.array(np.nan if dtype.kind == "f" else 0, dtype)


def _even_part(size: int, most: int) -> int:
    return math.ceil(size / math.ceil(size / most))


@dataclass(frozen=True)
class StoredArray:
    path: Path
    chains: int
    shape: tuple[int, ...]  # of one draw
    dtype: np.dtype
    chunks: tuple[int, ...]

    def metadata(self, length: int) -> dict[str, Any]:
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.chains, length, *self.shape],
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [*self.chunks]}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {"f": "NaN", "b": False}.get(self.dtype.kind, 0),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": _ZSTD},
            ],
            "dimension_names": arviz_layout.dimensions(self.path.name, len(self.chunks)),
            "attributes": {},
        }

    def describe(self, length: int) -> None:
        write_json(self.path / "zarr.json", self.metadata(length))

    def pieces(self, values: np.ndarray, chain: int, draw: int) -> Iterator[tuple[Path, Any]]:
        """Cut into chunks the values that start at this chain and draw."""
        for corner in self._corners(values.shape):
            index = np.add(corner, [chain, draw] + [0] * len(self.shape)) // self.chunks
            part = tuple(slice(i, i + size) for i, size in zip(corner, self.chunks, strict=True))
            yield self.path / _key(index), values[part]

    def write(self, path: Path, piece: np.ndarray) -> None:
        from numcodecs import Zstd

        chunk = np.zeros(self.chunks, self.dtype.newbyteorder("<"))
        chunk[tuple(map(slice, piece.shape))] = piece
        with replacing(path) as file:
            file.write(Zstd(**_ZSTD).encode(chunk))

    def write_blanks(self, length: int) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        blanks = np.broadcast_to(blank(self.dtype), (self.chains, length, *self.shape))
        for path, piece in self.pieces(blanks, 0, 0):
            self.write(path, piece)
        sync_folder(self.path)
        sync_folder(self.path.parent)

    def check_complete(self, length: int) -> None:
        """Zarr would quietly fill in a missing chunk."""
        present = set(os.listdir(self.path)) if self.path.is_dir() else set()
        for corner in self._corners((self.chains, length, *self.shape)):
            if (key := _key(np.floor_divide(corner, self.chunks))) not in present:
                raise FileNotFoundError(f"{self.path / key} is missing; restore it from a copy")

    def open(self, length: int) -> Any:
        """A read-only Zarr array of the first draws."""
        import zarr

        place = zarr.storage.StorePath(zarr.storage.LocalStore(self.path, read_only=True))
        return zarr.Array.from_dict(place, self.metadata(length))

    def read(self, chains: slice, start: int, stop: int) -> np.ndarray:
        try:
            return self.open(stop)[chains, start:stop]
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"{self.path} is damaged ({error}); restore it from a copy") from error

    def _corners(self, shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, itertools.repeat(0), shape, self.chunks))


def _key(index: Any) -> str:
    return ".".join(["c", *map(str, index)])
