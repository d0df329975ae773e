"""Convert time courses and state paths to MNE objects."""

from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.extras import optional
from pyrodyn.analysis import inputs
from pyrodyn.analysis.temporal import state_statistics
from pyrodyn.data import spans


def _rate(array: Any, raw: Any) -> float:
    """The result's sampling rate. Raises unless the result lies on `raw`'s time axis."""
    if not isinstance(array, xr.DataArray) or not (rate := inputs.rate_of(array)):
        raise InputError(
            "Give one recording's result, such as fit.time_courses()[0], from data with a "
            "sampling rate."
        )
    if (raw is None and "epoch" in array.coords) or not (raw is None or hasattr(raw, "n_times")):
        raise InputError(
            "This needs the continuous Raw that the result came from. For a fit to Epochs, decode "
            "the Raw with fit.time_courses(raw), or group the result by its epoch coordinate."
        )
    if raw is not None and (
        raw.n_times != array.sizes["time"] or not np.isclose(raw.info["sfreq"], rate)
    ):
        raise InputError(
            f"raw has {raw.n_times} samples at {raw.info['sfreq']:g} Hz, and the result "
            f"{array.sizes['time']} at {rate:g} Hz. Give the same recording."
        )
    return rate


def to_mne_raw(time_course: xr.DataArray, raw: Any = None) -> Any:
    """One recording's time courses as ``misc`` channels, alone or added to a copy of its `raw`.

    Gaps are zeros under a ``BAD_no_state`` annotation.

    Parameters
    ----------
    time_course : DataArray (time, state)
        One recording's time courses, from `Fit.time_courses`.
    raw : mne.io.Raw, optional
        The recording that it came from.

    Returns
    -------
    mne.io.Raw
        With a channel for each state, named ``state k``.
    """
    mne, rate = optional("mne", "Making MNE objects"), _rate(time_course, raw)
    alpha = inputs.weights(time_course)
    info = mne.create_info([f"state {k}" for k in range(alpha.shape[1])], rate, "misc")
    result = mne.io.RawArray(
        np.nan_to_num(alpha).T, info, raw.first_samp if raw else 0, verbose="error"
    )
    if raw is not None:
        loaded = raw.copy().load_data(verbose="error")
        result = loaded.add_channels([result], force_update_info=True)
    gaps = spans.runs(np.isnan(alpha[:, 0])) / rate
    result.annotations.append(
        gaps[:, 0] + result.first_time, gaps[:, 1] - gaps[:, 0], ["BAD_no_state"] * len(gaps)
    )
    return result


def to_mne_annotations(path: xr.DataArray, raw: Any = None) -> Any:
    """One recording's visits as annotations named ``state k``, for ``raw.set_annotations``.

    If `raw` is given, the result also holds its existing annotations, such as bad spans.

    Parameters
    ----------
    path : DataArray (time,)
        One recording's path, from `Fit.state_paths`.
    raw : mne.io.Raw, optional
        The recording that it came from.

    Returns
    -------
    mne.Annotations
        One for each visit, in seconds.
    """
    mne, _ = optional("mne", "Making MNE objects"), _rate(path, raw)
    found = state_statistics.visits(path)
    names = [f"state {k}" for k in found["state"].values]
    notes = mne.Annotations([], [], []) if raw is None else raw.annotations.copy()
    start = 0.0 if raw is None else raw.first_time
    notes.append(found["onset"].values + start, found["lifetime"].values, names)
    if notes.orig_time is None:  # set_annotations then counts from the first sample
        notes.onset -= start
    return notes
