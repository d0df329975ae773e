"""Windowed Fourier transforms and cross spectra as matrix products.

Tapers are symmetric or antisymmetric about the window's centre, so folding each window there
halves the work. Only the frequencies asked for are computed, and the result comes out with each
frequency contiguous, ready for the cross products.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import positive
from pyrodyn.data import spans

_BLOCK_VALUES = 6_000_000


class Transform:
    """A one-sided spectral density estimator: some tapers, and a range of frequencies."""

    def __init__(self, tapers: np.ndarray, rate: float, band: Any) -> None:
        self.tapers = tapers / np.linalg.norm(tapers, axis=1, keepdims=True)
        self.length = length = tapers.shape[1]
        bins = np.arange(length // 2 + 1)
        low, high = band or (0, rate / 2)
        bins = bins[(bins * rate / length >= low - 1e-9) & (bins * rate / length <= high + 1e-9)]
        if not len(bins):
            raise InputError(
                f"No frequency lies in {band} Hz. Widen the range or lengthen the window."
            )
        self.frequencies = bins * rate / length
        one_sided = np.where((bins == 0) | (2 * bins == length), 1, 2)
        gain = np.sqrt(one_sided / rate / len(tapers))[:, None, None]
        # A periodic taper starts at zero, and is symmetric without that sample.
        self._skip = int(not np.allclose(np.abs(tapers), np.abs(tapers[:, ::-1])))
        inner = self.tapers[:, self._skip :]
        half, width = (inner.shape[1] + 1) // 2, inner.shape[1]
        phase = 2 * np.pi * bins[:, None, None] * (np.arange(half) - (width - 1) / 2) / length
        folded = gain * inner[:, :half] * np.where(2 * np.arange(half) == width - 1, 0.5, 1)
        even = np.sum(inner * inner[:, ::-1], axis=1)[:, None] > 0
        # An odd taper's transform is rotated by a quarter cycle, which cancels in cross spectra.
        cosine, sine = folded * np.cos(phase), folded * np.sin(phase)
        self._real = np.where(even, cosine, sine).reshape(-1, half).astype(np.float32)
        self._imaginary = np.where(even, -sine, cosine).reshape(-1, half).astype(np.float32)

    def starts(self, segments: np.ndarray, step: int) -> np.ndarray:
        """The first sample of each whole window."""
        cuts = spans.cut(segments, self.length, step)
        return cuts[spans.lengths(cuts) == self.length, 0]

    def blocks(self, n_windows: int, n_channels: int) -> Iterator[slice]:
        """Groups of windows that are small enough to transform at once."""
        size = max(1, _BLOCK_VALUES // (n_channels * max(self.length, len(self._real))))
        return (slice(start, start + size) for start in range(0, n_windows, size))

    def rows(self, starts: np.ndarray) -> np.ndarray:
        """(time in window, window) sample indices."""
        return starts + np.arange(self.length)[:, None]

    def __call__(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Real and imaginary (frequency, taper x window, channel) parts, each window less its mean."""
        flat, half = windows.reshape(len(windows), -1), self._real.shape[1]
        inner = flat[self._skip :]
        sums, differences = inner[:half] + inner[::-1][:half], inner[:half] - inner[::-1][:half]
        sums -= np.full(len(flat), 2 / len(flat), np.float32) @ flat
        shape = (len(self.frequencies), -1, windows.shape[-1])
        return (self._real @ sums).reshape(shape), (self._imaginary @ differences).reshape(shape)

    def power(self, windows: np.ndarray) -> np.ndarray:
        """(window, channel, frequency) densities, for a single taper."""
        real, imaginary = self(windows)
        return np.moveaxis(real**2 + imaginary**2, 0, -1)

    def averaged(self, weights: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Each window's mean of the (time, state) weights, weighted by the tapers' energy."""
        energy = np.mean(self.tapers**2, axis=0)
        blocks = [
            np.tensordot(energy, weights[self.rows(starts[b])], 1)
            for b in self.blocks(len(starts), weights.shape[1])
        ]
        return np.concatenate([np.zeros((0, weights.shape[1])), *blocks])


def cross_products(
    real: np.ndarray, imaginary: np.ndarray, full: bool, weights: Any = None
) -> np.ndarray:
    """The (weighted) sum over windows of X X*: (frequency, channel, channel), or only its diagonal."""
    left = (real, imaginary)
    if weights is not None:
        left = (real * weights[:, None], imaginary * weights[:, None])
    if not full:
        diagonal = "fwc,fwc->fc"
        return np.einsum(diagonal, left[0], real) + np.einsum(diagonal, left[1], imaginary)
    mixed = left[1].mT @ real
    return (left[0].mT @ real + left[1].mT @ imaginary) + 1j * (mixed - mixed.mT)


def normalised(values: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Float32 samples of zero mean and unit variance, and each channel's variance."""
    is_all_or_none = spans.lengths(segments).sum() in (0, len(values))
    inside = values if is_all_or_none else values[spans.indices(segments)]
    mean = inside.mean(axis=0, dtype=float)
    variance = np.einsum("tc,tc->c", inside - mean, inside - mean) / len(inside)
    scale = np.sqrt(np.where(variance > 0, variance, 1))
    return ((values - mean) / scale).astype(np.float32), variance


def samples_in(name: str, seconds: float, rate: float, least: int = 1) -> int:
    """A duration as a number of samples."""
    count = round(positive(name, seconds) * rate)
    if count < least:
        raise InputError(
            f"{name}={seconds:g} s is under {least} samples at {rate:g} Hz. Lengthen it."
        )
    return count


def hann(length: int) -> np.ndarray:
    """The periodic Hann window, as SciPy's `welch` uses, as one taper."""
    return np.sin(np.pi * np.arange(length) / length)[None] ** 2
