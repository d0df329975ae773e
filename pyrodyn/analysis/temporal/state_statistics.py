"""How often states come, and how long they last."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options
from pyrodyn.analysis import inputs, networks
from pyrodyn.data import spans

_STATISTICS = ("fractional_occupancy", "mean_lifetime", "mean_interval", "switching_rate")
_BLOCKS = 12  # of a recording, over which the variance of its counts is measured


class _Visits:
    """One recording's visits to each state. Times are in samples."""

    def __init__(self, array: xr.DataArray) -> None:
        active = inputs.weights(array)
        usable = ~np.isnan(active[:, 0])
        if np.any(active[usable] % 1):
            raise InputError(
                "This needs paths, not probabilities or mixing coefficients. Give "
                "fit.state_paths(), or analysis.activations(fit.time_courses()) for modes."
            )
        self.active, self.n_samples = active == 1, int(usable.sum())
        self.segments = inputs.segments(array, usable)
        self.spans = [spans.runs(column, self.segments[:, 0]) for column in self.active.T]

    def intervals(self, state: int) -> np.ndarray:
        """The wait before each visit; NaN for the first in its segment."""
        own = self.spans[state]
        segment = np.searchsorted(self.segments[:, 1], own[:, 0], side="right")
        follows = np.diff(segment, prepend=-1) == 0
        return np.where(follows, own[:, 0] - np.roll(own[:, 1], 1), np.nan)

    def statistics(self, rate: float) -> np.ndarray:
        counts = np.array([len(own) for own in self.spans])
        waits = [self.intervals(state) for state in range(len(counts))]
        with np.errstate(divide="ignore", invalid="ignore"):
            time = self.active.sum(axis=0)
            wait = np.array([np.nansum(w) / np.isfinite(w).sum() for w in waits])
            occupancy = time / self.n_samples
            lifetime = time / counts / rate
            return np.array([occupancy, lifetime, wait / rate, counts * rate / self.n_samples])

    def censored_statistics(self, rate: float) -> np.ndarray:
        """As `statistics`, from the steps between samples, so that no edge counts as a switch."""
        rows = spans.indices(self.segments - [0, 1])
        if not len(rows):
            return np.full((len(_STATISTICS), len(self.spans)), np.nan)
        now, then = self.active[rows], self.active[rows + 1]
        firsts = np.unique(np.arange(_BLOCKS) * len(rows) // _BLOCKS)
        inside, outside, ends, starts = (
            np.add.reduceat(each, firsts, dtype=float)
            for each in (now, ~now, now & ~then, ~now & then)
        )
        occupancy, visit_rate = (
            self.active.sum(axis=0) / self.n_samples,
            starts.sum(axis=0) / len(rows),
        )
        lifetime, interval = _ratio(inside, ends), _ratio(outside, starts)
        return np.array([occupancy, lifetime / rate, interval / rate, visit_rate * rate])


def _ratio(times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Total time over total count, from (block, state) sums; NaN where the count is zero.

    A plain ratio is too large by about one part in the count. Beale's (1962) removes that bias.
    """
    time, count = times.sum(axis=0), np.where(counts.any(axis=0), counts.sum(axis=0), np.nan)
    deviations = (counts - counts.mean(axis=0)) * len(counts) / max(len(counts) - 1, 1)
    covariance, variance = (np.sum(each * deviations, axis=0) for each in (times, counts))
    return (time + covariance / count) / (count + variance / count)


@known_options
def summarize(
    paths: Any, data: Any = None, credible: float = 0.9, censored: bool = False
) -> xr.Dataset:
    """Each state's occupancy, lifetime, interval and switching rate, as (recording, state).

    Times are in seconds, or samples where there is no rate. A visit ends at a gap or an epoch's
    edge, and no interval crosses one. ``switching_rate``, also called the burst count, is visits
    per unit of time. A state that is never visited has NaN for its lifetime.

    Parameters
    ----------
    paths : list of DataArray (time,) or (draw, time)
        From `Fit.state_paths` or `activations`. Those from `Fit.sample_paths` give posterior means,
        and ``*_lower`` and ``*_upper`` bounds of a central interval of mass `credible`.
    data : Dataset, optional
        If given, ``mean_amplitude`` is each channel's mean envelope in each state.
    credible : float
        The probability mass of that interval, between 0 and 1.
    censored : bool
        Allow for the visits and waits that an edge cuts short. The classical values depend on how
        long a recording is. These hardly do, once it holds ten visits or so to each state.

    Returns
    -------
    xarray.Dataset
        ``fractional_occupancy``, ``mean_lifetime``, ``mean_interval`` and ``switching_rate``, each
        (recording, state) with a ``units`` attribute.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(1000, 2, 3, sampling_frequency=100)
    >>> summary = pyrodyn.analysis.summarize(truth.state_paths)
    >>> summary["mean_lifetime"].shape, summary["mean_lifetime"].units
    ((1, 2), 's')
    """
    if not 0 < credible < 1:
        raise InputError(f"credible must be between 0 and 1; got {credible!r}.")
    arrays, results = inputs.per_recording(paths), []
    for array in arrays:
        rate = inputs.rate_of(array)
        draws = list(array.transpose("draw", ...)) if "draw" in array.dims else [array]
        measure = _Visits.censored_statistics if censored else _Visits.statistics
        values = np.array([measure(_Visits(draw), rate or 1) for draw in draws])
        found = dict(zip(_STATISTICS, values[0]))
        if "draw" in array.dims:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # states that no draw visits
                found = dict(zip(_STATISTICS, np.nanmean(values, axis=0)))
                for end, tail in (("lower", 1 - credible), ("upper", 1 + credible)):
                    bounds = np.nanquantile(values, tail / 2, axis=0)
                    found |= {f"{name}_{end}": bound for name, bound in zip(_STATISTICS, bounds)}
        results.append((inputs.labels_of(array), found))
    summary = inputs.by_recording(results, dict.fromkeys(found, ("state",)))
    time, frequency = ("s", "Hz") if rate else ("samples", "per sample")
    units = dict(zip(_STATISTICS, ("fraction", time, time, frequency)))
    for name, variable in summary.items():
        variable.attrs["units"] = units[str(name).removesuffix("_lower").removesuffix("_upper")]
    if data is not None:
        amplitude = networks.amplitude_maps(data, arrays)
        summary["mean_amplitude"] = amplitude.variable
        summary = summary.assign_coords(channel=amplitude["channel"])
    return summary


def visits(paths: Any) -> xr.Dataset:
    """Every stay in a state, with its timing.

    Parameters
    ----------
    paths : list of DataArray (time,)
        From `Fit.state_paths`. The (time, state) result of `activations` serves too.

    Returns
    -------
    xarray.Dataset
        ``onset``, ``lifetime`` and the ``interval`` before it, each (visit,), in seconds or,
        without a rate, in samples. ``censored`` marks those cut short by a segment's edge.
        ``state`` and ``recording`` are coordinates.
    """
    columns = []
    for array in inputs.per_recording(paths):
        found, rate = _Visits(array), inputs.rate_of(array)
        for state, own in enumerate(found.spans):
            times = np.array([own[:, 0], spans.lengths(own), found.intervals(state)]) / (rate or 1)
            censored = np.isin(own[:, 0], found.segments[:, 0])
            censored |= np.isin(own[:, 1], found.segments[:, 1])
            states = np.full(len(own), inputs.states_of(array)[state])
            recording = np.full(len(own), array["recording"].item())
            columns.append((*times, censored, states, recording))
    names = ("onset", "lifetime", "interval", "censored", "state", "recording")
    table = xr.Dataset({n: ("visit", np.concatenate(c)) for n, c in zip(names, zip(*columns))})
    return table.set_coords(["state", "recording"]).assign_attrs(units="s" if rate else "samples")


def transitions(paths: Any) -> xr.Dataset:
    """The moves between states in each recording.

    Parameters
    ----------
    paths : list of DataArray (time,)
        From `Fit.state_paths`. The (time, state) result of `activations` serves too.

    Returns
    -------
    xarray.Dataset
        ``count`` and ``probability`` (recording, state, state_2) of a move from ``state`` to
        ``state_2`` between two samples.
    """
    results = []
    for array in inputs.per_recording(paths):
        found = _Visits(array)
        rows = spans.indices(found.segments - [0, 1])
        counts = found.active[rows].T.astype(float) @ found.active[rows + 1]
        with np.errstate(invalid="ignore"):
            own = {
                "count": counts.astype(int),
                "probability": counts / counts.sum(axis=1, keepdims=True),
            }
        results.append((inputs.labels_of(array), own))
    return inputs.by_recording(results, dict.fromkeys(own, ("state", "state_2")))


def fano_factor(paths: Any, windows: Sequence[float]) -> xr.DataArray:
    """The variance over the mean of each state's number of visits in windows of these durations.

    It levels off for a Markov chain, and keeps rising where there is long-range structure.

    Parameters
    ----------
    paths : list of DataArray (time,)
        From `Fit.state_paths`. The (time, state) result of `activations` serves too.
    windows : list of float
        In seconds, or in samples where there is no rate.

    Returns
    -------
    DataArray (recording, state, window)
        A ratio of counts; NaN where there are too few windows.
    """
    results = []
    for array in inputs.per_recording(paths):
        found, rate = _Visits(array), inputs.rate_of(array) or 1
        factors = np.full((len(found.spans), len(windows)), np.nan)
        for w, duration in enumerate(windows):
            cuts = spans.cut(found.segments, length := max(1, round(duration * rate)))
            cuts = cuts[spans.lengths(cuts) == length]
            for state, own in enumerate(found.spans):
                onsets = np.setdiff1d(own[:, 0], found.segments[:, 0])
                counts = np.diff(np.searchsorted(onsets, cuts))
                if len(counts) > 1 and counts.any():
                    factors[state, w] = counts.var(ddof=1) / counts.mean()
        results.append((inputs.labels_of(array), {"fano_factor": factors}))
    dims = {"fano_factor": ("state", "window")}
    return inputs.by_recording(results, dims, window=list(windows))["fano_factor"]
