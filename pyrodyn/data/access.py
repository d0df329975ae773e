"""What other layers may ask of a recording, beyond the attributes that users see."""

from collections.abc import Sequence

import numpy as np

from pyrodyn.data.recording import Recording
from pyrodyn.data.timeline import Timeline


def is_scatter(recording: Recording) -> bool:
    """Whether its rows are scatter matrices."""
    return recording._is_scatter


def identity(recording: Recording) -> str:
    """A digest by which results know the recording that they came from."""
    return recording._identity


def positions(recording: Recording) -> dict[str, list[float]]:
    """Where its sensors are, if the source says."""
    return recording._positions


def training_blocks(recording: Recording) -> Recording | None:
    """For the test part of a split by blocks, the training part."""
    return recording._reference


def usable_segments(
    recording: Recording, values: np.ndarray, flat_is_gap: bool = True
) -> np.ndarray:
    """The spans without a gap or a break, given the values that the caller has loaded."""
    return recording._segments(values, flat_is_gap)


def timeline(recording: Recording, segments: np.ndarray) -> Timeline:
    """The map from these spans' rows back to the recording."""
    return recording._timeline(segments)


def with_rate(recording: Recording, rate: float | None) -> Recording:
    """A copy that has this sampling rate."""
    return recording._with(None, sampling_frequency=rate)


def with_channels(recording: Recording, channels: Sequence[str]) -> Recording:
    """A copy that has these of its channels."""
    return recording._select(channels)


def as_trained_on(recording: Recording, channels: Sequence[str]) -> Recording:
    """With any of a fit's channels that reading has set aside or named differently."""
    # Fits saved in format 1 may have kept the # of a header such as "#1 #2 #3".
    hashed = {name.lstrip("#"): name for name in channels}
    if set(hashed) == set(recording.channels) != set(channels):
        return recording._with(None, channels=[hashed[name] for name in recording.channels])
    return recording._restored(channels)


def left_out(recording: Recording) -> dict[str, str]:
    """The source's other channels, with the reason."""
    return recording._left_out


def event_limits(recording: Recording, samples: np.ndarray) -> np.ndarray:
    """For each event, at these samples, the span of its own epoch or unbroken stretch."""
    edges, owners = recording._breaks(), recording._event_epochs
    if owners is None:
        owners = np.clip(np.searchsorted(edges, samples, side="right") - 1, 0, len(edges) - 2)
    return np.column_stack([edges[owners], edges[owners + 1]])
