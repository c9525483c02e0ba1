"""A run's hold on its folder: beginning or resuming there, and saving as it goes."""

import contextlib
import json
import time
from collections.abc import Iterator
from typing import Any

from manychains.sampling.devices import Hosts
from manychains.sampling.driver import Chains
from manychains.sampling.storage import identity, snapshots
from manychains.sampling.storage.arrays import plan_arrays
from manychains.sampling.storage.disk import BLOCK_BYTES, DiskStore
from manychains.sampling.storage.folder import Folder
from manychains.sampling.storage.structure import contents_to_json
from manychains.sampling.store import Contents, Store, SummingStore
from manychains.sampling.verdict import Verdict

_SAVE_SECONDS = 10.0  # between saves, unless they are slow
_SAVE_SHARE = 0.03  # of the time, at most


def open_store(folder: Folder, manifest: dict[str, Any], contents: Contents, hosts: Hosts) -> Store:
    if not manifest["settings"]["keep_draws"]:
        return SummingStore(contents, hosts)
    return DiskStore(contents, hosts, folder.path / "draws.zarr", manifest["arrays"])


class Checkpoint:
    """`described` is the run's identity. The first process writes all but the others' draws."""

    def __init__(self, folder: Folder, chains: Chains, described: dict[str, Any]) -> None:
        contents, model = chains.contents, chains.program.model
        self.folder, self.hosts = folder, chains.placement.hosts
        chunk = contents.chains // self.hosts.count, contents.block(BLOCK_BYTES)
        manifest = described | {
            "group_size": chains.placement.size,
            "fixed": model.fixed,
            "filtered": model.keep is not None,
            "contents": contents_to_json(contents),
            "arrays": plan_arrays(contents, *chunk) if described["settings"]["keep_draws"] else [],
        }
        self.manifest = json.loads(json.dumps(manifest))  # as it will be read back
        self._next_save = 0.0

    @contextlib.contextmanager
    def held(self, chains: Chains) -> Iterator[tuple[Chains, Store]]:
        """Lock the folder, and yield the run as it was last saved there."""
        with contextlib.ExitStack() as stack:
            with self.hosts.together():
                self._compare()  # so that not even a lock is put in another run's folder
                stack.enter_context(self.folder.locked(self.hosts.index))
                manifest = self._compare()
            with self.hosts.together():
                if manifest is None and self.hosts.index == 0:
                    self.folder.begin(self.manifest)
                store = open_store(
                    self.folder, manifest or self.manifest, chains.contents, self.hosts
                )
                if (save := self.folder.latest_save((*snapshots.PARTS, "store"))) is not None:
                    chains = snapshots.restore(chains, save)
                    store.resume(save.progress["draws"], save.parts["store"])
                elif chains.step:
                    raise FileNotFoundError(f"{self.folder} no longer holds this run's saves")
                del save
            latest, earliest = self.hosts.largest(chains.step, -chains.step)
            if latest != -earliest:
                raise ValueError(f"{self.folder} must be one folder that all processes share")
            self._next_save = time.monotonic() + _SAVE_SECONDS
            yield chains, store

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, chains: Chains, store: Store) -> Chains:
        """The draws go first, so that a save never counts any that are not on the disk."""
        began = time.perf_counter()
        save = snapshots.take(chains, store.length)
        save.parts["store"] = store.checkpoint()
        with self.hosts.together():
            if self.hosts.index == 0:
                self.folder.write_save(save)
        pause = max(_SAVE_SECONDS, (time.perf_counter() - began) / _SAVE_SHARE)
        self._next_save = time.monotonic() + pause
        return chains.spent("saving", began)

    def record(self, verdict: Verdict, chains: Chains, draws: int) -> None:
        with self.hosts.together():
            if self.hosts.index == 0:
                moment = {"step": chains.step, "draws": draws, "seconds": chains.seconds}
                self.folder.write_verdict(moment | verdict.to_json())

    def _compare(self) -> dict[str, Any] | None:
        """The stored manifest, if there is one. It must be this run's."""
        self.folder.check_vacant()
        stored = self.folder.manifest()
        if stored is not None and (found := identity.differences(stored, self.manifest)):
            raise ValueError(
                f"{self.folder} holds a different run, and has been left as it is:"
                + "".join(f"\n- {difference}" for difference in found)
                + "\nChoose another folder, or undo the change. mc.load opens the stored run"
            )
        return stored
