"""Sort a recording's markers into events, bad spans and breaks in time."""

import re
from functools import partial

import numpy as np
import pandas as pd

from pyrodyn.data import spans
from pyrodyn.data.recording import Recording, blank_inside

# Where pieces of data were joined, by MNE or EEGLAB. The pieces are numbered as epochs.
_JOINS = ("edge boundary", "bad boundary", "boundary", "edge")
_PAUSE = re.compile(r"new segment(/.*)?")  # BrainVision's name for the end of a pause
_BAD_POINT = re.compile(r"bad([^a-z].*)?")
# EEGLAB puts a boundary halfway between two samples, and the later one opens the new piece.
_ROUND_UP_FROM = 0.4


def with_markers(recording: Recording, markers: pd.DataFrame, bad: str = "(?i)bad") -> Recording:
    """A copy with these events, in which bad spans are gaps and breaks cut the segments.

    A span is bad if its name starts with the expression `bad`; by default, as in MNE.
    """
    rate = recording.sampling_frequency
    names = [str(label).strip().lower() for label in markers["label"].tolist()]
    # Without a sampling rate, onsets in seconds cannot be converted to samples.
    if rate is None or not any(name.startswith(("bad", "new segment", *_JOINS)) for name in names):
        return recording._with(None, _events=markers, _event_epochs=None)
    onsets = markers["onset"].to_numpy(float) * rate
    lengths = np.nan_to_num(markers["duration"].to_numpy(float)) * rate
    is_join = np.array([name in _JOINS for name in names], bool)
    is_pause = np.array([bool(_PAUSE.fullmatch(name)) for name in names], bool)
    is_bad = np.array([bool(re.match(bad, str(label))) for label in markers["label"]], bool)
    # A marker of no duration is bad only if "bad" is a whole word: "badge" is an event.
    is_bad &= (lengths > 0) | np.array([bool(_BAD_POINT.fullmatch(name)) for name in names], bool)

    def breaks(chosen: np.ndarray) -> np.ndarray:
        samples = np.floor(onsets[chosen & np.isfinite(onsets)] + 1 - _ROUND_UP_FROM).astype(int)
        return samples[(samples > 0) & (samples < recording.n_samples)]

    epochs = recording._epochs
    if len(joins := breaks(is_join)):
        epochs = np.union1d(joins, [0, recording.n_samples] if epochs is None else epochs)
    placed = is_bad & ~is_join & np.isfinite(onsets)
    gaps = np.column_stack([onsets[placed], (onsets + lengths)[placed]])
    gaps = np.clip(np.round(gaps), 0, recording.n_samples).astype(int)
    return recording._with(
        partial(blank_inside, gaps) if spans.lengths(gaps).any() else None,
        _events=markers[~(is_join | is_pause | is_bad)].reset_index(drop=True),
        _event_epochs=None,
        _epochs=epochs,
        _pauses=np.union1d(recording._pauses, breaks(is_pause)),
    )


def combined(events: pd.DataFrame, markers: pd.DataFrame, rate: float | None) -> pd.DataFrame:
    """`events`, and the `markers` that are not the same events under another name.

    A marker within a sample of an event is that event, and goes into its ``marker`` column.
    Markers with one of the events' own labels are left out, as the events may correct their times.
    """
    if not len(markers) or not len(events):
        return markers if len(markers) else events
    markers = markers.sort_values("onset", kind="stable").reset_index(drop=True)
    onsets, marked = events["onset"].to_numpy(float), markers["onset"].to_numpy(float)
    reach = 1.01 / (rate or np.inf)
    nearest = np.minimum(np.searchsorted(marked, onsets - reach), len(marked) - 1)
    is_same = np.abs(marked[nearest] - onsets) <= reach
    if is_same.any() and "marker" not in events:
        names = markers["label"].to_numpy(object)[nearest]
        events = events.assign(marker=np.where(is_same, names, np.array(None)))
    others = markers.drop(index=nearest[is_same])
    both = pd.concat([events, others[~others["label"].isin(events["label"])]], ignore_index=True)
    return both.sort_values("onset", kind="stable").reset_index(drop=True)


def selects(wanted: str, label: object) -> bool:
    """Whether a label has all the wanted tags, which slashes separate, as in MNE."""
    return set(wanted.split("/")) <= set(str(label).split("/"))
