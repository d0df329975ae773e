"""Means and scatter matrices that add across recordings.

Those of time-delay embedded data are computed without forming the embedded array.
"""

from dataclasses import dataclass

import numpy as np

from pyrodyn.data import spans

_BLOCK = 4096


@dataclass
class Moments:
    """A count, a mean, and the scatter matrix about that mean."""

    count: float
    mean: np.ndarray
    scatter: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / count if count else 0.0
        between = np.outer(shift, shift * (self.count * share))
        return Moments(count, self.mean + share * shift, self.scatter + other.scatter + between)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance, dividing by the count."""
        return self.scatter / max(self.count, 1e-300)


def _first_block_row(
    values: np.ndarray, centre: np.ndarray, counted: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    if lags > 1:
        from pyrodyn.kernels import lagged

        return lagged.products(values, centre, counted, lags)
    gram, sums = np.zeros((len(centre), len(centre))), np.zeros(len(centre))
    for start in range(0, len(values), _BLOCK):
        block, use = values[start : start + _BLOCK] - centre, counted[start : start + _BLOCK]
        block[~use] = 0
        gram += block.T @ block
        sums += use @ block
    return gram, sums


def moments(values: np.ndarray, segments: np.ndarray, lags: int = 1) -> Moments:
    """Moments of the windows [x_t, ..., x_t+lags-1] inside the segments, lag by lag.

    Only the first block row of the matrix needs a pass over the data. Each later block is the one
    above and to the left of it, less the segments' first products and plus their last.
    """
    size = values.shape[1]
    starts = segments[spans.lengths(segments) >= lags] - [0, lags - 1]
    count = int(spans.lengths(starts).sum())
    if not count:
        return Moments(0, np.zeros(lags * size), np.zeros((lags * size, lags * size)))
    centre = values[:: max(1, len(values) // 1024)].mean(axis=0, dtype=np.float64)
    counted = np.zeros(len(values) - lags + 1, bool)
    counted[spans.indices(starts)] = True
    gram, sums = np.zeros((lags, lags, size, size)), np.zeros((lags, size))
    gram[0], sums[0] = _first_block_row(values, centre, counted, lags)
    first, past = (values[edge + np.arange(lags - 1)[:, None]] - centre for edge in starts.T)
    for a in range(1, lags):
        sums[a] = sums[a - 1] - first[a - 1].sum(axis=0) + past[a - 1].sum(axis=0)
        change = past[a - 1].T @ past[a - 1 :] - first[a - 1].T @ first[a - 1 :]
        gram[a, a:] = gram[a - 1, a - 1 : -1] + change
        gram[a, :a] = gram[:a, a].transpose(0, 2, 1)
    offset = sums.ravel() / count
    scatter = gram.transpose(0, 2, 1, 3).reshape(lags * size, -1) - count * np.outer(offset, offset)
    return Moments(count, offset + np.tile(centre, lags), scatter)


def rank_tolerance(size: int) -> float:
    """The fraction of the largest eigenvalue below which an eigenvalue is float32 rounding."""
    return float(max(size, 16) * np.finfo(np.float32).eps) ** 2 / 4


def rank(covariance: np.ndarray) -> int:
    """The numerical rank, whatever the units of each channel."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values = np.linalg.eigvalsh(covariance / scale / scale[:, None])
    return int(np.sum(values > rank_tolerance(len(values)) * values[-1]))
