"""Keep two runs out of one folder: by `flock`, or by a lease where the file system has none."""

import contextlib
import errno
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from manychains.runtime.driver import pacing

# What `flock` gives on Lustre mounted without it, and on NFS without its lock daemon.
_UNSUPPORTED = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP


class Busy(Exception):
    """A live run holds the lock."""


@contextlib.contextmanager
def held(path: Path) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether the lock is still this process's."""
    import filelock

    lock: Any = filelock.FileLock(path, fallback_to_soft=False)  # freed however the process ends
    try:
        try:
            lock.acquire(blocking=False)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            seconds = pacing.get().lease_seconds
            lock = filelock.SoftFileLease(path.with_suffix(".claim"), lease_duration=seconds)
            lock.acquire(timeout=2 * seconds)  # in which a dead run's lease is seen to lapse
    except filelock.Timeout:
        raise Busy from None
    try:
        yield lambda: not isinstance(lock, filelock.SoftFileLease) or lock.is_lock_held_by_us
    finally:
        lock.release()
