"""The standard analyses of a fit."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn import analysis
from pyrodyn._utils.errors import InputError
from pyrodyn.analysis.group import design
from pyrodyn.results.fit import Fit, some_residuals
from pyrodyn.results.record import Record, shown_record_of

_MOST_FOR_COHERENCE = 200  # channels
_STRONGEST = 95  # a percentile


def courses_of(fit: Record) -> Sequence[xr.DataArray]:
    """The training data's time courses; for modes, weighted by their share of the variance."""
    return fit.courses(weighted=fit.facts["mixes"])


def of_states(fit: Fit | Record) -> dict[str, Any]:
    """The analyses that need only the fit: summary statistics, and transitions or activations."""
    fit = shown_record_of(fit)
    if not fit.facts["mixes"]:
        paths = fit.paths()
        return {"summary": analysis.summarize(paths), "transitions": analysis.transitions(paths)}
    courses = courses_of(fit)
    modes = analysis.summarize_modes(courses)
    mixture = modes[["mean", "standard_deviation"]]
    mixture = mixture.rename(mean="mean_weight", standard_deviation="weight_spread")
    summary = mixture.assign(analysis.summarize(analysis.activations(courses)))
    return {
        "summary": summary,
        "modes": modes,
        "activations": analysis.activation_mixtures(courses),
    }


def of_spectra(
    fit: Fit | Record, data: Any, band: Any = None, client: Any = None
) -> dict[str, Any]:
    """Spectra, power maps and coherence networks, which need the data too."""
    fit = shown_record_of(fit)
    courses = fit.courses()
    coherence = 1 < len(data.channels) <= _MOST_FOR_COHERENCE and "mean"
    options = {"frequency_range": band, "coherence": coherence, "client": client}
    if fit.facts["mixes"]:
        spectra = analysis.regression_spectra(data, courses, level="one_sd", **options)
    else:
        spectra = analysis.multitaper(data, courses, **options)
    if is_standardised(fit):
        spectra = _standardised(spectra, fit)
    found = {"spectra": spectra, "power": analysis.power_maps(spectra)}
    return found | ({"coherence": analysis.coherence_networks(spectra)} if coherence else {})


def of_residuals(fit: Fit | Record, data: Any) -> dict[str, Any]:
    """The checks on pseudo-residuals, if the model has any."""
    # Fitting has already given any warnings about these data.
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        if isinstance(fit, Fit):
            return {"residuals": analysis.residual_checks(some_residuals(fit, data))}
    return {}


def is_standardised(fit: Fit | Record) -> bool:
    """Whether the fit standardised each recording. Format 1 says so only in its steps' text."""
    facts = shown_record_of(fit).facts
    return facts.get("standardised", "Standardize(pooled=False)" in facts["preparation"])


def usual(values: xr.DataArray) -> xr.DataArray:
    """Each recording's mean over its states, weighted by the time spent in each."""
    return values.weighted(values["weight"].reset_coords(drop=True)).mean("state")


def scale_of(values: xr.DataArray, fit: Fit | Record) -> xr.DataArray:
    """What to divide each recording's values by, so that they are standardised as the fit's data were.

    That is its `usual` value; or, after standardising by subject, the mean of the subject's.
    """
    own, by = usual(values), shown_record_of(fit).facts.get("standardised_by")
    if by is None or by not in own.coords:
        return own
    own = own.transpose("recording", ...)
    units, flat = design.codes(own[by].values), own.values.reshape(len(own), -1)
    return own.copy(data=design.group_means(flat, units)[units].reshape(own.shape))


def _standardised(spectra: xr.Dataset, fit: Record) -> xr.Dataset:
    """The spectra scaled to unit power in each channel of each recording or subject.

    Recordings of high amplitude then carry no more weight than they did in the fit.
    """
    total = scale_of(analysis.power_maps(spectra), fit)
    scaled = {
        name: (spectra[name] / total.where(total > 0).variable).assign_attrs(
            units="standardised, 1 / Hz"
        )
        for name in ("psd", "relative_psd", "mean_psd")
        if name in spectra
    }
    return spectra.assign(scaled)


def relative(fit: Fit | Record, values: xr.DataArray) -> xr.DataArray:
    """Each state's values less their mean over time."""
    occupancy = xr.DataArray(shown_record_of(fit).diagnostics["occupancy"], dims="state")
    return values.copy(data=(values - values.weighted(occupancy).mean("state")).values)


def of_regions(fit: Fit) -> dict[str, Any]:
    """Each state's means and correlations, mapped back to the channels."""
    covariances = fit.channel_covariances()
    spread = np.sqrt(np.einsum("kcc->kc", covariances.values))
    correlations = covariances.copy(data=covariances.values / spread[:, None] / spread[..., None])
    changes = relative(fit, correlations).rename("correlation, less the mean over time")
    is_strong = analysis.threshold(abs(changes), _STRONGEST) > 0
    return {
        "mean": fit.channel_means().assign_coords(weight=("state", fit.diagnostics["occupancy"])),
        "connectivity": correlations.rename("correlation"),
        "connectivity_edges": changes.where(is_strong, 0),
    }
