"""`read`: from whatever the user has to a `Dataset`."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import DataWarning, InputError, listing
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import known_options, one_of, positive
from pyrodyn.data import labels as labelling
from pyrodyn.data import limits, readers
from pyrodyn.data.dataset import Dataset
from pyrodyn.data.readers import paths
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording


@known_options
def read(
    source: Any,
    sampling_frequency: float | None = None,
    *,
    channels: Sequence[str] | str | None = None,
    exclude: Sequence[str] | str = (),
    channel_names: Sequence[str] | None = None,
    picks: str | Sequence[str] | None = None,
    key: str | None = None,
    transpose: bool = False,
    labels: Mapping[str, Sequence[Any]] | pd.DataFrame | str | Path | None = None,
    events: Any = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    blank_rows: str | None = None,
) -> Dataset:
    """Read recordings from files or objects.

    Parameters
    ----------
    source
        A path, glob or folder; an array, (time, channel) or (epoch, time, channel); an MNE,
        pandas or xarray object; or a list of these. NaN marks a gap.
    sampling_frequency
        In Hz, for sources that do not state it. It must agree with those that do.
    channels, exclude
        Names to keep or leave out. ``channels="common"`` keeps those in every recording.
    channel_names
        Names for the columns, in place of the source's.
    picks
        The channel type to take from MNE data, such as ``"eeg"``, ``"mag"`` or ``"all"``.
    key
        The variable to take from a .npz or .mat file.
    transpose
        True if arrays and tables have a row per channel.
    labels
        ``{label: a value per recording}``, or a participants table or its path.
    events
        A table with ``onset`` in seconds, or its path; or a list with one per recording.
    header, delimiter, decimal, encoding, blank_rows
        Settle what a text table leaves ambiguous. The error message says which is needed.
    """
    if sampling_frequency is not None:
        sampling_frequency = positive("sampling_frequency", sampling_frequency)
    one_of("decimal", decimal, [None, ".", ","])
    one_of("blank_rows", blank_rows, [None, "skip", "gap"])
    options = Options(
        sampling_frequency=sampling_frequency,
        channel_names=channel_names,
        exclude=[exclude] if isinstance(exclude, str) else [str(name) for name in exclude],
        picks=picks,
        key=key,
        transpose=transpose,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        blank_rows=blank_rows,
    )
    recordings = _keep_channels(list(_load(list(flatten(source)), options)), channels, options)
    if labels is not None:
        recordings = labelling.with_labels(recordings, labels, options)
    if events is not None:
        recordings = labelling.with_events(recordings, events, options)
    return Dataset(recordings)


def as_dataset(data: Any) -> Dataset:
    """`data` itself if it is a Dataset, and otherwise what `read` makes of it."""
    return data if isinstance(data, Dataset) else read(data)


def flatten(source: Any) -> Iterator[Any]:
    """The single files and objects in a source."""
    if isinstance(source, str | Path):
        yield from paths.expand(source)
    elif isinstance(source, list | tuple | Dataset) and not _holds_numbers(source):
        for item in source:
            yield from flatten(item)
    else:
        yield source


def _holds_numbers(items: Any) -> bool:
    """Whether this is an array written as nested lists, rather than a list of recordings."""
    while isinstance(items, list | tuple) and items:
        items = items[0]
    return isinstance(items, int | float | np.number)


def _load(sources: list[Any], options: Options) -> Iterator[Recording]:
    stems = Counter(paths.stem(s) for s in sources if isinstance(s, Path))
    held = 0
    for i, source in enumerate(progress_bar(sources, "Reading", delay=3)):
        if isinstance(source, Recording):
            yield readers.finish(source, options)
        elif not isinstance(source, Path):
            yield readers.from_object(source, f"recording-{i}", options)
        else:
            found = readers.from_file(source, options)
            for recording in found:
                if stems[paths.stem(source)] > 1:
                    recording.name = f"{source.parent.name}/{recording.name}"
                held += recording.values.nbytes
                if held > limits.RESIDENT_BYTES and len(found) == 1:
                    changed = source.stat().st_mtime_ns
                    recording._source = partial(_reread, source.absolute(), options, changed)
                yield recording


def _reread(path: Path, options: Options, changed: int) -> np.ndarray:
    if not path.exists() or path.stat().st_mtime_ns != changed:
        raise InputError(f"{path} has changed or gone since it was read. Read the data again.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return readers.from_file(path, options)[0].values


def _keep_channels(recordings: list[Recording], channels: Any, options: Options) -> list[Recording]:
    if isinstance(channels, str) and channels == "common" and recordings:
        shared = set.intersection(*(set(r.channels) for r in recordings))
        channels = [name for name in recordings[0].channels if name in shared]
        if not channels:
            starts = dict.fromkeys(f"({listing(r.channels, 3)})" for r in recordings)
            raise InputError(
                f"No channel name is in every recording: {listing(starts, 3)}. If they are the "
                "same channels in the same order, rename them with channel_names=."
            )
    elif channels is not None:
        channels = [channels] if isinstance(channels, str) else [str(name) for name in channels]
    present = {name for recording in recordings for name in recording.channels}
    if unknown := [name for name in options.exclude if name not in present]:
        raise InputError(
            f"exclude names {listing(unknown)}, which no recording has. "
            f"The channels are {listing(sorted(present), 12)}."
        )
    kept = []
    for recording in recordings:
        wanted = recording.channels if channels is None else channels
        names = [name for name in wanted if name not in options.exclude]
        if not names:
            raise InputError(f"No channel of {recording.name} is left. Check channels and exclude.")
        kept.append(recording._select(names))
    return kept
