"""Tables of events."""

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.readers import markers
from pyrodyn.data.readers.formats import tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_LABEL_COLUMNS = ("label", "trial_type", "description", "value")


def event_table(source: tables.Source, options: Options) -> pd.DataFrame:
    """A BIDS-style events table with the columns onset, duration and label first."""
    table, where = tables.table_of(source, options), tables.name_of(source, "The events table")
    plain = {column: column.lower().replace(" ", "_") for column in table.columns}
    known = ("onset", "duration", *_LABEL_COLUMNS)
    if renamed := {c: name for c, name in plain.items() if name in known and name not in table}:
        table = table.rename(columns=renamed)  # as from "Trial Type"
    if "onset" not in table:
        raise InputError(
            f"{where} needs a numeric column named onset, in seconds; it has {listing(table)}."
        )
    name = next((column for column in _LABEL_COLUMNS if column in table), None)
    first = {
        "onset": _seconds(table["onset"], where),
        "duration": _seconds(table["duration"], where) if "duration" in table else 0.0,
        "label": tables.as_text(table[name]) if name else "",
    }
    return pd.DataFrame(first | {c: table[c].array for c in table if c not in first})


def _seconds(column: pd.Series, where: str) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    numbers = pd.to_numeric(column, errors="coerce")
    words = [cell for cell in column[numbers.isna()] if not tables.is_missing(cell)]
    if words or column.dtype.kind in "mM":
        raise InputError(
            f"{where} needs a numeric column named {column.name}, in seconds; it holds "
            f"{(words or list(column))[0]!r}. Correct that, or write n/a."
        )
    return numbers.to_numpy(float)


def with_events(
    recordings: list[Recording], events: tables.Source | list[tables.Source], options: Options
) -> list[Recording]:
    """Attach events to the recordings: one table for all of them, or a list with one for each."""
    if not isinstance(events, list | tuple):
        own_tables = [event_table(events, options)] * len(recordings)
    elif len(events) == len(recordings):
        own_tables = [event_table(source, options) for source in events]
    else:
        raise InputError(f"{len(events)} events tables for {len(recordings)} recordings.")
    # In the user's own table "bad" may name a condition, so only "BAD" marks a bad span.
    return [markers.with_markers(r, table, bad="BAD") for r, table in zip(recordings, own_tables)]
