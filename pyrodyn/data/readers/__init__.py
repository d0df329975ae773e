"""One reader per family of formats, and the steps common to all of them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers import bids, censoring, channels, paths
from pyrodyn.data.readers.formats import arrays, cifti, matlab, mne_data, series
from pyrodyn.data.readers.options import Options
from pyrodyn.data.readers.sidecars import Sidecars
from pyrodyn.data.recording import Recording

_READERS: dict[str, Callable[[Path, Options], list[Recording]]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": matlab.read_mat,
    ".nii": cifti.read_cifti,
    **dict.fromkeys(paths.TABLES, series.read_series),
}
_IF_EMPTY = "A fit fills it in if other recordings have it. Otherwise read with"


def from_file(path: Path, sidecars: Sidecars, options: Options) -> list[Recording]:
    """The recordings in one file. MNE gets every format that has no reader here."""
    reader = _READERS.get(paths.suffix(path), mne_data.read_mne)
    is_typed = reader is mne_data.read_mne
    if not is_typed and options.picks not in (None, "all", ["all"]):
        raise InputError(
            f"{path} has no channel types for picks=. Choose with channels= or exclude=."
        )
    if is_typed:
        options = bids.with_channel_table(path, sidecars, options)
    try:
        recordings = reader(path, options)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"Cannot read {path} ({cause}). Check that the file is complete and that its "
            "extension names its format."
        ) from error
    finished = []
    for i, recording in enumerate(recordings):
        recording.name = paths.stem(path) + (f"[{i}]" if len(recordings) > 1 else "")
        recording = recording if is_typed else channels.untyped(recording, options)
        recording = bids.annotated(recording, path, sidecars, options)
        finished.append(_finished(recording, options, from_file=True))
    return finished


def from_object(source: object, name: str, options: Options) -> Recording:
    """The recording in an array, or in an MNE, pandas or xarray object."""
    if isinstance(source, Recording):
        recording = source
    elif type(source).__module__.startswith("mne."):
        recording = mne_data.from_mne(source, name, options)
    elif isinstance(source, pd.DataFrame | pd.Series):
        recording = series.from_frame(pd.DataFrame(source), name, options)
        recording = channels.untyped(recording, options)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        recording = channels.untyped(arrays.from_xarray(source, name, options), options)
    else:
        recording = arrays.from_array(source, name, options)
    if given := options.sampling_frequency:
        bids.overruled(recording.name, recording.sampling_frequency, given)
        recording = recording._at_rate(given)
    return _finished(recording, options, from_file=False)


def _finished(recording: Recording, options: Options, from_file: bool) -> Recording:
    """Apply the user's channel names and selection, and turn censored all-zero rows into gaps."""
    if options.channel_names is not None:
        recording = channels.renamed(recording, [str(name) for name in options.channel_names])
    recording = channels.kept(recording, options)
    values = recording.values
    for column in np.flatnonzero(np.isnan(values[0])):
        name = recording.channels[column]
        if np.isnan(values[:, column]).all():
            text = f"{recording.name}: channel {name} has no values. {_IF_EMPTY} exclude={[name]}."
            tell(Note(recording.name, "no values", text, name))
    return censoring.zeros_as_gaps(recording, values, from_file)
