"""Copies of a recording on another time axis: cropped, or at a lower rate."""

from fractions import Fraction
from functools import partial

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.data import spans
from pyrodyn.data.recording import Recording, identity_of


def cropped(recording: Recording, start: float | None, stop: float | None) -> Recording:
    """See `Dataset.crop`."""
    rate, is_epoched = recording.sampling_frequency or 1, recording._epochs is not None
    edges = np.array([0, recording.n_samples]) if recording._epochs is None else recording._epochs
    origins = np.broadcast_to(recording._epoch_start, len(edges) - 1) * is_epoched
    limits = np.array(
        [-np.inf if start is None else start, np.inf if stop is None else stop], float
    )
    if limits[0] >= limits[1] or (limits[np.isfinite(limits)] < 0).any() and not is_epoched:
        raise InputError(
            f"Cannot crop from {start} to {stop}. Times count up from each recording's start, so "
            "give a start that is before the stop, and neither below zero."
        )
    offsets = np.ceil((limits - origins[:, None]) * rate - 1e-6).clip(0, np.diff(edges)[:, None])
    kept = edges[:-1, None] + offsets.astype(int)
    if not (spans.lengths(kept) > 0).all():
        raise InputError(
            f"{recording.name} has no samples from {start} to {stop}: it lasts "
            f"{recording._when(np.diff(edges).min())}. Crop elsewhere, or leave it out."
        )
    rows, new_edges = spans.indices(kept), spans.bounds(spans.lengths(kept))

    events, owners = recording.events, recording._event_epochs
    if owners is None:  # an event stays if any of it does
        owners = np.searchsorted(edges[1:-1], events["onset"].to_numpy(float) * rate + 0.5)
        low, high = kept[owners].T / rate
        ends = events["onset"] + events["duration"].fillna(0)
        is_kept = ((events["onset"] < high) & ((events["onset"] >= low) | (ends > low))).to_numpy()
        events, owners = events[is_kept].reset_index(drop=True), owners[is_kept]
    events = events.assign(onset=events["onset"] - (kept[owners, 0] - new_edges[owners]) / rate)

    take = partial(np.take, indices=rows, axis=0)
    beside = {
        name: getattr(recording, name) for name in ("_aside", "_auxiliary", "training_blocks")
    }
    starts = (origins + offsets[:, 0] / rate) * is_epoched
    result = recording._with(
        take,
        n_samples=len(rows),
        _events=events,
        _epochs=new_edges if is_epoched else None,
        _epoch_start=starts.tolist() if np.ptp(starts) else float(starts[0]),
        _pauses=np.searchsorted(rows, recording._pauses),
        _covariates={n: c[rows] if np.ndim(c) else c for n, c in recording._covariates.items()},  # type: ignore[index]
        **{name: own and own._with(take, n_samples=len(rows)) for name, own in beside.items()},
    )
    if len(rows) < recording.n_samples:
        result.identity = identity_of(result.values)
    return result


def slowed(recording: Recording, rate: float) -> tuple[Recording, np.ndarray]:
    """The recording at a lower rate, and the original sample at or just before each of the new ones."""
    from scipy.signal import resample_poly

    ratio = Fraction(rate / (recording.sampling_frequency or rate)).limit_denominator(10_000)
    up, down = ratio.numerator, ratio.denominator

    def after(samples: np.ndarray) -> np.ndarray:
        """The first new sample at or after each of these."""
        return -(-samples * up // down)

    values, count = recording.values, int(after(np.array(recording.n_samples)))
    slow = np.full((count, values.shape[1]), np.nan, values.dtype)
    for segment in recording.usable_segments(values):
        (start, stop), (first, last) = segment, after(segment)
        # Begin at a sample that both rates share, so that nothing is shifted in time.
        padded = np.pad(values[start:stop], ((start % down, 0), (0, 0)), "edge")
        resampled = resample_poly(padded, up, down, axis=0, padtype="edge")
        slow[first:last] = resampled[first - start // down * up :][: last - first]
    result = recording._with(
        None,
        _source=slow,
        n_samples=count,
        sampling_frequency=rate,
        _epochs=None if recording._epochs is None else after(recording._epochs),
        _pauses=after(recording._pauses),
        _covariates={},
    )
    return result, np.arange(count) * down // up
