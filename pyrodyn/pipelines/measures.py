"""Each recording's power and connectivity in each state, on the scales on which they are tested."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn import analysis
from pyrodyn._utils.errors import warn_about_data
from pyrodyn._utils.lazy_list import Lazy
from pyrodyn._utils.progress import progress_bar
from pyrodyn.analysis import inputs
from pyrodyn.data import Dataset
from pyrodyn.report import findings
from pyrodyn.results.fit import Fit

Courses = Sequence[xr.DataArray]
Measures = dict[str, xr.DataArray]
# From a fit, its data, their time courses and the pipeline's analyses so far.
Measure = Callable[[Fit, Dataset, Courses, dict[str, xr.Dataset | xr.DataArray]], Measures]
BANDS = {"delta": (1, 4), "theta": (4, 7), "alpha": (7, 13), "beta": (13, 30), "gamma": (30, 80)}
_COHERENCES_AT_ONCE = 20_000_000
_UNEQUAL = 1.1  # the ratio of two groups' typical lengths
_FEWEST_VISITS = 5  # to each state, in a recording
_FEWEST_SAMPLES = 10  # in a state, for a recording to have a correlation there


def equally_long(courses: Courses, categories: pd.Series) -> Courses:
    """The time courses or paths, with none longer than is typical of the shortest category's.

    Whatever is not a plain mean over time is biased by less data, and that must not pass for an effect.
    """

    def has_value(own: xr.DataArray) -> np.ndarray:
        return own.values.reshape(len(own), -1)[:, 0] >= 0

    rates = np.array([inputs.rate_of(own) or 1 for own in courses])
    counts = np.array([has_value(own).sum() for own in courses])
    typical = pd.Series(counts / rates).groupby(categories.replace("n/a", None).to_numpy()).median()
    if typical.max() <= _UNEQUAL * typical.min():
        return courses

    def shortened(index: int) -> xr.DataArray:
        own = courses[index]
        is_kept = has_value(own).cumsum() <= round(typical.min() * rates[index])
        return own.where(xr.Variable("time", is_kept), np.nan if own.dtype.kind == "f" else -1)

    return Lazy(len(courses), shortened)


def _equally_many(summary: xr.Dataset, categories: pd.Series) -> xr.Dataset:
    """NaN for a subject's later runs, beyond as many as the category with the fewest typically has.

    A ratio from few visits is skewed, and a mean over more runs is less so. Their difference would
    be lopsided, where the tests take it to be symmetric.
    """
    if "subject" not in summary.coords:
        return summary
    keys = [categories.replace("n/a", None).to_numpy(), summary["subject"].values]
    runs = pd.Series(0, range(len(categories))).groupby(keys)
    fewest = np.ceil(runs.size().groupby(level=0).median().min())
    return summary.where(xr.Variable("recording", ~(runs.cumcount() >= fewest).to_numpy()))


def _warn_of_few_visits(paths: Courses, n_states: int) -> None:
    """A short recording is standardised on so little that cutting a long one does not mimic it."""
    visits = [1 + np.count_nonzero(np.diff(own.values[own.values >= 0])) for own in paths]
    if (typical := np.median(visits) / n_states) < _FEWEST_VISITS:
        warn_about_data(
            f"The recordings that are compared differ in length, and the shorter have about "
            f"{typical:.0f} visits to each state. Tests of lifetimes and intervals can then report "
            "too much. Crop the recordings to one length first (Dataset.crop)."
        )


def timing(fit: Fit, categories: pd.Series) -> xr.Dataset:
    """The summary statistics to test, none of which depends on how long a category's recordings are."""
    if fit.model.latents.mixes:
        courses = fit.time_courses(weighted=True)
        whole = analysis.summarize_modes(courses)
        cut = analysis.summarize_modes(equally_long(courses, categories))
        return xr.Dataset(
            {"mean_weight": whole["mean"], "weight_spread": cut["standard_deviation"]}
        )
    paths = fit.state_paths()
    whole = analysis.summarize(paths, censored=True)
    shortened = equally_long(paths, categories)
    cut = analysis.summarize(shortened, censored=True)
    if shortened is not paths:
        _warn_of_few_visits(shortened, whole.sizes["state"])
    return whole.assign(_equally_many(cut[["mean_lifetime", "mean_interval"]], categories))


def _edges(matrices: xr.DataArray) -> xr.DataArray:
    """Each connection once: NaN on and below the diagonal."""
    order = np.arange(matrices.sizes["channel"])
    return matrices.where(xr.Variable("channel", order) < xr.Variable("channel_2", order))


def _fisher(correlations: xr.DataArray) -> xr.DataArray:
    return xr.apply_ufunc(np.arctanh, _edges(correlations).clip(-0.999, 0.999))


def _log(values: xr.DataArray) -> xr.DataArray:
    return xr.apply_ufunc(np.log, values.where(values > 0))


def spectral(fit: Fit, data: Dataset, courses: Courses, found: dict) -> Measures:
    """Log power in the usual bands, and coherence in the pipeline's own."""
    if "spectra" not in found:
        return {}
    low, high = found["spectra"]["frequency"].values[[0, -1]]
    bands = {name: (max(a, low), min(b, high)) for name, (a, b) in BANDS.items()}
    bands = {name: (a, b) for name, (a, b) in bands.items() if b - a >= 1} or {"all": (low, high)}
    has_coherence = "coherence" in found["spectra"]
    options = {"frequency_range": (low, high), "coherence": has_coherence}
    estimate = analysis.multitaper
    if fit.model.latents.mixes:
        estimate, options = analysis.regression_spectra, options | {"level": "one_sd"}  # type: ignore[assignment]
    # A few recordings at a time, since all their coherences together may not fit in memory.
    size = found["spectra"]["psd"][0].size * len(data.channels)
    each, count = [], max(1, _COHERENCES_AT_ONCE // size)
    for first in progress_bar(range(0, len(courses), count), "Measuring", delay=3):
        own = [courses[i] for i in range(first, min(first + count, len(courses)))]
        with warnings.catch_warnings(action="ignore"):  # the pipeline's spectra have given them
            spectra = estimate(data, own, **options)  # type: ignore[arg-type]
            parts = {"power": analysis.power_maps(spectra, bands).rename(band="named_band")}
        parts["total"] = analysis.power_maps(spectra)
        if has_coherence:
            weights = found.get("bands")
            if weights is not None:
                weights = weights.reindex(frequency=spectra["frequency"], method="nearest")
            parts["connectivity"] = _edges(analysis.coherence_networks(spectra, weights))
        each.append(parts)
    stacked = {name: _stacked([own[name] for own in each], found["summary"]) for name in each[0]}
    total, power = stacked.pop("total"), stacked.pop("power").rename(named_band="band")
    if findings.is_standardised(fit):
        power = power / findings.scale_of(total, fit).variable
    return {"power": _log(power)} | stacked


def _stacked(arrays: list[xr.DataArray], summary: xr.Dataset) -> xr.DataArray:
    """The recordings' arrays as one, with the summary's labels."""
    labels = {
        name: own.variable for name, own in summary.coords.items() if own.dims == ("recording",)
    }
    bare = [own.drop_vars([name for name in labels if name in own.coords]) for own in arrays]
    return xr.concat(bare, "recording", coords="minimal", compat="override").assign_coords(labels)


def of_envelopes(
    band: tuple[float, float] | None, fit: Fit, data: Dataset, courses: Courses, found: dict
) -> Measures:
    """Twice the log amplitude, and Fisher's z of the envelopes' correlations."""
    method = "regression" if fit.model.latents.mixes else "mean"
    amplitude = analysis.amplitude_maps(data, courses, band, method)
    return {
        "power": 2 * _log(amplitude / findings.scale_of(amplitude, fit)),
        "connectivity": _fisher(analysis.envelope_correlation(data, courses, band)),
    }


def of_regions(fit: Fit, data: Dataset, courses: Courses, found: dict) -> Measures:
    """The log of each region's mean square, and Fisher's z of the regions' correlations."""
    own = analysis.dual_estimate(data, courses)
    counts = [np.nansum(each.values, axis=0) for each in courses]
    own = own.assign_coords(weight=(("recording", "state"), counts))
    variance = own["mean"].copy(data=np.einsum("rkcc->rkc", own["covariance"].values))
    power = variance + (own["mean"] - findings.usual(own["mean"]).variable) ** 2
    spread = np.sqrt(variance.where(variance > 0).values)
    correlation = own["covariance"] / (spread[..., None] * spread[..., None, :])
    is_enough = own["weight"].variable >= _FEWEST_SAMPLES
    return {
        "power": _log(power / findings.scale_of(power, fit).variable).where(is_enough),
        "connectivity": _fisher(correlation).where(is_enough),
    }
