"""Mahalanobis distances of every sample from every state, and weighted scatter matrices.

Both work on whitened residuals r = L'(x - mean), where L L' is the state's precision. They are of
order one whatever the data's scale or conditioning, so float32 is enough.
"""

import numpy as np
from numba import njit

from pyrodyn.kernels import threads
from pyrodyn.kernels.simd import (
    LANES,
    STEP,
    TILE,
    address,
    aligned,
    dot_tile,
    fma,
    kernel,
    load,
    padded,
    product_tile,
    splat,
    store,
)

_PAIR = 2 * LANES  # samples whitened together
_PANEL = 128  # samples gathered before a scatter update
_BLOCK = 16_384  # samples per task, and the longest float32 sum
_NEGLIGIBLE = 1e-9  # weights below this share of the largest are skipped


@njit(nogil=True, forceinline=True)
def _whiten(factor: int, size: int, centred: int, out: int, stride: int) -> None:
    """out[i] = sum over j >= i of factor[j, i] * centred[j], for two vectors of samples."""
    for i in range(0, size, TILE):
        corner = factor + 4 * i * (size + 1)
        sums = product_tile(corner, 4, 4 * size, centred + i * stride, stride, size - i)
        for index, value in enumerate(sums):
            store(out + (i + index // 2) * stride + (index % 2) * STEP, value)


@kernel
def _distances(
    x: np.ndarray, means: np.ndarray, factors: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    size, row = factors.shape[1], 2 * STEP
    samples, centred, white = address(work[0]), address(work[1]), address(work[2])
    for start in range(0, len(x), _PAIR):
        count = min(_PAIR, len(x) - start)
        for t in range(count):
            for j in range(x.shape[1]):
                work[0, j, t] = x[start + t, j]
        for k in range(len(factors)):
            for j in range(size):
                mean = splat(means[k, j])
                store(centred + j * row, load(samples + j * row) - mean)
                store(centred + j * row + STEP, load(samples + j * row + STEP) - mean)
            _whiten(address(factors) + 4 * k * size * size, size, centred, white, row)
            left = right = splat(0.0)
            for j in range(size):
                a, b = load(white + j * row), load(white + j * row + STEP)
                left, right = fma(a, a, left), fma(b, b, right)
            store(white, left)
            store(white + STEP, right)
            for t in range(count):
                out[start + t, k] = work[2, 0, t]


@kernel
def _scatter(
    x: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    mean: np.ndarray,
    factor: np.ndarray,
    work: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Add w r r' to lanes[:size, :size] (lower triangle) and w r to lanes[size], lane by lane."""
    size, row = len(factor), work.strides[1]
    centred, white, spare = address(work[0]), address(work[1]), address(work[2])
    weighted, total = centred, address(lanes)
    for start in range(0, len(rows), _PANEL):
        count = min(_PANEL, len(rows) - start)
        for t in range(count):
            source = x[rows[start + t]]
            for j in range(len(source)):
                work[0, j, t] = source[j] - mean[j]
            work[2, 0, t] = weights[start + t]
        work[0, :, count:] = 0
        length = 2 * -(-count // _PAIR)
        for at in range(0, length * STEP, 2 * STEP):
            _whiten(address(factor), size, centred + at, white + at, row)
        for j in range(size):
            first = splat(0.0)
            for at in range(0, length * STEP, STEP):
                value = load(white + j * row + at) * load(spare + at)
                store(weighted + j * row + at, value)
                first = first + value
            target = total + (size * size + j) * STEP
            store(target, load(target) + first)
        for i in range(0, size, TILE):
            for j in range(0, i + TILE, 2):
                dot_tile(weighted + i * row, white + j * row, row, length, spare + 2 * row)
                for index in range(2 * TILE):
                    target = total + ((i + index // 2) * size + j + index % 2) * STEP
                    store(target, load(target) + load(spare + 2 * row + index * STEP))


def _pad(means: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    extra = (0, padded(means.shape[1]) - means.shape[1])
    means, factors = np.pad(means, [(0, 0), extra]), np.pad(factors, [(0, 0), extra, extra])
    return np.ascontiguousarray(means, np.float32), np.ascontiguousarray(factors, np.float32)


def distances(x: np.ndarray, means: np.ndarray, factors: np.ndarray, n_threads: int) -> np.ndarray:
    """|L_k'(x_t - mean_k)|^2 as (time, state) float64, for float32 `x` and lower factors L."""
    threads.announce(_distances, "Gaussian")
    means, factors = _pad(means, factors)
    out = np.empty((len(x), len(means)))

    def task(start: int, stop: int) -> None:
        work = aligned(3, means.shape[1], _PAIR)
        _distances(x[start:stop], means, factors, work, out[start:stop])

    threads.run(task, threads.ranges(len(x), _BLOCK // 4), n_threads)
    return out


def moments(
    x: np.ndarray, weights: np.ndarray, means: np.ndarray, factors: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sums over time of w, w r and w r r' for each state, from (time, state) weights."""
    n_states, n_channels = means.shape
    means, factors = _pad(means, factors)
    size = means.shape[1]
    largest = max(weights.max(), -weights.min()) or 1.0

    def task(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        work = aligned(3, size, _PANEL + LANES)  # the odd stride avoids cache-set conflicts
        counts, sums = np.zeros(n_states), np.zeros((n_states, size + 1, size))
        for k, column in enumerate(np.ascontiguousarray(weights[start:stop].T) / largest):
            rows = np.flatnonzero(np.abs(column) > _NEGLIGIBLE)
            chosen, lanes = column[rows], aligned(size + 1, size, LANES)
            _scatter(x[start:stop], rows, chosen, means[k], factors[k], work, lanes)
            counts[k], sums[k] = chosen.sum(), np.einsum("ijl->ij", lanes)
        return counts, sums

    parts = threads.run(task, threads.ranges(len(x), _BLOCK), n_threads)
    counts, sums = (largest * np.sum(part, axis=0) for part in zip(*parts))
    lower = np.tril(sums[:, :n_channels, :n_channels])
    return counts, sums[:, size, :n_channels], lower + np.tril(lower, -1).transpose(0, 2, 1)
