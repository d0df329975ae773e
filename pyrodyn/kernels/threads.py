"""Run kernels on a thread pool. They release the GIL, and numba's OpenMP layer can clash with
torch's. Work is cut into the same blocks for any number of threads, so sums do not depend on it."""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@functools.cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads, thread_name_prefix=f"pyrodyn-{process}")


def run(task: Callable[..., T], blocks: Sequence[tuple[Any, ...]], n_threads: int) -> list[T]:
    """Call `task(*block)` for every block and return the results in order."""
    if n_threads == 1 or len(blocks) == 1:
        return [task(*block) for block in blocks]
    return list(_pool(n_threads, os.getpid()).map(lambda block: task(*block), blocks))


def ranges(length: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into (start, stop) pairs of at most `size`."""
    return [(start, min(start + size, length)) for start in range(0, length, size)]


@functools.cache
def announce(kernel: Any, what: str) -> None:
    """Say, once, that a kernel is about to be compiled rather than loaded from numba's cache."""
    cache = Path(kernel.stats.cache_path)
    if not kernel.signatures and not any(cache.glob(f"*.{kernel.__name__}-*.nbi")):
        print(f"Compiling the {what} kernel (once; later runs reuse it)...", file=sys.stderr)
