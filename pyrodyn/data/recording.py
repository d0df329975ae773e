"""One recording: samples on a time axis, with gaps, epochs, events and labels."""

import copy
import hashlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import positive
from pyrodyn.data import spans
from pyrodyn.data.timeline import Timeline

DRIFT = 1e-3  # relative
_FLAT_RUN = 20  # identical samples in a row, in every channel, that mean nothing was recorded

# A covariate's values: one for each sample, or one for the whole recording.
Column: TypeAlias = np.ndarray | pd.Categorical | float | str


class Recording:
    """A multichannel time series. `pyrodyn.read` makes these.

    Parameters
    ----------
    values : (time, channel) or (epoch, time, channel) array
        A row with NaN in it is a gap. Epochs are laid end to end.
    channels : list of str, optional
        Their names; by default their numbers.
    sampling_frequency : float, optional
        In Hz. Without it, times are in samples.
    name : str
        For messages and results.
    labels : dict, optional
        Facts about the whole recording, such as ``subject`` or ``group``.
    events : DataFrame, optional
        ``onset`` and ``duration`` in seconds on the recording's time axis, and ``label``.
    epoch_lengths : list of int, optional
        In samples, for epochs that are laid end to end already.
    epoch_start : float or list of float
        The time of each epoch's first sample on its own axis, in seconds.

    Attributes
    ----------
    values : (time, channel) array
        A row with NaN in it is a gap. Epochs are laid end to end.
    channels : list of str
    sampling_frequency : float or None
        In Hz.
    name : str
    labels : dict
        Facts about the whole recording, such as ``subject`` or ``group``.
    events : DataFrame
        ``onset`` and ``duration`` on the recording's time axis, and ``label``.
    covariates : DataFrame
        A row for each sample.
    auxiliary : DataFrame
        The EOG, ECG and motion signals that were read beside the data. A fit tests its states
        against them.

    Notes
    -----
    Attributes that are not listed here are provisional. They serve the rest of the package, and
    may change in any release.
    """

    def __init__(
        self,
        values: Any,
        *,
        channels: Sequence[str] | None = None,
        sampling_frequency: float | None = None,
        name: str = "recording",
        labels: Mapping[str, Any] | None = None,
        events: pd.DataFrame | None = None,
        epoch_lengths: Sequence[int] | None = None,
        epoch_start: float | Sequence[float] = 0.0,
    ) -> None:
        values = numeric(values, name)
        if values.ndim == 3:
            epoch_lengths = [values.shape[1]] * len(values)
            values = values.reshape(-1, values.shape[2])
        self._source: np.ndarray | Callable[[], np.ndarray] = values
        self.n_samples, n_channels = values.shape
        self.name, self.labels = name, dict(labels or {})
        self._named = channels is not None
        self.channels = [str(c) for c in (range(n_channels) if channels is None else channels)]
        if sampling_frequency is not None:
            sampling_frequency = positive(f"{name}: sampling_frequency", sampling_frequency)
        self.sampling_frequency = sampling_frequency
        no_events = {"onset": np.zeros(0), "duration": np.zeros(0), "label": np.zeros(0, object)}
        self._events = no_events if events is None else events
        self._epochs = None if epoch_lengths is None else spans.bounds(np.array(epoch_lengths))
        # The time of each epoch's first sample on its own axis; one number if they all agree.
        starts = np.ravel(epoch_start).astype(float).tolist()
        self._epoch_start: float | list[float] = starts if len(set(starts)) > 1 else starts[0]
        self._event_epochs: np.ndarray | None = None  # the epoch that each event belongs to
        self._pauses = np.zeros(0, int)  # the first sample after each pause in the recording
        self._types: dict[str, str] = {}
        self.left_out: dict[str, str] = {}  # the source's other channels, with the reason
        self._aside: Recording | None = None  # the left-out channels that a saved fit may use
        self._auxiliary: Recording | None = None  # its EOG, ECG and motion signals
        self.training_blocks: Recording | None = None  # the training blocks, in a split by blocks
        self._covariates: dict[str, Column] = {}
        self.is_scatter = False
        self.positions: dict[str, list[float]] = {}  # of the sensors, where the source has them
        self.identity = identity_of(values)
        self._check(values)

    def _check(self, values: np.ndarray) -> None:
        if len(self.channels) != values.shape[1]:
            raise InputError(
                f"{self.name}: {len(self.channels)} channel names for {values.shape[1]} columns. "
                "Give one name per channel, or pass transpose=True if the rows are channels."
            )
        if repeated := [name for name, n in Counter(self.channels).items() if n > 1]:
            raise InputError(
                f"{self.name}: channel names repeat: {listing(repeated)}. Rename them."
            )
        if self._epochs is not None and self._epochs[-1] != len(values):
            raise InputError(
                f"{self.name}: the epoch lengths sum to {self._epochs[-1]} but there are "
                f"{len(values)} samples. Correct the lengths."
            )
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"{self.name}: infinite value in channel {self.channels[column]} at "
                f"{self._when(row)}. Replace infinite values with NaN to treat them as gaps."
            )

    @property
    def values(self) -> np.ndarray:
        """The samples. In a large study they are read from the file again each time."""
        return self._source() if callable(self._source) else self._source

    @property
    def events(self) -> pd.DataFrame:
        """The events, with columns ``onset``, ``duration`` and ``label``."""
        return pd.DataFrame(self._events)

    @property
    def covariates(self) -> pd.DataFrame:
        """What was read with ``covariates=``, with a row for each sample."""
        return pd.DataFrame(self._covariates, pd.RangeIndex(self.n_samples))

    @property
    def auxiliary(self) -> pd.DataFrame:
        """The EOG, ECG and motion signals that were read beside the data, a row for each sample."""
        own = self._auxiliary
        columns = dict(zip(own.channels, own.values.T)) if own else {}
        return pd.DataFrame(columns, pd.RangeIndex(self.n_samples))

    def auxiliary_kind(self, name: str) -> str:
        """Provisional: "eog", "ecg" or "motion", for one of the `auxiliary` signals."""
        return self._auxiliary._types[name] if self._auxiliary else ""

    def with_auxiliary(self, signals: Mapping[str, np.ndarray], kinds: Mapping[str, str]) -> Any:
        """Provisional: a copy that has these (time,) `auxiliary` signals too."""
        if not signals:
            return self
        table = self.auxiliary.assign(**signals).replace([np.inf, -np.inf], np.nan)
        own = Recording(table.to_numpy(np.float32), channels=list(table), name=self.name)
        own._types = (self._auxiliary._types if self._auxiliary else {}) | dict(kinds)
        return self._with(None, _auxiliary=own)

    @property
    def times(self) -> np.ndarray:
        """Seconds from the first sample, or sample numbers where there is no rate."""
        return np.arange(self.n_samples) / (self.sampling_frequency or 1)

    @property
    def segments(self) -> np.ndarray:
        """(start, stop) sample indices of each stretch without a gap, a pause or an epoch's edge."""
        return self.usable_segments(self.values, flat_is_gap=False)

    def usable_segments(self, values: np.ndarray, flat_is_gap: bool = True) -> np.ndarray:
        """Provisional: the spans without a gap or a break. `values` are the loaded samples."""
        complete = not np.isnan(values.min())
        usable = np.ones(len(values), bool) if complete else ~np.isnan(values).any(axis=1)
        if flat_is_gap:
            usable[spans.indices(flat_stretches(values))] = False
        return spans.runs(usable, self._breaks()[:-1])

    def _breaks(self) -> np.ndarray:
        """The sample indices at which time is discontinuous: the ends, epoch edges and pauses."""
        edges = [0, self.n_samples] if self._epochs is None else self._epochs
        return np.union1d(edges, self._pauses).astype(int)

    def _at_rate(self, rate: float) -> "Recording":
        """A copy with this rate, whose events stay at their samples."""
        own = self.sampling_frequency
        if own == rate:
            return self
        if own is None:
            return self._with(None, sampling_frequency=rate)
        events, stretch = self.events, own / rate
        events = events.assign(
            onset=events["onset"] * stretch, duration=events["duration"] * stretch
        )
        starts = np.multiply(self._epoch_start, stretch).tolist()
        return self._with(None, sampling_frequency=rate, _events=events, _epoch_start=starts)

    def _restored(self, channels: Sequence[str]) -> "Recording":
        """A copy that regains any of `channels` that were set aside when the recording was read."""
        aside = self._aside.channels if self._aside else []
        names = [name for name in aside if name in channels and name not in self.channels]
        if self._aside is None or not names:
            return self
        join = partial(_beside, self._aside.with_channels(names))
        reference = self.training_blocks and self.training_blocks._restored(channels)
        return self._with(join, channels=self.channels + names, training_blocks=reference)

    def with_rate(self, rate: float | None) -> "Recording":
        """Provisional: a copy that has this sampling rate."""
        return self._with(None, sampling_frequency=rate)

    def as_trained_on(self, channels: Sequence[str]) -> "Recording":
        """Provisional: a copy that has a fit's `channels`, if reading set aside or renamed any."""
        # Fits saved in format 1 may have kept the # of a header such as "#1 #2 #3".
        hashed = {name.lstrip("#"): name for name in channels}
        if set(hashed) == set(self.channels) != set(channels):
            return self._with(None, channels=[hashed[name] for name in self.channels])
        return self._restored(channels)

    def event_limits(self, samples: np.ndarray) -> np.ndarray:
        """Provisional: the span of the epoch or unbroken stretch that holds each event.

        `samples` are the events' onsets, as sample indices.
        """
        edges, owners = self._breaks(), self._event_epochs
        if owners is None:
            owners = np.clip(np.searchsorted(edges, samples, side="right") - 1, 0, len(edges) - 2)
        return np.column_stack([edges[owners], edges[owners + 1]])

    def _when(self, sample: Any) -> str:
        rate = self.sampling_frequency
        return f"{sample / rate:.2f} s" if rate else f"sample {sample:.0f}"

    def timeline(self, segments: np.ndarray) -> Timeline:
        """Provisional: the map from these spans' rows back to the recording."""
        return Timeline(
            name=self.name,
            identity=self.identity,
            labels=self.labels,
            n_samples=self.n_samples,
            sampling_frequency=self.sampling_frequency,
            epochs=self._epochs,
            epoch_start=self._epoch_start,
            covers=segments,
            first=segments[:, 0].astype(float),
            sizes=spans.lengths(segments),
        )

    def _with(self, transform: Callable[[np.ndarray], np.ndarray] | None, **changes: Any) -> Any:
        """A copy with the attributes in `changes`, and with `transform` applied to its values.

        If the values are kept on disk, the transform is applied each time they are read.
        """
        other = copy.copy(self)
        if transform is not None:
            on_disk = callable(self._source)
            other._source = partial(_apply, transform, self) if on_disk else transform(self.values)
        other.__dict__.update(changes)
        return other

    def with_channels(self, channels: Sequence[str]) -> "Recording":
        """Provisional: a copy with only these channels, in this order."""
        if list(channels) == self.channels:
            return self
        if missing := [name for name in channels if name not in self.channels]:
            raise InputError(
                f"{self.name} has no channel {listing(missing)}. "
                f"Its channels are {listing(self.channels, 12)}."
            )
        columns = partial(np.take, indices=[self.channels.index(c) for c in channels], axis=1)
        reference = self.training_blocks and self.training_blocks.with_channels(channels)
        return self._with(columns, channels=list(channels), training_blocks=reference)

    def _keep(self, kept: np.ndarray) -> "Recording":
        """A copy with NaN outside the spans `kept`."""
        return self._with(partial(_blank_outside, kept))

    def __repr__(self) -> str:
        rate = f"{self.sampling_frequency:g} Hz" if self.sampling_frequency else "no rate"
        epochs = "" if self._epochs is None else f", {len(self._epochs) - 1} epochs"
        shape = f"{self.n_samples} samples x {len(self.channels)} channels"
        return f"<Recording {self.name}: {shape}, {rate}{epochs}>"


def identity_of(values: np.ndarray) -> str:
    """A digest by which a recording is recognised, whatever its name and its channels' order."""
    with np.errstate(over="ignore"):
        sparse = np.ascontiguousarray(values[:: max(1, len(values) // 256)], np.float32)
    return hashlib.sha1(np.sort(sparse, axis=1).tobytes()).hexdigest()[:16]


def _apply(transform: Callable[[np.ndarray], np.ndarray], recording: Recording) -> np.ndarray:
    return transform(recording.values)


def _beside(other: Recording, values: np.ndarray) -> np.ndarray:
    return np.hstack([values, other.values])


def same_rate(one: float | None, other: float | None) -> bool:
    """Whether two rates differ by no more than clocks drift."""
    if one is None or other is None:
        return one == other
    return abs(one - other) <= DRIFT * other


def blank_inside(gaps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A copy with NaN in these spans."""
    values = values.copy()
    values[spans.indices(gaps)] = np.nan
    return values


def _blank_outside(kept: np.ndarray, values: np.ndarray) -> np.ndarray:
    out, rows = np.full_like(values, np.nan), spans.indices(kept)
    out[rows] = values[rows]
    return out


def flat_stretches(values: np.ndarray) -> np.ndarray:
    """The spans in which no channel changes for a long time."""
    same = values[1:, 0] == values[:-1, 0]
    rows = np.flatnonzero(same)
    same[rows] = (values[rows + 1] == values[rows]).all(axis=1)
    flat = spans.runs(same) + [0, 1]
    return flat[spans.lengths(flat) >= _FLAT_RUN]


def numeric(values: Any, name: str) -> np.ndarray:
    """`values` as a float array of two or three dimensions, or an `InputError`."""
    layouts = "Give (time, channel) or (epoch, time, channel) numbers"
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not a rectangular array ({error}). {layouts}.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values, not real numbers. {layouts}.")
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. {layouts}.")
    single = array.dtype.itemsize <= (4 if array.dtype.kind == "f" else 2)
    array = np.ascontiguousarray(array, np.float32 if single else np.float64)
    return array[:, None] if array.ndim == 1 else array
