"""Maps over channels and networks between them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.validation import known_options, one_of, require, require_int
from pyrodyn.analysis import inputs
from pyrodyn.data import spans
from pyrodyn.prepare.filters import bandpass, envelope

_MATRIX = ("state", "channel", "channel_2")
_BURST_BANDS = {"delta/theta": (1.0, 7.0), "alpha": (7.0, 13.0), "beta": (13.0, 30.0)}
_METHODS = ("mean", "regression")


def _band_weights(frequency: xr.DataArray, band: Any) -> xr.DataArray:
    if isinstance(band, xr.DataArray):
        return band
    if isinstance(band, dict):
        each = [_band_weights(frequency, edges) for edges in band.values()]
        return xr.concat(each, "band").assign_coords(band=list(band))
    require(band, tuple | list | None, "a band as (low, high) in Hz")
    low, high = band or (0, np.inf)
    inside = (frequency >= low) & (frequency <= high)
    if not inside.any():
        raise InputError(f"The spectra have no frequency in {band} Hz. Choose a wider band.")
    first, last = frequency.values[[0, -1]]
    step = (last - first) / max(1, len(frequency) - 1)
    if band and (low < first - step or last + step < high < np.inf):
        message = f"The spectra cover {first:g} to {last:g} Hz, so the band {band} was cut to that."
        warn_about_data(message)
    return inside.astype(float)


def power_maps(spectra: xr.Dataset, band: Any = None, variable: str = "psd") -> xr.DataArray:
    """The PSD integrated over a band.

    Parameters
    ----------
    spectra : xarray.Dataset
        From `multitaper`, `welch`, `regression_spectra` or `covariance_spectra`.
    band : (float, float), dict or DataArray (band, frequency), optional
        Low and high edges in Hz, named pairs of those, or `frequency_bands`. By default every
        frequency.
    variable : str
        Which of the spectra's variables, such as ``"relative_psd"`` for modes.

    Returns
    -------
    DataArray (recording, state, channel)
        In the data's units squared. Several bands add a ``band`` dimension.
    """
    require(spectra, xr.Dataset, "the whole Dataset of spectra")
    psd, frequency = spectra[one_of("variable", variable, spectra)], spectra["frequency"]
    width = float(frequency[1] - frequency[0]) if len(frequency) > 1 else 1.0
    return (xr.dot(psd, _band_weights(frequency, band), dim="frequency") * width).rename("power")


def coherence_networks(spectra: xr.Dataset, band: Any = None) -> xr.DataArray:
    """Coherence averaged over a band.

    Parameters
    ----------
    spectra : xarray.Dataset
        From `multitaper`, `welch`, `regression_spectra` or `covariance_spectra`.
    band : (float, float), dict or DataArray (band, frequency), optional
        Low and high edges in Hz, named pairs of those, or `frequency_bands`. By default every
        frequency.

    Returns
    -------
    DataArray (recording, state, channel, channel_2)
        Without unit. Several bands add a ``band`` dimension.
    """
    if "coherence" not in spectra:
        raise InputError("These spectra have no coherence. Compute them with coherence=True.")
    weights = _band_weights(spectra["frequency"], band)
    return spectra["coherence"].weighted(weights).mean("frequency").rename("coherence")


def frequency_bands(spectra: xr.Dataset, n_bands: int = 2, seed: int = 0) -> xr.DataArray:
    """Frequency bands from a non-negative factorisation of the coherence.

    With one channel, or no coherence, the PSDs are factorised instead.

    Parameters
    ----------
    spectra : xarray.Dataset
        From `multitaper`, `welch`, `regression_spectra` or `covariance_spectra`.
    n_bands : int
        How many to find.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    DataArray (band, frequency)
        Weights from 0 to 1, with the lowest band first.
    """
    from sklearn.decomposition import NMF

    if "coherence" in spectra and spectra.sizes["channel"] > 1:
        rows, columns = np.triu_indices(spectra.sizes["channel"], 1)
        coherence = spectra["coherence"].transpose(..., "channel", "channel_2", "frequency")
        values = coherence.values[..., rows, columns, :]
    else:
        values = spectra["psd"].transpose(..., "frequency").values
    values = values.reshape(-1, values.shape[-1])
    values = np.nan_to_num(values[np.isfinite(values).any(axis=1)]).clip(min=0)
    values = values[np.random.default_rng(seed).permutation(len(values))[:20_000]]
    if require_int("n_bands", n_bands) > min(values.shape):
        raise InputError(f"There are too few spectra or frequencies for {n_bands} bands.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Maximum number of iterations")
        factorisation = NMF(n_bands, init="nndsvda", max_iter=500, random_state=seed)
        bands = factorisation.fit(values / values.max()).components_
    bands = bands / np.maximum(bands.max(axis=1, keepdims=True), 1e-30)
    order = np.argsort(bands @ spectra["frequency"].values / np.maximum(bands.sum(axis=1), 1e-30))
    return xr.DataArray(
        bands[order], {"band": range(n_bands), "frequency": spectra["frequency"]}, name="weight"
    )


def _envelopes(a: inputs.Aligned, band: Any, rate: float | None) -> np.ndarray:
    """The amplitude envelope at the samples that have time courses."""
    out = np.full(a.values.shape, np.nan)
    for _, rows in spans.by_length(a.own_segments):
        x = a.values[rows] - a.values[rows].mean(axis=1, keepdims=True, dtype=float)
        out[rows] = envelope(bandpass(x, band[0], band[1], rate) if band else x)
    return out[spans.indices(a.segments)]


def _averager(a: inputs.Aligned, method: str) -> np.ndarray:
    """(state, time) weights that turn a quantity at each time into one for each state."""
    alpha = a.weights[spans.indices(a.segments)]
    if method == "regression":
        return inputs.regression_matrix(alpha)
    return alpha.T / np.where(alpha.sum(axis=0) >= 1, alpha.sum(axis=0), np.nan)[:, None]


def _moments(x: np.ndarray, a: inputs.Aligned, method: str) -> tuple[np.ndarray, np.ndarray]:
    averager = _averager(a, method)
    means = averager @ x if len(x) else np.full((len(averager), x.shape[1]), np.nan)
    mixed = x - a.weights[spans.indices(a.segments)] @ np.nan_to_num(means)
    residuals = (mixed if method == "regression" else x - mean for mean in means)
    return means, np.stack([(r.T * w) @ r + 0 * m for r, w, m in zip(residuals, averager, means)])


def _dual(a: inputs.Aligned, method: str) -> dict[str, np.ndarray]:
    mean, covariance = _moments(a.values[spans.indices(a.segments)].astype(float), a, method)
    return {"mean": mean, "covariance": covariance}


def _amplitudes(
    a: inputs.Aligned, band: Any, rate: float | None, method: str
) -> dict[str, np.ndarray]:
    return {
        "amplitude": _averager(a, method) @ _envelopes(a, band, rate)
        + (0 if len(a.segments) else np.nan),
        "weight": a.weights[spans.indices(a.segments)].sum(axis=0),
    }


def _correlations(a: inputs.Aligned, band: Any, rate: float | None) -> dict[str, np.ndarray]:
    covariances = _moments(_envelopes(a, band, rate), a, "mean")[1]
    spread = np.sqrt(np.einsum("kcc->kc", covariances))
    return {"envelope_correlation": covariances / spread[:, None] / spread[..., None]}


def _stacked(pairs: inputs.Pairs, results: Any) -> xr.Dataset:
    dims = {
        "mean": _MATRIX[:2],
        "amplitude": _MATRIX[:2],
        "covariance": _MATRIX,
        "envelope_correlation": _MATRIX,
        "weight": _MATRIX[:1],
    }
    dataset = inputs.by_recording(results, dims, channel=pairs.channels)
    return dataset if pairs.courses is not None else dataset.squeeze("state", drop=True)


@known_options
def dual_estimate(
    data: Any, time_courses: Any, method: str = "mean", client: Any = None
) -> xr.Dataset:
    """Each recording's own states, given the group's time courses.

    Parameters
    ----------
    data : Dataset
        Pass ``fit.prepared()`` for the units of ``fit.covariances``.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    method : {"mean", "regression"}
        A weighted mean suits states, and regression suits modes.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    xarray.Dataset
        ``mean`` (recording, state, channel) and ``covariance`` (recording, state, channel,
        channel_2), in the data's units. Those by regression need not be positive definite.
    """
    pairs = inputs.Pairs(data, time_courses)
    return _stacked(pairs, pairs.map(_dual, one_of("method", method, _METHODS), client=client))


@known_options
def amplitude_maps(
    data: Any, time_courses: Any = None, band: Any = None, method: str = "mean", client: Any = None
) -> xr.DataArray:
    """Each channel's mean amplitude envelope in each state.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state), optional
        From `Fit.time_courses`. Without them the result is static, and has no ``state``.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    method : {"mean", "regression"}
        A weighted mean suits states, and regression suits modes.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    DataArray (recording, state, channel)
        In the data's units.
    """
    pairs = inputs.Pairs(data, time_courses)
    results = pairs.map(
        _amplitudes, band, band and pairs.rate, one_of("method", method, _METHODS), client=client
    )
    return _stacked(pairs, results).set_coords("weight")["amplitude"]


@known_options
def envelope_correlation(
    data: Any, time_courses: Any = None, band: Any = None, client: Any = None
) -> xr.DataArray:
    """Amplitude envelope correlation networks: static, or within each state.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state), optional
        From `Fit.time_courses`. Without them the result is static, and has no ``state``.
    band : (float, float), optional
        Filter to these edges first, in Hz.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    DataArray (recording, state, channel, channel_2)
        Pearson's coefficients.
    """
    pairs = inputs.Pairs(data, time_courses)
    results = pairs.map(_correlations, band, band and pairs.rate, client=client)
    return _stacked(pairs, results)["envelope_correlation"]


def _with_envelopes(
    a: inputs.Aligned, bands: list[tuple[float, float]], rate: float
) -> dict[str, np.ndarray]:
    def scores(x: np.ndarray) -> np.ndarray:
        centred = x - x.sum(axis=0) / len(x)
        return centred / np.linalg.norm(centred, axis=0)

    alpha = scores(a.weights[spans.indices(a.segments)])
    each = [alpha.T @ scores(_envelopes(a, band, rate)) for band in bands]
    return {"correlation": np.stack(each, axis=1)}


@known_options
def band_correlation(
    data: object,
    time_courses: object,
    bands: Mapping[str, tuple[float, float]] | None = None,
    client: object = None,
) -> xr.DataArray:
    """Each time course's correlation with the amplitude envelopes in some bands.

    Parameters
    ----------
    data : Dataset
        Or anything that `pyrodyn.read` takes.
    time_courses : list of DataArray (time, state)
        From `Fit.time_courses`.
    bands : dict, optional
        ``{name: (low, high)}`` in Hz. The default is that of Gohil et al. (2024), Figure 1: delta
        and theta, alpha, and beta.
    client : dask.distributed.Client, optional
        Spreads the recordings over a cluster.

    Returns
    -------
    DataArray (recording, state, band, channel)
        Pearson's coefficients.
    """
    pairs, bands = inputs.Pairs(data, time_courses), bands or _BURST_BANDS
    results = pairs.map(_with_envelopes, list(bands.values()), pairs.rate, client=client)
    dims = {"correlation": ("state", "band", "channel")}
    found = inputs.by_recording(results, dims, channel=pairs.channels, band=list(bands))
    return found["correlation"]


def two_gaussians(values: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
    """Fit a mixture of two Gaussians, and return its components and a threshold.

    The components are rows of (weight, mean, standard deviation), with the lower mean first. The
    threshold is the smallest value above the lower mean that is assigned to the upper component. It
    is infinite if there is no such value.
    """
    from sklearn.mixture import GaussianMixture

    if len(np.unique(values)) < 2:
        return np.full((2, 3), np.nan), np.inf
    centre, spread = values.mean(), values.std()
    scores = ((values - centre) / spread)[:, None]
    mixture = GaussianMixture(2, n_init=3, random_state=seed).fit(scores)
    means, spreads = mixture.means_.ravel(), np.sqrt(mixture.covariances_.ravel())
    above = (mixture.predict(scores) == means.argmax()) & (scores[:, 0] > means.min())
    components = np.column_stack([mixture.weights_, centre + spread * means, spread * spreads])
    return components[np.argsort(means)], float(values[above].min()) if above.any() else np.inf


def threshold(
    networks: xr.DataArray, percentile: float | None = None, seed: int = 0
) -> xr.DataArray:
    """Keep each network's strongest connections, and set the others and the diagonal to zero.

    Parameters
    ----------
    networks : DataArray (..., channel, channel_2)
        Such as `coherence_networks`.
    percentile : float, optional
        Out of 100. Connections above it are kept. By default, a two-component Gaussian mixture
        is fitted, and the connections in its upper component are kept.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    DataArray (..., channel, channel_2)
        In the same units.
    """
    if percentile is not None and not (percentile == 0 or 1 <= percentile <= 100):
        raise InputError(f"percentile is out of 100, such as 95; got {percentile!r}.")

    def one(matrix: np.ndarray) -> np.ndarray:
        edges = matrix[np.triu_indices(len(matrix), 1)]
        if not len(edges := edges[np.isfinite(edges)]):
            return matrix * np.nan
        cut = (
            two_gaussians(edges, seed)[1]
            if percentile is None
            else np.percentile(edges, percentile)
        )
        kept = np.triu(matrix >= cut, 1)
        return np.where(kept | kept.T, matrix, 0)

    core = [list(_MATRIX[1:])]
    return xr.apply_ufunc(
        one, networks, input_core_dims=core, output_core_dims=core, vectorize=True
    )
