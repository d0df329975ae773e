"""Samples that a pipeline has censored by setting every channel to zero."""

from functools import partial

import numpy as np

from pyrodyn.data import spans
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.recording import Recording, blank_inside

_CHANCE = 0.01  # the most zero rows that may be expected in a recording by coincidence


def zeros_as_gaps(recording: Recording, values: np.ndarray, from_file: bool) -> Recording:
    """The recording with a gap at each all-zero row, unless such rows could be real data.

    They could be if the data are counts, or if zeros are common enough to coincide by chance.
    """
    rows = np.flatnonzero(values[:, 0] == 0)
    rows = rows[~values[rows].any(axis=1)]
    if not 0 < len(rows) < len(values) or values.shape[1] < 2 or recording.is_scatter:
        return recording
    if not from_file and rows[-1] == len(rows) - 1:  # a simulation that starts from rest
        return recording
    others = np.delete(values, rows, axis=0)
    others = others[~np.isnan(others).any(axis=1)]
    are_counts = np.all((others >= 0) & (others % 1 == 0))
    share_of_zeros = (others == 0).mean(axis=0) if len(others) else 1.0
    if are_counts or len(values) * np.prod(share_of_zeros) > _CHANCE:
        return recording
    gaps = spans.runs(np.isin(np.arange(len(values)), rows))
    start, stop = gaps[0]
    text = (
        f"{recording.name} is flat in every channel from {recording._when(start)} to "
        f"{recording._when(stop)}, at exactly zero. Its {len(rows)} such samples were taken for "
        "censored, and are gaps."
    )
    tell(Note(recording.name, "zeros", text, str(len(rows))))
    return recording._with(partial(blank_inside, gaps))
