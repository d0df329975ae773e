"""Stationary copies of recordings: the same spectra and cross spectra, and no states."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyrodyn.data import spans
from pyrodyn.data.dataset import Dataset
from pyrodyn.data.moments import moments
from pyrodyn.data.recording import Recording

_MOST_LAGS = 30
_MOST_REGRESSORS = 600
_FREQUENCIES_AT_ONCE = 512
Maker = Callable[[np.ndarray, np.ndarray, np.random.Generator], None]


def _randomise_phases(values: np.ndarray, segments: np.ndarray, rng: np.random.Generator) -> None:
    """Rotate all channels by one random phase at each frequency (Prichard and Theiler 1994)."""
    from scipy import fft

    for _, rows in spans.by_length(segments):
        length, spectrum = rows.shape[1], fft.rfft(values[rows], axis=1)
        turns = np.exp(2j * np.pi * rng.random((*spectrum.shape[:2], 1)))
        turns[:, 0] = 1  # the mean stays
        if length % 2 == 0:  # and the last coefficient must stay real
            turns[:, -1] = np.sign(turns[:, -1].real)
        values[rows] = fft.irfft(spectrum * turns, length, axis=1)


def _autoregression(x: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """(lag, from, to) coefficients, nearest lag first, of the order that Akaike's criterion picks."""
    size, sizes = x.shape[1], spans.lengths(segments)
    most = min(_MOST_LAGS, _MOST_REGRESSORS // size, sizes.sum() // (5 * size), sizes.max() // 4)
    found = moments(x[spans.indices(segments)], spans.from_bounds(spans.bounds(sizes)), most + 1)
    newest_first = np.arange((most + 1) * size).reshape(-1, size)[::-1].ravel()
    jitter = 1e-9 * np.eye(len(newest_first))
    covariance = found.covariance[np.ix_(newest_first, newest_first)] + jitter
    options = []
    for order in range(most + 1):
        past = slice(size, size * (order + 1))
        coefficients = np.linalg.solve(covariance[past, past], covariance[past, :size])
        residual = covariance[:size, :size] - covariance[:size, past] @ coefficients
        cost = np.linalg.slogdet(residual)[1] + 2 * coefficients.size / (found.count - order * size)
        options.append((cost, order, coefficients.reshape(order, size, size)))
    return min(options)[2]


def _shuffle_innovations(
    values: np.ndarray, segments: np.ndarray, rng: np.random.Generator
) -> None:
    """Drive the recording's own autoregression with its residuals in a random order."""
    from scipy import fft

    scale = values[spans.indices(segments)].std(axis=0)
    scale[scale == 0] = 1
    centred = np.zeros_like(values)
    for start, stop in segments:
        centred[start:stop] = (values[start:stop] - values[start:stop].mean(axis=0)) / scale
    coefficients = _autoregression(centred, segments)
    order, size = len(coefficients), values.shape[1]
    for start, stop in segments[spans.lengths(segments) > order + 1]:
        x, length = centred[start:stop], stop - start
        residuals = x[order:] - sum(
            x[order - k : length - k] @ a for k, a in enumerate(coefficients, 1)
        )
        drawn = residuals[rng.permutation(length) % len(residuals)]
        spectrum = fft.rfft(drawn - drawn.mean(axis=0), axis=0)
        # Circular filtering by FFT cannot diverge, even if the fitted process could.
        for first in range(1, len(spectrum), _FREQUENCIES_AT_ONCE):
            bins = np.arange(first, min(first + _FREQUENCIES_AT_ONCE, len(spectrum)))
            delays = np.exp(-2j * np.pi * np.outer(bins, np.arange(1, order + 1)) / length)
            whitening = np.eye(size) - np.tensordot(delays, coefficients, 1)
            spectrum[bins] = np.linalg.solve(whitening.mT, spectrum[bins, :, None])[..., 0]
        values[start:stop] += (fft.irfft(spectrum, length, axis=0) - x) * scale


KINDS: dict[str, Maker] = {"phase": _randomise_phases, "heavy_tails": _shuffle_innovations}


def _made(recording: Recording, kind: str, seed: list[int], values: np.ndarray) -> np.ndarray:
    copy, segments = values.astype(float), recording.usable_segments(values)
    if len(segments):
        KINDS[kind](copy, segments, np.random.default_rng(seed))
    return copy.astype(values.dtype)


def surrogate(data: Dataset, kind: str, seed: list[int]) -> Dataset:
    """A copy of the data in which every segment is replaced by a surrogate of this `kind`.

    Gaps, labels and events are kept. The recordings of a large study stay on disk.
    """
    return Dataset(
        recording._with(partial(_made, recording, kind, [*seed, i]))
        for i, recording in enumerate(data)
    )
