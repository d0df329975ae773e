"""DyNeMo's likelihood, in which every sample has its own covariance C = sum_j alpha_j D_j.

Time points sit in the lanes of a vector. Mixing, Cholesky factorisation, inversion and gradient
run in one pass, so no (time, channel, channel) array exists. With v = C^-1 (x - m) and
G = (w v v' - C^-1) / 2, the gradient of the log density is sum_t alpha_jt G_t for D_j, <G, D_j>
for alpha_j and w v for m. The weight w is 1 for a Gaussian and (df + D) / (df + distance) for
Student's t.
"""

from typing import Any, NamedTuple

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
    broadcast,
    dot_tile,
    fma,
    kernel,
    load,
    padded,
    splat,
    sqrt,
    store,
)

_helper = njit(nogil=True, error_model="numpy")
_SMALLEST_PIVOT = 2e-4  # of its diagonal entry; below it float32 keeps too few digits
_RESIDUAL, _SOLVED, _DIAGONAL, _RECIPROCAL, _SCRATCH = range(5)  # rows of the work array


class Mixed(NamedTuple):
    """Results per sample. Those marked `failed` are zero and missing from `d_covariances`."""

    distance: np.ndarray
    log_det: np.ndarray
    failed: np.ndarray
    d_alpha: np.ndarray
    d_mean: np.ndarray
    d_covariances: np.ndarray


@_helper
def _mix(modes: int, n_modes: int, alpha: int, size: int, out: int, row: int) -> None:
    line, matrix = 4 * size, 4 * size * size
    for i in range(0, size, TILE):
        for j in range(i + TILE):
            s0 = s1 = s2 = s3 = splat(0.0)
            for m in range(n_modes):
                weight, at = load(alpha + m * STEP), modes + m * matrix + i * line + 4 * j
                s0, s1 = fma(weight, broadcast(at), s0), fma(weight, broadcast(at + line), s1)
                s2 = fma(weight, broadcast(at + 2 * line), s2)
                s3 = fma(weight, broadcast(at + 3 * line), s3)
            for r, value in enumerate((s0, s1, s2, s3)):
                store(out + (i + r) * row + j * STEP, value)


@_helper
def _cholesky(lower: int, size: int, row: int, reciprocal: int, tile: int) -> None:
    """Factor in place, two columns at a time, keeping the reciprocals of the diagonal."""
    for i in range(0, size, TILE):
        for j in range(0, i + TILE, 2):
            dot_tile(lower + i * row, lower + j * row, row, j, tile)
            corner = lower + j * row + j * STEP
            if j >= i:
                own = tile + 2 * (j - i) * STEP
                first = splat(1.0) / sqrt(load(corner) - load(own))
                below = (load(corner + row) - load(own + 2 * STEP)) * first
                pivot = load(corner + row + STEP) - load(own + 3 * STEP) - below * below
                store(corner + row, below)
                store(reciprocal + j * STEP, first)
                store(reciprocal + (j + 1) * STEP, splat(1.0) / sqrt(pivot))
            first, second = load(reciprocal + j * STEP), load(reciprocal + (j + 1) * STEP)
            below = load(corner + row)
            for r in range(max(0, j + 2 - i), TILE):
                at, sums = lower + (i + r) * row + j * STEP, tile + 2 * r * STEP
                left = (load(at) - load(sums)) * first
                store(at, left)
                store(at + STEP, (load(at + STEP) - load(sums + STEP) - left * below) * second)


@_helper
def _invert(lower: int, upper: int, size: int, row: int, reciprocal: int, tile: int) -> None:
    """upper = the transposed inverse of the Cholesky factor."""
    for j in range(0, size, TILE):
        for i in range(j, size, 2):
            dot_tile(upper + j * (row + STEP), lower + i * row + j * STEP, row, i - j, tile)
            first, second = load(reciprocal + i * STEP), load(reciprocal + (i + 1) * STEP)
            below = load(lower + (i + 1) * row + i * STEP)
            for r in range(TILE):
                at, sums = upper + (j + r) * row + i * STEP, tile + 2 * r * STEP
                left = (splat(1.0 if j + r == i else 0.0) - load(sums)) * first
                right = splat(1.0 if j + r == i + 1 else 0.0) - load(sums + STEP) - left * below
                store(at, left)
                store(at + STEP, right * second)


@_helper
def _dot(a: int, b: int, length: int) -> Any:
    even = odd = splat(0.0)
    for at in range(0, (length - 1) * STEP, 2 * STEP):
        even = fma(load(a + at), load(b + at), even)
        odd = fma(load(a + at + STEP), load(b + at + STEP), odd)
    if length % 2:
        even = fma(load(a + (length - 1) * STEP), load(b + (length - 1) * STEP), even)
    return even + odd


@_helper
def _precision_rows(
    upper: int, i: int, size: int, row: int, v: int, wv: int, out: int, tile: int
) -> None:
    """Rows i to i + 3 of 2 G = w v v' - C^-1, as far as the diagonal block."""
    for j in range(0, i + TILE, 2):
        dot_tile(upper + i * (row + STEP), upper + j * row + i * STEP, row, size - i, tile)
        for index in range(2 * TILE):
            r, c = index // 2, j + index % 2
            outer = load(wv + (i + r) * STEP) * load(v + c * STEP)
            store(out + r * row + c * STEP, outer - load(tile + index * STEP))


@_helper
def _contract(rows: int, row: int, i: int, size: int, mode: int, out: int) -> None:
    """Add four rows' share of <G, D_j> to the vector at `out`."""
    s0 = s1 = s2 = s3 = splat(0.0)
    line = 4 * size
    for j in range(i + TILE):
        g, at = rows + j * STEP, mode + i * line + 4 * j
        s0, s1 = fma(load(g), broadcast(at), s0), fma(load(g + row), broadcast(at + line), s1)
        s2 = fma(load(g + 2 * row), broadcast(at + 2 * line), s2)
        s3 = fma(load(g + 3 * row), broadcast(at + 3 * line), s3)
    store(out, load(out) + (s0 + s1) + (s2 + s3))


@_helper
def _accumulate(rows: int, row: int, i: int, size: int, by_time: int, out: int) -> None:
    """Add sum_t alpha_jt G_t for four rows. Here the lanes hold modes, not time points."""
    for r in range(TILE):
        for j in range(i + r + 1):
            g, target = rows + r * row + j * STEP, out + ((i + r) * size + j) * STEP
            even, odd = load(target), splat(0.0)
            for t in range(0, LANES, 2):
                even = fma(broadcast(g + 4 * t), load(by_time + t * STEP), even)
                odd = fma(broadcast(g + 4 * t + 4), load(by_time + (t + 1) * STEP), odd)
            store(target, even + odd)


@kernel
def _evaluate(
    residual: np.ndarray,
    alpha: np.ndarray,
    modes: np.ndarray,
    df: float,
    gradient: bool,
    buffers: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    matrices, work, by_mode, by_time, d_modes = buffers
    distance, log_det, failed, d_alpha, d_mean = out
    n_channels, n_modes, size = residual.shape[1], alpha.shape[1], modes.shape[2]
    lower, upper, row = address(matrices[0]), address(matrices[1]), matrices.strides[1]
    v, z = address(work[_RESIDUAL]), address(work[_SOLVED])
    reciprocal, tile = address(work[_RECIPROCAL]), address(work[_SCRATCH])
    for start in range(0, len(residual), LANES):
        count = min(LANES, len(residual) - start)
        for lane in range(LANES):  # spare lanes repeat the last sample, with no weight
            t = start + min(lane, count - 1)
            for j in range(size):
                work[_RESIDUAL, j, lane] = residual[t, j] if j < n_channels else 0.0
            for m in range(n_modes):
                by_mode[0, m, lane], by_mode[1, m, lane] = alpha[t, m], 0.0
                by_time[m // LANES, lane, m % LANES] = alpha[t, m] if lane < count else 0.0
        _mix(address(modes[0]), n_modes, address(by_mode[0]), size, lower, row)
        for j in range(size):
            if j >= n_channels:
                store(lower + j * (row + STEP), splat(1.0))
            store(address(work[_DIAGONAL]) + j * STEP, load(lower + j * (row + STEP)))
        _cholesky(lower, size, row, reciprocal, tile)
        for j in range(size):
            solved = load(v + j * STEP) - _dot(lower + j * row, z, j)
            store(z + j * STEP, solved * load(reciprocal + j * STEP))
        store(tile, _dot(z, z, size))

        sound = True
        for lane in range(count):
            product, total = 1.0, 0.0
            for j in range(n_channels):
                inverse = np.float64(work[_RECIPROCAL, j, lane])
                sound &= work[_DIAGONAL, j, lane] * inverse**2 < 1 / _SMALLEST_PIVOT
                sound &= inverse < 1e9
                product *= inverse
                if j % 16 == 15:
                    product, total = 1.0, total + np.log(product)
            log_det[start + lane] = -2 * (total + np.log(product))
            distance[start + lane] = work[_SCRATCH, 0, lane]
            sound &= distance[start + lane] < 1e15
        if not sound:
            for t in range(start, start + count):
                failed[t], distance[t], log_det[t] = True, 0.0, 0.0
        if not (sound and gradient):
            continue

        weight = splat(1.0) if df == np.inf else splat(df + n_channels) / (splat(df) + load(tile))
        _invert(lower, upper, size, row, reciprocal, tile)
        for j in range(size):
            store(v + j * STEP, _dot(upper + j * (row + STEP), z + j * STEP, size - j))
            store(z + j * STEP, weight * load(v + j * STEP))
        for i in range(0, size, TILE):
            _precision_rows(upper, i, size, row, v, z, lower, tile)
            for m in range(n_modes):
                mode = address(modes[1]) + 4 * m * size * size
                _contract(lower, row, i, size, mode, address(by_mode[1]) + m * STEP)
            for g in range(len(by_time)):
                _accumulate(lower, row, i, size, address(by_time[g]), address(d_modes[g]))
        for lane in range(count):
            for m in range(n_modes):
                d_alpha[start + lane, m] = by_mode[1, m, lane]
            for j in range(n_channels):
                d_mean[start + lane, j] = work[_SOLVED, j, lane]


def evaluate(
    residual: np.ndarray,
    alpha: np.ndarray,
    covariances: np.ndarray,
    df: float,
    gradient: bool,
    n_threads: int,
) -> Mixed:
    """Mahalanobis distance and log determinant per sample and, if asked, the gradients.

    `residual` is x - m. The covariances should be of order one: whiten by their mean first.
    """
    announce(_evaluate, "DyNeMo")
    residual, alpha = (np.ascontiguousarray(a, np.float32) for a in (residual, alpha))
    (n, n_channels), n_modes = residual.shape, len(covariances)
    size, groups = padded(n_channels), padded(n_modes, LANES) // LANES
    modes = aligned(2, n_modes, size, size)  # lower triangles: as given, and weighted for <G, D>
    modes[:, :, :n_channels, :n_channels] = np.tril(covariances)
    modes[1, :, np.arange(size), np.arange(size)] /= 2
    rows = n if gradient else 0
    out = (np.zeros(n), np.zeros(n), np.zeros(n, bool))
    slopes = (np.zeros((rows, n_modes), np.float32), np.zeros((rows, n_channels), np.float32))

    def task(start: int, stop: int) -> np.ndarray:
        buffers = (
            aligned(2, size, size + 1, LANES),  # the odd stride avoids cache-set conflicts
            aligned(5, max(size, 2 * TILE), LANES),
            aligned(2, n_modes, LANES),
            aligned(groups, LANES, LANES),
            aligned(groups * gradient, size, size, LANES),
        )
        part = tuple(array[start:stop] for array in (*out, *slopes))
        _evaluate(residual[start:stop], alpha[start:stop], modes, df, gradient, buffers, part)
        return buffers[-1]

    block = max(LANES * 25, padded(4_000_000 // size**2, LANES))
    total: Any = np.sum(threads.run(task, threads.ranges(n, block), n_threads), 0, np.float64) / 2
    half = np.moveaxis(total, 3, 1).reshape(-1, size, size)[:n_modes, :n_channels, :n_channels]
    return Mixed(*out, *slopes, half + np.tril(half, -1).transpose(0, 2, 1))
