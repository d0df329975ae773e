"""An LSTM layer, forwards and backwards, four sequences at a time.

torch's own spends most of its time between the small products of each step. Arrays are float32 and
(sequence, time, unit), with the gates in torch's order: input, forget, cell, output.
"""

from functools import reduce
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
    clip,
    fma,
    kernel,
    load,
    padded,
    product_tile,
    splat,
    store,
)

WIDTH = 2 * LANES  # the number of units must be a multiple of this, and of sequences of TILE
_STEP_ROWS = 128  # that are worth a thread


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
def _product(a: int, a_row: int, panels: np.ndarray, out: int, out_row: int, add: bool) -> None:
    """Store or add a @ matrix for four rows, with the matrix as (panel, row, WIDTH)."""
    length = panels.shape[1]
    for p in range(len(panels)):
        panel = address(panels) + 2 * STEP * length * p
        for index, value in enumerate(product_tile(a, a_row, 4, panel, 2 * STEP, length)):
            at = out + (index // 2) * out_row + (2 * p + index % 2) * STEP
            store(at, load(at) + value if add else value)


@kernel
def _recur(inputs: np.ndarray, panels: np.ndarray, gates: np.ndarray, cells: np.ndarray) -> None:
    size, (row, step, _) = 4 * cells.shape[2], cells.strides
    (gate_row, gate_step, _), (input_row, input_step, _) = gates.strides, inputs.strides
    for t in range(gates.shape[1]):
        g, c = address(gates) + t * gate_step, address(cells) + t * step
        x = address(inputs) + t * input_step
        h = x + 2 * input_step - size  # the end of the next step's inputs
        _product(x, input_row, panels, g, gate_row, False)
        for r in range(TILE):
            for unit in range(0, size, STEP):
                at, own = g + r * gate_row + unit, r * row + unit
                enter, keep = _sigmoid(load(at)), _sigmoid(load(at + size))
                new, show = _tanh(load(at + 2 * size)), _sigmoid(load(at + 3 * size))
                cell = fma(keep, load(c + own - step) if t else splat(0.0), enter * new)
                for index, value in enumerate((enter, keep, new, show)):
                    store(at + index * size, value)
                store(c + own, cell)
                store(h + r * input_row + unit, show * _tanh(cell))


@kernel
def _advance(
    inputs: np.ndarray, panels: np.ndarray, gates: np.ndarray, state: np.ndarray, out: np.ndarray
) -> None:
    """One step for many rows, from their cell `state`. `out` is (row, hidden or cell, unit)."""
    size, gate_row = 4 * state.shape[1], gates.strides[0]
    for first in range(0, len(inputs), TILE):
        _product(address(inputs[first]), inputs.strides[0], panels, address(gates), gate_row, False)
        for r in range(min(TILE, len(state) - first)):
            before = address(state) + (first + r) * state.strides[0]
            after = address(out) + (first + r) * out.strides[0]
            for unit in range(0, size, STEP):
                at = address(gates) + r * gate_row + unit
                entering = _sigmoid(load(at)) * _tanh(load(at + 2 * size))
                cell = fma(_sigmoid(load(at + size)), load(before + unit), entering)
                store(after + unit, _sigmoid(load(at + 3 * size)) * _tanh(cell))
                store(after + out.strides[1] + unit, cell)


@kernel
def _unwind(
    gates: np.ndarray,
    panels: np.ndarray,
    cells: np.ndarray,
    d_hidden: np.ndarray,
    d_gates: np.ndarray,
    d_cell: np.ndarray,
) -> None:
    size, (row, step, _) = 4 * cells.shape[2], cells.strides
    (gate_row, gate_step, _), slope_row = gates.strides, d_gates.strides[0]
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
                at = r * slope_row + unit
                store(dg + at, total * new * enter * (one - enter))
                store(dg + at + size, total * before * keep * (one - keep))
                store(dg + at + 2 * size, total * enter * (one - new * new))
                store(dg + at + 3 * size, slope * squashed * show * (one - show))
                store(carry, total * keep)
        if t:
            _product(dg, slope_row, panels, dh - step, row, True)


def _panels(matrix: np.ndarray) -> np.ndarray:
    packed = aligned(matrix.shape[1] // WIDTH, len(matrix), WIDTH)
    packed[:] = matrix.reshape(len(matrix), -1, WIDTH).swapaxes(0, 1)
    return packed


def forward(x: np.ndarray, weight: np.ndarray, n_threads: int) -> tuple[np.ndarray, ...]:
    """Each step's inputs, gates and cell state, for a (gate, input + unit) weight.

    A step's inputs are x and then the previous hidden state, so they have one more step than x.
    """
    announce(_recur, "LSTM")
    (count, length, width), panels = x.shape, _panels(weight.T)
    inputs = np.empty((count, length + 1, weight.shape[1]), np.float32)
    gates, cells = (np.empty((count, length, len(weight) // n), np.float32) for n in (1, 4))

    def task(a: int, b: int) -> None:
        inputs[a:b, 0] = inputs[a:b, -1] = 0
        inputs[a:b, :-1, :width] = x[a:b]
        _recur(inputs[a:b], panels, gates[a:b], cells[a:b])

    threads.run(task, threads.ranges(count, TILE), n_threads)
    return inputs, gates, cells


def step(
    x: np.ndarray, hidden: np.ndarray, cell: np.ndarray, weight: np.ndarray, n_threads: int
) -> np.ndarray:
    """The next (hidden or cell, row, unit) state, for a weight as in `forward` with a bias column."""
    announce(_advance, "LSTM step")
    panels, cell, width = _panels(weight.T), np.ascontiguousarray(cell), x.shape[1]
    out = np.empty((2, *cell.shape), np.float32)

    def task(a: int, b: int) -> None:
        inputs = np.ones((padded(b - a), weight.shape[1]), np.float32)
        inputs[: b - a, :width], inputs[: b - a, width + 1 :] = x[a:b], hidden[a:b]
        _advance(inputs, panels, aligned(TILE, len(weight)), cell[a:b], out[:, a:b].swapaxes(0, 1))

    threads.run(task, threads.ranges(len(x), max(_STEP_ROWS, len(x) // 2 + 32)), n_threads)
    return out


def backward(
    saved: list[np.ndarray], weight: np.ndarray, d_hidden: np.ndarray, for_x: bool, n_threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients for x, if asked, and for the weight. `d_hidden` is used up."""
    (inputs, gates, cells), size = saved, len(weight) // 4
    panels, w_input = _panels(weight[:, -size:]), weight[:, :-size].copy()
    d_x = np.empty((*gates.shape[:2], w_input.shape[1] * for_x), np.float32)

    def task(a: int, b: int) -> np.ndarray:
        d_gates = np.empty((TILE, inputs.shape[1], len(weight)), np.float32)
        d_gates[:, -1] = 0
        _unwind(gates[a:b], panels, cells[a:b], d_hidden[a:b], d_gates, aligned(TILE, size))
        if for_x:
            d_x[a:b] = d_gates[:, :-1] @ w_input
        return d_gates.reshape(-1, len(weight)).T @ inputs[a:b].reshape(-1, weight.shape[1])

    with threads.borrowed_from_blas():
        return d_x, reduce(np.add, threads.run(task, threads.ranges(len(gates), TILE), n_threads))
