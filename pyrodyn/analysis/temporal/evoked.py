"""Time courses around events."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import InputError, listing, warn_about_data
from pyrodyn._utils.validation import known_options
from pyrodyn.analysis import inputs
from pyrodyn.data.readers import markers


def _names(events: pd.DataFrame) -> list[pd.Series]:
    """The events' labels, and the names that the data file's own markers give them."""
    return [events[column].dropna() for column in ("label", "marker") if column in events]


def _chosen(events: pd.DataFrame, wanted: list[str] | None) -> np.ndarray:
    if wanted is None:
        return np.ones(len(events), bool)
    chosen = np.zeros(len(events), bool)
    for column in _names(events.reset_index(drop=True)):
        fitting = [name for name in set(column) if any(markers.selects(w, name) for w in wanted)]
        chosen[column.index[column.isin(fitting)]] = True
    return chosen


def _trials(data: Any, time_courses: Any, labels: Any, window: Any, baseline: Any) -> Iterator[Any]:
    """For each recording: its labels, (trial, time, state) values, the events kept, and the times."""
    pairs = inputs.Pairs(data, time_courses)
    lags = np.arange(round(window[0] * pairs.rate), round(window[1] * pairs.rate) + 1)
    times = lags / pairs.rate
    reference = None
    if baseline is not None:
        start, stop = (own if end is None else end for end, own in zip(baseline, (-np.inf, np.inf)))
        reference = (times >= start - 1e-9) & (times <= stop + 1e-9)
    if not len(lags) or (reference is not None and not reference.any()):
        raise InputError("window must be (start, stop) in seconds, with any baseline inside it.")
    labels = [labels] if isinstance(labels, str) else labels
    wanted = None if labels is None else [str(label) for label in labels]
    seen, n_kept, n_dropped = set(), 0, 0
    for i in range(len(pairs)):
        recording, array = pairs.pair(i)
        assert array is not None
        events, alpha = recording.events, inputs.weights(array)
        seen |= {str(name) for column in _names(events) for name in column}
        onsets = events["onset"].to_numpy(float)
        samples = np.round(np.nan_to_num(onsets) * pairs.rate).astype(int)
        limits = recording.event_limits(samples)
        chosen = np.isfinite(onsets) & _chosen(events, wanted)
        events, limits, rows = events[chosen], limits[chosen], samples[chosen, None] + lags
        own = inputs.segments(array, ~np.isnan(alpha[:, 0]))
        whole = ((rows[:, :1] >= own[:, 0]) & (rows[:, -1:] < own[:, 1])).any(axis=1)
        whole &= (rows[:, 0] >= limits[:, 0]) & (rows[:, -1] < limits[:, 1])
        values = alpha[rows[whole]]
        if reference is not None:
            values = values - values[:, reference].mean(axis=1, keepdims=True)
        n_kept, n_dropped = n_kept + whole.sum(), n_dropped + (~whole).sum()
        yield inputs.labels_of(recording) | inputs.labels_of(array), values, events[whole], times
    if unknown := [w for w in wanted or () if not any(markers.selects(w, name) for name in seen)]:
        raise InputError(
            f"No event is labelled {listing(unknown)}. The labels are: {listing(sorted(seen), 12)}."
        )
    if not n_kept and not n_dropped:
        raise InputError("The data have no events. Read them with events=.")
    if not n_kept:
        raise InputError(
            "Every trial reaches a gap or an edge. Shorten the window; embedding takes half its "
            "lags from each end of an epoch."
        )
    if n_dropped:
        warn_about_data(
            f"Left out {n_dropped} of {n_kept + n_dropped} trials, which reach a gap or an edge."
        )


@known_options
def epoch(
    data: Any,
    time_courses: Any,
    events: str | Sequence[str] | None = None,
    window: tuple[float, float] = (-0.5, 1.0),
    baseline: tuple[float | None, float | None] | None = None,
) -> xr.DataArray:
    """Single trials around `data`'s events.

    Trials that reach a gap or leave their own epoch are left out, with a warning.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    events : str or list of str, optional
        Labels or, as in MNE, tags: "left" takes "auditory/left" too. By default all.
    window : (float, float)
        The trial's start and end, in seconds from the event.
    baseline : (float, float), optional
        In seconds from the event. The mean over it is subtracted. An edge of None means the
        window's own start or end.

    Returns
    -------
    DataArray (trial, time, state)
        In the time courses' units. The events' other columns, such as the metadata of Epochs,
        become coordinates.
    """
    parts, tables = [], []
    for own, values, kept, times in _trials(data, time_courses, events, window, baseline):
        states = own.pop("state")
        coords = {name: ("trial", np.full(len(values), value)) for name, value in own.items()}
        coords["onset"] = ("trial", np.array(kept["onset"].tolist(), float))
        coords["label"] = ("trial", np.array(kept["label"].tolist(), str))
        tables.append(kept)
        part = xr.DataArray(values, coords, ("trial", "time", "state"), "time_course")
        parts.append(part.assign_coords(time=times))
    trials = xr.concat(parts, "trial")
    for name, column in pd.concat(tables).items():
        if name not in (*trials.coords, *trials.dims):
            is_numeric = column.dtype.kind in "biuf" and isinstance(column.dtype, np.dtype)
            cells = (
                column if is_numeric else ["n/a" if pd.isna(c) is True else str(c) for c in column]
            )
            trials.coords[name] = ("trial", np.array(cells))
    return trials.assign_coords(trial=range(len(trials)), state=states)


@known_options
def evoked(
    data: Any,
    time_courses: Any,
    events: str | Sequence[str] | None = None,
    window: tuple[float, float] = (-0.5, 1.0),
    baseline: tuple[float | None, float | None] | None = None,
) -> xr.DataArray:
    """The mean of `epoch`'s trials, for each recording that has any.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    events : str or list of str, optional
        Labels or, as in MNE, tags: "left" takes "auditory/left" too. By default all.
    window : (float, float)
        The trial's start and end, in seconds from the event.
    baseline : (float, float), optional
        In seconds from the event. The mean over it is subtracted. An edge of None means the
        window's own start or end.

    Returns
    -------
    DataArray (recording, time, state)
        In the time courses' units, with time in seconds from the event.
    """
    found = [
        (own, {"evoked": x.mean(axis=0)}, times)
        for own, x, _, times in _trials(data, time_courses, events, window, baseline)
        if len(x)
    ]
    return inputs.by_recording(
        [part[:2] for part in found], {"evoked": ("time", "state")}, time=found[0][2]
    )["evoked"]
