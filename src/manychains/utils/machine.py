"""The cores and the memory that this process may use: the machine's, within its cgroup's limits.

Slurm, Kubernetes and Docker all confine a job by a cgroup, and kill it if it takes more memory.
"""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _HIERARCHY = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(own, _cpu_quota()))


@functools.cache
def memory_limit() -> float:
    """In bytes."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _cgroups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


@functools.cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _cgroups("cpu"):
        older = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        quotas += [x[0] / x[1] for x in (_numbers(folder / "cpu.max"), older) if len(x) == 2]
    return min(quotas)


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's and all above it, in version 2 and in version 1. The tightest limit holds.

    A container may see its own cgroup at the top, and none of the path that is listed.
    """
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, top = Path(path.lstrip("/")), _HIERARCHY / (controllers and controller)
                yield from (top / part for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """No limit is written as "max" or -1."""
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit() and int(word)]
    except OSError:
        return []
