"""Everything MNE reads, and its Raw and Epochs objects."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import DataWarning, InputError, listing
from pyrodyn._utils.extras import optional
from pyrodyn._utils.validation import one_of
from pyrodyn.data.readers import paths
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_BRAIN = ("mag", "grad", "eeg", "csd", "seeg", "ecog", "dbs", "hbo", "hbr")
_EPOCH_READERS = {".fif": "read_epochs", ".set": "read_epochs_eeglab"}


def read_mne(path: Path, options: Options) -> list[Recording]:
    """A continuous or epoched file."""
    mne = optional("mne", f"Reading {path}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            source = mne.io.read_raw(path, verbose="warning")
        except (ValueError, TypeError):
            if paths.suffix(path) not in _EPOCH_READERS:
                raise
            source = getattr(mne, _EPOCH_READERS[paths.suffix(path)])(path, verbose="error")
    for warning in caught:
        if "file size" in str(warning.message) or "Invalid tag" in str(warning.message):
            message = f"{path} may be truncated; {source.n_times} samples were read."
            warnings.warn(message, DataWarning, stacklevel=2)
    return [from_mne(source, str(path), options)]


def from_mne(source: Any, name: str, options: Options) -> Recording:
    """Bad spans become gaps, bad channels are left out, and annotations become events."""
    mne = optional("mne", "Reading MNE objects")
    if not isinstance(source, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(f"{name} is an MNE {type(source).__name__}. Give a Raw or Epochs object.")
    picks, rate = _pick(source, name, options), source.info["sfreq"]
    if isinstance(source, mne.BaseEpochs):
        values = source.get_data(picks, verbose="error").swapaxes(1, 2)
        names = {code: label for label, code in source.event_id.items()}
        onset = np.arange(len(values)) * values.shape[1] / rate - source.tmin
        labels = [names.get(code, str(code)) for code in source.events[:, 2]]
        events = pd.DataFrame({"onset": onset, "duration": 0.0, "label": labels})
        lengths, start = None, source.tmin
    else:
        values = source.get_data(picks, reject_by_annotation="NaN", verbose="error").T
        notes = source.annotations
        onset, labels = notes.onset - source.first_time, [str(d) for d in notes.description]
        events = pd.DataFrame({"onset": onset, "duration": notes.duration, "label": labels})
        lowered = np.array([label.lower() for label in labels], str)
        joins = np.char.startswith(lowered, "edge") | (np.char.find(lowered, "boundary") >= 0)
        edges = np.union1d(np.clip(np.round(onset[joins] * rate), 0, len(values)), [0, len(values)])
        lengths, start = np.diff(edges).astype(int).tolist() if len(edges) > 2 else None, 0.0
        events = events[~joins & ~np.char.startswith(lowered, "bad")].reset_index(drop=True)
    recording = Recording(
        values,
        channels=[source.ch_names[i] for i in picks],
        sampling_frequency=rate,
        name=name,
        events=events,
        epoch_lengths=lengths,
        epoch_start=start,
    )
    recording._positions = {
        ch["ch_name"]: ch["loc"][:3].tolist()
        for ch, kind in zip(source.info["chs"], source.get_channel_types())
        if kind in ("eeg", "mag", "grad")
        and np.isfinite(ch["loc"][:3]).all()
        and ch["loc"][:3].any()
    }
    return recording


def _pick(source: Any, name: str, options: Options) -> list[int]:
    types = source.get_channel_types()
    counts = Counter(types)
    if options.picks is None:
        wanted = [t for t in counts if t in _BRAIN] or [t for t in counts if t != "stim"]
        if len(wanted) != 1:
            choices = listing([f"{kind} ({n})" for kind, n in counts.items()], 12)
            raise InputError(f"{name} has channel types {choices}. Choose with picks=.")
    else:
        groups = {"all": list(counts), "meg": ["mag", "grad"]}
        asked = [options.picks] if isinstance(options.picks, str) else options.picks
        asked = [one_of(f"channel type in {name}:", kind, [*counts, *groups]) for kind in asked]
        wanted = [kind for group in asked for kind in groups.get(group, [group])]
    chosen = [i for i, kind in enumerate(types) if kind in wanted]
    bad = [source.ch_names[i] for i in chosen if source.ch_names[i] in source.info["bads"]]
    if len(bad) == len(chosen):
        raise InputError(f"{name} has no good channel of type {listing(wanted)}. Change picks=.")
    if bad:
        message = f"{name}: left out the channels marked bad: {listing(bad)}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return [
        i for i in chosen if source.ch_names[i] not in bad or source.ch_names[i] in options.exclude
    ]
