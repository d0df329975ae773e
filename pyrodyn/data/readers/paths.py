"""Find the files that a path, glob or folder stands for."""

import glob
import re
from pathlib import Path
from typing import Any

from pyrodyn._utils.errors import InputError, listing

TABLES = (".csv", ".tsv", ".txt", ".1d")
_KNOWN = (*TABLES, ".npy", ".npz", ".mat", ".nii", ".fif", ".edf", ".bdf", ".gdf", ".vhdr", ".set")
_FOLDER_FORMATS = (".ds", ".mff")
_NOT_RECORDINGS = re.compile(
    r"^[.~]|^readme|(^|_)(participants|events|channels|electrodes|scans|sessions)\.", re.IGNORECASE
)


def suffix(path: Path) -> str:
    """The extension in lower case, looking past .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem(path: Path) -> str:
    """The name without its extensions."""
    return Path(path.name.removesuffix(".gz")).stem.removesuffix(".ptseries")


def _natural(path: Path) -> list[Any]:
    return [int(x) if x.isdecimal() else x.lower() for x in re.split(r"(\d+)", path.as_posix())]


def expand(source: str | Path) -> list[Path]:
    """The files, in natural order: sub-2 before sub-10."""
    path = Path(source).expanduser()
    if path.is_dir() and suffix(path) not in _FOLDER_FORMATS:
        return _folder(path)
    if path.exists():
        return [path]
    matches = [Path(match) for match in glob.glob(str(path), recursive=True)]
    if not matches:
        raise InputError(f"No file matches {source}. Check the path and the working folder.")
    return [file for match in sorted(matches, key=_natural) for file in expand(match)]


def _folder(folder: Path) -> list[Path]:
    """The recordings in a folder and in its BIDS subject folders."""
    candidates = {*folder.iterdir(), *folder.glob("sub-*/**/*")}
    files = [
        path
        for path in candidates
        if suffix(path) in (*_KNOWN, *_FOLDER_FORMATS) and not _NOT_RECORDINGS.search(path.name)
    ]
    kinds = sorted({suffix(path) for path in files})
    if not kinds:
        raise InputError(f"{folder} holds no file of a known format ({listing(_KNOWN, 20)}).")
    if len(kinds) > 1:
        raise InputError(
            f"{folder} holds several formats ({listing(kinds)}). "
            f"Choose one with a glob, such as '{folder}/*{kinds[0]}'."
        )
    return sorted(files, key=_natural)
