"""Everything MNE reads, and its Raw and Epochs objects."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.extras import optional
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers import channels, markers, paths
from pyrodyn.data.readers.formats import edf
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

if TYPE_CHECKING:
    from mne import Annotations, BaseEpochs, Info
    from mne.io import BaseRaw

_EPOCH_READERS = {".fif": "read_epochs", ".set": "read_epochs_eeglab"}
_HOLDS_EPOCHS = ("no raw data", "number of trials")  # in MNE's refusal to read a file as Raw
_COMPOSITE_TRIGGERS = ("STI101", "STI 014")  # each sums its system's single trigger lines
_BIOSEMI_TRIGGER_BITS = 0xFFFF  # the higher bits of its Status channel describe the amplifier


def read_mne(path: Path, options: Options) -> list[Recording]:
    """A continuous or epoched file."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        source = _open(path)
    name = paths.stem(path)
    if any("file size" in str(w.message) or "Invalid tag" in str(w.message) for w in caught):
        text = f"{path} may be truncated; {source.n_times} samples were read."
        tell(Note(name, "truncated", text))
    return [from_mne(source, str(path), options, path)]


def _open(path: Path) -> "BaseRaw | BaseEpochs":
    mne = optional("mne", f"Reading {path}")
    try:
        return mne.io.read_raw(path, verbose="warning")
    except (ValueError, TypeError) as error:
        reader = _EPOCH_READERS.get(paths.suffix(path))
        if reader is None or not any(sign in str(error).lower() for sign in _HOLDS_EPOCHS):
            raise
    return getattr(mne, reader)(path, verbose="error")


def from_mne(source: object, name: str, options: Options, path: Path | None = None) -> Recording:
    """The brain channels of a Raw or Epochs object, projected, with its gaps and events."""
    mne = optional("mne", "Reading MNE objects")
    if not isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(f"{name} is an MNE {type(source).__name__}. Give a Raw or Epochs object.")
    own_types = dict(zip(source.ch_names, source.get_channel_types()))
    choice = channels.choose(own_types, source.info["bads"], name, options)
    projected = _projected(source, paths.stem(path) if path else name, choice.loaded)
    if isinstance(projected, mne.BaseEpochs):
        recording = _from_epochs(projected, name, choice)
    else:
        recording = _from_raw(projected, name, choice, path)
    return recording._with(
        None,
        _types=choice.types,
        left_out=choice.left_out,
        positions=_positions(source.info, own_types),
    )


def _projected(
    source: "BaseRaw | BaseEpochs", name: str, used: list[str]
) -> "BaseRaw | BaseEpochs":
    """The source with its pending projectors applied, as MNE's Epochs apply them.

    The projectors are applied to a copy, so the user's object is unchanged.
    """
    pending = [
        projector["desc"]
        for projector in source.info["projs"]
        if not projector["active"] and set(projector["data"]["col_names"]) & set(used)
    ]
    if not pending:
        return source
    text = (
        f"{name}: applied the pending projectors {listing(pending)}. To do without them, call "
        "del_proj() in MNE first."
    )
    tell(Note(name, "projectors", text))
    with optional("mne", "Projecting").use_log_level("error"):
        return source.copy().load_data().apply_proj()


def _indices(source: "BaseRaw | BaseEpochs", names: list[str]) -> list[int]:
    """The channels' indices. Given a name such as "ecg", MNE would read it as a channel type."""
    return [source.ch_names.index(name) for name in names]


def _from_epochs(epochs: "BaseEpochs", name: str, choice: channels.ChannelChoice) -> Recording:
    values = epochs.get_data(_indices(epochs, choice.loaded), verbose="error").swapaxes(1, 2)
    rate = epochs.info["sfreq"]
    labels = {code: label for label, code in epochs.event_id.items()}
    events = pd.DataFrame(
        {
            "onset": np.arange(len(values)) * values.shape[1] / rate - epochs.tmin,
            "duration": 0.0,
            "label": [labels.get(code, str(code)) for code in epochs.events[:, 2]],
        }
    )
    if epochs.metadata is not None:
        metadata = epochs.metadata.rename(columns=str).reset_index(drop=True)
        events = events.join(metadata.rename(columns={c: f"{c}_metadata" for c in events}))
    recording = Recording(
        values,
        channels=choice.loaded,
        sampling_frequency=rate,
        name=name,
        events=events,
        epoch_start=epochs.tmin,
    )
    return recording._with(None, _event_epochs=np.arange(len(values)))


def _from_raw(
    raw: "BaseRaw", name: str, choice: channels.ChannelChoice, path: Path | None
) -> Recording:
    rate = raw.info["sfreq"]
    clock = edf.clock_of(path) if path else None
    rejected = None if clock else "NaN"  # MNE would misplace the bad spans that follow a pause
    picks = _indices(raw, choice.loaded)
    values = raw.get_data(picks, reject_by_annotation=rejected, verbose="error").T
    recording = Recording(values, channels=choice.loaded, sampling_frequency=rate, name=name)
    if clock is not None:  # Raw has dropped the annotations that lie past its supposed end
        table = on_samples(_table(optional("mne", name).read_annotations(path), 0.0), clock)
        recording = markers.with_markers(recording._with(None, _pauses=clock.pauses(rate)), table)
    elif len(raw.annotations):
        recording = markers.with_markers(recording, _table(raw.annotations, raw.first_time))
    if "stim" not in choice.types.values():
        return recording
    events = markers.combined(recording.events, _triggers(raw, choice), rate)
    return recording._with(None, _events=events)


def _table(annotations: "Annotations", origin: float) -> pd.DataFrame:
    labels = np.array([str(text) for text in annotations.description], object)
    onsets = annotations.onset - origin
    return pd.DataFrame({"onset": onsets, "duration": annotations.duration, "label": labels})


def on_samples(events: pd.DataFrame, clock: edf.Clock) -> pd.DataFrame:
    """Events timed by a paused recording's clock, moved to the time axis of its samples."""
    onsets = events["onset"].to_numpy(float)
    starts = clock.recorded(onsets)
    durations = clock.recorded(onsets + events["duration"].to_numpy(float)) - starts
    is_unrecorded = clock.is_paused(onsets) & ~(durations > 0)
    return events.assign(onset=starts, duration=durations)[~is_unrecorded]


def _triggers(raw: "BaseRaw", choice: channels.ChannelChoice) -> pd.DataFrame:
    """An event wherever a stim channel steps up, as ``mne.find_events`` finds them."""
    names = [name for name, kind in choice.types.items() if kind == "stim"]
    names = [name for name in _COMPOSITE_TRIGGERS if name in names][:1] or names
    found: set[tuple[int, int]] = set()
    for name in names:
        codes = _codes(raw.get_data(_indices(raw, [name]), verbose="error")[0])
        if name == "Status":
            codes &= _BIOSEMI_TRIGGER_BITS
        steps = np.diff(codes)
        if np.count_nonzero(steps) < len(steps) / 2:  # or else it is an analogue signal
            samples = np.flatnonzero(steps > 0) + 1
            found |= set(zip(samples.tolist(), codes[samples].tolist()))
    rows = [(sample / raw.info["sfreq"], 0.0, str(code)) for sample, code in sorted(found)]
    return pd.DataFrame(rows, columns=["onset", "duration", "label"])


def _codes(signal: np.ndarray) -> np.ndarray:
    """Integer trigger codes. If MNE read the channel as EEG, its scaling to volts is undone."""
    signal = np.abs(np.nan_to_num(signal))
    return np.rint(signal * (1e6 if signal.max() < 0.5 else 1)).astype(np.int64)


def _positions(info: "Info", types: dict[str, str]) -> dict[str, list[float]]:
    return {
        ch["ch_name"]: ch["loc"][:3].tolist()
        for ch, kind in zip(info["chs"], types.values())
        if kind in ("eeg", "mag", "grad") and 0 < sum(map(abs, ch["loc"][:3].tolist())) < np.inf
    }
