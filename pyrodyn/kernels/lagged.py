"""Products with a time-delay embedding that is never formed, by overlap-save Fourier transforms.

A window is [x_t, ..., x_t+lags-1]. In the frequency domain the sum over lags becomes one small
matrix product per frequency, which at 15 lags takes under half the arithmetic. Frames are so short
that the transform itself is fastest as a matrix product. Buffers are reused, because fresh pages
cost as much as the arithmetic.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyrodyn.kernels import threads

_FRAMES = 32  # transformed together, so that they stay in the cache
_MOST_TASKS = 4

Chunks = Iterator[tuple[int, np.ndarray]]  # the first row, and (frame, time, channel) values


class _Framing:
    """Frames of `length` rows, each of which holds `hop` whole windows."""

    def __init__(self, lags: int, dtype: Any) -> None:
        self.lags, self.dtype, self.length = lags, dtype, 3 * lags + lags % 2
        self.hop, self.n_bins = self.length - lags + 1, self.length // 2 + 1
        basis = np.fft.rfft(np.eye(self.length), axis=0)
        parts = np.stack([basis.real, basis.imag], axis=1)
        self.forward = parts.reshape(-1, self.length).astype(dtype)
        parts[1:-1] *= 2
        self.inverse = (parts.reshape(-1, self.length).T[: self.hop] / self.length).astype(dtype)

    def spectra(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """One buffer, as (frame, bin and part, channel) and as (bin, frame, part and channel)."""
        buffer = np.empty((_FRAMES, 2 * self.n_bins, width), self.dtype)
        return buffer, buffer.reshape(_FRAMES, self.n_bins, -1).swapaxes(0, 1)

    def share_out(self, task: Callable[[Chunks], Any], values: np.ndarray, centre: Any) -> Any:
        """Run a few tasks that between them see values - centre, padded with zeros."""
        step = _FRAMES * self.hop
        firsts = range(0, len(values) - self.lags + 1, step)

        def chunks(offset: int) -> Chunks:
            rows = np.empty((step + self.lags - 1, values.shape[1]), self.dtype)
            frames = sliding_window_view(rows, self.length, axis=0)[:: self.hop].swapaxes(1, 2)
            for first in firsts[offset::_MOST_TASKS]:
                source = values[first : first + len(rows)]
                np.subtract(source, centre, out=rows[: len(source)])
                rows[len(source) :] = 0
                yield first, frames

        shares = [(chunks(i),) for i in range(min(len(firsts), _MOST_TASKS))]
        with threads.borrowed_from_blas() as n_threads:
            return threads.run(task, shares, n_threads)


def products(values: np.ndarray, centre: np.ndarray, counted: np.ndarray, lags: int) -> Any:
    """For y = values - centre, the sums over `counted` rows t of y_t y_t+lag' and of y_t."""
    f, size = _Framing(lags, np.float64), values.shape[1]
    counted = np.pad(counted, (0, _FRAMES * f.hop))

    def task(chunks: Chunks) -> tuple[np.ndarray, np.ndarray]:
        (left, left_bins), (right, right_bins) = f.spectra(size), f.spectra(size)
        (cross, term), sums = np.zeros((2, f.n_bins, 2 * size, 2 * size)), np.zeros(size)
        for first, frames in chunks:
            use, heads = counted[first:][: _FRAMES * f.hop], frames[:, : f.hop]
            heads = heads if use.all() else heads * use.reshape(_FRAMES, -1, 1)
            np.matmul(f.forward[:, : f.hop], heads, out=left)
            np.matmul(f.forward, frames, out=right)
            cross += np.matmul(left_bins.swapaxes(1, 2), right_bins, out=term)
            sums += left[:, 0].sum(axis=0)
        (rr, ri), (ir, ii) = cross.reshape(-1, 2, size, 2, size).transpose(1, 3, 0, 2, 4)
        spectrum = np.stack([rr + ii, ri - ir], axis=1).reshape(-1, size * size)
        return (f.inverse[:lags] @ spectrum).reshape(lags, size, size), sums

    return tuple(sum(parts) for parts in zip(*f.share_out(task, values, centre)))


def project(
    values: np.ndarray, centre: np.ndarray, matrix: np.ndarray, starts: np.ndarray, dtype: Any
) -> np.ndarray:
    """The windows of values - centre at sorted `starts`, times a (lag, channel, output) matrix."""
    lags, size, width = matrix.shape
    f, out = _Framing(lags, dtype), np.empty((len(starts), width), dtype)
    parts = f.forward[:, :lags] @ matrix.swapaxes(0, 1).astype(dtype, order="C")
    real, imaginary = parts.reshape(size, -1, 2, width).transpose(2, 1, 0, 3)
    response = np.ascontiguousarray(np.block([[real, -imaginary], [imaginary, real]]))

    def task(chunks: Chunks) -> None:
        (given, given_bins), (mixed, mixed_bins) = f.spectra(size), f.spectra(width)
        rows = np.empty((_FRAMES * f.hop, width), dtype)
        for first, frames in chunks:
            np.matmul(f.forward, frames, out=given)
            np.matmul(given_bins, response, out=mixed_bins)
            np.matmul(f.inverse, mixed, out=rows.reshape(_FRAMES, f.hop, width))
            own = slice(*np.searchsorted(starts, [first, first + len(rows)]))
            rows.take(starts[own] - first, axis=0, out=out[own], mode="clip")

    f.share_out(task, values, centre)
    return out
