"""Run kernels, which release the GIL, on several threads.

Work is cut into the same blocks for any number of threads, so sums do not depend on it. Numba's
own OpenMP layer can clash with torch's, and torch's threads spin for milliseconds after each
operation, which slows a separate pool by a third. So where torch's own threads can be reached
(on Linux) they do the work, and elsewhere a pool does.
"""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pyrodyn._utils.processes import has_inherited_torch

T = TypeVar("T")
_Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_LENDING = threading.Lock()  # BLAS has one setting for the whole process


@functools.cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(n_threads, thread_name_prefix=f"pyrodyn-{process}")


@functools.cache
def _team() -> Any:
    """The function that starts a parallel region in torch's OpenMP runtime, or None."""
    library = Path(sys.modules["torch"].__file__ or "").parent / "lib" / "libtorch_cpu.so"
    try:
        start = ctypes.CDLL(str(library), os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


def run(task: Callable[..., T], blocks: Sequence[tuple[Any, ...]], n_threads: int) -> list[T]:
    """Call `task(*block)` for every block and return the results in order."""
    if n_threads == 1 or len(blocks) <= 1:
        return [task(*block) for block in blocks]
    if has_inherited_torch() or "torch" not in sys.modules or _team() is None:
        return list(_pool(n_threads, os.getpid()).map(lambda block: task(*block), blocks))
    waiting, done, errors = iter(range(len(blocks))), {}, []

    def work(_: Any) -> None:
        try:  # nothing can be raised through C, not even Ctrl-C
            for i in waiting:
                done[i] = task(*blocks[i])
        except BaseException as error:
            errors.append(error)

    _team()(_Work(work), None, n_threads, 0)
    if errors:
        raise errors[0]
    return [done[i] for i in range(len(blocks))]


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def borrowed_from_blas() -> Iterator[int]:
    """Keep BLAS to one thread, and give the number that it had.

    Small products gain nothing from its threads, which then spin and hold up the pool's.
    """
    n_threads = min((library.num_threads for library in _blas().lib_controllers), default=1)
    if n_threads == 1 or not _LENDING.acquire(blocking=False):
        yield 1
        return
    try:
        with _blas().limit(limits=1):
            yield n_threads
    finally:
        _LENDING.release()


def ranges(length: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(length)` into (start, stop) pairs of at most `size`, in balanced shares."""
    if length > size:
        pairs = -(-length // (2 * size))
        size = min(size, 32 * -(-length // (64 * pairs)))  # in whole vectors
    return [(start, min(start + size, length)) for start in range(0, length, size)]
