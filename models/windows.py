"""From samples to windows' scatter matrices, and from results per window back to samples."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._errors import InputError
from pyrodyn.data import spans


def taper(shape: Any, length: int) -> np.ndarray:
    """Positive weights for a window. A named taper loses its end points if they are zero."""
    try:
        if isinstance(shape, str) and shape == "boxcar":
            return np.ones(length)
        if isinstance(shape, str | tuple):
            from scipy.signal import get_window

            weights = get_window(shape, length, fftbins=False)
            return weights if weights[0] > 1e-9 else get_window(shape, length + 2, False)[1:-1]
        weights = np.array(shape, float)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Unknown taper {shape!r}. Use a name such as 'hann', or weights."
        ) from error
    if (
        weights.shape != (length,)
        or not np.all((weights >= 0) & np.isfinite(weights))
        or not weights.any()
    ):
        raise InputError(f"taper needs {length} weights, none negative and not all zero.")
    return np.maximum(weights, 1e-12 * weights.max())


def scatter(x: Tensor, windows: np.ndarray, weights: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each window's weighted sum of x x', and the sum of its weights."""
    matrices = x.new_empty(len(windows), x.shape[1], x.shape[1], dtype=torch.float64)
    for which, rows in spans.by_length(windows):
        root = torch.as_tensor(np.sqrt(weights[: rows.shape[1], None]), device=x.device)
        for part in np.array_split(
            np.arange(len(which)), 1 + len(which) * x.shape[1] ** 2 // 2**21
        ):
            samples = x[rows[part]] * root
            matrices[which[part]] = samples.mT @ samples
    return matrices, torch.as_tensor(
        np.cumsum(weights)[spans.lengths(windows) - 1], device=x.device
    )


def blend(windows: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each sample, the taper-weighted average of the windows that hold it."""
    sizes, rows = spans.lengths(windows), spans.indices(windows)
    weight = weights[spans.offsets(sizes)]
    sums = [np.bincount(rows, weight * np.repeat(column, sizes)) for column in probabilities.T]
    return np.column_stack(sums) / np.bincount(rows, weight)[:, None]


def nearest(windows: np.ndarray) -> np.ndarray:
    """For each sample, the most central of the windows that hold it."""
    centres = windows.mean(axis=1)
    edges = np.clip((centres[:-1] + centres[1:]) / 2, windows[1:, 0], windows[:-1, 1])
    return np.searchsorted(edges, np.arange(windows[-1, 1]), side="right")


def share(windows: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Each window's log density, divided evenly among its samples, as (1, time)."""
    sizes = spans.lengths(windows)
    return np.repeat(log_density / sizes, sizes)[None]
