"""The layout in which a program sees the scatter matrices of windows in place of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data import scatter, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout

Taper = str | tuple[object, ...] | Sequence[float] | np.ndarray
_VALUES_AT_ONCE = 2**21  # of scatter matrices, while they are computed


def taper_weights(shape: Taper, length: int) -> np.ndarray:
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
    are_valid = np.all((weights >= 0) & np.isfinite(weights)) and weights.any()
    if weights.shape != (length,) or not are_valid:
        raise InputError(f"taper needs {length} weights, none negative and not all zero.")
    return np.maximum(weights, 1e-12 * weights.max())


def _scatter(x: Tensor, windows: np.ndarray, weights: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each window's weighted sum of x x', and the sum of its weights."""
    matrices = x.new_empty(len(windows), x.shape[1], x.shape[1], dtype=torch.float64)
    for which, rows in spans.by_length(windows):
        root = torch.as_tensor(np.sqrt(weights[: rows.shape[1], None]), device=x.device)
        n_parts = 1 + len(which) * x.shape[1] ** 2 // _VALUES_AT_ONCE
        for part in np.array_split(np.arange(len(which)), n_parts):
            samples = x[rows[part]] * root
            matrices[which[part]] = samples.mT @ samples
    sums = np.cumsum(weights)[spans.lengths(windows) - 1]
    return matrices, torch.as_tensor(sums, device=x.device)


class WindowLayout(Layout):
    """The program sees (window, channel, channel) scatter matrices, and ``batch.extras["dof"]``.

    Each window is a sequence of the batch. `weights` are the taper, and `step` is the distance
    between windows.
    """

    unit = "window"
    reads_scatter = True

    def __init__(self, weights: np.ndarray, step: int | None = None) -> None:
        self.weights = weights
        self.length = len(weights)
        self.step = step or self.length
        if self.step != self.length or np.any(weights != 1):
            self.caveat = "overlapping or tapered windows do not count each sample once"

    def pieces(self, segments: np.ndarray, length: int | None = None) -> np.ndarray:
        return spans.cut(segments, self.length, self.step)

    def independent_spans(self, segments: np.ndarray) -> np.ndarray:
        return spans.cut(segments, self.length)

    def collate(self, batch: Batch) -> Batch:
        return self.windowed(batch, spans.from_bounds(batch.bounds))

    def collate_segments(self, batch: Batch) -> Batch:
        return self.windowed(batch, self.pieces(spans.from_bounds(batch.bounds)))

    def windowed(self, batch: Batch, windows: np.ndarray) -> Batch:
        """Some spans of a batch's samples, as the program sees them."""
        if batch.data.from_scatter:
            matrices, dof = scatter.unpack(batch.observed[windows[:, 0]])
        else:
            matrices, dof = _scatter(batch.observed, windows, self.weights)
        sequence = np.searchsorted(batch.bounds, windows[:, 0], side="right") - 1
        return replace(
            batch,
            x=matrices.contiguous(),
            bounds=spans.bounds(spans.lengths(windows)),
            recording=batch.recording[sequence],
            opens=batch.opens[sequence],
            history=batch.history[sequence],
            extras={"dof": dof},
            covariates=batch.covariates.rows(windows.sum(axis=1) // 2),
        )

    def values_per_piece(self, n_channels: int) -> int:
        return n_channels**2

    def placeholder(self, data: Summary, lags: int) -> Batch:
        extras = {"dof": data.mean.new_ones(1)}
        return replace(Batch.empty(data, 1, 0), x=data.covariance[None], extras=extras)

    def moment_matched(self, data: Summary, continuous: bool) -> Batch:
        x = data.second_moment(centred=False)[None]
        return replace(self.placeholder(data, 0), x=x, scale=data.n_samples)
