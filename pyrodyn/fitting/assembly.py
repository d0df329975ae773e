"""Make a `Fit` of the outcome of training."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyrodyn._utils.errors import listing, warn_about_fit
from pyrodyn._utils.version import __version__
from pyrodyn.core import Batch, Model
from pyrodyn.data import spans
from pyrodyn.fitting.rivals import rival_optima
from pyrodyn.fitting.study import Study
from pyrodyn.inference.checks.choose_method import Plan
from pyrodyn.inference.posteriors.draws import Draws, Refits
from pyrodyn.inference.restarts import Settings, Trained, chosen_guide
from pyrodyn.latents.marginalisation import Moments
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results import diagnostics
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.decoding import decoder
from pyrodyn.results.fit import Fit
from pyrodyn.results.fitted_model import FittedModel, example_arrays, example_from
from pyrodyn.results.labels import Labeller
from pyrodyn.results.record import Facts, Record
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_MOST_VALUES = 40_000_000  # of the data, in the one batch on which derived sites are evaluated
_AVERAGED_VALUES = 400_000_000  # draws times values, when those sites are averaged


@torch.no_grad()
def assemble(study: Study, plan: Plan, trained: Trained, settings: Settings, show: bool) -> Fit:
    """Decode the training data, and label the parameters."""
    model, posterior = trained.model, trained.posterior
    labeller = study.labeller(plan, model)
    averages = posterior.average_derived(model, plan.probe)
    centre = posterior.centre()
    facts = _facts(study, trained, settings)
    task = decoder(model, posterior, facts["diagnostics"]["guide"])
    decoded = Decoded.of(study.samples, task, study.summary, 0, show)
    parameters = labeller.complete(centre) | averages | _derived_from_data(study, labeller, trained)
    stated = _stated_moments(model, centre, plan.probe)
    means, covariances = stated or _sample_moments(study, decoded)
    usage, notes = diagnostics.usage(
        model,
        study.preparation,
        study.data,
        study.samples,
        study.summary,
        decoded,
        (means, covariances),
    )
    if model.latents.mixes:
        own = {n: v for n, v in centre.items() if n not in averages}
        count = max(1, diagnostics.parameters_per_state(model, own))
        arrays = (means.cpu().numpy(), covariances.cpu().numpy())
        usage["weak_modes"], doubts = diagnostics.weak_modes(decoded, *arrays, count)
        notes += doubts
    usage["rival_optima"], ties = rival_optima(study, trained, show)
    warn_about_fit(*notes, *ties)

    moments = {
        "mean": (("state", "channel"), means.cpu().numpy()),
        "covariance": (("state", "channel", "channel_2"), covariances.cpu().numpy()),
    }
    epochs = pd.RangeIndex(1, len(trained.history) + 1, name="epoch")
    groups: dict[str, xr.Dataset] = {
        "parameters": labeller.sites([parameters], {}),
        "moments": labeller.dataset(moments),
        "history": pd.DataFrame(trained.history, epochs).to_xarray(),
    }
    facts["diagnostics"] |= {"path": plan.path, **usage}
    as_when_loaded = json.loads(json.dumps(facts))
    example = example_from(example_arrays(plan.probe), study.summary)
    known = [recording.identity for recording in study.data]
    occupancy = as_when_loaded["diagnostics"]["occupancy"]
    fitted = FittedModel(model, posterior, study.preparation, example, known, occupancy, study.data)
    return Fit(Record(as_when_loaded, groups, decoded), fitted)


def describing(model: Model, preparation: Preparation, prepared_channels: list[str]) -> Facts:
    """The facts that describe a model and its preparation, however it was trained."""
    return {
        "version": __version__,
        "model_name": type(model).__name__,
        "model_text": str(model),
        "citation": model.citation,
        "mixes": model.latents.mixes,
        "preparation": [repr(step) for step in preparation.steps],
        "standardised": preparation.standardises_recordings,
        "standardised_by": preparation.standardised_by,
        "channels": preparation.channels,
        "prepared_channels": prepared_channels,
        "sampling_frequency": preparation.sampling_frequency,
    }


def _facts(study: Study, trained: Trained, settings: Settings) -> Facts:
    guide = chosen_guide(trained.model, settings.guide)
    if not isinstance(guide, str):
        guide = getattr(guide, "__name__", type(guide).__name__)
    return describing(trained.model, study.preparation, study.samples.channels) | {
        "positions": study.data[0].positions,
        "fingerprint": study.samples.fingerprint,
        "elbo": trained.elbo,
        "elbo_error": np.nan if np.isnan(trained.elbo) else trained.elbo_error,
        "elbo_method": trained.method,
        "elbo_is_bound": trained.is_bound,
        "sample_stats": trained.sample_stats,
        "diagnostics": {
            "converged": bool(trained.converged),
            "n_epochs": len(trained.history),
            "n_samples": study.summary.n_samples,
            "guide": guide,
            "updates": trained.updates,
            "restart_elbos": trained.restarts,
            "seed": settings.seed,
            **trained.extras,
        },
    }


def _derived_from_data(study: Study, labeller: Labeller, trained: Trained) -> Values:
    """The deterministic sites that read the batch, on all the training data as one batch."""
    names, posterior = labeller.from_data, trained.posterior
    if not names:
        return {}
    n_values = study.batches.n_rows * study.summary.n_channels
    if n_values > _MOST_VALUES or trained.model.site_roles.grouping == "recording":
        warn_about_fit(
            f"fit.parameters leaves out {listing(names)}: it needs all the data in one batch."
        )
        return {}
    segments = study.samples.batch(study.batches.segments, study.summary)
    if not isinstance(posterior, Draws) or isinstance(posterior, Refits) or posterior.is_point:
        return labeller.derived_from(segments, posterior.centre())
    count = int(np.clip(_AVERAGED_VALUES // n_values, 1, len(posterior)))
    means: Values = {}
    for index in np.linspace(0, len(posterior) - 1, count).round().astype(int):
        found = labeller.derived_from(segments, posterior[index])
        means = {name: means.get(name, 0) + value.double() / count for name, value in found.items()}
    return means


def _stated_moments(model: Model, values: Values, batch: Batch) -> Moments | None:
    """The states' means and covariances from the program; None unless all samples share them."""
    if not has_users_code(model) or not model.layout.has_sample_rows:
        return model.latents.moments(model, values, batch)
    if model.site_roles.joined_by is None:
        return None

    def on(each: Batch) -> Moments | None:
        with torch.random.fork_rng([]):  # so that moments from draws use the same ones
            return model.latents.moments(model, values, each)

    other_recording = (batch.recording + 1) % batch.data.n_recordings
    found = on(batch)
    reversed_rows = batch.covariates.rows(np.arange(batch.n_samples)[::-1])
    x = batch.observed.flip(0)
    other = on(replace(batch, x=x, recording=other_recording, covariates=reversed_rows))
    return found if found and other and all(map(torch.allclose, found, other)) else None


def _sample_moments(study: Study, decoded: Decoded) -> tuple[torch.Tensor, torch.Tensor]:
    """Each state's weighted mean and covariance of the samples, where the program states none."""
    data, n_states = study.summary, study.model.n_states
    # One sample's worth of the pooled moments keeps an unused state finite.
    count = data.mean.new_ones(n_states)
    total = data.mean.new_zeros(n_states, data.n_channels)
    scatter = data.covariance.repeat(n_states, 1, 1)
    sizes = spans.lengths(study.batches.segments)
    owners = np.searchsorted(decoded.rows, spans.bounds(sizes)[:-1], side="right") - 1
    for recording in [] if data.from_scatter else np.unique(owners):
        pieces = study.batches.segments[owners == recording]
        x = study.samples.batch(pieces, data).observed - data.mean
        weights = torch.as_tensor(decoded.array(recording, 0)).to(x)
        count += weights.sum(0)
        total += weights.T @ x
        scatter += torch.stack([(x.T * column) @ x for column in weights.T])
    shift = total / count[:, None]
    return data.mean + shift, scatter / count[:, None, None] - shift[:, :, None] * shift[:, None]
