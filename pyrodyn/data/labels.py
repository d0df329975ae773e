"""Attach participants' labels and events to recordings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.readers import tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_KEYS = ("recording", "participant_id", "subject")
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


def _table(source: Any, options: Options) -> pd.DataFrame:
    if isinstance(source, str | Path):
        return tables.read_table(source, encoding=options.encoding, decimal=options.decimal)
    try:
        return pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Expected a table, its path, or lists of one length ({error})."
        ) from error


def _subject(value: Any) -> str:
    text = str(value).removeprefix("sub-")
    return str(int(text)) if text.isdecimal() else text


def with_labels(recordings: list[Recording], source: Any, options: Options) -> list[Recording]:
    """Join a table on its recording or subject column, or else take its rows in order."""
    table = _table(source, options).rename(columns=str)
    table = table.reset_index() if table.index.name in _KEYS else table
    key = next((k for k in _KEYS if k in table), None)
    where = source if isinstance(source, str | Path) else "labels"
    subjects = [r.labels.get("subject") for r in recordings]
    if key == "subject" and (isinstance(source, Mapping) or None in subjects):
        key = None
    if key is None and len(table) != len(recordings):
        raise InputError(
            f"{where} has {len(table)} rows for {len(recordings)} recordings. Give one value per "
            "recording, or add a column named recording or participant_id."
        )
    if key is not None:
        by_name = key == "recording"
        ids = [r.name if by_name else _subject(s or r.name) for r, s in zip(recordings, subjects)]
        index = pd.Index([str(v) if by_name else _subject(v) for v in table[key]])
        if index.has_duplicates:
            raise InputError(f"{where} lists {listing(index[index.duplicated()])} more than once.")
        if missing := [r.name for r, i in zip(recordings, ids) if i not in index]:
            raise InputError(f"{where} has no {key} for {listing(missing)}. Add the missing rows.")
        table = table.drop(columns=key).iloc[index.get_indexer(pd.Index(ids))]
    if taken := [name for name in table if name in _RESERVED]:
        raise InputError(f"{where}: results use the name {taken[0]!r}. Rename that column.")
    columns = {name: _plain(column) for name, column in table.items()}
    return [
        r._with(None, labels={**r.labels, **{name: v[i] for name, v in columns.items()}})
        for i, r in enumerate(recordings)
    ]


def _plain(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.tolist()
    return ["n/a" if pd.isna(value) else str(value) for value in column]


def event_table(source: Any, options: Options) -> pd.DataFrame:
    """A BIDS-style events table with the columns onset, duration and label first."""
    table = _table(source, options)
    if "onset" not in table or table["onset"].dtype.kind not in "iuf":
        where = source if isinstance(source, str | Path) else "The events table"
        raise InputError(
            f"{where} needs a numeric column named onset, in seconds; it has {listing(table)}."
        )
    name = next((c for c in ("label", "trial_type", "description", "value") if c in table), None)
    table = table.assign(
        duration=table.get("duration", 0.0),
        label=_plain(table[name].astype(object)) if name else "",
    )
    first = ["onset", "duration", "label"]
    return table[first + [column for column in table if column not in first]]


def with_events(recordings: list[Recording], events: Any, options: Options) -> list[Recording]:
    """Give every recording the one table, or each its own."""
    sources = events if isinstance(events, list | tuple) else [events] * len(recordings)
    if len(sources) != len(recordings):
        raise InputError(f"{len(sources)} events tables for {len(recordings)} recordings.")
    return [r._with(None, _events=event_table(s, options)) for r, s in zip(recordings, sources)]
