"""The user's paths, and atomic writing of files."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyrodyn._utils.errors import InputError


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as the user meant it: ``~`` is the home folder. Every path passes through here."""
    return Path(os.path.expanduser(path))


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
