"""States mapped back through the preparation to the channels: the group's, and each person's."""

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn.core import ModelTrace
from pyrodyn.data import Dataset
from pyrodyn.data.covariate_coding import learn_coding
from pyrodyn.distributions.emissions.gaussian import GaussianByUnit
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import Record
from pyrodyn.site_names import convention

_N_DRAWS = 50


def means(fitted: FittedModel, prepared: np.ndarray, states: xr.DataArray) -> xr.DataArray:
    """(state, channel) means less the data's, from those of the prepared samples."""
    matrix, n_lags = fitted.preparation.to_lagged_channels()
    offsets = (prepared - fitted.example.data.mean.cpu().numpy()) @ matrix.T
    coords = {"state": states, "channel": fitted.preparation.channels}
    found = offsets.reshape(len(offsets), n_lags, -1).mean(axis=1)
    return xr.DataArray(found, coords, list(coords), "mean")


def covariances(
    fitted: FittedModel,
    prepared: np.ndarray,
    states: xr.DataArray,
    rate: float | None,
    lagged: bool,
) -> xr.DataArray:
    """(state, channel, channel_2) covariances, from those of the prepared samples."""
    found = fitted.preparation.to_channels(prepared)
    names, half = fitted.preparation.channels, found.shape[1] // 2
    coords = {
        "state": states,
        "lag": np.arange(-half, half + 1),
        "channel": names,
        "channel_2": names,
    }
    attrs = {"sampling_frequency": rate} if rate else {}
    array = xr.DataArray(found, coords, list(coords), "covariance", attrs)
    return array if lagged else array.sel(lag=0, drop=True)


def _people(fitted: FittedModel, record: Record, data: Dataset | None, by: str) -> dict[str, int]:
    """Each person's name, with their row in the fit's sites."""
    if by == "recording" and data is None:
        return {timeline.name: row for row, timeline in enumerate(record.decoded.timelines)}
    if by == "recording":
        rows = {identity: row for row, identity in enumerate(fitted.known)}
        return {recording.name: rows.get(recording.identity, -1) for recording in data or ()}
    rows = {name: row for row, name in enumerate(fitted.example.data.covariate(by).labels)}
    if data is None:
        return rows
    (present,) = (own.labels for own in learn_coding(data, [by]) if own.name == by)
    return {name: rows.get(name, -1) for name in present}


def of_people(
    fitted: FittedModel, record: Record, data: Dataset | None, rate: float | None, lagged: bool
) -> xr.Dataset:
    """See `Fit.personal_networks`."""
    model, values = fitted.model, fitted.posterior.centre()
    with isolated():
        site = ModelTrace(model.latents.equivalent(model), fitted.example, values).of("data")[0]
    emission = getattr(site.distribution, "emission", None)
    distribution = getattr(emission, "distribution", None)
    if not isinstance(distribution, GaussianByUnit) or not model.observation.personal:
        raise InputError(
            "All people share this fit's states. Fit with observations.Individual(), or estimate "
            "each recording's from its time courses with analysis.dual_estimate."
        )
    by, states = next(iter(model.observation.personal.values())), record.means.state
    people, each = _people(fitted, record, data, by), []
    for own in distribution.of_units(list(people.values())):
        mean, covariance = (moment.detach().cpu().numpy() for moment in own.moments())
        parts = [means(fitted, mean, states), covariances(fitted, covariance, states, rate, lagged)]
        each.append(xr.Dataset({part.name: part for part in parts}))
    found = xr.concat(each, by).assign_coords({by: list(people)})
    rows = list(people.values())
    for name in (name for name in values if convention(name).places_people):
        with isolated():
            draws = torch.stack([fitted.posterior.draw()[name] for _ in range(_N_DRAWS)])
        found[name] = ((by, "direction"), values[name][rows].cpu().numpy())
        found[f"{name}_sd"] = ((by, "direction"), draws.std(0)[rows].cpu().numpy())
    return found
