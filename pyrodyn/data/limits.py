"""Sizes past which a job is refused at once, and memory budgets for streaming."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pyrodyn._utils.errors import InputError

RESIDENT_BYTES = 96 * 2**20  # samples kept in memory at each stage; the rest stays on disk
SHARD_VALUES = 4_000_000  # original values prepared together, as one unit of work
MAX_CHANNELS = 4096  # after preparation
MAX_EMBEDDED = 30_000  # channels times lags going into PCA
MAX_STATES = 1000
_SURELY_THERE = 2**16  # bytes; a smaller need is not compared with the machine's memory
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _limit_files() -> Iterator[Path]:
    """The files that hold the memory limits of this process's cgroup and of its ancestors."""
    yield _CGROUPS / "memory.max"
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield _CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def available_bytes() -> float:
    """Physical memory, or the limit on the job or the container if that is lower."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that is estimated to need more memory than the machine has."""
    if needed > _SURELY_THERE and needed > (have := available_bytes()):
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GB of memory and this machine has "
            f"{have / 2**30:.1f} GB. {remedy}"
        )


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a size past one of the stated limits."""
    if count > limit:
        raise InputError(f"{count} {what} is past the limit of {limit}. {remedy}")
