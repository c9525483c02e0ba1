"""The files of a stored run, other than its draws: the manifest, saves, the verdict and locks."""

import contextlib
import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from manychains.storage import locks
from manychains.storage.files import UNFINISHED, replacing, sync_folder, write_json
from manychains.storage.migration import upgraded_manifest, upgraded_progress, upgraded_verdict
from manychains.utils.checks import require
from manychains.utils.problems import codes_of, with_codes

# Raise the version for any change that an earlier release would misread, upgrade older runs in
# `migration`, and add runs of the new version to tests/batch/stored.
FORMAT, VERSION = "manychains run", 1
_SAVES_KEPT = 2
_PROBLEMS = "doubts", "remarks", "history"  # the lists of them in a save
_DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, ValueError, FileNotFoundError)


class Save(NamedTuple):
    """A run at one step: plain values that say how far it is, and groups of named arrays."""

    progress: dict[str, Any]
    parts: dict[str, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Folder:
    path: Path

    @classmethod
    def at(cls, name: str, path: object) -> Self:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise TypeError(f"{name} must be the path of a folder; got {path!r}")
        if "://" in str(path):
            raise ValueError(f"{name} must be a folder on a mounted file system; got {path!r}")
        for module in ("zarr", "filelock"):
            require(module, "storage", "a stored run")
        return cls(Path(path).expanduser().absolute())

    def __str__(self) -> str:
        return str(self.path)

    @property
    def draws(self) -> Path:
        return self.path / "draws.zarr"

    def manifest(self) -> dict[str, Any] | None:
        """What the run is and where its arrays are, if there is one."""
        try:
            manifest = json.loads((self.path / "run.json").read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            manifest = None
        ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
        if not ours or not isinstance(manifest.get("version"), int):
            raise ValueError(f"the run.json in {self} is damaged, or is not from manychains")
        if manifest["version"] > VERSION:
            raise ValueError(
                f"{self} is in version {manifest['version']} of the format, and this release "
                f"reads up to {VERSION}. Upgrade manychains"
            )
        return upgraded_manifest(manifest)

    def check_vacant(self) -> None:
        """Refuse to begin a run among files that are not ours."""
        if self.path.is_file():
            raise FileExistsError(f"checkpoint must be a folder, but {self} is a file")
        names = sorted(path.name for path in self.path.glob("*"))
        others = [name for name in names if name not in ("locks", "run.json" + UNFINISHED)]
        if others and self.manifest() is None:
            raise FileExistsError(
                f"{self} holds {others[0]} but no stored run, and has been left as it is. "
                "Choose a new or empty folder"
            )

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        write_json(self.path / "run.json", {"format": FORMAT, "version": VERSION} | manifest)
        sync_folder(self.path.parent)

    @contextlib.contextmanager
    def locked(self, process: int) -> Iterator[Callable[[], None]]:
        """Yield a function to call before writing, in case the lock was a lease that has lapsed."""

        def confirm() -> None:
            if not is_ours():
                raise BlockingIOError(
                    f"this run stalled, and another has taken over {self}. Let that one go on"
                )

        (self.path / "locks").mkdir(parents=True, exist_ok=True)
        try:
            with locks.held(self.path / "locks" / str(process)) as is_ours:
                yield confirm
        except locks.Busy:
            raise BlockingIOError(
                f"{self} is in use by a live run. Wait for it, stop it, or choose another folder. "
                "mc.load can read it meanwhile"
            ) from None

    def write_save(self, save: Save, alone: bool = False) -> None:
        """The moment that the file appears, this is where the run resumes from.

        It is left `alone` if earlier saves may count draws that are about to be written over.
        """
        saves, step = self.path / "saves", save.progress["step"]
        saves.mkdir(exist_ok=True)
        arrays = {f"{p}/{k}": x for p, part in save.parts.items() for k, x in part.items()}
        codes = codes_of(problem for name in _PROBLEMS for problem in save.progress[name])
        progress = json.dumps(save.progress | {"codes": codes})
        arrays["progress"] = np.frombuffer(progress.encode(), np.uint8)
        with replacing(saves / f"{step:010d}.npz") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        sync_folder(saves)
        sync_folder(self.path)
        # Any later ones are damaged, or the run would have resumed from them.
        kept = [path for path in self._saves() if int(path.stem) <= step][
            : 1 if alone else _SAVES_KEPT
        ]
        for path in {*self._saves(), *saves.glob("*" + UNFINISHED)} - {*kept}:
            path.unlink()

    def latest_save(self, parts: Sequence[str]) -> Save | None:
        """The newest save whose checksums hold."""
        for _ in range(3):  # a live run may replace them as we read
            ended = (self.path / "summary.json").exists()
            if not (paths := self._saves()):
                if ended:  # so beginning again would write over its draws
                    raise FileNotFoundError(
                        f"{self} has lost its saves, which count its draws; restore a copy"
                    )
                return None
            for path in paths:
                with contextlib.suppress(*_DAMAGE), open(path, "rb") as file:
                    arrays = np.load(file, allow_pickle=False)
                    if arrays.zip.testzip() is not None:
                        continue
                    progress = self._read_progress(arrays["progress"].tobytes())
                    return Save(progress, {part: under(part, arrays) for part in parts})
        raise ValueError(f"every save in {self.path / 'saves'} is damaged; restore it from a copy")

    def write_verdict(self, verdict: dict[str, Any]) -> None:
        write_json(self.path / "summary.json", verdict)

    def last_verdict(self) -> dict[str, Any]:
        """The stored verdict, which may be of an earlier step. Empty unless it is whole."""
        with contextlib.suppress(*_DAMAGE, TypeError):
            return upgraded_verdict(json.loads((self.path / "summary.json").read_bytes()))
        return {}

    def has_ended(self) -> bool:
        """Whether a call has returned the run's draws, other than for lack of time."""
        return self.last_verdict().get("stopped_by", "max_seconds") != "max_seconds"

    def _read_progress(self, text: bytes) -> dict[str, Any]:
        progress = upgraded_progress(json.loads(text), self.manifest() or {}, self.last_verdict())
        return progress | {
            name: with_codes(progress[name], progress["codes"]) for name in _PROBLEMS
        }

    def _saves(self) -> list[Path]:
        return sorted((self.path / "saves").glob("[0-9]" * 10 + ".npz"), reverse=True)


def under(group: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays named `group/NAME`, by that name."""
    prefix = group + "/"
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def in_order(arrays: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Arrays that are named by number."""
    return [arrays[str(index)] for index in range(len(arrays))]
