"""Find the metadata files that apply to a data file, by the inheritance principle of BIDS."""

import json
import os
import re
from pathlib import Path

from pyrodyn._utils.errors import InputError

Entities = dict[str, str]
Listing = dict[str | None, list[tuple[frozenset[tuple[str, str]], str]]]  # names, by subject
_DATA_TYPES = ("func", "eeg", "meg", "ieeg", "nirs")


def entities(stem: str) -> Entities:
    """The key-value pairs in a BIDS name, as they are written."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", stem))


def _comparable(stem: str) -> frozenset[tuple[str, str]]:
    """The entities of a BIDS name, normalised so that run-01 equals run-1."""
    return frozenset(
        (key, value.lstrip("0") if key in ("run", "split") else value)
        for key, value in entities(stem).items()
    )


def _levels(path: Path, in_source: bool) -> list[str]:
    """The folders from the dataset's root down to a file's own."""
    root, below = os.path.dirname(os.path.abspath(path)), list[str]()
    while (name := os.path.basename(root)).startswith(("sub-", "ses-")) or name in _DATA_TYPES:
        root, below = os.path.dirname(root), [name, *below]
    if in_source:
        holders = [f for f in (root, os.path.dirname(root)) if os.path.basename(f) == "derivatives"]
        if not holders:
            return []
        root = os.path.dirname(holders[0])
    return [os.path.join(root, *below[:depth]) for depth in range(len(below) + 1)]


class Sidecars:
    """The metadata of one study. Each folder is listed once."""

    def __init__(self) -> None:
        self._listings: dict[str, Listing] = {}
        self._applying: dict[tuple[Path, bool], dict[str, list[Path]]] = {}

    def applying(self, path: Path, ending: str, in_source: bool = False) -> list[Path]:
        """The files with a name ending such as "events.tsv" that apply, the most specific last.

        With `in_source`, they are sought in the raw dataset from which a derivative was made.
        """
        if (path, in_source) not in self._applying:
            self._applying[path, in_source] = self._all_applying(path, in_source)
        return self._applying[path, in_source].get(ending, [])

    def _all_applying(self, path: Path, in_source: bool) -> dict[str, list[Path]]:
        own = _comparable(path.name.partition(".")[0])
        subject = dict(own).get("sub")
        found: dict[str, list[Path]] = {}
        for folder in _levels(path, in_source) if subject else ():
            listing = self._listing(folder)
            listed = [*listing.get(None, ()), *listing.get(subject, ())]
            for _, name in sorted((len(theirs), name) for theirs, name in listed if theirs <= own):
                found.setdefault(name.rpartition("_")[2], []).append(Path(folder, name))
        return found

    def confounds(self, path: Path) -> list[Path]:
        """The tables of confounds and of motion that fMRIPrep and XCP-D leave beside a series."""
        own, named = _comparable(path.name.partition(".")[0]), ("desc", "confounds")
        listed = self._listing(os.path.dirname(os.path.abspath(path))).get(dict(own).get("sub"), ())
        beside = [
            path.with_name(name)
            for theirs, name in listed
            if named in theirs and theirs - {named} <= own and name.endswith(".tsv")
        ]
        return sorted(beside) + self.applying(path, "motion.tsv")

    def fields(self, path: Path, suffix: str, in_source: bool = False) -> dict[str, object]:
        """The merged JSON sidecars with this suffix, in which lower levels override higher ones."""
        merged: dict[str, object] = {}
        for sidecar in self.applying(path, f"{suffix}.json", in_source):
            merged |= read_json(sidecar)
        return merged

    def _listing(self, folder: str) -> Listing:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for name in os.listdir(folder) if os.access(folder, os.R_OK) else ():
                is_metadata = name.endswith((".json", ".tsv")) and not name.startswith(".")
                if is_metadata and all("-" in pair for pair in name.split("_")[:-1]):
                    theirs = _comparable(name)
                    listing.setdefault(dict(theirs).get("sub"), []).append((theirs, name))
        return self._listings[folder]


def read_json(sidecar: Path) -> dict[str, object]:
    """A sidecar's fields."""
    try:
        return dict(json.loads(sidecar.read_bytes()))
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"{sidecar} is not a JSON object ({error}). Mend or remove it.") from error
