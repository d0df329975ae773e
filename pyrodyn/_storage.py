"""Arrays that move to disk when memory is short, and files that are replaced whole or not at all."""

import os
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyrodyn._errors import InputError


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
    """The array, wherever it is kept."""
    return array.open() if isinstance(array, Spilled) else array


class Lazy(Sequence[Any]):
    """A read-only list whose items are made when they are asked for."""

    def __init__(self, length: int, make: Callable[[int], Any]) -> None:
        self._length, self._make = length, make

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._length)[index]
        if isinstance(chosen, range):
            return Lazy(len(chosen), lambda i: self._make(chosen[i]))
        return self._make(chosen)

    def __repr__(self) -> str:
        return f"<{self._length} items, each made on demand>"


def require_writable(folder: Path) -> None:
    """Create a folder if need be, and raise now if files cannot be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}). Choose another."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` once it is complete."""
    require_writable(path.parent)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as a RuntimeError
        raise InputError(
            f"Could not write {path} ({error}). Any earlier file is unchanged. "
            "Free some disk space or choose another path."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
