"""What a BIDS name and the files beside it say about a recording."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import positive
from pyrodyn.data import events
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers import markers, paths
from pyrodyn.data.readers.formats import edf, mne_data, tables
from pyrodyn.data.readers.options import Options
from pyrodyn.data.readers.sidecars import Sidecars, entities, read_json
from pyrodyn.data.recording import Recording, same_rate

_DISPLACEMENT = "framewise_displacement"
_LABELS = {"sub": "subject", "ses": "session", "task": "task", "run": "run"}
# BIDS channel types that have another name in MNE. The other types differ only in case.
_TYPES = {
    **dict.fromkeys(["heog", "veog"], "eog"),
    "ekg": "ecg",
    "trig": "stim",
    "ref": "reference",
}
# MEG and NIRS files state their sensors' types themselves, in more detail than channels.tsv.
_LEFT_TO_THE_FILE = ("meg", "nirs", "n/a")


def with_channel_table(path: Path, sidecars: Sidecars, options: Options) -> Options:
    """The options, with the types and the bad channels that channels.tsv gives."""
    found = sidecars.applying(path, "channels.tsv")
    if not found:
        return options
    table = tables.text_table(found[-1], Options(delimiter="\t"))
    if "name" not in table:
        raise InputError(f"{found[-1]} has no column called name. Add it, or remove the file.")
    unknown = ["n/a"] * len(table["name"])
    kinds = [kind.lower() or "n/a" for kind in table.get("type", unknown)]
    return replace(
        options,
        stated_types={
            name: _TYPES.get(kind, kind)
            for name, kind in zip(table["name"], kinds)
            if not kind.startswith(_LEFT_TO_THE_FILE)
        },
        stated_bad=[
            name
            for name, status in zip(table["name"], table.get("status", unknown))
            if status.lower() == "bad"
        ],
    )


def annotated(recording: Recording, path: Path, sidecars: Sidecars, options: Options) -> Recording:
    """The recording with the labels, rate, censored volumes and events that BIDS gives it."""
    named = entities(paths.stem(path))
    recording.labels |= {_LABELS[key]: value for key, value in named.items() if key in _LABELS}
    given, rate = options.sampling_frequency, _rate(recording, path, sidecars, options)
    # Events were timed by the file's own clock, so a slight drift is corrected after them.
    if rate and not same_rate(rate, recording.sampling_frequency):
        recording = recording._at_rate(rate)
    recording = _with_motion(_censored(recording, path, sidecars), path, sidecars)
    if recording._event_epochs is None:  # the onsets in events.tsv do not apply to epoched data
        recording = _with_events(recording, path, sidecars, options)
    return recording._at_rate(given) if given else recording


def _rate(recording: Recording, path: Path, sidecars: Sidecars, options: Options) -> float | None:
    """The sampling rate at which to read a file.

    The first that exists is used: the user's rate, the sidecar's RepetitionTime, the rate in the
    file's header, and the sidecar's SamplingFrequency.
    """
    own, stem = recording.sampling_frequency, paths.stem(path)
    fields = sidecars.fields(path, stem.rpartition("_")[2])
    if (beside := path.with_name(stem + ".json")).exists():
        fields |= read_json(beside)
    if own is None and not {"RepetitionTime", "SamplingFrequency"} & fields.keys():
        fields = sidecars.fields(path, "bold", in_source=True) | sidecars.fields(path, "bold")
    stated = _stated_rate(fields, path)
    # An image's header often holds a placeholder, whereas a resampled recording may inherit the
    # sidecar of its source.
    key = "RepetitionTime" if "RepetitionTime" in fields else "SamplingFrequency"
    rate = (stated or own) if key == "RepetitionTime" else (own or stated)
    if options.sampling_frequency:
        overruled(recording.name, rate, options.sampling_frequency)
        return options.sampling_frequency
    if own and stated and not same_rate(own, stated):
        text = (
            f"{recording.name}: the file says {own:g} Hz, but {key} in its JSON sidecar says "
            f"{stated:g} Hz. It was read at {rate:g} Hz; give sampling_frequency= to choose."
        )
        tell(Note(recording.name, "sidecar rate", text, f"{own:g} and {stated:g} Hz"))
    return rate


def overruled(name: str, own: float | None, given: float) -> None:
    """Warn if the user's sampling rate replaces a different one that the source states."""
    if own and not same_rate(own, given):
        text = (
            f"{name} says that it is sampled at {own:g} Hz, but was read at the {given:g} Hz given. "
            "Nothing was resampled: for that, leave sampling_frequency= out and use prepare.Resample."
        )
        tell(Note(name, "given rate", text, f"{own:g} Hz"))


def _stated_rate(fields: dict[str, object], path: Path) -> float | None:
    where = f"The JSON sidecar of {path}"
    if "RepetitionTime" in fields:
        return 1 / positive(f"{where}: RepetitionTime", fields["RepetitionTime"])
    if fields.get("SamplingFrequency") in (None, "TR", "n/a"):
        return None
    return positive(f"{where}: SamplingFrequency", fields["SamplingFrequency"])


def _censored(recording: Recording, path: Path, sidecars: Sidecars) -> Recording:
    """The recording with gaps at the volumes that XCP-D's outliers.tsv marks.

    XCP-D may have either removed or interpolated those volumes, and both cases are handled.
    """
    found = sidecars.applying(path, "outliers.tsv")
    if not found:
        return recording
    table = tables.typed_table(found[-1], Options(delimiter="\t"))
    flags = table.get(_DISPLACEMENT, table.iloc[:, 0])
    is_kept = pd.to_numeric(flags, errors="coerce").to_numpy(float) == 0
    if recording.n_samples not in (len(is_kept), is_kept.sum()):
        raise InputError(
            f"{path} has {recording.n_samples} volumes, but {found[-1].name} keeps "
            f"{is_kept.sum()} of {len(is_kept)}. Remove that file if it is of another series."
        )
    if is_kept.all():
        return recording
    n_censored = len(is_kept) - is_kept.sum()
    text = f"{recording.name}: the {n_censored} volumes censored in {found[-1].name} are gaps."
    tell(Note(recording.name, "outliers", text, str(n_censored)))

    def with_gaps(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(is_kept), values.shape[1]), np.nan, values.dtype)
        whole[is_kept] = values[is_kept] if len(values) == len(is_kept) else values
        return whole

    return recording._with(with_gaps, n_samples=len(is_kept))


def _with_motion(recording: Recording, path: Path, sidecars: Sidecars) -> Recording:
    """The recording with the framewise displacement from a table beside it, if one has its length."""
    for file in sidecars.confounds(path) if "subject" in recording.labels else ():
        with suppress(InputError, KeyError):  # the series can be fitted without it
            table = tables.typed_table(file, Options())
            column = table.rename(columns=lambda n: str(n).lower().replace(" ", "_"))[_DISPLACEMENT]
            if len(column) == recording.n_samples:
                signals = {_DISPLACEMENT: pd.to_numeric(column, errors="coerce").to_numpy(float)}
                return recording.with_auxiliary(signals, {_DISPLACEMENT: "motion"})
    return recording


def _with_events(
    recording: Recording, path: Path, sidecars: Sidecars, options: Options
) -> Recording:
    found = sidecars.applying(path, "events.tsv")
    if not found and (found := sidecars.applying(path, "events.tsv", in_source=True)):
        text = (
            f"{recording.name} has the events of the raw dataset, from {found[-1]}. If its start "
            "was cut off in processing, give corrected ones with events=."
        )
        tell(Note(recording.name, "raw events", text))
    if not found:
        return recording
    table = events.event_table(
        found[-1], Options(encoding=options.encoding, decimal=options.decimal)
    )
    if clock := edf.clock_of(path):
        table = mne_data.on_samples(table, clock)
    marked = markers.with_markers(recording, table, bad="BAD|[Bb]ad(?![a-z])")
    if len(marked._events["onset"]) < len(table):
        gone = listing(sorted(set(table["label"]) - set(marked.events["label"])))
        text = (
            f"{recording.name}: the rows of {found[-1].name} called {gone} became gaps or breaks. "
            "If they are conditions, rename them there."
        )
        tell(Note(recording.name, "bad rows", text, gone))
    if not len(recording._events["onset"]):
        return marked
    both = markers.combined(marked.events, recording.events, recording.sampling_frequency)
    return marked._with(None, _events=both)
