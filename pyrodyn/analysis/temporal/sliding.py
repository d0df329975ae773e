"""States by k-means on sliding windows' correlations (Allen et al. 2014, Cerebral Cortex 24:663)."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, require_int
from pyrodyn.data import limits, spans
from pyrodyn.data.readers.read import as_dataset


class WindowClusters(NamedTuple):
    """What `sliding_window_states` finds.

    Attributes
    ----------
    state_paths : list of DataArray (time,)
        Each sample has the cluster of the window with the nearest centre; -1 where there is none.
    correlations : DataArray (state, channel, channel_2)
        The clusters' centres.
    """

    state_paths: list[xr.DataArray]
    correlations: xr.DataArray


def _correlations(values: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The upper triangle of each window's correlation matrix. A flat channel gives zeros."""
    rows, columns = np.triu_indices(values.shape[1], 1)
    features = np.empty((len(windows), len(rows)), np.float32)
    for feature, (start, stop) in zip(features, windows):
        centred = values[start:stop] - values[start:stop].mean(axis=0, dtype=float)
        unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        feature[:] = (unit.T @ unit)[rows, columns]
    return features


@known_options
def sliding_window_states(
    data: Any, n_states: int, window: int, step: int | None = None, seed: int = 0
) -> WindowClusters:
    """Cluster the correlation matrices of sliding windows by k-means.

    This is the usual baseline for the Wishart mixture. It has no likelihood, and finds clusters in
    any data.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    n_states : int
        The number of clusters.
    window : int
        In samples. No window crosses a gap, and the path is -1 in segments shorter than this.
    step : int, optional
        Samples between windows; by default half a window.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    WindowClusters
        ``state_paths``, a (time,) array per recording, and the clusters' ``correlations`` (state,
        channel, channel_2).
    """
    from sklearn.cluster import KMeans

    data, window = as_dataset(data), require_int("window", window, 3)
    step, size = require_int("step", step or window // 2), len(data.channels)
    needed = 4.0 * data.n_samples / step * size**2
    limits.require_memory(
        needed, "Clustering all the windows", "Use a larger step, or fewer channels."
    )
    layouts, features = [], []
    for recording in data:
        values = recording.values
        segments = recording.usable_segments(values)
        segments = segments[spans.lengths(segments) >= window]
        starts = [np.arange(start, stop - window + 1, step) for start, stop in segments]
        windows = np.concatenate([np.zeros(0, int), *starts])[:, None] + [0, window]
        layouts.append((recording.timeline(segments), [len(own) for own in starts]))
        features.append(_correlations(values, windows))
    if size < 2 or sum(map(len, features)) < require_int("n_states", n_states):
        raise InputError(
            f"There are {sum(map(len, features))} whole windows of {size} channels. Correlations "
            f"need two channels, and {n_states} states as many windows: shorten the window."
        )
    clusters = KMeans(n_states, n_init=10, random_state=seed).fit(np.vstack(features))

    paths, first = [], 0
    for timeline, counts in layouts:
        nearest = [np.zeros(0, int)]
        for length, count in zip(timeline.sizes, counts):
            own = np.round((np.arange(length) - (window - 1) / 2) / step).clip(0, count - 1)
            nearest.append(first + own.astype(int))
            first += count
        labels = clusters.labels_[np.concatenate(nearest)].astype(int)
        paths.append(timeline.label(labels, "state_path", n_states=n_states))
    upper = np.zeros((n_states, size, size))
    upper[(slice(None), *np.triu_indices(size, 1))] = clusters.cluster_centers_
    coords = {"state": np.arange(n_states), "channel": data.channels, "channel_2": data.channels}
    centres = upper + upper.transpose(0, 2, 1) + np.eye(size)
    return WindowClusters(paths, xr.DataArray(centres, coords, list(coords), "correlation"))
