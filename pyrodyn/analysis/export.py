"""Results back in MNE."""

from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._errors import InputError, optional
from pyrodyn.analysis import dynamics, inputs
from pyrodyn.data import spans


def _rate(array: Any) -> float:
    if not isinstance(array, xr.DataArray) or not (rate := inputs.rate_of(array)):
        raise InputError(
            "Give one recording's result, such as fit.time_courses()[0], from data with a "
            "sampling rate."
        )
    return rate


def to_mne_raw(time_course: xr.DataArray, raw: Any = None) -> Any:
    """One recording's time courses as ``misc`` channels, alone or added to a copy of its `raw`.

    Gaps are zeros under a ``BAD_no_state`` annotation.
    """
    mne, rate = optional("mne", "Making MNE objects"), _rate(time_course)
    alpha = inputs.weights(time_course)
    if raw is not None and raw.n_times != len(alpha):
        raise InputError(
            f"raw has {raw.n_times} samples and the time courses {len(alpha)}. Give the "
            "same recording."
        )
    info = mne.create_info([f"state {k}" for k in range(alpha.shape[1])], rate, "misc")
    result = mne.io.RawArray(
        np.nan_to_num(alpha).T, info, raw.first_samp if raw else 0, verbose="error"
    )
    if raw is not None:
        result = (
            raw.copy().load_data(verbose="error").add_channels([result], force_update_info=True)
        )
    gaps = spans.runs(np.isnan(alpha[:, 0])) / rate
    result.annotations.append(
        gaps[:, 0] + result.first_time, gaps[:, 1] - gaps[:, 0], ["BAD_no_state"] * len(gaps)
    )
    return result


def to_mne_annotations(path: xr.DataArray) -> Any:
    """One recording's visits as annotations named ``state k``, for ``raw.set_annotations``."""
    _rate(path)
    found = dynamics.visits(path)
    names = [f"state {k}" for k in found["state"].values]
    return optional("mne", "Making MNE objects").Annotations(
        found["onset"].values, found["lifetime"].values, names
    )
