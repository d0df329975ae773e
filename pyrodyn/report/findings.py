"""The standard analyses of a fit, and the figures for any of them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import xarray as xr

from pyrodyn import analysis, plot
from pyrodyn._utils.errors import InputError
from pyrodyn.plot.brain import sensors
from pyrodyn.results.fit import Fit
from pyrodyn.results.record import Record, record_of

_MOST_FOR_COHERENCE = 200  # channels


def courses_of(fit: Record) -> Sequence[xr.DataArray]:
    """The training data's time courses; for modes, weighted by their share of the variance."""
    return fit.courses(weighted=fit.facts["mixes"])


def of_states(fit: Fit | Record) -> dict[str, Any]:
    """What needs only the fit."""
    fit = record_of(fit)
    if not fit.facts["mixes"]:
        paths = fit.paths()
        return {"summary": analysis.summarize(paths), "transitions": analysis.transitions(paths)}
    courses = courses_of(fit)
    summary = analysis.summarize(analysis.activations(courses))
    return {"summary": summary, "modes": analysis.summarize_modes(courses)}


def of_spectra(
    fit: Fit | Record, data: Any, band: Any = None, client: Any = None
) -> dict[str, Any]:
    """Spectra, power maps and coherence networks, which need the data too."""
    fit = record_of(fit)
    courses = fit.courses()
    coherence = 1 < len(data.channels) <= _MOST_FOR_COHERENCE and "mean"
    options = {"frequency_range": band, "coherence": coherence, "client": client}
    if fit.facts["mixes"]:
        spectra = analysis.regression_spectra(data, courses, level="one_sd", **options)
    else:
        spectra = analysis.multitaper(data, courses, **options)
    found = {"spectra": spectra, "power": analysis.power_maps(spectra)}
    return found | ({"coherence": analysis.coherence_networks(spectra)} if coherence else {})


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


def figures(
    fit: Record | None, found: dict[str, Any], where: Any = None
) -> Iterator[tuple[str, str, Any]]:
    """(name, caption, figure) for the fit and each result. `where` is a parcellation."""
    if fit is not None:
        what = (
            "Mixing coefficients, weighted by variance"
            if fit.facts["mixes"]
            else "State probabilities"
        )
        yield (
            "time_courses",
            f"{what}, at the start of the first recordings.",
            plot.time_courses(courses_of(fit)),
        )
    if "summary" in found:
        active = " of the modes' activations" if "modes" in found else ""
        yield (
            "summary",
            f"Statistics{active}: bars are means, and dots are recordings.",
            plot.summary(found["summary"]),
        )
    if "modes" in found:
        yield (
            "modes",
            "Correlations between the modes' time courses.",
            plot.matrices(found["modes"]["correlation"], False),
        )
    if "transitions" in found and found["transitions"].sizes["state"] > 1:
        yield (
            "transitions",
            "Probability per sample of a move between states.",
            plot.matrices(found["transitions"]["probability"], False),
        )
    if "spectra" in found:
        yield (
            "spectra",
            "Spectra, averaged over channels and recordings.",
            plot.spectra(found["spectra"]),
        )
    for name in ("power", "amplitude", "coherence", "envelope_correlation"):
        if name not in found or found[name].sizes["channel"] < 2:
            continue
        values, title = found[name], name.replace("_", " ").capitalize()
        if "band" in values.dims:
            values = values.isel(band=0) if "state" in values.dims else values.rename(band="state")
            title += " in the lower of two fitted frequency bands," * ("state" in found[name].dims)
        if "channel_2" not in values.dims:
            yield name, f"{title} in each channel.", _maps(values, where, fit)
            continue
        yield name, f"{title} between channels.", plot.matrices(values, diagonal=False)
        if where is not None and f"{name}_edges" in found:
            edges = found[f"{name}_edges"]
            yield (
                f"{name}_edges",
                f"{title}: the strongest connections.",
                plot.connectomes(
                    edges if "state" in edges.dims else edges.rename(band="state"), where
                ),
            )
    if fit is not None:
        yield "covariances", "Covariances of the prepared channels.", plot.matrices(fit.covariances)
        yield "training", "Training.", plot.training(fit.history)
