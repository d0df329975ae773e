"""A recording part-way through preparation, and what every step has in common."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part
from pyrodyn.data import checks, spans
from pyrodyn.data.moments import Moments, moments
from pyrodyn.data.recording import Recording
from pyrodyn.data.timeline import Timeline
from pyrodyn.kernels import lagged

# Maps a function over the training data.
Survey = Callable[[Callable[["Signal"], Any]], Iterator[Any]]


@dataclass(frozen=True)
class Signal:
    """The usable rows of one recording, with its segments laid end to end.

    Time-delay embedding is lazy. With `lags` above 1, each segment of `values` has `lags - 1` more
    rows than the timeline says. A row of the signal is then a window of `lags` rows of `values`,
    flattened lag by lag, minus `shift` and divided by `scale`.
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
        segments = recording.usable_segments(values, flat_is_gap=continuous)
        if not len(segments):
            checks.require_channels(recording, values)
        if spans.lengths(segments).sum() < len(values):
            values = values[spans.indices(segments)]
        if not recording.is_scatter:
            checks.require_signal(recording, values, continuous)
        return cls(values, recording.timeline(segments), recording.channels, dtype)

    @property
    def segments(self) -> np.ndarray:
        """Each segment's span in `values`."""
        return spans.from_bounds(spans.bounds(self.timeline.sizes + self.lags - 1))

    def rate(self, step: object) -> float:
        """The current sampling rate. If there is none, the error names the `step` that needs it."""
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

    def _starts(self) -> np.ndarray:
        return spans.indices(self.segments - [0, self.lags - 1])

    def project(self, mean: np.ndarray, matrix: np.ndarray, channels: list[str]) -> "Signal":
        """(rows - mean) @ matrix, without forming the embedded rows."""
        centre = (mean * self.scale + self.shift).reshape(self.lags, -1)
        origin = centre[0].astype(np.result_type(self.values, self.dtype))
        matrix = matrix / np.reshape(self.scale, (-1, 1))
        offset = np.einsum("c,cm->m", (centre - origin).ravel(), matrix)
        size = max(self.values.max(initial=0), -self.values.min(initial=0))
        ordinary = all(1e-15 < float(n) < 1e15 for n in (size, np.abs(matrix).max()))
        dtype = self.dtype if ordinary else np.float64
        if self.lags == 1:
            out = (self.values - origin).astype(dtype, copy=False) @ matrix.astype(dtype)
        else:
            by_lag = matrix.reshape(self.lags, len(origin), -1)
            out = lagged.project(self.values, origin, by_lag, self._starts(), dtype)
        out -= offset.astype(dtype)
        return Signal(out, self.timeline, channels, self.dtype)

    def dense(self) -> "Signal":
        """The same signal with any embedding carried out."""
        if self.lags == 1:
            return self
        starts, size = self._starts(), self.values.shape[1]
        out = np.empty((len(starts), self.lags, size), self.values.dtype)
        shift, scale = (np.resize(a, (self.lags, size)) for a in (self.shift, self.scale))
        for lag in range(self.lags):
            out[:, lag] = (self.values[starts + lag] - shift[lag]) / scale[lag]
        return Signal(out.reshape(-1, self.lags * size), self.timeline, self.channels, self.dtype)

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

    def _is_new(self, labels: Mapping[str, object]) -> bool:
        """Whether the step must `_meet` a recording with these labels before it can be applied."""
        return False

    def _meet(self, survey: Survey) -> Self:
        """A copy that has also learnt about the new recordings that `survey` iterates over."""
        return self

    def _knowing(self, **learnt: np.ndarray) -> Self:
        """A copy that holds these learnt arrays."""
        step = copy.copy(self)
        step._learnt = learnt
        return step

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        """Transform `signal`. Statistics of the recording itself come from `reference`."""
        raise NotImplementedError


def learnt_by(step: Step) -> dict[str, np.ndarray]:
    """What a step has learnt, to be saved."""
    return step._learnt


def having_learnt(step: Step, arrays: dict[str, np.ndarray]) -> Step:
    """A copy of the step that holds the saved arrays from `learnt_by`."""
    return step._knowing(**arrays)
