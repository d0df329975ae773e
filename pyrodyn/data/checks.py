"""Errors and warnings about a single recording, and about the prepared data as a whole."""

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data import moments, spans
from pyrodyn.data.notes import Note
from pyrodyn.data.recording import Recording, blank_inside, flat_stretches

_SPIKE = 100  # robust standard deviations
_AMPLITUDE_RATIO = 10
_UNIT_RATIO = 4
_STUCK_RUN = 20  # identical samples in a row
_USUAL_REPEATS = 0.3  # the share of other samples that may equal the one before
_SCALE_LIMIT = 1e18  # squares of prepared values must fit in single precision


def require_channels(recording: Recording, values: np.ndarray) -> None:
    """Raise the error that explains why a recording has no usable samples.

    Either some channel has no values at all, or every sample is flat or has a missing value.
    """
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


def advice(recording: Recording, values: np.ndarray) -> list[Note]:
    """Notes on flat stretches, stuck or missing channels, channels of odd size and spikes."""
    found, name, flat = _missing(recording, values), recording.name, flat_stretches(values)
    if len(flat):
        where = _times(recording, flat)
        text = f"{name} is flat in every channel from {where}; that is treated as a gap."
        found.append(Note(name, "flat", text, where))
        values = blank_inside(flat, values)
    some = values[:: max(1, len(values) // 500)]
    some = some[~np.isnan(some).any(axis=1)]
    if len(some) < 10:
        return found
    low, middle, high = np.sort(some, axis=0)[[len(some) * q // 100 for q in (16, 50, 84)]]
    spread = np.where(high > low, (high - low) / 2, np.inf)
    found += _stuck(recording, values) + _odd_sizes(recording, spread)
    reach = np.fmax(np.fmax.reduce(values) - middle, middle - np.fmin.reduce(values)) / spread
    if reach.max() > _SPIKE:
        column = reach.argmax()
        row = np.nanargmax(np.abs(values[:, column] - middle[column]))
        where = f"{recording.channels[column]} at {recording._when(row)}"
        text = (
            f"{name} has a spike of {reach.max():.0f} standard deviations in channel {where}. It may "
            "take a state for itself: mark it as a gap with NaN, or use observations.StudentT."
        )
        found.append(Note(name, "spike", text, where))
    return found


def _times(recording: Recording, stretches: np.ndarray) -> str:
    return listing((f"{recording._when(a)} to {recording._when(b)}" for a, b in stretches), 3)


def _missing(recording: Recording, values: np.ndarray) -> list[Note]:
    """A note if rows are lost because only some of their channels have no value."""
    if not np.isnan(values.min()):
        return []
    is_missing = np.isnan(values)
    partly = is_missing[is_missing.any(axis=1) & ~is_missing.all(axis=1)]
    counts = partly.sum(axis=0)
    if not len(partly) or len(partly) == len(values):  # an error follows if nothing is left
        return []
    names = [recording.channels[j] for j in np.argsort(-counts, kind="stable") if counts[j]]
    detail = f"{len(partly)} of {len(values)} samples"
    text = (
        f"{recording.name}: {detail} are dropped for all channels, because channel "
        f"{listing(names)} is missing there. To keep them, read with exclude={names[:6]}."
    )
    return [Note(recording.name, "missing", text, f"{listing(names, 3)}, {detail}")]


def _stuck(recording: Recording, values: np.ndarray) -> list[Note]:
    """A note if some channels hold one value for a stretch of time while the others vary."""
    coarse = values[:: _STUCK_RUN // 2]
    stuck = {}
    for column in np.flatnonzero((coarse[1:] == coarse[:-1]).any(axis=0)):
        repeats = np.diff(values[:, column]) == 0
        runs = spans.runs(repeats) + [0, 1]
        long = runs[spans.lengths(runs) >= _STUCK_RUN]
        elsewhere = np.delete(repeats, spans.indices(long - [0, 1]))
        # A coarsely rounded channel repeats itself all the time.
        if len(long) and len(elsewhere) and elsewhere.mean() < _USUAL_REPEATS:
            stuck[recording.channels[column]] = long
    if not stuck:
        return []
    names, where = list(stuck), _times(recording, next(iter(stuck.values())))
    text = (
        f"{recording.name}: channel {listing(names)} is stuck at one value from {where}, which may "
        f"take a state for itself. Mark that as a gap with NaN, or read with exclude={names[:6]}."
    )
    return [Note(recording.name, "stuck", text, listing(names, 3))]


def _odd_sizes(recording: Recording, spread: np.ndarray) -> list[Note]:
    """A note if some channels' amplitudes differ a millionfold from the median channel's."""
    moving = np.flatnonzero(np.isfinite(spread))
    sizes = np.log10(spread[moving])
    odd = moving[abs(sizes - np.sort(sizes)[len(sizes) // 2]) > 6] if len(sizes) else moving
    if not len(odd):
        return []
    names = listing(recording.channels[j] for j in odd)
    text = (
        f"{recording.name}: channel {names} differs a millionfold in size from most. Exclude it if "
        "it is dead or not a brain signal, and otherwise standardise."
    )
    return [Note(recording.name, "odd size", text, names)]


def unit_advice(recording: Recording) -> list[str]:
    """A warning if a recording's channel types differ so much in scale that PCA would keep one."""
    kinds = np.array([recording._types.get(name, "") for name in recording.channels])
    if len(set(kinds)) < 2:
        return []
    spread = np.nanstd(recording.values[:: max(1, recording.n_samples // 2000)], axis=0)
    sizes = {str(kind): float(np.median(spread[kinds == kind])) for kind in np.unique(kinds)}
    small, *_, large = sorted(sizes, key=sizes.__getitem__)
    if not sizes[large] > _UNIT_RATIO * sizes[small] > 0:
        return []
    return [
        f"The {small} channels are {sizes[large] / sizes[small]:.3g} times smaller than the {large} "
        "channels, in their own units, so PCA would all but drop them. Put prepare.Standardize() first."
    ]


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
    """A warning if the amplitude of new data suggests other units than the training data's."""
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
