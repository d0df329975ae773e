"""Power spectral densities and coherence: static, for states, and for modes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.validation import known_options, one_of, require_int
from pyrodyn.analysis import inputs
from pyrodyn.analysis.spectral import coherence_bias, fourier
from pyrodyn.analysis.spectral.fourier import Transform, samples_in
from pyrodyn.data import limits, spans

_SPECTRUM = ("state", "channel", "frequency")
_DIMS = {
    "psd": _SPECTRUM,
    "relative_psd": _SPECTRUM,
    "mean_psd": _SPECTRUM[1:],
    "coherence": ("state", "channel", "channel_2", "frequency"),
    "weight": ("state",),
}
_UNEQUAL_LENGTHS = 1.1
Band = tuple[float, float] | None


def window_length(pairs: inputs.Pairs, window: float | None, default: float) -> int:
    """The window in samples. The default shrinks to fit short segments, such as epochs."""
    if window is not None:
        length = samples_in("window", window, pairs.rate, 4)
        longest = max(r.n_samples for r in pairs.data)
        if length > longest:
            raise InputError(
                f"window={window:g} is in seconds, and the longest recording has "
                f"{longest / pairs.rate:g}. Shorten it."
            )
        return length
    recording, array = pairs.pair(0)
    if array is None:
        own = recording.segments
    else:
        own = inputs.segments(array, ~np.isnan(inputs.weights(array)[:, 0]))
    sizes = np.sort(spans.lengths(own))
    typical = sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)] if len(sizes) else np.inf
    return int(max(4, min(max(round(default * pairs.rate), 32), typical)))


def _from_cross(
    cross: np.ndarray, variance: Any, counts: list[float] | None = None
) -> dict[str, np.ndarray]:
    """PSD and coherence from (state, frequency, channel[, channel]) cross spectra.

    If `counts` gives each state's effective number of estimates, the coherence is debiased.
    """
    power = cross.real if cross.ndim == 3 else np.einsum("kfcc->kfc", cross).real
    found = {"psd": np.moveaxis(power * variance, 1, -1)}
    if cross.ndim == 4:
        root = np.sqrt(np.where(power > 0, power, np.nan))
        coherence = np.minimum(np.abs(cross) / root[..., None] / root[..., None, :], 1)
        found["coherence"] = np.moveaxis(coherence, 1, -1).astype(np.float32)
        for k, count in enumerate(counts or ()):
            found["coherence"][k] = coherence_bias.corrected(found["coherence"][k], count)
    return found


def _blank(transform: Transform, n_states: int, n_channels: int, full: bool) -> np.ndarray:
    shape = (n_states, len(transform.frequencies), *[n_channels] * (1 + full))
    limits.require_memory(
        48.0 * np.prod(shape), "This coherence", "Pass coherence=False or narrow frequency_range."
    )
    return np.zeros(shape, complex if full else float)


def _weighted(
    a: inputs.Aligned,
    transform: Transform,
    step: int,
    standardize: bool,
    full: bool,
    debias: bool = False,
) -> Any:
    """One recording's spectra for each state, from the data multiplied by its time course."""
    x, variance = fourier.normalised(a.values, a.segments)
    starts, alpha = transform.starts(a.segments, step), np.nan_to_num(a.weights)
    alpha = np.where(alpha > 1e-6, alpha, 0).astype(np.float32)  # denormals are slow
    energy = transform.averaged(alpha**2, starts)
    cross = _blank(transform, alpha.shape[1], x.shape[1], full)
    for k, own in enumerate(starts[e > 1e-9] for e in energy.T):
        for block in transform.blocks(len(own), x.shape[1]):
            rows = transform.rows(own[block])
            windows = x[rows]
            windows *= alpha[rows, k, None]
            cross[k] += fourier.cross_products(*transform(windows), full)
    total = energy.sum(axis=0)
    total = np.where(total * transform.length >= 1, total, np.nan)
    cross /= total.reshape(-1, *[1] * (cross.ndim - 1))
    weight = alpha[spans.indices(a.segments)].sum(axis=0, dtype=float) * bool(len(starts))
    counts = None
    if full and debias:
        counts = [coherence_bias.effective_count(transform, starts, gate) for gate in alpha.T]
    return _from_cross(cross, 1 if standardize else variance, counts) | {"weight": weight}


def _collect(
    results: Iterator[Any], pairs: inputs.Pairs, transform: Transform, coherence: Any
) -> xr.Dataset:
    kept, sums = [], [0.0, 0.0]
    for labels, arrays in results:
        if not arrays["weight"].any():
            message = f"{labels['recording']} has no stretch as long as the window, so its spectra are NaN."
            warn_about_data(message)
        if coherence == "mean":
            own = arrays.pop("coherence")
            weight = np.isfinite(own) * arrays["weight"][:, None, None, None]
            sums = [sums[0] + np.nan_to_num(own) * weight, sums[1] + weight]
        kept.append((labels, arrays))
    spectra = inputs.by_recording(
        kept, _DIMS, channel=pairs.channels, frequency=transform.frequencies
    )
    if coherence == "mean":
        spectra["coherence"] = (_DIMS["coherence"], sums[0] / np.where(sums[1], sums[1], np.nan))
        spectra = spectra.assign_coords(channel_2=pairs.channels)
    spectra = spectra.set_coords("weight")
    spectra["frequency"].attrs["units"] = "Hz"
    return spectra if pairs.courses is not None else spectra.squeeze("state", drop=True)


def _run(
    task: Any,
    pairs: inputs.Pairs,
    transform: Transform,
    settings: Any,
    coherence: Any,
    debias: bool | None,
    client: Any,
) -> xr.Dataset:
    full = bool(one_of("value of coherence", coherence, [True, False, "mean"]))
    if debias is None:
        lengths = [recording.n_samples for recording in pairs.data]
        debias = pairs.courses is not None or max(lengths) > _UNEQUAL_LENGTHS * min(lengths)
    results = pairs.map(task, transform, *settings, full, debias, client=client)
    return _collect(results, pairs, transform, coherence)


@known_options
def multitaper(
    data: Any,
    time_courses: Any = None,
    *,
    window: float | None = None,
    step: float | None = None,
    time_bandwidth: float = 4.0,
    n_tapers: int | None = None,
    frequency_range: Band = None,
    standardize: bool = False,
    coherence: bool | str = True,
    debias: bool | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Multitaper spectra: static, or of each state (Vidaurre et al. 2016).

    For a state the data are multiplied by its time course, and the result divided by the time
    course's power. A state with no samples has NaN spectra.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state) or (time,), optional
        State probabilities or paths. For modes use `regression_spectra`.
    window, step : float
        In seconds. The default window is 2, or shorter if the segments are. By default the windows
        do not overlap.
    time_bandwidth : float
        The time-half-bandwidth product. Peaks spread by this over `window`, in Hz, to either side.
    n_tapers : int, optional
        By default twice `time_bandwidth`, less one.
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.
    standardize : bool
        Give each recording's channels unit variance first.
    coherence : bool or "mean"
        ``"mean"`` keeps only the weighted mean over recordings, to save memory.
    debias : bool, optional
        Remove the coherence that a small amount of data gives by chance. Values then scatter about
        zero, to either side, where there is none. It is done by default wherever the amounts
        differ: for states, and for recordings of unequal length.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    Dataset
        ``psd`` (recording, state, channel, frequency) in units squared per Hz; ``coherence``, the
        modulus and not its square; and the coordinate ``weight``, the number of samples in each
        state.

    Examples
    --------
    >>> truth = pyrodyn.simulate.oscillating_networks(3000, 2, 3, frequencies=[10, 22])
    >>> spectra = pyrodyn.analysis.multitaper(truth.data, truth.time_courses)
    >>> spectra["psd"].dims
    ('recording', 'state', 'channel', 'frequency')
    """
    from scipy.signal.windows import dpss

    pairs = inputs.Pairs(data, time_courses)
    length = window_length(pairs, window, 2.0)
    count = require_int("n_tapers", n_tapers or max(1, int(2 * time_bandwidth) - 1))
    if not 0 < 2 * time_bandwidth < length or count > length:
        raise InputError(
            f"A window of {length} samples is too short for "
            f"time_bandwidth={time_bandwidth}. Lower it."
        )
    transform = Transform(dpss(length, time_bandwidth, count), pairs.rate, frequency_range)
    hop = samples_in("step", step, pairs.rate) if step else length
    return _run(_weighted, pairs, transform, (hop, standardize), coherence, debias, client)


@known_options
def welch(
    data: Any,
    time_courses: Any = None,
    *,
    window: float | None = None,
    step: float | None = None,
    frequency_range: Band = None,
    standardize: bool = False,
    coherence: bool | str = True,
    debias: bool | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Welch spectra, from Hann windows: static, or of each state.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state) or (time,), optional
        State probabilities or paths.
    window, step : float, optional
        In seconds. The default window is 2, or shorter if the segments are. The default step is
        half a window.
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.
    standardize : bool
        Give each recording's channels unit variance first.
    coherence : bool or "mean"
        ``"mean"`` keeps only the weighted mean over recordings, to save memory.
    debias : bool, optional
        Remove the coherence that chance gives; see `multitaper`.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    xarray.Dataset
        As for `multitaper`: ``psd`` (recording, state, channel, frequency) in units squared per Hz,
        and ``coherence``.
    """
    pairs = inputs.Pairs(data, time_courses)
    length = window_length(pairs, window, 2.0)
    hop = samples_in("step", step, pairs.rate) if step else length - length // 2
    transform = Transform(fourier.hann(length), pairs.rate, frequency_range)
    return _run(_weighted, pairs, transform, (hop, standardize), coherence, debias, client)


def _regressed(
    a: inputs.Aligned,
    transform: Transform,
    step: int,
    n_sub: int,
    pure: bool,
    standardize: bool,
    full: bool,
    debias: bool,
) -> Any:
    """One recording's spectra for each mode, by regressing cross spectra on the time courses."""
    x, variance = fourier.normalised(a.values, a.segments)
    cuts = spans.cut(a.segments, n_sub * transform.length, step)
    first = cuts[spans.lengths(cuts) == n_sub * transform.length, :1]
    starts, which = np.unique(first + transform.length * np.arange(n_sub), return_inverse=True)
    weights = transform.averaged(np.nan_to_num(a.weights), starts)
    design = weights[which.reshape(-1, n_sub)].mean(axis=1)
    solve = inputs.regression_matrix(design)
    present = ~np.isnan(solve).any(axis=1) & bool(len(design))
    cross = _blank(transform, len(solve), x.shape[1], full)
    shares = [
        np.bincount(which.ravel(), row.repeat(n_sub) / n_sub).astype(np.float32) for row in solve
    ]
    for block in transform.blocks(len(starts), x.shape[1]):
        parts = transform(x[transform.rows(starts[block])])
        for k in np.flatnonzero(present):
            cross[k] += fourier.cross_products(*parts, full, shares[k][block])
    # The paper regresses on standardised coefficients and a constant, which span the same space.
    centre = design.sum(axis=0) / len(design)
    spread = np.sqrt(((design - centre) ** 2).sum(axis=0) / len(design))
    scores = np.nan_to_num((design - centre) / spread)
    mean = np.tensordot(centre, cross, 1)[None]
    to_relative = np.linalg.pinv(scores, rcond=1e-4) @ design
    relative = np.tensordot(to_relative, cross, 1)
    counts = None
    if full and debias and len(starts):
        own = np.nan_to_num(shares) if pure else (centre + to_relative) @ np.nan_to_num(shares)
        counts = [coherence_bias.effective_count(transform, starts, None, row) for row in own]
    cross[~present] = relative[~present] = np.nan
    variance = np.ones(1) if standardize else variance
    return _from_cross(cross if pure else mean + relative, variance, counts) | {
        "relative_psd": _from_cross(relative, variance)["psd"],
        "mean_psd": _from_cross(mean, variance)["psd"][0],
        "weight": np.nansum(a.weights[spans.indices(a.segments)], axis=0) * present,
    }


@known_options
def regression_spectra(
    data: Any,
    time_courses: Any,
    *,
    window: float | None = None,
    step: float | None = None,
    n_sub_windows: int = 1,
    level: str = "pure",
    frequency_range: Band = None,
    standardize: bool = False,
    coherence: bool | str = True,
    debias: bool | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Each mode's spectra, by regressing a cross spectrogram on the mixing coefficients.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    window, step : float, optional
        In seconds. The default window is 1, and the default step is a tenth of the window.
    n_sub_windows : int
        Each window's spectrum is the mean over this many Hann sub-windows.
    level : {"pure", "one_sd"}
        What ``psd`` and ``coherence`` describe. ``"pure"`` is the mode by itself, which is an
        extrapolation, and can be negative, if it never dominates. ``"one_sd"`` is ``mean_psd`` plus
        ``relative_psd``, the coefficient on the standardised time course (Gohil et al. 2022).
    frequency_range : (float, float), optional
        The lowest and highest frequency to keep, in Hz.
    standardize : bool
        Give each recording's channels unit variance first.
    coherence : bool or "mean"
        ``"mean"`` keeps only the weighted mean over recordings, to save memory.
    debias : bool, optional
        Remove the coherence that chance gives; see `multitaper`.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    xarray.Dataset
        As for `multitaper`: ``psd`` (recording, state, channel, frequency) in units squared per Hz,
        and ``coherence``. It also has ``mean_psd`` and ``relative_psd``.
    """
    pairs = inputs.Pairs(data, time_courses)
    pure = one_of("level", level, ["pure", "one_sd"]) == "pure"
    length = window_length(pairs, window, 1.0)
    if length < 4 * require_int("n_sub_windows", n_sub_windows):
        raise InputError(
            f"A window of {length} samples is too short for {n_sub_windows} sub-windows."
        )
    hop = samples_in("step", step, pairs.rate) if step else max(1, length // 10)
    transform = Transform(fourier.hann(length // n_sub_windows), pairs.rate, frequency_range)
    settings = (hop, n_sub_windows, pure, standardize)
    return _run(_regressed, pairs, transform, settings, coherence, debias, client)


def time_course_spectra(time_courses: Any, window: float | None = None) -> xr.DataArray:
    """The Welch spectrum of each state's time course.

    Parameters
    ----------
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    window : float, optional
        In seconds, by default 20. Without a sampling rate, a sample counts as a second.

    Returns
    -------
    DataArray (recording, state, frequency)
        Per Hz.
    """
    parts = []
    for array in inputs.per_recording(time_courses):
        alpha = inputs.weights(array)
        labels = inputs.labels_of(array)
        rate = inputs.rate_of(array) or 1.0
        own = inputs.segments(array, ~np.isnan(alpha[:, 0]))
        if window is None:
            window = min(max(20 * rate, 256), spans.lengths(own).max(initial=4)) / rate
        transform = Transform(fourier.hann(samples_in("window", window, rate, 4)), rate, None)
        aligned = inputs.Aligned(labels, alpha, np.ones((len(alpha), 1)), own, own)
        with np.errstate(invalid="ignore"):
            psd = _weighted(aligned, transform, transform.length // 2, False, False)["psd"]
        parts.append((labels, {"psd": psd[0]}))
    dims = {"psd": ("state", "frequency")}
    return inputs.by_recording(parts, dims, frequency=transform.frequencies)["psd"]


def covariance_spectra(lagged: xr.DataArray, n_frequencies: int = 129) -> xr.Dataset:
    """PSD and coherence from the states' own lagged covariances, with a Bartlett lag window.

    Parameters
    ----------
    lagged : DataArray (state, lag, channel, channel_2)
        From ``fit.channel_covariances(lagged=True)``.
    n_frequencies : int
        They run from zero to half the sampling rate.

    Returns
    -------
    xarray.Dataset
        ``psd`` (state, channel, frequency) in units squared per Hz, and ``coherence`` (state,
        channel, channel_2, frequency).
    """
    if lagged.sizes.get("lag", 1) < 3:
        raise InputError(
            "This needs fit.channel_covariances(lagged=True), from a fit with TimeDelayEmbed."
        )
    lags, rate = lagged["lag"].values, lagged.attrs.get("sampling_frequency", 1.0)
    frequencies = np.linspace(0, rate / 2, require_int("n_frequencies", n_frequencies, 2))
    bartlett = 1 - np.abs(lags) / (lags.max() + 1)
    kernel = bartlett * np.exp(-2j * np.pi * np.outer(frequencies / rate, lags))
    cross = np.einsum("fl,klab->kfab", kernel, lagged.transpose("state", "lag", ...).values)
    found = _from_cross(cross, np.array(2 / rate))
    variables = {name: (_DIMS[name], values) for name, values in found.items()}
    coords = {dim: lagged[dim] for dim in _DIMS["coherence"][:3]}
    return xr.Dataset(variables, coords | {"frequency": frequencies})
