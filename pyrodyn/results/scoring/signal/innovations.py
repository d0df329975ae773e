"""The one-state autoregression that is common to all fits, and what it leaves unexplained.

A sample's row holds a one, the earlier samples from the newest to the oldest, and then the sample
itself. The Cholesky factor of those rows' second moment holds the autoregression: the last rows of
its inverse map a row to an innovation of unit covariance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from pyrodyn._utils.errors import InputError
from pyrodyn.data import spans
from pyrodyn.data.timeline import Timeline
from pyrodyn.prepare.signal import Signal

_MOST_COMPONENTS = 32
_MOST_ORDER = 20
_WIDEST_ROW = 260  # values, which bounds the order where there are many components
_SAMPLES_PER_VALUE = 8  # the fewest training samples for each value of a row
_EMPTY = 1e-9  # of the largest variance: a weaker spatial direction is rounding error
_NOISE_FLOOR = 1e-3  # of each component's variance
_POOLINGS = (0.03, 0.1, 0.3, 1, 3, 10, 30)  # times the width of a row, in samples
_MOST_JUDGES = 16  # recordings that choose among those
_GROWTH = 0.2  # of a recording's own weight, between two updates of its autoregression
_BLOCK = 4096  # rows that are formed at once


@dataclass(frozen=True)
class Components:
    """One recording's (time, component) samples, with its segments laid end to end."""

    values: np.ndarray
    timeline: Timeline

    def with_past(self, order: int) -> np.ndarray:
        """The indices of the samples that have `order` earlier ones in their segment."""
        return np.flatnonzero(spans.offsets(self.timeline.sizes) >= order)

    def rows(self, indices: np.ndarray, order: int) -> np.ndarray:
        """The row of each of these samples."""
        lagged = self.values[indices[:, None] - np.r_[1 : order + 1, 0]]
        width = (order + 1) * self.values.shape[1]
        return np.column_stack([np.ones(len(indices)), lagged.reshape(len(indices), width)])

    def scatter(self, indices: np.ndarray, order: int) -> np.ndarray:
        """The sum of those rows' outer products. Its first entry is their number."""
        blocks = (self.rows(block, order) for block in in_blocks(indices))
        return np.sum([rows.T @ rows for rows in blocks], axis=0)


def in_blocks(indices: np.ndarray) -> list[np.ndarray]:
    """The indices in runs that are short enough for their rows to be formed at once."""
    return np.array_split(indices, 1 + len(indices) // _BLOCK)


def whitener(scatter: np.ndarray, size: int) -> np.ndarray:
    """The (component, row) matrix that maps a row to the innovation of its last `size` values."""
    moment = scatter / scatter[0, 0] + 1e-10 * np.eye(len(scatter))
    last = np.eye(len(moment))[:, -size:]
    return solve_triangular(np.linalg.cholesky(moment), last, trans="T", lower=True).T


def _log_volume(matrix: np.ndarray) -> float:
    """The log Jacobian of the map from a sample to its innovation."""
    return float(np.log(matrix[:, -len(matrix) :].diagonal()).sum())


def _columns(order: int, size: int, width: int) -> np.ndarray:
    """The places, in a row of this width, of a row of a lower order."""
    return np.r_[: 1 + order * size, width - size : width]


@dataclass(frozen=True)
class Autoregression:
    """The signal's reduction to components, and their autoregression. No fit has a part in it.

    Attributes
    ----------
    centre, projection
        The components are (samples - centre) @ projection. They have unit covariance.
    log_volume
        The log Jacobian of that map.
    noise
        The variance of the white noise that is added to each component, which may be zero.
    group
        The second moment of the training data's rows.
    pooling
        The weight of `group` beside a recording's own rows, in samples. It is infinite if the
        recordings do not differ.
    """

    centre: np.ndarray
    projection: np.ndarray
    log_volume: float
    noise: float
    group: np.ndarray
    pooling: float

    @property
    def size(self) -> int:
        """The number of components."""
        return self.projection.shape[1]

    @property
    def order(self) -> int:
        """The number of earlier samples that predict the next."""
        return (len(self.group) - 1) // self.size - 1

    @classmethod
    def learn(cls, signals: Sequence[Signal]) -> Self:
        """Choose the components, the noise floor, the order and the pooling from training data."""
        found = cls(*_reduction(signals), noise=0.0, group=np.ones((1, 1)), pooling=np.inf)
        most = _highest_order(signals, found.size)
        total, halves = _scatters([found.components(signal) for signal in signals], most)
        if _is_degenerate(total, halves, found.size):
            found = replace(found, noise=_NOISE_FLOOR)
            total, halves = _scatters([found.components(signal) for signal in signals], most)

        columns = _columns(_best_order(total, found.size, most), found.size, len(total))
        total, halves = total[columns][:, columns], halves[:, :, columns][..., columns]
        pooling = _best_pooling(total, halves, found.size)
        return replace(found, group=total / total[0, 0], pooling=pooling)

    def components(self, signal: Signal) -> Components:
        """A recording's components, with the noise floor added."""
        values = (signal.values - self.centre) @ self.projection
        if self.noise:
            # The noise depends on a sample's place alone, so every fit is given the same values.
            places = np.round(signal.timeline.origins() / signal.timeline.step).astype(int)
            shape = (places.max(initial=0) + 1, self.size)
            values += np.sqrt(self.noise) * np.random.default_rng(0).normal(size=shape)[places]
        return Components(values, signal.timeline)

    def _prior(self, own: Components | None) -> np.ndarray:
        """The group's scatter at its weight, plus that of all the rows of `own`, if any."""
        if np.isinf(self.pooling):
            return self.group
        seen = own.scatter(own.with_past(self.order), self.order) if own else 0
        return self.pooling * self.group + seen

    def in_sample(self, own: Components) -> Iterator[np.ndarray]:
        """Blocks of a training recording's rows, with each sample replaced by its innovation."""
        matrix = whitener(self._prior(own), self.size)
        for block in in_blocks(own.with_past(self.order)):
            rows = own.rows(block, self.order)
            rows[:, -self.size :] = rows @ matrix.T
            yield rows

    def predictive(
        self, own: Components, trained_on: Components | None
    ) -> Iterator[tuple[np.ndarray, float]]:
        """The same for a test recording, with the log Jacobian of each block's samples.

        The autoregression adapts to the recording, but only from the blocks before the present one
        and from any part of the recording that was `trained_on`. So the result is a true density.
        """
        scatter, remaining = self._prior(trained_on), own.with_past(self.order)
        adapts, matrix = np.isfinite(self.pooling), whitener(scatter, self.size)
        while len(remaining):
            length = int(np.clip(_GROWTH * scatter[0, 0], 8, _BLOCK)) if adapts else _BLOCK
            rows, remaining = own.rows(remaining[:length], self.order), remaining[length:]
            innovations, log_volume = rows @ matrix.T, _log_volume(matrix)
            if adapts and len(remaining):
                scatter = scatter + rows.T @ rows
                matrix = whitener(scatter, self.size)
            rows[:, -self.size :] = innovations
            yield rows, self.log_volume + log_volume


def _reduction(signals: Sequence[Signal]) -> tuple[np.ndarray, np.ndarray, float]:
    """The centre, projection and log Jacobian of the standardised channels' leading components."""
    pooled = sum((signal.moments() for signal in signals[1:]), signals[0].moments())
    spread = np.sqrt(np.maximum(pooled.covariance.diagonal(), 1e-300))
    variances, directions = np.linalg.eigh(pooled.covariance / spread / spread[:, None])
    affordable = int(pooled.count) // (3 * _SAMPLES_PER_VALUE)
    size = min(int(np.sum(variances > _EMPTY * variances[-1])), _MOST_COMPONENTS, affordable)
    if size < 1:
        raise InputError("There are too few training samples for the signal score.")
    variances, directions = variances[::-1][:size], directions[:, ::-1][:, :size]
    log_volume = -np.log(variances).sum() / 2 - size * np.log(spread).mean()
    return pooled.mean, directions / np.sqrt(variances) / spread[:, None], float(log_volume)


def _highest_order(signals: Sequence[Signal], size: int) -> int:
    """The highest order that the amount of data and the length of their segments allow."""
    lengths = np.concatenate([signal.timeline.sizes for signal in signals])
    typical = np.median(np.repeat(lengths, lengths))  # of the segment that a sample lies in
    if typical < 2:
        raise InputError("The signal score needs samples that follow each other without gaps.")
    widest = min(_WIDEST_ROW, lengths.sum() // _SAMPLES_PER_VALUE)
    return int(max(1, min(_MOST_ORDER, widest // size - 1, typical // 5)))


def _scatters(recordings: Sequence[Components], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The scatter of all rows, and the (recording, half, row, row) ones of a few recordings."""
    total, halves, every = np.zeros(()), [], -(-len(recordings) // _MOST_JUDGES)
    for index, own in enumerate(recordings):
        pair = [own.scatter(half, order) for half in np.array_split(own.with_past(order), 2)]
        total = total + pair[0] + pair[1]
        if index % every == 0:
            halves.append(pair)
    return total, np.array(halves)


def _is_degenerate(total: np.ndarray, halves: np.ndarray, size: int) -> bool:
    """Whether a filter has emptied some band, or cleaning has emptied a direction of a recording."""
    own = [scatter for scatter in halves.sum(axis=1) if scatter[0, 0] > 4 * size]
    moments = [total[1:, 1:] / total[0, 0], *(s[-size:, -size:] / s[0, 0] for s in own)]
    return any(np.linalg.eigvalsh(moment)[0] < _NOISE_FLOOR for moment in moments)


def _best_order(total: np.ndarray, size: int, most: int) -> int:
    """The order by Akaike's criterion, which errs on the side of more lags."""

    def criterion(order: int) -> float:
        columns = _columns(order, size, len(total))
        return (
            total[0, 0] * _log_volume(whitener(total[columns][:, columns], size)) - order * size**2
        )

    return max(range(1, most + 1), key=criterion)


def _best_pooling(total: np.ndarray, halves: np.ndarray, size: int) -> float:
    """The weight of the other recordings with which each first half best predicts the second."""
    poolings = [np.inf, *(len(total) * share for share in _POOLINGS)]
    scores = np.zeros(len(poolings))
    for first, second in halves:
        others = total - first - second
        if others[0, 0] < 2 * len(total):
            continue
        for index, pooling in enumerate(poolings):
            matrix = whitener(first / pooling + others / others[0, 0], size)
            misfit = np.sum(matrix @ second * matrix) / 2
            scores[index] += second[0, 0] * _log_volume(matrix) - misfit
    return poolings[int(scores.argmax())]
