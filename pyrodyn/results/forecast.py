"""Results that look only at the past: filtered states, forecasts and pseudo-residuals."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError, listing, warn_about_fit
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Batch, Model
from pyrodyn.data import spans
from pyrodyn.data.covariate_coding import from_table, given_columns
from pyrodyn.data.covariates import Covariates
from pyrodyn.data.timeline import Timeline
from pyrodyn.distributions.emissions.cdf import pseudo_residuals
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.labels import Labeller
from pyrodyn.tracing.trace import Values


def look_ahead_note(preparation: Preparation) -> dict[str, str]:
    """Warn if the prepared samples hold some of their future, and return that as an attribute."""
    if not (steps := preparation.looking_ahead):
        return {}
    message = (
        f"The preparation looks ahead ({listing(map(repr, steps))}), so this result uses later samples "
        "too, and could not be had live. Only PCA and Standardize(pooled=True) do not."
    )
    warn_about_fit(message)
    return {"looks_ahead": message}


def filtered(model: Model, values: Values, batch: Batch) -> tuple[np.ndarray]:
    """(time, state) probabilities given the samples so far."""
    stepper = model.latents.stepper(model, values, batch)
    return ((stepper.predict(stepper.table) + stepper.table).softmax(1).cpu().numpy(),)


def residuals(model: Model, values: Values, batch: Batch) -> tuple[np.ndarray]:
    """(time, channel) pseudo-residuals. Known states are not used."""
    batch = replace(batch, covariates=batch.covariates.without_optional())
    stepper = model.latents.stepper(model, values, batch)
    if stepper.distribution is None:
        raise _needs_emission(model)
    predicted = stepper.predict(stepper.table).softmax(1).cpu().numpy()
    found = pseudo_residuals(stepper.distribution, batch.observed, predicted)
    if batch.covariates.missing is not None:
        found[batch.covariates.missing] = np.nan
    return (found.astype(np.float32 if batch.observed.element_size() == 4 else float),)


def labelled_residuals(
    channels: list[str], notes: dict[str, str], timeline: Timeline, rows: np.ndarray
) -> xr.DataArray:
    """One recording's residuals on its time axis."""
    array = timeline.label(rows, "residual", step=timeline.step, **notes)
    return array.rename(state="channel").assign_coords(channel=channels)


def _needs_emission(model: Model) -> InputError:
    return InputError(
        f"This needs each state's distribution of a sample, which {type(model).__name__}'s program "
        "does not show. Observe batch.x with HiddenChain, Selected or StateWeighted."
    )


def _forecast(
    model: Model, values: Values, past: Batch, future: Covariates, n_samples: int, n_draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """(time, state) probabilities and (draw, time, channel) samples, after one sequence."""
    n_past, lags = past.n_samples, past.history.shape[1]
    so_far = torch.cat([past.history[0], past.observed])
    memory = model.latents.stepper(model, values, past.span(0, 1)).memory
    if memory and n_past > memory:
        history = so_far[None, n_past - memory :][:, :lags]
        past, n_past = replace(past.span(n_past - memory, n_past), history=history), memory

    # The samples to come are placeholder rows, whose log likelihoods are set to zero below.
    x = torch.cat([past.observed, past.observed[-1:].expand(n_samples, -1)])
    covariates = Covariates.joined([past.covariates, future])
    whole = replace(past, x=x, bounds=np.array([0, len(x)]), covariates=covariates)
    stepper = model.latents.stepper(model, values, whole)
    if stepper.emission is None:
        raise _needs_emission(model)
    table = stepper.table.clone()
    table[n_past:] = 0
    probabilities = stepper.predict(table)[n_past:].softmax(1)
    paths = torch.as_tensor(stepper.paths(table, n_draws)[:, n_past:].astype(int), device=x.device)

    ahead = replace(whole.span(n_past, len(x)), x=None, history=so_far[None, len(so_far) - lags :])
    draws = torch.stack([stepper.emission.on(ahead).sample(path) for path in paths])
    return probabilities.cpu().numpy(), draws.cpu().numpy()


def _labelled_forecast(
    probabilities: np.ndarray, draws: np.ndarray, timeline: Timeline, channels: list[str]
) -> xr.Dataset:
    """A forecast on the continuation of its recording's time axis."""
    rate = timeline.sampling_frequency
    steps = timeline.origins()[-1] + timeline.step * np.arange(1, len(probabilities) + 1)
    coords = {
        "time": ("time", steps / (rate or 1), {"units": "s" if rate else "samples"}),
        "state": np.arange(probabilities.shape[1]),
        "channel": channels,
        "recording": timeline.name,
    }
    variables = {
        "time_course": (("time", "state"), probabilities),
        "x": (("draw", "time", "channel"), draws),
    }
    return xr.Dataset(variables, coords | timeline.labels)


def _future(last: Covariates, table: object, n_samples: int) -> Covariates:
    """The user's covariates for the samples to come, and for the others the `last` row's."""
    held = replace(last.rows(np.zeros(n_samples, int)), missing=None)
    if table is None:
        return held
    given, names = from_table(table, last.coding, n_samples), given_columns(table, n_samples)
    is_given = np.array([name in names for name in last])[:, None]
    faults = {name: why for name, why in given.faults.items() if name in names}
    return replace(held, table=np.where(is_given, given.table, held.table), faults=faults)


def forecasts(
    labeller: Labeller,
    values: Values,
    samples: Samples,
    covariates: object,
    n_samples: int,
    n_draws: int,
) -> list[xr.Dataset]:
    """See `Fit.forecast`."""
    timelines = [timeline.trimmed(samples.lags, 0) for timeline in samples.timelines]
    if empty := [timeline.name for timeline in timelines if not len(timeline.sizes)]:
        raise InputError(f"{listing(empty)} has too few samples in a row to forecast from.")
    last_segments = samples.segments(samples.lags)[np.cumsum([len(t.sizes) for t in timelines]) - 1]
    results = []
    for timeline, piece in zip(timelines, progress_bar(last_segments, "Forecasting", delay=3)):
        past = samples.batch(piece[None], labeller.data)
        future = _future(past.covariates.rows(slice(-1, None)), covariates, n_samples)
        probabilities, draws = _forecast(labeller.model, values, past, future, n_samples, n_draws)
        results.append(_labelled_forecast(probabilities, draws, timeline, labeller.channels))
    return results


def first_residuals(fitted: FittedModel, samples: Samples) -> xr.DataArray:
    """The residuals of the start of the longest segment: enough for a report, and quick."""
    model, pieces = fitted.model, samples.segments(samples.lags)
    piece = pieces[spans.lengths(pieces).argmax()]
    piece[2] = min(piece[2], piece[1] + (20_000 if model.latents.is_exact else 2000))
    with isolated():
        batch = samples.batch(piece[None], fitted.example.data)
        (rows,) = residuals(model, fitted.posterior.centre(), batch)
    return xr.DataArray(rows, {"channel": samples.channels}, ("time", "channel"))
