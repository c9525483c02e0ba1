"""Keep two runs out of one folder: by `flock`, or by a lease where the file system has none."""

import contextlib
import errno
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

# What `flock` gives on Lustre mounted without it, and on NFS without its lock daemon.
_UNSUPPORTED = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP
_BEAT_SECONDS, _MISSED_BEATS = 2.0, 15  # after which a lease's holder is taken to be dead


class Busy(Exception):
    """A live run holds the lock."""


@contextlib.contextmanager
def held(path: Path) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether the lock is still this process's."""
    import filelock

    if not _can_flock(path):
        with _leased(path.with_suffix(".lease")) as is_ours:
            yield is_ours
        return
    lock = filelock.FileLock(path, blocking=False)  # freed however the process ends
    try:
        lock.acquire()
    except filelock.Timeout:
        raise Busy from None
    try:
        yield lambda: True
    finally:
        lock.release()


def _can_flock(path: Path) -> bool:
    """By a shared lock on a file that nobody locks in earnest."""
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own
        return True
    with open(path.with_name("probe"), "a+") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _UNSUPPORTED
    return True


@contextlib.contextmanager
def _leased(folder: Path) -> Iterator[Callable[[], bool]]:
    """Each claimant keeps rewriting a file of its own, and goes ahead only if no other one changes.

    That compares no clocks. The file of a dead one is removed, so should it wake, it knows to stop.
    """
    folder.mkdir(exist_ok=True)
    own, ended = folder / secrets.token_hex(8), threading.Event()

    def beat() -> None:
        while not ended.wait(_BEAT_SECONDS):
            with contextlib.suppress(OSError), open(own, "r+") as file:  # which never creates it
                file.write(secrets.token_hex(8))

    def others() -> dict[Path, bytes]:
        found = {}
        for path in set(folder.iterdir()) - {own}:
            with contextlib.suppress(FileNotFoundError):
                found[path] = path.read_bytes()
        return found

    own.touch()
    (heart := threading.Thread(target=beat, daemon=True)).start()
    try:
        first = others()
        for _ in range(_MISSED_BEATS if first else 0):
            time.sleep(_BEAT_SECONDS)
            if any(first.get(path, text) != text for path, text in others().items()):
                raise Busy
        for path in first:
            path.unlink(missing_ok=True)
        yield own.exists
    finally:
        ended.set()
        heart.join()
        own.unlink(missing_ok=True)
