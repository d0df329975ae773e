"""What the fit's time courses say about the units: how long a block must be, and who has each state."""

import math

import numpy as np
import torch
from scipy import fft

from pyrodyn.core import Model, Summary
from pyrodyn.data import spans
from pyrodyn.inference.batches import Batches, shard_edges
from pyrodyn.inference.bootstrap.units import Units
from pyrodyn.prepare.samples import Shard
from pyrodyn.tracing.trace import Values

_RECORDINGS = 4  # the longest, on which dependence is measured
_MOST_ROWS = 100_000  # of each
_MOST_CHANNELS = 8
_WINDOW = 3  # the autocorrelations are summed out to this many times their sum, as Sokal advises


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """For each column of (time, column), one plus twice the sum of its autocorrelations."""
    count, centred = len(series), series - series.mean(0)
    size = fft.next_fast_len(2 * count, real=True)
    covariances = fft.irfft(np.abs(fft.rfft(centred, size, axis=0)) ** 2, size, axis=0)[:count]
    sums = 2 * np.cumsum(covariances, 0) / np.maximum(covariances[0], np.finfo(float).tiny) - 1
    # Over all lags a centred series' autocorrelations cancel, so some lag always qualifies.
    is_far_enough = np.arange(count)[:, None] >= _WINDOW * np.maximum.accumulate(sums, 0)
    is_far_enough[-1] = True
    peaks = np.maximum.accumulate(sums, 0)[is_far_enough.argmax(0), np.arange(series.shape[1])]
    return np.maximum(peaks, 1)


@torch.no_grad()
def dependence_time(batches: Batches, model: Model, values: Values) -> float:
    """The longest autocorrelation time, in rows, of the states, the channels and their power."""
    samples, times = batches.samples, []
    counts = [int(np.sum(timeline.sizes > samples.lags)) for timeline in samples.timelines]
    recordings = np.split(batches.segments, np.cumsum(counts)[:-1])
    recordings.sort(key=lambda pieces: -spans.lengths(pieces).sum())
    for pieces in filter(len, recordings[:_RECORDINGS]):
        batch = samples.batch(pieces, batches.summary)
        courses = model.latents.decode(model, values, batch)[0][:_MOST_ROWS]
        rows = batch.observed[:_MOST_ROWS].flatten(1)
        x = rows[:, :: math.ceil(rows.shape[1] / _MOST_CHANNELS)].double().cpu().numpy()
        x = x - x.mean(0)
        # A state that is all but absent has a time course of rounding errors.
        series = np.hstack([courses[:, courses.sum(0) >= 1], x, x**2])
        times.append(autocorrelation_times(series).max())
    return float(np.median(times))


def occupancy(batches: Batches, model: Model, values: Values, units: Units) -> np.ndarray:
    """(unit, state): the rows that each unit spends in each state."""
    firsts = shard_edges(batches.samples)
    parts = batches.samples.map(_shard_occupancy, model, values, batches.summary, units, firsts)
    return sum(parts, np.zeros(()))


@torch.no_grad()
def _shard_occupancy(
    shard: Shard, model: Model, values: Values, data: Summary, units: Units, firsts: np.ndarray
) -> np.ndarray:
    found, lags = np.zeros((len(units.sizes), model.n_states)), model.observation.lags
    if (batch := shard.whole(lags, lags, data)) is not None:
        starts = units.starts - firsts[shard.number]
        inside = (starts >= 0) & (starts < batch.n_samples)
        courses = model.latents.decode(model, values, batch)[0]
        np.add.at(found, units.owners[inside], np.add.reduceat(courses, starts[inside]))
    return found
