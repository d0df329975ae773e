"""One reader per family of formats, and the steps common to all of them."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import DataWarning, InputError
from pyrodyn.data.readers import arrays, bids, cifti, matlab, mne_data, paths, series
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_READERS: dict[str, Callable[[Path, Options], list[Recording]]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": matlab.read_mat,
    ".nii": cifti.read_cifti,
    **dict.fromkeys(paths.TABLES, series.read_series),
}


def from_file(path: Path, options: Options) -> list[Recording]:
    """The recordings in one file. MNE gets every format that has no reader here."""
    reader = _READERS.get(paths.suffix(path), mne_data.read_mne)
    if options.picks is not None and reader is not mne_data.read_mne:
        raise InputError(
            f"{path} has no channel types for picks=. Choose with channels= or exclude=."
        )
    try:
        recordings = reader(path, options)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"Cannot read {path} ({cause}). Check that the file is complete and that its "
            "extension names its format."
        ) from error
    for i, recording in enumerate(recordings):
        recording.name = paths.stem(path) + (f"[{i}]" if len(recordings) > 1 else "")
        bids.annotate(recording, path, options)
    return [finish(recording, options) for recording in recordings]


def from_object(source: Any, name: str, options: Options) -> Recording:
    """The recording in an array, or in an MNE, pandas or xarray object."""
    if type(source).__module__.startswith("mne."):
        recording = mne_data.from_mne(source, name, options)
    elif isinstance(source, pd.DataFrame | pd.Series):
        recording = series.from_frame(pd.DataFrame(source), name, options)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        recording = arrays.from_xarray(source, name, options)
    else:
        recording = arrays.from_array(source, name, options)
    return finish(recording, options)


def finish(recording: Recording, options: Options) -> Recording:
    """Apply the user's rate and channel names, and warn of channels without data."""
    given, own = options.sampling_frequency, recording.sampling_frequency
    if given and own and not np.isclose(given, own, rtol=1e-3):
        raise InputError(
            f"{recording.name} is sampled at {own:g} Hz, not the {given:g} Hz given. Leave "
            "sampling_frequency out, or use prepare.Resample to change the rate."
        )
    if given and not own:
        recording = recording._with(None, sampling_frequency=given)
    if options.channel_names is not None:
        names = [str(name) for name in options.channel_names]
        recording = recording._with(None, channels=names, _named=True)
        recording._check(recording.values)
    values = recording.values
    for column in np.flatnonzero(np.isnan(values[0])):
        name = recording.channels[column]
        if name not in options.exclude and np.isnan(values[:, column]).all():
            message = f"{recording.name}: channel {name} has no values. Read with exclude={[name]}."
            warnings.warn(message, DataWarning, stacklevel=2)
    return recording
