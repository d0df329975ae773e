"""Find the metadata files that apply to a data file, by the inheritance principle of BIDS."""

import json
import os
import re
from pathlib import Path

from pyrodyn._utils.errors import InputError
from pyrodyn.data.readers import paths

Entities = dict[str, str]
_DATA_TYPES = ("func", "eeg", "meg", "ieeg", "nirs")


def entities(stem: str) -> Entities:
    """The key-value pairs in a BIDS name, as they are written."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", stem))


def _comparable(stem: str) -> frozenset[tuple[str, str]]:
    """The entities, with run-01 and run-1 made the same."""
    return frozenset(
        (key, value.lstrip("0") if key in ("run", "split") else value)
        for key, value in entities(stem).items()
    )


class Sidecars:
    """The metadata of one study. Each folder is listed once."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[tuple[frozenset[tuple[str, str]], str]]]] = {}

    def applying(self, path: Path, ending: str, in_source: bool = False) -> list[Path]:
        """The files with a name ending such as "events.tsv" that apply, the most specific last.

        With `in_source`, they are sought in the raw dataset from which a derivative was made.
        """
        stem = paths.stem(path)
        if "sub" not in entities(stem):
            return []
        own, found = _comparable(stem), []
        for folder in self._levels(Path(os.path.abspath(path)).parent, in_source):
            listed = self._listing(folder).get(ending, [])
            fitting = sorted((len(theirs), name) for theirs, name in listed if theirs <= own)
            found += [folder / name for _, name in fitting]
        return found

    def fields(self, path: Path, suffix: str, in_source: bool = False) -> dict[str, object]:
        """The merged JSON sidecars with this suffix, in which lower levels override higher ones."""
        merged: dict[str, object] = {}
        for sidecar in self.applying(path, f"{suffix}.json", in_source):
            merged |= read_json(sidecar)
        return merged

    def _levels(self, folder: Path, in_source: bool) -> list[Path]:
        """The folders from the dataset's root down to this one."""
        root = folder
        while root.name.startswith(("sub-", "ses-")) or root.name in _DATA_TYPES:
            root = root.parent
        below = folder.relative_to(root).parts
        if in_source:
            holder = next((f for f in (root, root.parent) if f.name == "derivatives"), None)
            if holder is None:
                return []
            root = holder.parent
        return [root.joinpath(*below[:depth]) for depth in range(len(below) + 1)]

    def _listing(self, folder: Path) -> dict[str, list[tuple[frozenset[tuple[str, str]], str]]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for name in os.listdir(folder) if os.access(folder, os.R_OK) else ():
                *pairs, ending = name.split("_")
                is_metadata = name.endswith((".json", ".tsv")) and not name.startswith(".")
                if is_metadata and all("-" in pair for pair in pairs):
                    listing.setdefault(ending, []).append((_comparable(name), name))
        return self._listings[folder]


def read_json(sidecar: Path) -> dict[str, object]:
    """A sidecar's fields."""
    try:
        return dict(json.loads(sidecar.read_bytes()))
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"{sidecar} is not a JSON object ({error}). Mend or remove it.") from error
