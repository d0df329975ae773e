"""Find covariates in recordings, learn how to code them, and carry them to the prepared rows."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.files import user_path
from pyrodyn.data.covariates import UNSEEN, Covariate, Covariates, level_name
from pyrodyn.data.notes import Note, pass_on
from pyrodyn.data.readers.formats import tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Column, Recording
from pyrodyn.data.timeline import Timeline

_SUBJECT = "subject"
_MOST_LEVELS = 64  # distinct values kept for a numeric covariate that varies within a recording


def with_covariates(
    recordings: list[Recording], source: object, options: Options
) -> list[Recording]:
    """Attach covariates to the recordings. `source` is the ``covariates`` argument of `read`."""
    items = list(source) if isinstance(source, list | tuple) else [source]
    names = [item for item in items if isinstance(item, str) and not _is_file(item)]
    sources = [item for item in items if not isinstance(item, str) or item not in names]
    if len(sources) not in (0, 1, len(recordings)):
        raise InputError(f"{len(sources)} tables of covariates for {len(recordings)} recordings.")
    if sources:
        each = sources * (len(recordings) // len(sources))
        recordings = [_with_table(r, table, options) for r, table in zip(recordings, each)]
    for name in names:
        is_event = any(_has_event(recording, name) for recording in recordings)
        recordings = [_with_named(recording, name, is_event) for recording in recordings]
    return recordings


def _is_file(text: str) -> bool:
    return Path(text).suffix.lower() in (".csv", ".tsv", ".txt") or user_path(text).is_file()


def columns_of(source: object, options: Options | None = None) -> dict[str, Column]:
    """A table's columns by name: numeric ones as floats, and text as categories."""
    if isinstance(source, np.ndarray):
        raise InputError("Covariates need names. Give a DataFrame, or a dictionary of columns.")
    table = tables.table_of(source, options or Options())  # type: ignore[arg-type]
    # One stray cell of text must not turn a column of numbers into categories.
    if isinstance(source, str | Path):
        table = tables.with_numbers(table, str(source), None)
    columns: dict[str, Column] = {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            columns[str(name)] = column.to_numpy(float, na_value=np.nan)
        else:
            columns[str(name)] = pd.Categorical(column.map(str, na_action="ignore").astype(object))
    return columns


def _with_table(recording: Recording, source: object, options: Options) -> Recording:
    columns = columns_of(source, options)
    n_rows = len(next(iter(columns.values()), ()))  # type: ignore[arg-type]
    if n_rows != recording.n_samples:
        where = tables.name_of(source, "The table of covariates")  # type: ignore[arg-type]
        raise InputError(
            f"{where} has {n_rows} rows, and {recording.name} has {recording.n_samples} samples. "
            "Give a row for each sample, gaps included. For one value a recording, use labels=."
        )
    return recording._with(None, _covariates=recording._covariates | columns)


def _with_named(recording: Recording, name: str, is_event: bool) -> Recording:
    """A copy of the recording in which the channel, label or event `name` is a covariate.

    A channel that becomes a covariate is removed from the data channels.
    """
    recording = recording._restored([name])
    column: Column | None
    if name in recording.channels:
        column = recording.values[:, recording.channels.index(name)].astype(float)
        others = [other for other in recording.channels if other != name]
        recording = recording.with_channels(others)
    elif (column := _column(recording, name)) is None and is_event:
        column = np.zeros(recording.n_samples, bool)
    if column is None:
        raise InputError(_absent(recording, name))
    return recording._with(None, _covariates=recording._covariates | {name: column})


def _has_event(recording: Recording, name: str) -> bool:
    return bool((recording.events["label"] == name).any())


def _column(recording: Recording, name: str) -> Column | None:
    """The recording's values of the covariate `name`, or None if it has none.

    The name is looked up among the covariates, then the labels, and then the events. An event gives
    a Boolean column that is true while the event lasts.
    """
    if name in recording._covariates:
        return recording._covariates[name]
    if name == _SUBJECT and name not in recording.labels:
        # A person of its own. Arrays are named by their place in a list, so the name is not enough.
        return f"{recording.name} ({recording.identity[:6]})"
    if name in recording.labels:
        value = recording.labels[name]
        if isinstance(value, str):
            return None if tables.is_missing(value) else value
        return None if pd.isna(value) else float(value)
    if not _has_event(recording, name):
        return None
    events, rate = recording.events, recording.sampling_frequency or 1
    during = np.zeros(recording.n_samples, bool)
    timing = events.loc[events["label"] == name, ["onset", "duration"]]
    for onset, duration in timing.fillna({"duration": 0}).dropna().values:
        start = round(onset * rate)
        during[max(start, 0) : max(start + max(1, round(duration * rate)), 0)] = True
    return during


def _absent(recording: Recording, name: str) -> str:
    """The error message for a recording that lacks the covariate `name`."""
    known = [*recording._covariates, *recording.labels, *dict.fromkeys(recording.events["label"])]
    has = f"Its covariates, labels and events are {listing(known, 12)}. " if known else ""
    hint = "covariates=, labels= or events="
    if name in recording.channels or name in recording.left_out:
        hint = f"covariates={[name]}, and with picks='all' if that channel is left out"
    return f"{recording.name} has no value for the covariate {name!r}. {has}Read it with {hint}."


def learn_coding(recordings: Sequence[Recording], wanted: Iterable[str]) -> tuple[Covariate, ...]:
    """Learn how to code each of the recordings' covariates, and the `wanted` labels and events."""
    declared = [name for recording in recordings for name in recording._covariates]
    return tuple(_learnt(recordings, name) for name in dict.fromkeys([*declared, *wanted]))


def _learnt(recordings: Sequence[Recording], name: str) -> Covariate:
    """One covariate's levels, mean and standard deviation over all the recordings."""
    is_event = any(_has_event(recording, name) for recording in recordings)
    words: set[str] = set()
    numbers: set[float] = set()
    moments, most = [], len(recordings) + _MOST_LEVELS
    for recording in recordings:
        column = _column(recording, name)
        if isinstance(column, str | pd.Categorical):
            words |= {column} if isinstance(column, str) else set(column.categories)
        elif column is not None or is_event:
            values = np.atleast_1d(0.0 if column is None else column).astype(float)
            weight, values = recording.n_samples / len(values), values[np.isfinite(values)]
            if len(values):
                moments.append((weight * len(values), values.mean(), values.var()))
            if len(numbers) <= most:
                numbers |= set(np.unique(values)[: most + 1].tolist())
    if words and numbers:
        raise InputError(
            f"The covariate {name!r} is text in some recordings and numbers in others."
        )
    if words:
        return Covariate(name, tuple(sorted(words)))
    if not moments:
        is_declared = name in recordings[0]._covariates
        if is_declared:
            return Covariate(name)  # a column without values, which is an error only once used
        raise InputError(_absent(recordings[0], name))
    weights, means, variances = np.transpose(moments)
    mean = np.average(means, weights=weights)
    spread = np.average(variances + (means - mean) ** 2, weights=weights) ** 0.5
    levels = tuple(sorted(numbers)) if len(numbers) <= most else ()
    scale = spread if spread > 1e-12 * abs(mean) else 1.0
    return Covariate(name, levels, float(mean), float(scale), is_event)


def _coded(column: Column, covariate: Covariate, n_rows: int, who: str) -> np.ndarray:
    """A (row, 2) array of each row's value and level code. A missing value is NaN."""
    is_text = isinstance(column, str | pd.Categorical)
    if is_text != covariate.is_text and covariate.name == _SUBJECT and not np.ndim(column):
        code = pd.Index(covariate.labels).get_indexer([level_name(column)])[0]  # 1 is "1"
        return np.full((n_rows, 2), float(code))
    if is_text != covariate.is_text:
        kinds = ["text", "numbers"][:: 1 if is_text else -1]
        raise InputError(
            f"{who}: the covariate {covariate.name!r} is {kinds[0]}; in training it was {kinds[1]}."
        )
    given = np.atleast_1d(np.asarray(column, object if is_text else float))
    codes = pd.Index(covariate.levels, given.dtype).get_indexer(given)
    is_missing = pd.isna(given) if is_text else np.isinf(given)
    values = np.where(is_missing, np.nan, codes if is_text else given)
    return np.broadcast_to(np.column_stack([values, codes]), (n_rows, 2))


def on_rows(
    recording: Recording, timeline: Timeline, coding: tuple[Covariate, ...]
) -> tuple[Covariates, list[Note]]:
    """A recording's covariates for its prepared rows, and notes on levels unseen in training.

    Each row takes the covariates of the original sample at its centre. After downsampling, numeric
    covariates are averaged over the samples that the row replaces, so that no brief event is lost.
    """
    n_rows = int(timeline.sizes.sum())
    table, faults, notes = np.full((n_rows, len(coding), 2), [np.nan, UNSEEN]), {}, []
    centres = _centres(timeline) if coding else None
    for index, covariate in enumerate(coding):
        name, column = covariate.name, _column(recording, covariate.name)
        if column is None and covariate.is_event and len(recording.events):
            column = 0.0
        if column is None:
            faults[name] = _absent(recording, name)
            continue
        try:
            coded = _coded(column, covariate, recording.n_samples, recording.name)
        except InputError as error:
            faults[name] = str(error)
            continue
        table[:, index] = coded[centres]
        if timeline.step > 1 and not covariate.is_text and np.ndim(column):
            table[:, index, 0] = _averaged(coded[:, 0], timeline)
        if len(empty := np.flatnonzero(np.isnan(table[:, index, 0]))):
            faults[name] = (
                f"{recording.name}: the covariate {name!r} has no value at "
                f"{recording._when(timeline.origins()[empty[0]])} and {len(empty) - 1} other samples. "
                "Fill them in, or make those samples a gap with NaN in the data."
            )
        else:
            notes += _new_levels(covariate, table[:, index, 1], recording.name)
    return Covariates(coding, table, faults), notes


def _new_levels(covariate: Covariate, codes: np.ndarray, who: str) -> list[Note]:
    """A note if a category did not occur in the training data. New subjects get no note."""
    if not covariate.is_text or covariate.name == _SUBJECT or UNSEEN not in codes:
        return []
    text = (
        f"{who} has a level of {covariate.name!r} other than {listing(covariate.levels)}. It gets "
        "the population's transitions, and the first level's effects."
    )
    return [Note(who, "new level", text, covariate.name)]


def _centres(timeline: Timeline) -> np.ndarray:
    """The index of the original sample at the centre of each prepared row."""
    return np.round(timeline.origins()).astype(int).clip(0, timeline.n_samples - 1)


def _averaged(values: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The mean of `values` over the original samples that each prepared row replaces."""
    n_rows = int(timeline.sizes.sum())
    owners = timeline.label(np.arange(n_rows), "row").values
    covered = owners >= 0
    counts = np.bincount(owners[covered], minlength=n_rows)
    nearest = values[_centres(timeline)]
    means = np.bincount(owners[covered], values[covered], n_rows) / np.maximum(counts, 1)
    return np.where(counts > 0, means, nearest)


def given_columns(source: object, n_rows: int | None) -> dict[str, Column]:
    """The columns of a table, or of a dictionary in which a single value fills a column."""
    if isinstance(source, Mapping):
        longest = n_rows or max((np.size(value) for value in source.values()), default=1)
        source = {name: [v] * longest if np.ndim(v) == 0 else v for name, v in source.items()}
    return columns_of(source)


def from_table(source: object, coding: tuple[Covariate, ...], n_rows: int | None) -> Covariates:
    """The covariates of samples to be generated, from a table or from one value for each name."""
    columns = given_columns(source, n_rows)
    length = len(next(iter(columns.values()), ()))  # type: ignore[arg-type]
    if not length or length != (n_rows or length):
        raise InputError(
            f"The covariates have {length} rows. Give {n_rows or 'some'}, or one value each."
        )
    known = [own.name for own in coding]
    if unknown := [name for name in columns if name not in known]:
        raise InputError(
            f"The fit has no covariate {listing(unknown)}. It has {listing(known) or 'none'}."
        )
    table, faults = np.full((length, len(coding), 2), [np.nan, UNSEEN]), {}
    for index, own in enumerate(coding):
        if own.name in columns:
            table[:, index] = _coded(columns[own.name], own, length, "The table")
            pass_on(_new_levels(own, table[:, index, 1], "The table"))
        if np.isnan(table[:, index, 0]).any():
            faults[own.name] = (
                f"The model needs the covariate {own.name!r}. Give a value in every row."
            )
    return Covariates(coding, table, faults)
