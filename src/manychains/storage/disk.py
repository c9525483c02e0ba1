"""A store that streams draws to disk, a block at a time, and reads them back likewise."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from manychains.core.info import Info
from manychains.diagnostics import summary
from manychains.diagnostics.streaming import Digest
from manychains.diagnostics.totals import Totals
from manychains.diagnostics.verdict import Measures
from manychains.interop.arviz_layout import GROUPS
from manychains.runtime.devices import Hosts
from manychains.runtime.placement import Placement
from manychains.storage.arrays import StoredArray, blank, stored_arrays
from manychains.storage.files import sync_folder, write_json
from manychains.storage.folder import Folder, Save
from manychains.storage.store import Contents, Store
from manychains.storage.sums import SavedSums
from manychains.utils.pytrees import PyTree

STORE_PARTS = "store", "sketch"  # of a save
_LOADED_BYTES = 2**26  # a smaller run is handed over as NumPy arrays
_RANKED_DRAWS = 2**20  # ranks need all of a parameter's draws at once, so more are streamed
_WRITERS = 4  # threads, which mostly wait for the disk


class DiskStore(Store):
    """Each process buffers and writes its own chains, and can read them all.

    The manifest may have statistics that `contents` lacks, if another release reported them.
    """

    def __init__(self, contents: Contents, hosts: Hosts, root: Path, manifest: dict) -> None:
        super().__init__(contents, hosts)
        self.root, self.own = root, hosts.own(contents.chains)
        self.arrays = stored_arrays(root, manifest)
        self.block, self.first_chain = self.arrays[0].chunks[1], self.own.start
        self.rows = contents.rows(0, 0)  # until there is something to write
        self._names = manifest["contents"]["stats"]["keys"]
        self._stats: dict[str, np.ndarray] = {}  # of this block, as they are stored
        self._gathered = 0  # how many of the block's draws have their statistics there
        self._digest: Digest | None = None  # of whole blocks, kept from one look to the next

    def reserve(self, draws: int) -> None:
        if len(jax.tree.leaves(self.rows)[0]):
            return
        chains = self.own.stop - self.own.start
        self.rows, self._gathered = self.contents.rows(chains, self.block), self.filled
        buffers = [np.empty((chains, self.block, *x.shape), x.dtype) for x in self._of_stats()]
        self._stats = dict(zip(self._names, buffers, strict=True))
        for array, leaf in zip(self.arrays, self._buffered(), strict=True):
            array.path.mkdir(parents=True, exist_ok=True)
            leaf[...] = array.read(self.own, self.first_draw, self.length)

    def commit(self, count: int) -> None:
        self.length += count
        if self.filled == self.block:
            self._flush()
            self.first_draw, self._gathered = self.length, 0

    def checkpoint(self) -> dict[str, np.ndarray]:
        with self.hosts.together():
            self._flush()
            for array in self.arrays if self.hosts.index else ():
                sync_folder(array.path)
        if self.hosts.index == 0:
            self._describe()
        return {}

    def resume(self, length: int, arrays: dict[str, np.ndarray]) -> None:
        self.length, self.first_draw = length, length - length % self.block
        for array in self.arrays:
            array.check_complete(length)

    def read(self, length: int) -> tuple[PyTree, Info]:
        if length * self.contents.draw_bytes <= _LOADED_BYTES:
            return self._stretch(0, length)
        return self._arrange([array.open(length) for array in self.arrays])

    def measures(self, length: int) -> Measures:
        if not length:
            return self._no_measures()
        if length * self.contents.chains > _RANKED_DRAWS:
            return Measures.of_digest(self._digested(length), self.contents.names)
        (draws, stats), totals = self.read(length), Totals()
        for start in range(0, length, self.block):
            totals.add({name: stat[:, start : start + self.block] for name, stat in stats.items()})
        table = summary(draws, circular=self.contents.angles)
        return Measures(table, totals, lambda: summary(stats["logdensity"]))

    def _digested(self, length: int) -> Digest:
        whole = length - length % self.block
        if self._digest is None or self._digest.draws.count > whole:
            self._digest = self.contents.empty_digest()
        for start in range(self._digest.draws.count, whole, self.block):
            self._digest.add(*self._stretch(start, start + self.block))
        digest = copy.deepcopy(self._digest)
        digest.add(*self._stretch(whole, length))
        return digest

    def _stretch(self, start: int, stop: int) -> tuple[PyTree, Info]:
        return self._arrange([array.read(slice(None), start, stop) for array in self.arrays])

    def _of_stats(self) -> list[StoredArray]:
        return self.arrays[self.contents.kept.structure.num_leaves :]

    def _arrange(self, leaves: list[Any]) -> tuple[PyTree, Info]:
        kept = self.contents.kept.structure
        stats = dict(zip(self._names, leaves[kept.num_leaves :], strict=True))
        return kept.unflatten(leaves[: kept.num_leaves]), stats

    def _buffered(self) -> list[np.ndarray]:
        """The block so far, for each array."""
        draws, stats = self.contents.view(self.rows, self.filled)
        new, self._gathered = slice(self._gathered, self.filled), self.filled
        for name, buffer in self._stats.items():
            buffer[:, new] = stats[name][:, new] if name in stats else blank(buffer.dtype)
        return jax.tree.leaves(draws) + [stat[:, : self.filled] for stat in self._stats.values()]

    def _flush(self) -> None:
        with ThreadPoolExecutor(_WRITERS) as pool:
            writes = [
                pool.submit(array.write, path, piece)
                for array, leaf in zip(self.arrays, self._buffered(), strict=True)
                for path, piece in array.pieces(leaf, self.first_chain, self.first_draw)
            ]
        for write in writes:
            write.result()

    def _describe(self) -> None:
        """The root's copy of all the metadata comes last, and changes for every array at once."""
        group = {"zarr_format": 3, "node_type": "group", "attributes": {}}
        inner = group | {"attributes": {"inference_library": "manychains"}}
        with ThreadPoolExecutor(_WRITERS) as pool:
            list(pool.map(StoredArray.describe, self.arrays, itertools.repeat(self.length)))
        members: dict[str, Any] = dict.fromkeys(GROUPS, inner)
        for name in GROUPS:
            (self.root / name).mkdir(exist_ok=True)
            write_json(self.root / name / "zarr.json", inner)
        for array in self.arrays:
            members[array.path.relative_to(self.root).as_posix()] = array.metadata(self.length)
        listed = {"kind": "inline", "must_understand": False, "metadata": members}
        write_json(self.root / "zarr.json", group | {"consolidated_metadata": listed})


def open_store(
    folder: Folder,
    manifest: dict[str, Any],
    save: Save | None,
    contents: Contents,
    placement: Placement | None = None,
) -> Store:
    """The stored draws or sums, as far as `save` counts them. New draws will hold `contents`."""
    hosts = Hosts() if placement is None else placement.hosts
    if manifest["settings"]["keep_draws"]:
        store: Store = DiskStore(contents, hosts, folder.draws, manifest)
    else:
        store = SavedSums(contents, hosts, placement)
    if save is not None:
        store.resume(save.progress["draws"], save.parts["store"])
        store.sketch.resume(store.length, save.parts["sketch"])
    return store
