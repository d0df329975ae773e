"""Arithmetic on spans: (n, 2) integer arrays of half-open [start, stop) ranges."""

from collections.abc import Iterator

import numpy as np


def runs(mask: np.ndarray, breaks: np.ndarray | None = None) -> np.ndarray:
    """The spans where `mask` is true, cut also at the indices in `breaks`."""
    opens = mask.copy()
    opens[1:] &= ~mask[:-1]
    if breaks is not None:
        opens[breaks] = mask[breaks]
    closes = mask.copy()
    closes[:-1] &= ~mask[1:] | opens[1:]
    return np.column_stack([np.flatnonzero(opens), np.flatnonzero(closes) + 1])


def lengths(spans: np.ndarray) -> np.ndarray:
    """The length of each span; its last two columns are start and stop."""
    return spans[:, -1] - spans[:, -2]


def bounds(sizes: np.ndarray) -> np.ndarray:
    """The edges of spans of these sizes laid end to end."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def from_bounds(edges: np.ndarray) -> np.ndarray:
    """The spans between successive edges."""
    return np.column_stack([edges[:-1], edges[1:]])


def offsets(sizes: np.ndarray) -> np.ndarray:
    """0, 1, ..., size - 1 for each size in turn."""
    return np.arange(np.sum(sizes)) - np.repeat(bounds(sizes)[:-1], sizes)


def indices(spans: np.ndarray) -> np.ndarray:
    """Every index inside the spans, in order."""
    return np.repeat(spans[:, 0], lengths(spans)) + offsets(lengths(spans))


def cut(spans: np.ndarray, length: int, step: int | None = None) -> np.ndarray:
    """Windows of `length`, `step` apart, up to the first that reaches each span's end."""
    step = step or length
    counts = 1 + np.maximum(0, -(-(lengths(spans) - length) // step))
    starts = np.repeat(spans[:, 0], counts) + step * offsets(counts)
    return np.column_stack([starts, np.minimum(starts + length, np.repeat(spans[:, 1], counts))])


def by_length(spans: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each distinct length: which spans have it, and their (span, time) indices."""
    sizes = lengths(spans)
    for size in np.unique(sizes):
        which = np.flatnonzero(sizes == size)
        yield which, spans[which, :1] + np.arange(size)


def grouped(sizes: np.ndarray, limit: float) -> list[np.ndarray]:
    """Indices of consecutive items, in groups whose sizes sum to about `limit`."""
    label = bounds(sizes)[:-1] // max(1, int(limit))
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(label)) + 1)
