"""Sizes past which a job is refused at once, and memory budgets for streaming."""

import os
from pathlib import Path

from pyrodyn._utils.errors import InputError

RESIDENT_BYTES = 96 * 2**20  # samples kept in memory at each stage; the rest stays on disk
SHARD_VALUES = 4_000_000  # original values prepared together, as one unit of work
MAX_CHANNELS = 4096  # after preparation
MAX_EMBEDDED = 30_000  # channels times lags going into PCA
MAX_STATES = 1000


def available_bytes() -> float:
    """Physical memory, or the container's limit if that is lower."""
    total = float("inf")
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cgroup = Path("/sys/fs/cgroup/memory.max")
    limit = cgroup.read_text().strip() if cgroup.exists() else ""
    return min(total, int(limit)) if limit.isdigit() else total


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that is estimated to need more memory than the machine has."""
    if needed > (have := available_bytes()):
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GB of memory and this machine has "
            f"{have / 2**30:.1f} GB. {remedy}"
        )


def require_at_most(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a size past one of the stated limits."""
    if count > limit:
        raise InputError(f"{count} {what} is past the limit of {limit}. {remedy}")
