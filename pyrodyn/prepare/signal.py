"""A recording part-way through preparation, and what every step has in common."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyrodyn._errors import InputError
from pyrodyn._parts import Part
from pyrodyn.data import checks, spans
from pyrodyn.data.moments import Moments, moments
from pyrodyn.data.recording import Recording
from pyrodyn.data.timeline import Timeline

Survey = Callable[
    [Callable[["Signal"], Any]], Iterator[Any]
]  # maps a function over the training data


@dataclass(frozen=True)
class Signal:
    """The usable rows of one recording, segments end to end.

    Embedding is only noted, not carried out: with `lags` above 1, each segment of `values` has
    `lags - 1` more rows than the timeline says, and a row of the signal is a window of them,
    lag by lag, less `shift` and over `scale`.
    """

    values: np.ndarray
    timeline: Timeline
    channels: list[str]
    dtype: Any  # the precision in which the result will be kept
    lags: int = 1
    shift: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def of(cls, recording: Recording, values: np.ndarray, continuous: bool, dtype: Any) -> "Signal":
        """A recording's samples without its gaps."""
        segments = recording._segments(values, flat_is_gap=continuous)
        if not len(segments):
            checks.require_channels(recording, values)
        if spans.lengths(segments).sum() < len(values):
            values = values[spans.indices(segments)]
        if not recording._is_scatter:
            checks.require_signal(recording, values, continuous)
        return cls(values, recording._timeline(segments), recording.channels, dtype)

    @property
    def segments(self) -> np.ndarray:
        """Each segment's span in `values`."""
        return spans.from_bounds(spans.bounds(self.timeline.sizes + self.lags - 1))

    def rate(self, step: object) -> float:
        """The current sampling rate, which `step` cannot do without."""
        if self.timeline.rate is None:
            raise InputError(
                f"{step} needs a sampling rate and {self.timeline.name} has none. "
                "Read it with sampling_frequency=."
            )
        return self.timeline.rate

    def moments(self) -> Moments:
        """The mean and scatter matrix of the rows."""
        raw = moments(self.values, self.segments, self.lags)
        scatter = raw.scatter / np.outer(self.scale, self.scale)
        return Moments(raw.count, (raw.mean - self.shift) / self.scale, scatter)

    def _windows(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        starts, width = spans.indices(self.segments - [0, self.lags - 1]), len(self.channels)
        for at in range(0, len(starts), block := max(64, 400_000 // width)):
            view = sliding_window_view(values.ravel(), width)[:: values.shape[1]]
            yield slice(at, at + block), view[starts[at : at + block]]

    def project(self, mean: np.ndarray, matrix: np.ndarray, channels: list[str]) -> "Signal":
        """(rows - mean) @ matrix, a cache-sized block of embedded rows at a time."""
        centre = (mean * self.scale + self.shift).reshape(self.lags, -1)
        centred = self.values - centre[0]
        size = max(centred.max(initial=0), -centred.min(initial=0)) or 1.0
        matrix = matrix / np.reshape(self.scale, (-1, 1))
        offset, matrix = (centre - centre[0]).ravel() @ matrix, matrix * size
        gain = np.abs(matrix).max()
        dtype = self.dtype if 1e-15 < gain < 1e15 else np.float64
        centred /= size
        out = np.empty((self.timeline.sizes.sum(), matrix.shape[1]), dtype)
        matrix = matrix.astype(dtype)
        for rows, block in self._windows(centred.astype(dtype, copy=False)):
            np.matmul(block, matrix, out=out[rows])
        out -= offset.astype(dtype)
        return Signal(out, self.timeline, channels, self.dtype)

    def dense(self) -> "Signal":
        """The same signal with any embedding carried out."""
        if self.lags == 1:
            return self
        out = np.empty((self.timeline.sizes.sum(), len(self.channels)), self.values.dtype)
        for rows, block in self._windows(self.values):
            out[rows] = (block - self.shift) / self.scale
        return Signal(out, self.timeline, self.channels, self.dtype)

    def map_segments(
        self, function: Callable[[np.ndarray], np.ndarray], **changes: Any
    ) -> "Signal":
        """Apply a function of (segment, time, channel) arrays. `changes` go to the timeline."""
        signal = self.dense()
        timeline = replace(signal.timeline, **changes)
        edges = spans.bounds(timeline.sizes)
        out = np.empty((edges[-1], len(signal.channels)))
        for which, rows in spans.by_length(signal.segments):
            result = function(signal.values[rows].astype(np.float64, copy=False))
            out[edges[which, None] + np.arange(result.shape[1])] = result
        return replace(signal, values=out, timeline=timeline)


class Step(Part):
    """A step's settings, and the arrays that it has learnt from the training data."""

    _learnt: dict[str, np.ndarray] = {}

    def _learn(self, survey: Survey) -> Self:
        """A copy that has learnt what it needs. The user's own object is never changed."""
        return self

    def _knowing(self, **learnt: np.ndarray) -> Self:
        step = copy.copy(self)
        step._learnt = learnt
        return step

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        """Transform `signal`. Statistics of the recording itself come from `reference`."""
        raise NotImplementedError
