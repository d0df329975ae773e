"""Give recordings their labels, from a participants table or from their files' names."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError
from pyrodyn.data.readers import participants, paths
from pyrodyn.data.readers.formats import tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_RESERVED = (
    "time",
    "state",
    "state_2",
    "segment",
    "epoch",
    "epoch_time",
    "channel",
    "frequency",
    "band",
    "draw",
)


def with_labels(
    recordings: list[Recording], source: tables.Source, options: Options
) -> list[Recording]:
    """Join a table on the column that identifies the recordings; without IDs, in order."""
    table, where = tables.table_of(source, options), tables.name_of(source, "labels")
    has_own_index = table.index.name is not None or table.index.dtype.kind not in "iu"
    index = str(table.index.name or "index") if has_own_index else None
    if index is not None and index not in table:
        table = table.rename_axis(index).reset_index()
    else:
        index = None
    in_order = isinstance(source, Mapping)
    table = table if in_order else tables.without_totals(table)
    match = participants.find(table, recordings, where, in_order)
    if match is None and len(table) != len(recordings):
        raise InputError(
            f"{where} has {len(table)} rows for {len(recordings)} recordings. Give one value per "
            "recording, or add a column named recording or participant_id."
        )
    key = match.column if match else None
    if not in_order:
        table = tables.with_numbers(table, where, key)
    subjects = {}
    if match is not None:
        table = table.iloc[[rows[0] for rows in match.rows]]
        if match.names_subjects or key == "subject":
            subjects = {"subject": tables.as_text(table[key])}
        # A session label from the recording's name keeps its spelling, whatever the table's is.
        shared = [c for c in table if all(c in r.labels for r in recordings) and c == "session"]
        table = table.drop(columns=[*shared, *({key} & set(participants.STANDARD_KEYS))])
    if index in table and index not in participants.STANDARD_KEYS:
        table = table.drop(columns=index)
    _require_free(table, where)
    columns = {str(name): _plain(column) for name, column in table.items()}

    def labels_for(i: int) -> dict[str, object]:
        inferred = {name: values[i] for name, values in subjects.items()}
        return inferred | recordings[i].labels | {name: v[i] for name, v in columns.items()}

    return [r._with(None, labels=labels_for(i)) for i, r in enumerate(recordings)]


def _require_free(names: Iterable[object], where: str) -> None:
    if taken := [name for name in names if name in _RESERVED]:
        raise InputError(f"{where}: results use the name {taken[0]!r}. Rename that column.")


def _plain(column: pd.Series) -> list[str] | list[float]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.tolist()
    return tables.as_text(column)


def compiled(pattern: str) -> re.Pattern[str]:
    """A template such as "Subject{subject}_{condition}", or a regular expression with named groups."""
    expression = str(pattern)
    if "(?P<" not in expression:
        parts = re.split(r"\{(\w+)\}", expression)
        parts[::2] = [re.escape(text).replace(r"\*", "[^/]*?") for text in parts[::2]]
        parts[1::2] = [f"(?P<{name}>[^/]+?)" for name in parts[1::2]]
        expression = "(?:^|/)" + "".join(parts) + "$"
    try:
        found = re.compile(expression)
    except re.error as error:
        raise InputError(f"The pattern {pattern!r} is not valid ({error}). Correct it.") from error
    if not found.groupindex or "recording" in found.groupindex:
        raise InputError(
            f"The pattern {pattern!r} must name labels other than recording, as in "
            "pattern='Subject{subject}_{condition}'."
        )
    _require_free(found.groupindex, "pattern")
    return found


def from_name(path: Path, pattern: re.Pattern[str]) -> dict[str, str]:
    """The labels in a file's name, or in its path if the pattern has a slash."""
    has_folders = "/" in pattern.pattern.replace("[^/]", "").replace("(?:^|/)", "")
    for name in (paths.stem(path), path.name):
        text = path.absolute().with_name(name).as_posix() if has_folders else name
        if found := pattern.search(text):
            return {key: value for key, value in found.groupdict().items() if value is not None}
    raise InputError(
        f"The name of {path} does not fit pattern=. Correct the pattern, in which * stands for any "
        "text, or choose the files with a glob."
    )
