"""The recurrent part of an LSTM layer, forwards and backwards, four sequences at a time.

torch's own spends most of its time between the small products of each step. Arrays are float32 and
(sequence, time, unit), with the gates in torch's order: input, forget, cell, output.
"""

from typing import Any

import numpy as np
from numba import njit

from pyrodyn.kernels import threads
from pyrodyn.kernels.simd import (
    LANES,
    STEP,
    TILE,
    address,
    aligned,
    clip,
    fma,
    kernel,
    load,
    product_tile,
    splat,
    store,
)

WIDTH = 2 * LANES  # the number of units must be a multiple of this, and of sequences of TILE


@njit(nogil=True, forceinline=True)
def _sigmoid(x: Any) -> Any:
    """With exp(-x) as the 32nd power of a Taylor series, which is good to about 1e-6."""
    r = clip(x, splat(18.0)) * splat(-1 / 32)
    power = splat(1 / 5040)
    for coefficient in (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
        power = fma(power, r, splat(coefficient))
    for _ in range(5):
        power = power * power
    return splat(1.0) / (splat(1.0) + power)


@njit(nogil=True, forceinline=True)
def _tanh(x: Any) -> Any:
    return fma(_sigmoid(x + x), splat(2.0), splat(-1.0))


@njit(nogil=True)
def _add_product(a: int, a_row: int, panels: np.ndarray, out: int, out_row: int) -> None:
    """out += a @ matrix for four rows, with the matrix as (panel, row, WIDTH)."""
    length = panels.shape[1]
    for p in range(len(panels)):
        panel = address(panels) + 2 * STEP * length * p
        for index, value in enumerate(product_tile(a, a_row, 4, panel, 2 * STEP, length)):
            at = out + (index // 2) * out_row + (2 * p + index % 2) * STEP
            store(at, load(at) + value)


@kernel
def _recur(gates: np.ndarray, panels: np.ndarray, cells: np.ndarray, hidden: np.ndarray) -> None:
    size, (row, step, _), (gate_row, gate_step, _) = (
        4 * cells.shape[2],
        cells.strides,
        gates.strides,
    )
    for t in range(gates.shape[1]):
        g, c, h = (
            address(gates) + t * gate_step,
            address(cells) + t * step,
            address(hidden) + t * step,
        )
        if t:
            _add_product(h - step, row, panels, g, gate_row)
        for r in range(TILE):
            for unit in range(0, size, STEP):
                at, own = g + r * gate_row + unit, r * row + unit
                enter, keep = _sigmoid(load(at)), _sigmoid(load(at + size))
                new, show = _tanh(load(at + 2 * size)), _sigmoid(load(at + 3 * size))
                cell = fma(keep, load(c + own - step) if t else splat(0.0), enter * new)
                for index, value in enumerate((enter, keep, new, show)):
                    store(at + index * size, value)
                store(c + own, cell)
                store(h + own, show * _tanh(cell))


@kernel
def _unwind(
    gates: np.ndarray,
    panels: np.ndarray,
    cells: np.ndarray,
    d_hidden: np.ndarray,
    d_gates: np.ndarray,
    d_cell: np.ndarray,
) -> None:
    size, (row, step, _), (gate_row, gate_step, _) = (
        4 * cells.shape[2],
        cells.strides,
        gates.strides,
    )
    one = splat(1.0)
    for t in range(gates.shape[1] - 1, -1, -1):
        g, dg = address(gates) + t * gate_step, address(d_gates) + t * gate_step
        c, dh = address(cells) + t * step, address(d_hidden) + t * step
        for r in range(TILE):
            for unit in range(0, size, STEP):
                at, own, carry = (
                    r * gate_row + unit,
                    r * row + unit,
                    address(d_cell) + r * size + unit,
                )
                enter, keep = load(g + at), load(g + at + size)
                new, show = load(g + at + 2 * size), load(g + at + 3 * size)
                squashed, slope = _tanh(load(c + own)), load(dh + own)
                total = fma(slope * show, one - squashed * squashed, load(carry))
                before = load(c + own - step) if t else splat(0.0)
                store(dg + at, total * new * enter * (one - enter))
                store(dg + at + size, total * before * keep * (one - keep))
                store(dg + at + 2 * size, total * enter * (one - new * new))
                store(dg + at + 3 * size, slope * squashed * show * (one - show))
                store(carry, total * keep)
        if t:
            _add_product(dg, gate_row, panels, dh - step, row)


def _panels(matrix: np.ndarray) -> np.ndarray:
    packed = aligned(matrix.shape[1] // WIDTH, len(matrix), WIDTH)
    packed[:] = matrix.reshape(len(matrix), -1, WIDTH).swapaxes(0, 1)
    return packed


def forward(gates: np.ndarray, weight: np.ndarray, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The hidden and cell states. `gates` holds the inputs' share, and is left holding the gates."""
    threads.announce(_recur, "LSTM")
    hidden, cells = np.empty((2, *gates.shape[:2], weight.shape[1]), np.float32)
    panels = _panels(weight.T)

    def task(a: int, b: int) -> None:
        _recur(gates[a:b], panels, cells[a:b], hidden[a:b])

    threads.run(task, threads.ranges(len(gates), TILE), n_threads)
    return hidden, cells


def backward(
    gates: np.ndarray, weight: np.ndarray, cells: np.ndarray, d_hidden: np.ndarray, n_threads: int
) -> np.ndarray:
    """The gradient for the gates' inputs. `d_hidden` is used up."""
    d_gates, panels = np.empty_like(gates), _panels(weight)

    def task(a: int, b: int) -> None:
        carry = aligned(TILE, weight.shape[1])
        _unwind(gates[a:b], panels, cells[a:b], d_hidden[a:b], d_gates[a:b], carry)

    threads.run(task, threads.ranges(len(gates), TILE), n_threads)
    return d_gates
