"""What is wrong with a recording, or with the prepared data as a whole."""

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data import moments, spans
from pyrodyn.data.recording import Recording, flat_stretches

_SPIKE = 100  # robust standard deviations
_AMPLITUDE_RATIO = 10
_SCALE_LIMIT = 1e18  # squares of prepared values must fit in single precision


def require_channels(recording: Recording, values: np.ndarray) -> None:
    """Raise if a channel has no values, or if gaps leave nothing."""
    if empty := [c for c, no in zip(recording.channels, np.isnan(values).all(axis=0)) if no]:
        raise InputError(
            f"{recording.name}: channel {listing(empty)} has no values. Read with exclude={empty}."
        )
    raise InputError(
        f"{recording.name} has no usable samples: each is flat or has a missing value. "
        "Leave out the recording, or its incomplete channels."
    )


def require_signal(recording: Recording, values: np.ndarray, continuous: bool) -> None:
    """Raise if a channel is flat or the values are too large or small to square."""
    top = max(values.max(), -values.min())
    if top and not 1e-100 < float(top) < 1e100:
        raise InputError(f"{recording.name} has values of size {top:.0e}. Rescale them first.")
    suspects = np.flatnonzero((values[:8] == values[0]).all(axis=0))
    flat = [recording.channels[j] for j in suspects if (values[:, j] == values[0, j]).all()]
    if flat and continuous and len(values) > 1:
        raise InputError(
            f"{recording.name}: channel {listing(flat)} is flat. Read with exclude={flat}."
        )


def advice(recording: Recording, values: np.ndarray) -> list[str]:
    """Warnings about flat stretches, channels of odd size and spikes."""
    notes, name, flat = [], recording.name, flat_stretches(values)
    if len(flat):
        where = listing(f"{recording._when(a)} to {recording._when(b)}" for a, b in flat)
        notes.append(f"{name} is flat in every channel from {where}; that is treated as a gap.")
        values = values.copy()
        values[spans.indices(flat)] = np.nan
    some = values[:: max(1, len(values) // 500)]
    some = some[~np.isnan(some).any(axis=1)]
    if len(some) < 10:
        return notes
    low, middle, high = np.sort(some, axis=0)[[len(some) * q // 100 for q in (16, 50, 84)]]
    spread = np.where(high > low, (high - low) / 2, np.inf)
    sizes = np.log10(spread[high > low])
    if (
        len(sizes)
        and (
            odd := np.flatnonzero(high > low)[abs(sizes - np.sort(sizes)[len(sizes) // 2]) > 6]
        ).size
    ):
        notes.append(
            f"{name}: channel {listing(recording.channels[j] for j in odd)} differs a millionfold in "
            "size from most. Exclude it if it is dead or not a brain signal, and otherwise standardise."
        )
    reach = np.fmax(np.fmax.reduce(values) - middle, middle - np.fmin.reduce(values)) / spread
    if reach.max() > _SPIKE:
        column = reach.argmax()
        row = np.nanargmax(np.abs(values[:, column] - middle[column]))
        notes.append(
            f"{name} has a spike of {reach.max():.0f} standard deviations in channel "
            f"{recording.channels[column]} at {recording._when(row)}. It may take a state for "
            "itself: mark it as a gap with NaN, or use observations.StudentT."
        )
    return notes


def require_full_rank(pooled: moments.Moments, channels: list[str]) -> None:
    """Raise unless the prepared data can have a covariance matrix in every state."""
    size, count = len(channels), pooled.count
    if count <= size:
        raise InputError(
            f"Too few samples: {count:g} for {size} channels, where one covariance matrix has "
            f"{size * (size + 1) // 2} parameters and a rank of at most {max(count - 1, 0):g}. "
            "Add data or reduce the channels with prepare.PCA; if the rows are channels, read "
            "with transpose=True."
        )
    scale = np.sqrt(np.abs(np.diag(pooled.covariance)))
    odd = ~((scale > 1 / _SCALE_LIMIT) & (scale + np.abs(pooled.mean) < _SCALE_LIMIT))
    if odd.any():
        raise InputError(
            f"Channel {channels[odd.argmax()]} has a standard deviation of {scale[odd][0]:.0e} "
            "after preparation. Add prepare.Standardize(), or leave the channel out if it is flat."
        )
    if (rank := moments.rank(pooled.covariance)) < size:
        raise InputError(
            f"The prepared data have rank {rank} but {size} channels, as after average "
            f"referencing or ICA cleaning. Add prepare.PCA({rank}), or fewer components."
        )


def offset_advice(pooled: moments.Moments, channels: list[str]) -> list[str]:
    """For a model without means: a warning if the data are not centred."""
    off = np.flatnonzero(pooled.mean**2 > np.diag(pooled.covariance))
    if not len(off):
        return []
    return [
        f"The model's means are zero, but channel {listing(channels[j] for j in off)} has a mean "
        "larger than its spread, which the covariances will absorb. Add prepare.Standardize()."
    ]


def scale_advice(new: moments.Moments, training_variance: np.ndarray) -> list[str]:
    """A warning if new data are in other units than the training data seem to be."""
    if new.count < 20 or not training_variance.sum():
        return []
    ratio = np.sqrt(np.trace(new.covariance) / training_variance.sum())
    if 1 / _AMPLITUDE_RATIO < ratio < _AMPLITUDE_RATIO:
        return []
    return [
        f"After preparation these data have {ratio:.2g} times the amplitude of the training data. "
        "Give them in the same units, or fit with prepare.Standardize()."
    ]


def amplitude_advice(names: list[str], amplitudes: np.ndarray) -> list[str]:
    """A warning if the recordings differ so much in size that states would separate them."""
    amplitudes = np.where(amplitudes > 0, amplitudes, np.nan)
    if np.isnan(amplitudes).all():
        return []
    high, low = np.nanargmax(amplitudes), np.nanargmin(amplitudes)
    if (ratio := amplitudes[high] / amplitudes[low]) < _AMPLITUDE_RATIO:
        return []
    return [
        f"{names[high]} has {ratio:.0f} times the amplitude of {names[low]}, so states may "
        "separate recordings rather than moments in time. Add prepare.Standardize()."
    ]
