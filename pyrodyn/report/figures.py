"""The figures for a fit and any of its analyses."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pyrodyn import plot
from pyrodyn._utils.errors import InputError
from pyrodyn.plot.brain import sensors
from pyrodyn.report.findings import courses_of, relative
from pyrodyn.results.record import Record

Captioned = tuple[str, str, Figure]  # a file's name, a caption and the figure


def _maps(values: xr.DataArray, where: Any, fit: Record | None) -> Any:
    relative, names = fit is not None, [str(name) for name in values["channel"].values]
    if where is not None:
        return plot.brain_maps(values, where, relative)
    known = fit.facts["positions"] if fit else {}
    with suppress(InputError):  # no MNE, or neither positions nor the names of scalp electrodes
        info = sensors({n: known[n] for n in names}) if known.keys() >= set(names) else None
        if info or not names[0].isdecimal():
            return plot.scalp_maps(values, info, relative)
    return plot.channel_maps(values, relative)


def figures(fit: Record | None, found: dict[str, Any], where: Any = None) -> Iterator[Captioned]:
    """(name, caption, figure) for the fit and each result. `where` is a parcellation."""
    if fit is not None:
        mixes = fit.facts["mixes"]
        what = "Mixing coefficients, weighted by variance" if mixes else "State probabilities"
        caption = f"{what}, at the start of the first recordings."
        yield "time_courses", caption, plot.time_courses(courses_of(fit))
    if "summary" in found:
        active = " of the modes' weights, and then of their activations" if "modes" in found else ""
        caption = f"Statistics{active}: bars are means, and dots are recordings."
        yield "summary", caption, plot.summary(found["summary"])
    if "sweep" in found:
        table = found["sweep"].to_dataframe()
        table.attrs = found["sweep"].attrs
        caption = "Held-out gain over one state, with one standard error."
        yield "sweep", caption, plot.sweep(table)
    yield from _tests(found)
    if "modes" in found:
        caption = "Correlations between the modes' time courses."
        yield "modes", caption, plot.matrices(found["modes"]["correlation"], False)
    if "transitions" in found and found["transitions"].sizes["state"] > 1:
        caption = "Probability per sample of a move between states."
        yield "transitions", caption, plot.matrices(found["transitions"]["probability"], False)
    if "spectra" in found:
        caption = "Spectra, averaged over channels and recordings."
        yield "spectra", caption, plot.spectra(found["spectra"])
    for name in ("power", "amplitude", "mean", "coherence", "envelope_correlation", "connectivity"):
        if name in found and found[name].sizes["channel"] > 1:
            yield from _networks(name, fit, found, where)
    if "activations" in found:
        caption = "The two Gaussians that tell when each mode is active, to the right of the line."
        yield "activations", caption, plot.activation_mixtures(found["activations"])
    if "residuals" in found:
        caption = (
            "One-step pseudo-residuals of part of the first recording. If the model holds, they follow "
            "the diagonal and stay in the band. Filtering and embedding correlate them in any model."
        )
        yield "residuals", caption, plot.residuals(found["residuals"])
    if fit is not None and len(fit.decoded.parts[0]) > 2:
        caption = "Mixing coefficients of the correlation modes."
        yield "correlation_time_courses", caption, plot.time_courses(fit.second_courses())
        correlations = fit.groups["parameters"]["correlation"].rename(correlation_mode="state")
        caption = "The correlation modes."
        yield "correlation_modes", caption, plot.matrices(fit.named(correlations), False)
    if fit is not None:
        yield "covariances", "Covariances of the prepared channels.", plot.matrices(fit.covariances)
        if len(fit.history):  # a sampler may need no variational start
            yield "training", "Training.", plot.training(fit.history)


def _by_band(name: str, found: dict[str, Any]) -> Iterator[tuple[str, str, xr.DataArray]]:
    """The name, the band in words, and the values of each figure for one result."""
    values = found[name]
    if "band" not in values.dims:
        yield name, "", values
    elif "state" not in values.dims:  # a static result has a panel for each band
        yield name, "", values.rename(band="state")
    else:
        for i, weights in enumerate(found["bands"]):
            frequencies, shares = weights["frequency"].values, weights.cumsum() / weights.sum()
            low, high = frequencies[np.searchsorted(shares, [0.1, 0.9])]
            words = f" in fitted band {i}, most of which lies from {low:g} to {high:g} Hz,"
            yield name + (f"_band_{i}" if i else ""), words, values.isel(band=i)


def _networks(
    name: str, fit: Record | None, found: dict[str, Any], where: Any
) -> Iterator[Captioned]:
    title = "Mean activity" if name == "mean" else name.replace("_", " ").capitalize()
    for file, band, values in _by_band(name, found):
        if "channel_2" not in values.dims:
            values = values.rename("activity") if name == "mean" else values
            yield file, f"{title}{band} in each channel.", _maps(values, where, fit)
            continue
        if fit is not None and len(fit.means) > 1:
            values = relative(fit, values).rename(f"{values.name}, less the mean over time")
        yield file, f"{title}{band} between channels.", plot.matrices(values, diagonal=False)
        if where is not None:
            ending = "in each band" if fit is None else "that differ most from their mean over time"
            caption = f"{title}{band.rstrip(',')}: the connections {ending}."
            yield f"{file}_edges", caption, plot.connectomes(values, where)


def _tests(found: dict[str, Any]) -> Iterator[Captioned]:
    for name in ("group_test", "paired_test"):
        if name in found and "statistic" in found[name].dims:
            test = found[name].isel(statistic=0)
            values, label = found["summary"][test["statistic"].item()], test.attrs["label"]
            caption = f"By {label}: bars are means, dots are recordings, and p is corrected for all tests."
            yield name, caption, plot.by_label(values, label, test)
    if "evoked" in found:
        caption = "Evoked responses, with standard errors. Bars mark a corrected p under 0.05."
        yield "evoked", caption, plot.evoked(found["evoked"], found["evoked_test"])
    if "null_test" in found:
        test = found["null_test"]
        caption = f"The states against stationary surrogates: p = {test['p'].item():.3g}."
        yield "null_test", caption, plot.null_test(test["gain"].item(), test["null"].values)
