"""Power over time and frequency, measured or as a fit explains it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options, positive
from pyrodyn.analysis import inputs
from pyrodyn.analysis.spectral import fourier
from pyrodyn.analysis.spectral.spectra import Band, window_length
from pyrodyn.analysis.temporal.evoked import evoked
from pyrodyn.data import limits, spans

_DIMS = ("time", "channel", "frequency")


def _sliding(
    pairs: inputs.Pairs, window: float | None, step: float | None, band: Band
) -> tuple[Any, int]:
    length = window_length(pairs, window, 0.5)
    hop = fourier.samples_in("step", step, pairs.rate) if step else max(1, length // 4)
    return fourier.Transform(fourier.hann(length), pairs.rate, band), hop


def _power(a: inputs.Aligned, transform: fourier.Transform, hop: int) -> dict[str, np.ndarray]:
    x, variance = fourier.normalised(a.values, a.segments)
    starts = transform.starts(a.segments, hop)
    blocks = [
        transform.power(x[transform.rows(starts[b])])
        for b in transform.blocks(len(starts), x.shape[1])
    ]
    power = np.concatenate([np.zeros((0, x.shape[1], len(transform.frequencies))), *blocks])
    return {"starts": starts, "power": power * variance[:, None]}


@known_options
def spectrogram(
    data: Any,
    *,
    window: float | None = None,
    step: float | None = None,
    frequency_range: Band = None,
) -> list[xr.DataArray]:
    """Power over time, in sliding Hann windows.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    window : float, optional
        In seconds, by default 0.5.
    step : float, optional
        In seconds between windows.
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.

    Returns
    -------
    list of DataArray (time, channel, frequency)
        One per recording, in units squared per Hz.
    """
    pairs = inputs.Pairs(data)
    transform, hop = _sliding(pairs, window, step, frequency_range)
    axes = {"channel": pairs.channels, "frequency": transform.frequencies}
    results = []
    for labels, own in pairs.map(_power, transform, hop):
        time = (own["starts"] + transform.length / 2) / pairs.rate
        results.append(xr.DataArray(own["power"], {"time": time, **axes, **labels}, _DIMS, "psd"))
    return results


def _morlet(
    a: inputs.Aligned, frequencies: np.ndarray, n_cycles: float, rate: float
) -> dict[str, np.ndarray]:
    from scipy.signal import fftconvolve

    shape = (*a.values.shape, len(frequencies))
    limits.require_memory(
        16.0 * np.prod(shape), "This wavelet transform", "Use fewer channels or frequencies."
    )
    power = np.full(shape, np.nan)
    for f, frequency in enumerate(frequencies):
        sigma = n_cycles / (2 * np.pi * frequency)
        time = np.arange(-int(5 * sigma * rate), int(5 * sigma * rate) + 1) / rate
        kernel = np.exp(2j * np.pi * frequency * time - time**2 / (2 * sigma**2))
        kernel *= np.sqrt(2 / rate) / np.linalg.norm(kernel)
        for _, rows in spans.by_length(a.segments):
            x = a.values[rows] - a.values[rows].mean(axis=1, keepdims=True, dtype=float)
            power[rows, :, f] = np.abs(fftconvolve(x, kernel[None, :, None], "same", axes=1)) ** 2
    return {"power": power}


def wavelet(data: Any, frequencies: Sequence[float], n_cycles: float = 5.0) -> list[xr.DataArray]:
    """Power over time, from Morlet wavelets.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    frequencies : list of float
        In Hz.
    n_cycles : float
        The wavelets' width. More resolves frequency better, and time worse.

    Returns
    -------
    list of DataArray (time, channel, frequency)
        One per recording, in units squared per Hz; NaN in gaps.
    """
    pairs, hertz = inputs.Pairs(data), np.array(frequencies, float, ndmin=1)
    if not np.all((hertz > 0) & (hertz < pairs.rate / 2)):
        raise InputError(f"Wavelet frequencies must lie between 0 and {pairs.rate / 2:g} Hz.")
    axes = {"channel": pairs.channels, "frequency": hertz}
    results = []
    for labels, own in pairs.map(_morlet, hertz, positive("n_cycles", n_cycles), pairs.rate):
        time = np.arange(len(own["power"])) / pairs.rate
        results.append(xr.DataArray(own["power"], {"time": time, **axes, **labels}, _DIMS, "psd"))
    return results


def reconstruct_spectrogram(spectra: xr.Dataset, time_courses: Any) -> list[xr.DataArray]:
    """The states' spectra, mixed by their time courses.

    Parameters
    ----------
    spectra : xarray.Dataset
        From `multitaper` or `regression_spectra`. Select channels first if the result would be
        large.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.

    Returns
    -------
    list of DataArray (time, channel, frequency)
        One per recording, in units squared per Hz.
    """
    results = []
    for array in inputs.per_recording(time_courses):
        psd = spectra["psd"]
        if "recording" in psd.dims:
            own = array["recording"].item() in psd["recording"].values
            psd = psd.sel(recording=array["recording"].item()) if own else psd.mean("recording")
        psd = psd.reset_coords(drop=True).fillna(0)
        limits.require_memory(
            8.0 * array.sizes["time"] * psd[0].size, "This spectrogram", "Select fewer channels."
        )
        along_time = {n: c for n, c in array.coords.items() if "state" not in c.dims}
        alpha = xr.DataArray(inputs.weights(array), along_time, ("time", "state"))
        results.append(xr.dot(alpha, psd, dim="state").rename("psd"))
    return results


def _explained(a: inputs.Aligned, transform: fourier.Transform, hop: int) -> dict[str, np.ndarray]:
    found = _power(a, transform, hop)
    design, power = transform.averaged(np.nan_to_num(a.weights), found["starts"]), found["power"]
    coefficients = np.tensordot(np.nan_to_num(inputs.regression_matrix(design)), power, 1)
    fitted = np.tensordot(design, coefficients, 1)
    total = np.sum((power - power.sum(axis=0) / len(power)) ** 2, axis=(0, 2))
    return {"explained_power": 1 - np.sum((power - fitted) ** 2, axis=(0, 2)) / total}


@known_options
def explained_power(
    data: Any,
    time_courses: Any,
    *,
    window: float | None = None,
    step: float | None = None,
    frequency_range: Band = None,
) -> xr.DataArray:
    """The share of a spectrogram's variance over time that time courses explain.

    Call it with each of two fits' time courses to compare them.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    window, step : float, optional
        In seconds, as for `spectrogram`.
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.

    Returns
    -------
    DataArray (recording, channel)
        Fractions.
    """
    pairs = inputs.Pairs(data, time_courses)
    results = pairs.map(_explained, *_sliding(pairs, window, step, frequency_range))
    found = inputs.by_recording(results, {"explained_power": ("channel",)}, channel=pairs.channels)
    return found["explained_power"]


def _spectrograms(
    a: inputs.Aligned, transform: fourier.Transform, hop: int
) -> dict[str, np.ndarray]:
    """The channels' mean spectrogram and its regression on the time courses, at every sample."""
    found = _power(a, transform, hop)
    starts, power = found["starts"], found["power"].mean(axis=1)
    design = transform.averaged(np.nan_to_num(a.weights), starts)
    fitted = design @ np.nan_to_num(inputs.regression_matrix(design)) @ power
    both = np.full((len(a.values), 2 * power.shape[1]), np.nan)
    # Each sample takes the values of the window whose centre is nearest.
    rows = starts[:, None] + (transform.length - hop) // 2 + np.arange(hop)
    both[rows] = np.hstack([power, fitted])[:, None]
    return {"both": both}


@known_options
def reconstruction_error(
    data: object,
    time_courses: object,
    events: str | Sequence[str] | None = None,
    window: tuple[float, float] = (-0.5, 1.0),
    *,
    frequency_range: Band = (1, 45),
) -> xr.DataArray:
    """The error of the time courses' account of the spectrogram around events (DyNeMo, Fig. 14d).

    The spectrogram, in windows of 0.5 s, is regressed on the time courses. Both it and its
    reconstruction are averaged over channels and trials, less their means before the event.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    events : str or list of str, optional
        Labels or, as in MNE, tags: "left" takes "auditory/left" too. By default all.
    window : (float, float)
        The trial's start and end, in seconds from the event.
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.

    Returns
    -------
    DataArray (recording, time)
        The absolute error's mean over frequencies, as a percentage of the mean power.
    """
    pairs, results = inputs.Pairs(data, time_courses), []
    transform = _sliding(pairs, None, None, frequency_range)[0]
    hop = max(1, transform.length // 10)
    for i, (labels, own) in enumerate(pairs.map(_spectrograms, transform, hop)):
        around = evoked(pairs.pair(i)[0], own["both"], events, window)[0]
        power, fitted = np.split(around.values, 2, axis=1)
        error = power - fitted
        if (before := around["time"].values < 0).any():
            error -= error[before].mean(axis=0)
        labels.pop("state", None)
        results.append((labels, {"error": 100 * np.abs(error).mean(axis=1) / power.mean(axis=1)}))
    found = inputs.by_recording(results, {"error": ("time",)}, time=around["time"].values)
    return found["error"].assign_attrs(units="%")
