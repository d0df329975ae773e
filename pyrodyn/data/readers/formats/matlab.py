"""MATLAB files: plain arrays, FieldTrip and CONN, and the X/T layout of HMM-MAR and osl-dynamics."""

import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.extras import optional
from pyrodyn.data.readers.formats import arrays
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording, numeric

_CONN_CONFOUND = re.compile(r"(Grey Matter|White Matter|CSF|realignment|scrubbing)$|Effect of |QC_")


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
    if wanted in (None, "data") and _is_conn(variables):
        return [_conn(variables, name)]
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
    """A recording from X, cut into epochs by T: the lengths of its trials or sessions."""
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
    axes = [np.ravel(axis) for axis in times] if np.ndim(times[0]) else [np.ravel(times)]
    rate = arrays.stored_rate(struct, name)
    if rate is None and len(axes[0]) > 1:
        rate = (len(axes[0]) - 1) / float(axes[0][-1] - axes[0][0])
    if len(axes) not in (1, len(pieces)):
        raise InputError(f"{name} has {len(axes)} time axes for {len(pieces)} trials. Mend it.")
    starts = np.broadcast_to([float(axis[0]) for axis in axes], len(pieces))
    recording = Recording(
        np.concatenate(pieces),
        channels=channels,
        sampling_frequency=rate,
        name=name,
        epoch_lengths=[len(piece) for piece in pieces] if len(pieces) > 1 else None,
        epoch_start=starts.tolist(),
    )
    if rate is None or recording._epochs is None:
        return recording
    # Each trial's event is at the zero of its own time axis, and its code is trialinfo's
    # first column.
    info = np.reshape(struct.get("trialinfo", []), (len(pieces), -1))
    has_codes = info.size > 0 and info.dtype.kind in "iuf"
    events = pd.DataFrame(
        {
            "onset": recording._epochs[:-1] / rate - starts,
            "duration": 0.0,
            "label": [f"{code:g}" for code in info[:, 0]] if has_codes else "trial",
            **{f"trialinfo_{i + 1}": column for i, column in enumerate(info.T) if has_codes},
        }
    )
    return recording._with(None, _events=events, _event_epochs=np.arange(len(pieces)))


def _is_conn(variables: dict[str, Any]) -> bool:
    """Whether the cells of `data` are named regions of one recording, most with one column."""
    cells = variables.get("data", ())
    if not _is_cell(cells) or np.size(variables.get("names", ())) != len(cells) or len(cells) < 2:
        return False
    n_single = sum(np.ndim(cell) == 1 for cell in cells)
    return len({np.shape(cell)[:1] for cell in cells}) == 1 and 2 * n_single >= len(cells)


def _conn(variables: dict[str, Any], name: str) -> Recording:
    """CONN's ROI file, which keeps tissue signals and covariates among the regions."""
    columns = dict(zip(map(str, variables["names"]), variables["data"]))
    others = [key for key, x in columns.items() if np.ndim(x) > 1 or _CONN_CONFOUND.match(key)]
    # Of a tissue's several components, the first is its mean.
    values = [np.reshape(x, (len(x), -1))[:, 0] for x in columns.values()]
    sessions = np.ravel(variables.get("data_sessions", []))
    lengths = [len(list(run)) for _, run in itertools.groupby(sessions.tolist())]
    recording = Recording(
        np.column_stack(values),
        channels=list(columns),
        sampling_frequency=arrays.stored_rate(variables, name),
        name=name,
        epoch_lengths=lengths if len(lengths) > 1 else None,
    )
    return recording._with(None, _types=dict.fromkeys(others, "confound"))
