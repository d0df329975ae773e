"""Compile kernels, and keep the machine code only for the very source and processor it was made for.

Numba checks just the file that defines a kernel, and with a generic target ignores the processor. But
kernels inline code from other files, and lay out memory by the processor's vector width. So each
cache file's name carries a digest of all that.
"""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import config, njit
from numba.core.codegen import get_host_cpu_features

FEATURES = getattr(config, "CPU_FEATURES", None) or get_host_cpu_features()


@functools.cache
def _digest() -> str | None:
    """None where the source cannot be read, as in a frozen program."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    return (
        hashlib.sha1(b"".join([FEATURES.encode(), *sources])).hexdigest()[:12] if sources else None
    )


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for a kernel that releases the GIL. Without a folder to write to, it is not cached."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest()}"  # numba names its files after this
        try:
            return njit(cache=_digest() is not None, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


@functools.cache
def announce(kernel: Any, what: str) -> None:
    """Say, once, that a kernel is about to be compiled rather than loaded."""
    folder = kernel.stats.cache_path
    if kernel.signatures or (
        folder and any(Path(folder).glob(f"*.{kernel.py_func.__qualname__}-*.nbi"))
    ):
        return
    then = (
        "once; later runs reuse it"
        if folder
        else "set NUMBA_CACHE_DIR to a writable folder to keep it"
    )
    print(f"Compiling the {what} kernel ({then})...", file=sys.stderr)
