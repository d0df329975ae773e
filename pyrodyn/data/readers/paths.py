"""Find the files that a path, glob or folder stands for."""

import glob
import os
import re
from collections.abc import Collection
from pathlib import Path, PurePath

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.files import user_path
from pyrodyn.data.readers import skipping

TABLES = (".csv", ".tsv", ".txt", ".1d", ".netts")
_KNOWN = (*TABLES, ".npy", ".npz", ".mat", ".nii", ".fif", ".edf", ".bdf", ".gdf", ".vhdr", ".set")
_FOLDER_FORMATS = (".ds", ".mff")


def suffix(path: Path) -> str:
    """The extension in lower case, looking past .gz."""
    return os.path.splitext(path.name.lower().removesuffix(".gz"))[1]


def stem(path: PurePath) -> str:
    """The name without its extensions."""
    return os.path.splitext(path.name.removesuffix(".gz"))[0].removesuffix(".ptseries")


def _natural(path: Path) -> list[int | str]:
    return [int(x) if x.isdecimal() else x.lower() for x in re.split(r"(\d+)", path.as_posix())]


def expand(source: str | Path, tables: Collection[Path], skipped: dict[Path, str]) -> list[Path]:
    """The recording files that a path, glob or folder names, with sub-2 sorted before sub-10.

    `tables` are the user's files of labels and events. Each skipped file is added to `skipped`,
    with the reason. A file whose own path is given is never skipped.
    """
    path = user_path(source)
    if _is_folder(path):
        return _folder(path, tables, skipped)
    if path.exists():
        return [path]
    matches = sorted(map(Path, glob.glob(str(path), recursive=True)), key=_natural)
    if not matches:
        raise InputError(f"No file matches {source}. Check the path and the working folder.")
    reasons = _reasons([match for match in matches if not _is_folder(match)], tables)
    if len(reasons) < len(matches):  # if every match would be skipped, the user must want them
        skipped |= reasons
        matches = [match for match in matches if match not in reasons]
    return list(dict.fromkeys(f for match in matches for f in expand(match, tables, skipped)))


def _is_folder(path: Path) -> bool:
    return suffix(path) not in _FOLDER_FORMATS and path.is_dir()


def _reasons(files: list[Path], tables: Collection[Path]) -> dict[Path, str]:
    """For each of these files that is not a recording, the reason for skipping it."""
    reasons = {}
    for file in files:
        if any(file.name == table.name and file.samefile(table) for table in tables):
            reasons[file] = skipping.METADATA
        elif why := skipping.reason(file):
            reasons[file] = why
        elif file.parent.name.lower().endswith(_FOLDER_FORMATS):
            reasons[file] = skipping.METADATA  # a part of a recording that is stored as a folder
    return reasons


def _folder(folder: Path, tables: Collection[Path], skipped: dict[Path, str]) -> list[Path]:
    """The recordings in a folder and in its BIDS subject folders."""
    candidates = {*folder.iterdir(), *folder.glob("sub-*/**/*")}
    known = [path for path in candidates if suffix(path) in (*_KNOWN, *_FOLDER_FORMATS)]
    reasons = _reasons(sorted(known, key=_natural), tables)
    if len(reasons) == len(known):  # if there are only empty-room recordings, read those
        reasons = {path: why for path, why in reasons.items() if why != skipping.EMPTY_ROOM}
    files = [path for path in known if path not in reasons]
    kinds = sorted({suffix(path) for path in files})
    if not kinds:
        others = f" It has only {skipping.described(reasons)}." if reasons else ""
        raise InputError(
            f"{folder} holds no recording of a known format ({listing(_KNOWN, 20)}).{others}"
        )
    if len(kinds) > 1:
        depth = "" if all(path.parent == folder for path in files) else "**/"
        raise InputError(
            f"{folder} holds several formats ({listing(kinds)}). "
            f"Choose one with a glob, such as '{folder}/{depth}*{kinds[0]}'."
        )
    skipped |= reasons
    return sorted(files, key=_natural)
