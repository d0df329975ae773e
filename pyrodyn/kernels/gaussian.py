"""Mahalanobis distances of every sample from every state, and weighted scatter matrices.

Both work on whitened residuals r = L'(x - mean), where L L' is the state's precision. They are of
order one whatever the data's scale or conditioning, so float32 is enough.
"""

from typing import Any

import numpy as np
from numba import njit

from pyrodyn.kernels import threads
from pyrodyn.kernels.compiling import announce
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
    total,
    transpose,
)

_PAIR = 2 * LANES  # samples whitened together
_PANEL = 128  # samples gathered before a scatter update
_BLOCK = 16_384  # samples per task, and the longest float32 sum
_NEGLIGIBLE = 1e-9  # weights below this share of the largest are skipped


@njit(nogil=True, forceinline=True)
def _to_lanes(x: np.ndarray, rows: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """out[j, t] = x[rows[t], j] for each place in `table`, repeating the last row to fill it."""
    width, stride = x.shape[1], out.strides[0]
    if width < LANES:
        for t in range(len(table)):
            for j in range(width):
                out[j, t] = x[rows[min(t, len(rows) - 1)], j]
        return
    for t in range(len(table)):
        table[t] = address(x) + rows[min(t, len(rows) - 1)] * x.strides[0]
    for t in range(0, len(table), LANES):
        for block in range(0, width, LANES):
            j = min(block, width - LANES)
            transpose(address(table) + 8 * t, 4 * j, address(out) + j * stride + 4 * t, stride)


@njit(nogil=True, forceinline=True)
def _centre(samples: int, mean: np.ndarray, out: int, stride: int) -> None:
    for j in range(len(mean)):
        for at in (j * stride, j * stride + STEP):
            store(out + at, load(samples + at) - splat(mean[j]))


@njit(nogil=True, forceinline=True)
def _whitened(factor: int, size: int, i: int, centred: int, stride: int) -> Any:
    """Channels i to i + 3 of two vectors of residuals, from a factor that `_packed` laid out."""
    tile = factor + 4 * (i * size - i * (i - TILE) // 2)
    return product_tile(tile, 4, 4 * TILE, centred + i * stride, stride, size - i)


@kernel
def _distances(
    x: np.ndarray, means: np.ndarray, factors: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    size, row, shared = means.shape[1], 2 * STEP, (means == means[0]).all()
    samples, centred, sums = address(work[0]), address(work[1]), address(work[2])
    rows, table = np.arange(len(x)), np.empty(_PAIR, np.int64)
    for start in range(0, len(x), _PAIR):
        _to_lanes(x, rows[start : start + _PAIR], table, work[0])
        for k in range(len(factors)):
            if k == 0 or not shared:
                _centre(samples, means[k], centred, row)
            left = right = splat(0.0)
            for i in range(0, size, TILE):
                r = _whitened(address(factors[k]), size, i, centred, row)
                for j in range(0, 2 * TILE, 2):
                    left, right = fma(r[j], r[j], left), fma(r[j + 1], r[j + 1], right)
            store(sums, left)
            store(sums + STEP, right)
            for t in range(min(_PAIR, len(x) - start)):
                out[start + t, k] = work[2, 0, t]


@njit(nogil=True, error_model="numpy")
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
    size, row, table = len(mean), work.strides[1], np.empty(_PANEL, np.int64)
    centred, white, spare = address(work[0]), address(work[1]), address(work[2])
    weighted, sums = centred, address(lanes)
    for start in range(0, len(rows), _PANEL):
        count = min(_PANEL, len(rows) - start)
        length = 2 * -(-count // _PAIR)
        _to_lanes(x, rows[start : start + count], table[: length * LANES], work[0])
        for t in range(_PANEL):
            work[2, 0, t] = weights[start + t] if t < count else 0
        for at in range(0, length * STEP, 2 * STEP):
            _centre(centred + at, mean, centred + at, row)
            for i in range(0, size, TILE):
                for index, r in enumerate(_whitened(address(factor), size, i, centred + at, row)):
                    store(white + at + (i + index // 2) * row + (index % 2) * STEP, r)
        for j in range(size):
            first = splat(0.0)
            for at in range(0, length * STEP, STEP):
                value = load(white + j * row + at) * load(spare + at)
                store(weighted + j * row + at, value)
                first = first + value
            target = sums + (size * size + j) * STEP
            store(target, load(target) + first)
        for i in range(0, size, TILE):
            for j in range(0, i + TILE, 2):
                dot_tile(weighted + i * row, white + j * row, row, length, spare + 2 * row)
                for index in range(2 * TILE):
                    target = sums + ((i + index // 2) * size + j + index % 2) * STEP
                    store(target, load(target) + load(spare + 2 * row + index * STEP))


@kernel
def _moments(
    x: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
    lanes: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
) -> None:
    size, largest = means.shape[1], np.zeros(len(means))
    for t in range(len(x)):
        for k in range(len(means)):
            largest[k] = max(largest[k], abs(weights[t, k]))
    top, rows, chosen = largest.max(), np.empty(len(x), np.int64), np.empty(len(x))
    for k in range(len(means)):
        count = 0
        for t in range(len(x)):
            if not abs(weights[t, k]) <= _NEGLIGIBLE * top:  # so that NaN is kept
                rows[count], chosen[count] = t, weights[t, k] / top
                counts[k] += weights[t, k]
                count += 1
        _scatter(x, rows[:count], chosen, means[k], factors[k], work, lanes)
        for i in range(size + 1):
            for j in range(min(size, i + TILE)):
                sums[k, i, j] = top * total(load(address(lanes) + (i * size + j) * STEP))
                store(address(lanes) + (i * size + j) * STEP, splat(0.0))


def _packed(means: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Padded means, and each factor's lower triangle in strips of TILE columns, as they are read."""
    n_states, width = means.shape
    size = padded(width)
    both = np.zeros((n_states, size + 1, size), np.float32)
    both[:, :width, :width], both[:, size, :width] = factors, means
    strips = [both[:, i:size, i : i + TILE].reshape(n_states, -1) for i in range(0, size, TILE)]
    return both[:, size].copy(), np.concatenate(strips, axis=1)


def _block(length: int, factors: np.ndarray) -> int:
    """Samples per task: a minibatch is halved if that much work is worth a thread."""
    return min(_BLOCK, max(length // 2 + _PAIR, 20_000_000 // factors.size))


def distances(x: np.ndarray, means: np.ndarray, factors: np.ndarray, n_threads: int) -> np.ndarray:
    """|L_k'(x_t - mean_k)|^2 as (time, state) float64, for float32 `x` and lower factors L."""
    announce(_distances, "Gaussian")
    means, factors = _packed(means, factors)
    out = np.empty((len(x), len(means)))

    def task(start: int, stop: int) -> None:
        work = aligned(3, means.shape[1], _PAIR)
        _distances(x[start:stop], means, factors, work, out[start:stop])

    threads.run(task, threads.ranges(len(x), _block(len(x), factors) // 2), n_threads)
    return out


def moments(
    x: np.ndarray, weights: np.ndarray, means: np.ndarray, factors: np.ndarray, n_threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sums over time of w, w r and w r r' for each state, from (time, state) weights."""
    n_states, n_channels = means.shape
    means, factors = _packed(means, factors)
    size = means.shape[1]
    weights = np.ascontiguousarray(weights)

    def task(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        work = aligned(3, size, _PANEL + LANES)  # the odd stride avoids cache-set conflicts
        counts, sums = np.zeros(n_states), np.zeros((n_states, size + 1, size))
        lanes = aligned(size + 1, size, LANES)
        _moments(x[start:stop], weights[start:stop], means, factors, work, lanes, counts, sums)
        return counts, sums

    parts = threads.run(task, threads.ranges(len(x), _block(len(x), factors)), n_threads)
    counts, sums = (np.sum(part, axis=0) for part in zip(*parts))
    lower = np.tril(sums[:, :n_channels, :n_channels])
    return counts, sums[:, size, :n_channels], lower + np.tril(lower, -1).transpose(0, 2, 1)
