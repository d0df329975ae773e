"""`read`: from whatever the user has to a `Dataset`."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.files import user_path
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import known_options, one_of, positive
from pyrodyn.data import limits, notes, readers
from pyrodyn.data.covariate_coding import with_covariates
from pyrodyn.data.dataset import Dataset
from pyrodyn.data.events import with_events
from pyrodyn.data.readers import labels as labelling
from pyrodyn.data.readers import paths, skipping
from pyrodyn.data.readers.formats import tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.readers.sidecars import Sidecars
from pyrodyn.data.recording import Recording

_COMMON = "common"


@known_options
def read(
    source: object,
    sampling_frequency: float | None = None,
    *,
    channels: Sequence[str] | str | None = None,
    exclude: Sequence[str] | str = (),
    channel_names: Sequence[str] | None = None,
    picks: str | Sequence[str] | None = None,
    key: str | None = None,
    transpose: bool = False,
    labels: tables.Source | None = None,
    pattern: str | None = None,
    events: tables.Source | list[tables.Source] | None = None,
    covariates: object = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    blank_rows: str | None = None,
) -> Dataset:
    """Read recordings from files or objects.

    Parameters
    ----------
    source : path, object or list
        A path, glob or folder; an array, (time, channel) or (epoch, time, channel); an MNE, pandas
        or xarray object; or a list of these. NaN marks a gap.
    sampling_frequency : float, optional
        In Hz. It replaces the rate that a source states, with a warning if they differ.
    channels, exclude : list of str, optional
        Names to keep or leave out. ``channels="common"`` keeps those in every recording.
    channel_names : list of str, optional
        Names for the columns, in place of the source's.
    picks : str or list of str, optional
        The channel types to take from MNE data, such as ``"eeg"`` or ``"mag"``. ``"all"`` also
        keeps the ECG, trigger and other such channels of any source.
    key : str, optional
        The variable to take from a .npz or .mat file.
    transpose : bool
        True if arrays and tables have a row per channel.
    labels : dict, DataFrame or path, optional
        ``{label: a value per recording}``, or a participants table or its path. A table is joined
        on the column that identifies the subjects or the recordings, whatever its name.
    pattern : str, optional
        Takes labels from the files' names, as ``"Subject{subject}_{condition}"`` does from
        Subject06_1.edf. ``*`` stands for any text. A regular expression with named groups serves
        too.
    events : DataFrame, path or list, optional
        A table with ``onset`` in seconds, or its path; or a list with one per recording.
    covariates : DataFrame, path or list, optional
        A table with a row per sample, or its path; a list with one per recording; or the names of
        channels, labels or events. A channel named here is removed from the data. An event gives a
        covariate that is 1 while the event lasts, and otherwise 0.
    header : bool, optional
        Whether a text table's first row holds names.
    delimiter, decimal, encoding : str, optional
        Settle what a text table leaves ambiguous. The error message says which is needed.
    blank_rows : {"skip", "gap"}, optional
        What a row of empty cells means.

    Returns
    -------
    Dataset
        A `Recording` for each file or array, in the source's own units.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(2, 500, 4))
    >>> pyrodyn.read(list(x), sampling_frequency=100, labels={"group": ["a", "b"]})
    <Dataset: 2 recordings, 1000 samples, 4 channels, 100 Hz>
    """
    if sampling_frequency is not None:
        sampling_frequency = positive("sampling_frequency", sampling_frequency)
    one_of("decimal", decimal, [None, ".", ","])
    one_of("blank_rows", blank_rows, [None, "skip", "gap"])
    is_common = isinstance(channels, str) and channels == _COMMON
    options = Options(
        sampling_frequency=sampling_frequency,
        channels=None if channels is None or is_common else _names(channels),
        channel_names=channel_names,
        exclude=_names(exclude),
        picks=picks,
        key=key,
        transpose=transpose,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        blank_rows=blank_rows,
    )
    expression = None if pattern is None else labelling.compiled(pattern)
    with _merging_notes():
        found = sources_in(source, labels, events, covariates)
        found.tell()
        recordings = list(_load(found.sources, expression, options))
        _require_excluded(recordings, options)
        if is_common and recordings:
            recordings = _with_common_channels(recordings)
        if labels is not None:
            recordings = labelling.with_labels(recordings, labels, options)
        if events is not None:
            recordings = with_events(recordings, events, options)
        if covariates is not None:
            recordings = with_covariates(recordings, covariates, options)
    return Dataset(recordings)


def as_dataset(data: object) -> Dataset:
    """`data` itself if it is a Dataset, and otherwise what `read` makes of it."""
    return data if isinstance(data, Dataset) else read(data)


def _names(names: Sequence[str] | str) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


@contextmanager
def _merging_notes() -> Iterator[None]:
    """Hold back the notes on single recordings, and give them merged when the block ends.

    They are also given if the block raises, since they often explain the error.
    """
    collected: list[notes.Note] = []
    try:
        with notes.collecting() as collected:
            yield
    finally:
        notes.pass_on(collected)


@dataclass
class Found:
    """The individual files and objects in a source, and the skipped files with their reasons."""

    sources: list[object]
    skipped: dict[Path, str]

    def tell(self) -> None:
        """Warn of skipped files, and of files read only because their paths were given."""
        if odd := {path: why for path, why in self.skipped.items() if why != skipping.METADATA}:
            text = f"Skipped {skipping.described(odd)}. To read such a file, give its own path."
            notes.tell(notes.Note("", "skipped", text))
        files = [source for source in self.sources if isinstance(source, Path)]
        doubtful = {path: why for path in files if (why := skipping.reason(path))}
        if 0 < len(doubtful) < len(files):
            text = (
                f"Read {skipping.described(doubtful)}, as asked. A folder, or a glob in quotes, "
                "skips such files."
            )
            notes.tell(notes.Note("", "doubtful", text))


def sources_in(
    source: object, labels: object = None, events: object = None, covariates: object = None
) -> Found:
    """Expand folders, globs and lists, skipping the files of labels, events and covariates."""
    given = [labels]
    for more in (events, covariates):
        given += more if isinstance(more, list | tuple) else [more]
    own_tables = [user_path(table) for table in given if isinstance(table, str | Path)]
    own_tables = [table for table in own_tables if table.exists()]
    skipped: dict[Path, str] = {}

    def flatten(item: object) -> Iterator[object]:
        if isinstance(item, str | Path):
            yield from paths.expand(item, own_tables, skipped)
        elif isinstance(item, list | tuple | Dataset) and not _holds_numbers(item):
            for part in item:
                yield from flatten(part)
        else:
            yield item

    sources = list(flatten(source))
    later = skipping.later_parts([item for item in sources if isinstance(item, Path)])
    skipped |= dict.fromkeys(sorted(later), "read with the first part of its split file")
    return Found([s for s in sources if not (isinstance(s, Path) and s in later)], skipped)


def _holds_numbers(items: object) -> bool:
    """Whether this is an array written as nested lists, rather than a list of recordings."""
    while isinstance(items, list | tuple) and items:
        items = items[0]
    return isinstance(items, int | float | np.number)


def _load(
    sources: list[object], pattern: re.Pattern[str] | None, options: Options
) -> Iterator[Recording]:
    stems = Counter(paths.stem(s) for s in sources if isinstance(s, Path))
    if pattern and not stems:
        raise InputError("pattern= takes labels from the names of files. For arrays, give labels=.")
    named = {s: labelling.from_name(s, pattern) for s in sources if pattern and isinstance(s, Path)}
    held, sidecars = 0, Sidecars()
    for i, source in enumerate(progress_bar(sources, "Reading", delay=3)):
        if not isinstance(source, Path):
            yield readers.from_object(source, f"recording-{i}", options)
            continue
        found = readers.from_file(source, sidecars, options)
        for recording in found:
            recording.labels |= named.get(source, {})
            if stems[paths.stem(source)] > 1:
                recording.name = f"{source.parent.name}/{recording.name}"
            held += recording.values.nbytes
            if held > limits.RESIDENT_BYTES and len(found) == 1:
                reread = partial(_reread, source.absolute(), options, source.stat().st_mtime_ns)
                recording._source = reread
                if recording._aside is not None:
                    recording._aside._source = partial(reread, aside=True)
            yield recording


def _reread(path: Path, options: Options, changed: int, aside: bool = False) -> np.ndarray:
    if not path.exists() or path.stat().st_mtime_ns != changed:
        raise InputError(f"{path} has changed or gone since it was read. Read the data again.")
    with notes.collecting():  # discard the notes, which the first reading gave
        recording = readers.from_file(path, Sidecars(), options)[0]
    return (recording._aside if aside and recording._aside else recording).values


def _require_excluded(recordings: list[Recording], options: Options) -> None:
    present = {name for r in recordings for name in (*r.channels, *r.left_out)}
    if unknown := [name for name in options.exclude if name not in present]:
        raise InputError(
            f"exclude names {listing(unknown)}, which no recording has. "
            f"The channels are {listing(sorted(present), 12)}."
        )


def _with_common_channels(recordings: list[Recording]) -> list[Recording]:
    shared = set.intersection(*(set(r.channels) for r in recordings))
    names = [name for name in recordings[0].channels if name in shared]
    if not names:
        starts = dict.fromkeys(f"({listing(r.channels, 3)})" for r in recordings)
        raise InputError(
            f"No channel name is in every recording: {listing(starts, 3)}. If they are the "
            "same channels in the same order, rename them with channel_names=."
        )

    def cut(recording: Recording) -> Recording:
        rest = {name: "not in every recording" for name in recording.channels if name not in shared}
        return recording.with_channels(names)._with(None, left_out=recording.left_out | rest)

    return [cut(recording) for recording in recordings]
