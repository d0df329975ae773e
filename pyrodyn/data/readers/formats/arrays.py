"""Arrays: in memory, in xarray objects, and in .npy and .npz files. Nothing is unpickled."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import one_of, positive
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording, numeric

_RATES = ("sampling_frequency", "sfreq", "fs", "fsample", "srate")
_NAMES = ("channels", "ch_names", "channel_names", "label", "labels")


def from_array(values: Any, name: str, options: Options, **fields: Any) -> Recording:
    """A recording from an array whose axes carry no labels."""
    array = numeric(values, name)
    if options.transpose and np.ndim(values) > 1:
        array = array.swapaxes(-1, -2)
    n_samples, n_channels = array.shape[-2:]  # of each epoch, if there are epochs
    if n_samples < n_channels and fields.get("channels") is None and not options.transpose:
        message = (
            f"{name} was read as {n_samples} samples of {n_channels} channels. "
            "If its rows are channels, as in MNE's arrays, read it with transpose=True."
        )
        tell(Note(name, "wide", message))
    return Recording(array, name=name, **fields)


def read_npy(path: Path, options: Options) -> list[Recording]:
    """The recording in a .npy file."""
    return [from_array(np.load(path, allow_pickle=False), str(path), options)]


def read_npz(path: Path, options: Options) -> list[Recording]:
    """The recording in a .npz file, with any sampling rate and channel names stored beside it."""
    variables = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive:
            try:
                variables[name] = archive[name]
            except ValueError:  # an array of Python objects, which only pickle could load
                variables[name] = np.array(None)
    return [from_variables(variables, choose(variables, str(path), options), str(path), options)]


def choose(variables: Mapping[str, Any], name: str, options: Options) -> str:
    """The name of the variable that holds the recording."""
    if options.key is not None:
        return one_of(f"variable in {name}:", options.key, variables)
    arrays = {
        key: np.shape(value)
        for key, value in variables.items()
        if isinstance(value, np.ndarray | xr.DataArray) and value.dtype.kind in "iuf"
        if value.size > 1
    }
    usual = [key for key in arrays if key.lower() in ("x", "data")]
    found = usual or [key for key, shape in arrays.items() if len(shape) > 1] or list(arrays)
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(f"{name} holds no numeric array, only: {listing(variables)}.")
    choices = listing([f"{key} {arrays[key]}" for key in found], 12)
    raise InputError(f"{name} holds several arrays: {choices}. Choose one with key=.")


def stored_rate(variables: Mapping[str, Any], name: str) -> float | None:
    """The sampling rate, if a variable with one of the usual names gives it."""
    for key, value in variables.items():
        if key.lower() in (*_RATES, "tr") and np.size(value) == 1:
            number = positive(f"{name}: {key}", np.asarray(value).item())
            return 1 / number if key.lower() == "tr" else number
    return None


def from_variables(
    variables: Mapping[str, Any], key: str, name: str, options: Options
) -> Recording:
    """A recording from one of a file's variables. Stored channel names settle the orientation."""
    values, channels = numeric(variables[key], name), None
    for label in _NAMES:
        names = np.asarray(variables.get(label, ()))
        if names.ndim == 1 and names.size and isinstance(names[0], str):
            if len(names) == values.shape[-2] != values.shape[-1] and not options.transpose:
                values = values.swapaxes(-1, -2)
            if len(names) == values.shape[-2 if options.transpose else -1]:
                channels = [text.strip() for text in names]
    rate = stored_rate(variables, name)
    return from_array(values, name, options, channels=channels, sampling_frequency=rate)


def from_xarray(source: xr.DataArray | xr.Dataset, name: str, options: Options) -> Recording:
    """A recording from dimensions named time and, if there are three, epoch or trial."""
    rate = stored_rate(source.attrs, name)
    if isinstance(source, xr.Dataset):
        source = source[choose({str(k): v for k, v in source.items()}, name, options)]
    rate = stored_rate(source.attrs, name) or rate
    time = next((d for d in source.dims if str(d).lower() in ("time", "times", "sample")), None)
    if time is None:
        return from_array(source.values, name, options, sampling_frequency=rate)
    epochs = [d for d in source.dims if str(d).lower() in ("epoch", "epochs", "trial", "trials")]
    if source.ndim - len(epochs) > 2:
        raise InputError(f"{name} has dimensions {source.dims}. Use (epoch,) time and channel.")
    source = source.transpose(*epochs, time, ...)
    last = source.dims[-1]
    channels = list(source[last].values) if last != time and last in source.coords else None
    times = source[time].values
    if times.dtype.kind in "mM":
        times = (times - times[0]) / np.timedelta64(1, "s")
    if times.dtype.kind == "f" and len(times) > 1:
        if not np.allclose(np.diff(times), times[1] - times[0], rtol=0.01):
            raise InputError(f"{name}: the times are uneven. Fill missing samples with NaN.")
        rate = rate or (len(times) - 1) / float(times[-1] - times[0])
    values = source.values[..., None] if last == time else source.values
    start = float(times[0]) if epochs and times.dtype.kind == "f" else 0.0
    lengths = None
    if not epochs and "epoch" in source.coords and source["epoch"].dims == (time,):
        lengths = [len(list(run)) for _, run in itertools.groupby(source["epoch"].values.tolist())]
    recording = Recording(
        values,
        channels=channels,
        sampling_frequency=rate,
        name=name,
        epoch_start=start,
        epoch_lengths=lengths,
    )
    if {"recording", "segment"} <= source.coords.keys() and "source" in source.attrs:
        # One of our own results, such as fit.prepared(), still belongs to its recording.
        recording.name = str(source["recording"].item())
        recording.identity = source.attrs["source"]
    return recording
