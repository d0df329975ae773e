"""Arrays that move to disk when memory is short."""

import os
import tempfile
import weakref
from pathlib import Path

import numpy as np

from pyrodyn._utils.errors import InputError


class Spilled:
    """An array in a temporary file, which is deleted with this object."""

    def __init__(self, array: np.ndarray) -> None:
        handle, self._path = tempfile.mkstemp(prefix="pyrodyn-")
        weakref.finalize(self, Path(self._path).unlink, missing_ok=True)
        self._dtype, self._shape = array.dtype, array.shape
        try:
            with os.fdopen(handle, "wb") as file:
                array.tofile(file)
        except OSError as error:
            raise InputError(
                f"Cannot cache data in {tempfile.gettempdir()} ({error}). "
                "Free some space, or set TMPDIR to a larger disk."
            ) from error

    def open(self) -> np.ndarray:
        """The array, mapped into memory for as long as it is referenced."""
        return np.asarray(np.memmap(self._path, self._dtype, "c", shape=self._shape))


def opened(array: np.ndarray | Spilled) -> np.ndarray:
    """The array itself, mapped into memory first if it was spilled to disk."""
    return array.open() if isinstance(array, Spilled) else array
