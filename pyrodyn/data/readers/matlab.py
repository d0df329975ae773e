"""MATLAB files: plain arrays, FieldTrip structs, and the X/T layout of HMM-MAR and osl-dynamics."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.extras import optional
from pyrodyn.data.readers import arrays
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording, numeric


def read_mat(path: Path, options: Options) -> list[Recording]:
    """The recordings in a v5 or v7.3 file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which are never the data
        if scipy.io.matlab.matfile_version(str(path))[0] == 2:
            loaded = optional("pymatreader", f"Reading MATLAB v7.3 ({path})").read_mat(str(path))
        else:
            loaded = scipy.io.loadmat(str(path), simplify_cells=True)
    variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
    name, wanted = str(path), options.key
    structs = [key for key, value in variables.items() if _is_fieldtrip(value)]
    if wanted is None and len(structs) > 1:
        raise InputError(f"{name} holds FieldTrip structs {listing(structs)}. Choose with key=.")
    if wanted in structs or (wanted is None and structs):
        return [_fieldtrip(variables[wanted or structs[0]], name)]
    if wanted is None and _is_fieldtrip(variables):
        return [_fieldtrip(variables, name)]
    for key, value in list(variables.items()):
        if isinstance(value, dict):  # a struct's fields can be chosen as "struct.field"
            variables |= {f"{key}.{field}": item for field, item in value.items()}
    cells = [key for key in ("X", "data") if _is_cell(variables.get(key))]
    key = cells[0] if cells and wanted is None else arrays.choose(variables, name, options)
    if not _is_cell(variables[key]):
        return [_with_lengths(variables, key, name, options)]
    lengths = variables.get("T", [None] * len(variables[key]))
    if len(lengths) != len(variables[key]):
        raise InputError(f"{name}: T needs one entry for each of the {len(variables[key])} cells.")
    return [
        _with_lengths({**variables, key: x, "T": t}, key, name, options)
        for x, t in zip(variables[key], lengths)
    ]


def _is_cell(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def _is_fieldtrip(value: Any) -> bool:
    return isinstance(value, dict) and {"trial", "label"} <= value.keys()


def _with_lengths(variables: dict[str, Any], key: str, name: str, options: Options) -> Recording:
    """X with T, the lengths of the trials or sessions that were joined to make it."""
    if variables.get("T") is None or key.lower() not in ("x", "data"):
        return arrays.from_variables(variables, key, name, options)
    values, lengths = numeric(variables[key], name), np.ravel(variables["T"])
    if lengths.sum() not in values.shape or np.any(lengths % 1) or np.any(lengths < 1):
        raise InputError(
            f"{name}: T must hold whole lengths that sum to the samples in {key} {values.shape}; "
            f"it sums to {lengths.sum():g}. Correct or remove T."
        )
    return Recording(
        values if lengths.sum() == len(values) else values.T,
        name=name,
        sampling_frequency=arrays.stored_rate(variables, name),
        epoch_lengths=lengths.astype(int).tolist() if len(lengths) > 1 else None,
    )


def _fieldtrip(struct: dict[str, Any], name: str) -> Recording:
    channels = [str(label).strip() for label in np.atleast_1d(struct["label"])]
    trials, times = struct["trial"], struct.get("time", [0.0])
    if not _is_cell(trials) and np.ndim(trials) < 3:
        trials = [trials]
    pieces = [np.atleast_2d(trial).T for trial in trials]  # FieldTrip stores channel x time
    times = np.ravel(times[0] if _is_cell(times) and np.ndim(times[0]) else times)
    rate = arrays.stored_rate(struct, name)
    if rate is None and len(times) > 1:
        rate = (len(times) - 1) / float(times[-1] - times[0])
    return Recording(
        np.concatenate(pieces),
        channels=channels,
        sampling_frequency=rate,
        name=name,
        epoch_lengths=[len(piece) for piece in pieces] if len(pieces) > 1 else None,
        epoch_start=float(times[0]),
    )
