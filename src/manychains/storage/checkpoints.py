"""A run's hold on its folder: beginning or resuming there, and saving as it goes."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

from manychains.core.tracing import equations
from manychains.diagnostics.verdict import Verdict
from manychains.runtime.devices import Hosts
from manychains.runtime.driver import FINAL, Chains
from manychains.runtime.store import Contents, Store
from manychains.storage import handover, identity, probes, snapshots
from manychains.storage.arrays import plan_arrays
from manychains.storage.disk import BLOCK_BYTES, DiskStore
from manychains.storage.folder import Folder, Save
from manychains.storage.software import in_words
from manychains.storage.structure import contents_to_json
from manychains.storage.sums import SavedSums

STORE_PARTS = "store", "sketch"
_SAVE_SECONDS = 10.0  # between saves, unless they are slow
_SAVE_SHARE = 0.03  # of the time, at most


def open_store(
    folder: Folder, manifest: dict[str, Any], save: Save | None, contents: Contents, hosts: Hosts
) -> Store:
    """The stored draws or sums, as far as `save` counts them. New draws will hold `contents`."""
    if manifest["settings"]["keep_draws"]:
        store: Store = DiskStore(contents, hosts, folder.draws, manifest)
    else:
        store = SavedSums(contents, hosts)
    if save is not None:
        store.resume(save.progress["draws"], save.parts["store"])
        store.sketch.resume(store.length, save.parts["sketch"])
    return store


class Checkpoint:
    """`described` is the run's identity. The first process writes all but the others' draws."""

    def __init__(self, folder: Folder, chains: Chains, described: dict[str, Any]) -> None:
        contents, model = chains.contents, chains.program.model
        self.folder, self.hosts = folder, chains.placement.hosts
        chunk = contents.chains // self.hosts.count, contents.block(BLOCK_BYTES)
        manifest = described | {
            "group_size": chains.placement.size,
            "on_device": chains.placement.hardware.resident,
            "fixed": model.fixed,
            "continuous": model.continuous,
            "filtered": model.keep is not None,
            "watched": [leaf._asdict() for leaf in model.watched],
            "contents": contents_to_json(contents),
            "arrays": plan_arrays(contents, *chunk) if described["settings"]["keep_draws"] else [],
        }
        self.manifest = json.loads(json.dumps(manifest))  # as it will be read back
        self._calls_back = described["kernel_has_code"] and _calls_back(chains)
        self.restarting = False  # from a save by other software, and not yet saved again
        self._history: list[str] = []  # remarks on the draws that other software made
        self._pending: list[str] = []  # to join them, if this software makes any
        self._next_save = 0.0
        self._confirm: Callable[[], None] = lambda: None  # that the folder is still this run's

    @contextlib.contextmanager
    def held(self, chains: Chains) -> Iterator[tuple[Chains, Store]]:
        """Lock the folder, and yield the run as it was last saved there."""
        with contextlib.ExitStack() as stack:
            with self.hosts.together():
                self._compare()  # so that not even a lock is put in another run's folder
                self._confirm = stack.enter_context(self.folder.locked(self.hosts.index))
                stored = self._compare()
                save = self.folder.latest_save((*snapshots.PARTS, *STORE_PARTS))
                manifest = self._settle(stored, chains, save)
                chains = self._resumed(chains, save)
            with self.hosts.together():  # nothing was written until now
                if manifest is not stored and self.hosts.index == 0:
                    if stored is not None and save is not None:
                        handover.fill_in(
                            self.folder.draws, stored, manifest, save.progress["draws"]
                        )
                    self.folder.write_manifest(manifest)
            with self.hosts.together():
                store = open_store(self.folder, manifest, save, chains.contents, self.hosts)
            del save
            latest, earliest = self.hosts.largest(chains.step, -chains.step)
            if latest != -earliest:
                raise ValueError(f"{self.folder} must be one folder that all processes share")
            self._next_save = time.monotonic() + _SAVE_SECONDS
            yield chains, store

    @property
    def due(self) -> bool:
        self._confirm()
        return time.monotonic() >= self._next_save

    def save(self, chains: Chains, store: Store) -> Chains:
        """The draws go first, so that a save never counts any that are not on the disk."""
        self._confirm()
        began, save = time.perf_counter(), snapshots.take(chains, store.length)
        writing = time.perf_counter()  # the first snapshot compiles, which says nothing of the next
        self._history, self._pending, self.restarting = self._history + self._pending, [], False
        save.progress.update(
            software=self.manifest["software"],
            maker=identity.maker(self.manifest),
            history=self._history,
            remarks=chains.warmup.remarks,
            doubts=[*chains.doubts, *chains.warmup.doubts],
            thinned=chains.thinned,
            attempt=chains.attempt,
            summed=chains.plain is not None,
        )
        if self._calls_back:
            save.parts["probes"] |= probes.next_states(chains)
        save.parts.update(starts=chains.shared, origins=chains.origins)
        save.parts["store"] = store.checkpoint()
        save.parts["sketch"] = store.sketch.checkpoint(store.length)
        with self.hosts.together():
            if self.hosts.index == 0:
                self.folder.write_save(save, alone=not store.length)
        pause = max(_SAVE_SECONDS, (time.perf_counter() - writing) / _SAVE_SHARE)
        self._next_save = time.monotonic() + pause
        return chains.spent("saving", began)

    def drop_draws(self, chains: Chains) -> Store:
        """An empty store. A save that counts no draws comes first, since new ones replace them."""
        manifest = self.folder.manifest()
        assert manifest is not None
        store = open_store(self.folder, manifest, None, chains.contents, self.hosts)
        store.reserve(1)
        self.save(chains, store)
        return store

    def remarks(self, chains: Chains) -> list[str]:
        """What the user should hear about the run's warm-ups and changes of software."""
        return [*dict.fromkeys(self._history + ([] if self.restarting else chains.warmup.remarks))]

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
                f"{self.folder} holds a different run, and has been left as it is:{_listed(found)}"
                "Choose another folder, or undo the change. mc.load opens the stored run"
            )
        return stored

    def _settle(self, stored: Any, chains: Chains, save: Save | None) -> dict[str, Any]:
        """The manifest to go on with."""
        if stored is None:
            return self.manifest
        if stored["software"] == self.manifest["software"]:
            if save is not None and (changed := probes.changed(chains, save)):
                raise self._changed(changed[0])
            return stored
        if found := handover.obstacles(stored, self.manifest, chains, save):
            raise ValueError(
                f"{self.folder} was stored by {in_words(stored['software'])}, and this is "
                f"{in_words(self.manifest['software'])}. The run cannot go on, and has been left "
                f"as it is:{_listed(found)}Undo any change to the model, go back to that software, "
                "or begin another run in a new folder. mc.load opens the stored run"
            )
        return handover.adopt(stored, self.manifest)

    def _changed(self, name: str) -> ValueError:
        return ValueError(
            f"{self.folder} holds a different run, and has been left as it is: {name} has other "
            "values at the saved positions. Choose another folder, or undo the change"
        )

    def _resumed(self, chains: Chains, save: Save | None) -> Chains:
        if save is None:
            if chains.step:
                raise FileNotFoundError(f"{self.folder} no longer holds this run's saves")
            return chains
        progress = save.progress
        if chains.plain is not None and not progress.get("summed", True):
            chains = chains.given_up()
        attempt = FINAL if self.folder.has_ended() else progress.get("attempt", FINAL)
        chains = dataclasses.replace(chains, attempt=max(attempt, chains.attempt))
        self.restarting = progress["maker"] != identity.maker(self.manifest)
        self._history, self._pending = progress["history"], []
        if not self.restarting:
            if probes.kernel_changed(restored := snapshots.restore(chains, save), save):
                raise self._changed("the kernel")
            return restored
        if progress["draws"]:
            chains = dataclasses.replace(chains, attempt=FINAL)  # no stored draw is to change
            self._history, self._pending = (
                self._history + progress["remarks"],
                [handover.remark(save)],
            )
        return snapshots.restart(chains, save)


def _calls_back(chains: Chains) -> bool:
    """Whether a step runs Python code, whose trace says nothing of what it computes."""
    step = chains.program.trace_step(chains.warmup.kernel, chains.data)
    return any("callback" in equation.primitive.name for equation in equations(step.jaxpr))


def _listed(reasons: list[str]) -> str:
    return "".join(f"\n- {reason}" for reason in reasons) + "\n"
