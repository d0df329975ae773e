"""`fit`, `build` and `prior_predictive`: the entry points that take a model and data."""

import hashlib
import json
import re
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import torch
import xarray as xr

from pyrodyn._errors import (
    FitWarning,
    InputError,
    known_options,
    one_of,
    positive,
    recorded_warnings,
    whole,
)
from pyrodyn._study import Study
from pyrodyn._torch import isolated
from pyrodyn._version import __version__
from pyrodyn.data.batch import Batch
from pyrodyn.guides.joint import Guide
from pyrodyn.inference import nuts, ranks
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.initial import initial_guide
from pyrodyn.inference.structure import Structure
from pyrodyn.inference.train import Job, Settings, Trained
from pyrodyn.models import Model
from pyrodyn.results import config, diagnostics
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.fit import Fit, decode
from pyrodyn.results.labels import Labeller


@known_options
def fit(
    model: Model,
    data: Any,
    *,
    prepare: Sequence[Any] | None = None,
    guide: Any = None,
    seed: int = 0,
    n_restarts: int = 1,
    n_epochs: int | None = None,
    tolerance: float = 1e-5,
    batch_size: int | None = None,
    sequence_length: int | None = None,
    learning_rate: float | None = None,
    learning_rate_decay: float | None = None,
    gradient_clip: float | None = None,
    kl_annealing: int | None = None,
    n_starts: int = 1,
    start_epochs: int | None = None,
    init: Any = "auto",
    progress: bool = True,
    device: Any = "cpu",
    checkpoint: str | Path | None = None,
    client: Any = None,
) -> Fit:
    """Prepare the data and train a model on them. The model object is left unchanged.

    Parameters
    ----------
    model : Model
    data
        A Dataset, or anything that `pyrodyn.read` takes.
    prepare : list of steps
        What they learn is kept with the fit and applied to new data.
    guide
        For the global sites: ``"conjugate"`` (the default for the HMM and Wishart mixture),
        ``"point"`` (for DyNeMo and DyNeSte), an autoguide class or a function of ``model`` that
        makes one, a guide function of ``batch``, or ``pyrodyn.NUTS()``.
    seed : int
        The same seed gives the same fit. Global random state is left alone.
    n_restarts : int
        Whole runs, of which the best ELBO is kept.
    n_epochs : int
        The most passes over the data. Gradient training scales its schedules to it.
    tolerance : float
        Natural-gradient training stops once a pass gains fewer nats per sample than this.
    batch_size, sequence_length : int
        Sequences (or windows) in a minibatch, and their length. Natural-gradient training uses
        the full batch unless `batch_size` is given.
    learning_rate, learning_rate_decay, gradient_clip : float
        Adam's rate; the factor by which it falls over the second half; and the largest norm of
        the gradient per sample.
    kl_annealing : int
        Passes over which the KL term of a latent sequence comes in.
    n_starts, start_epochs : int
        Each run trains this many starts for this many passes, and goes on with the best.
    init : "auto", "random", "subset", Fit or dict
        ``"auto"`` takes the best of a few short HMM or mixture fits, and ``"subset"`` then trains
        on one recording first. A Fit gives its parameters, its preparation and, if they have the
        same form, its networks. A dict gives ``{site: value}``.
    progress : bool
    device : str or torch.device
    checkpoint : path
        A file that is updated during training. The same call resumes from it.
    client : dask.distributed.Client
        Recordings are prepared on its workers and stay there.
    """
    counts = {"n_restarts": n_restarts, "n_epochs": n_epochs, "batch_size": batch_size}
    counts |= {
        "sequence_length": sequence_length,
        "n_starts": n_starts,
        "start_epochs": start_epochs,
    }
    rates = {
        "learning_rate": learning_rate,
        "learning_rate_decay": learning_rate_decay,
        "gradient_clip": gradient_clip,
    }
    given: dict[str, Any] = {
        name: whole(name, value) for name, value in counts.items() if value is not None
    }
    given |= {name: positive(name, value) for name, value in rates.items() if value is not None}
    given["kl_annealing"] = None if kl_annealing is None else whole("kl_annealing", kl_annealing, 0)
    given["tolerance"] = 0.0 if tolerance == 0 else positive("tolerance", tolerance)
    sampler = (
        nuts.NUTS() if guide is nuts.NUTS or (isinstance(guide, str) and guide == "nuts") else guide
    )
    sampler = sampler if isinstance(sampler, nuts.NUTS) else None
    settings = Settings("conjugate" if sampler else guide, whole("seed", seed, 0), **given)
    settings, steps = _starting_point(settings, init, prepare)
    Checkpoint.require_writable(checkpoint)
    show, began, notes = progress and ranks.is_first(), time.perf_counter(), list[str]()

    with recorded_warnings(notes), isolated(seed, gradients=True), pyro.validation_enabled(False):
        study = Study(model, data, steps, device, client, show)
        job = Job(study.model, study.batches, settings)
        _warn(diagnostics.size_advice(job.structure.sites, model.n_states, study.summary.n_samples))
        if (sampler or (client and not job.natural)) and checkpoint:
            _warn(["checkpoint= has no effect with NUTS, or with gradient training on a cluster."])
        if sampler:
            trained = nuts.sample(job, sampler, show)
        else:
            saved = Checkpoint(checkpoint, _job_name(study, settings), study.summary.mean.device)
            try:
                trained = job.run(saved, show)
            finally:
                saved.write()
            if not trained.converged:
                trained.notes.append(
                    f"The ELBO was still changing after {len(trained.history)} passes. "
                    "Raise n_epochs."
                )
        _warn(trained.notes)
        result = _assemble(study, trained, settings, show)
    result.diagnostics.update(warnings=notes, seconds=time.perf_counter() - began)
    return result


def _warn(notes: list[str]) -> None:
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=4)


def _starting_point(settings: Settings, init: Any, steps: Any) -> tuple[Settings, Any]:
    if isinstance(init, Fit):
        own = init._preparation
        if steps is not None and steps is not own and repr(tuple(steps)) != repr(own.steps):
            raise InputError(
                f"init= was prepared with {list(own.steps)}. Leave prepare= out to reuse that."
            )
        start = init._labeller.complete(init._posterior.centre())
        return replace(settings, start=start, networks=init.model._networks().state_dict()), own
    if isinstance(init, Mapping):
        start = {
            name: torch.tensor(xr.DataArray(value).values, dtype=torch.float64)
            for name, value in init.items()
        }
        return replace(settings, init="values", start=start), steps
    return replace(
        settings, init=one_of("init (or give a Fit):", init, ["auto", "random", "subset"])
    ), steps


def _job_name(study: Study, settings: Settings) -> str:
    """A digest of everything that decides the outcome of training."""
    start = {name: float(value.sum()) for name, value in (settings.start or {}).items()}
    parts = (
        repr(study.model),
        config.encode(study.model),
        study.preparation.steps,
        study.samples.fingerprint,
    )
    text = repr((*parts, replace(settings, start=None, networks=None), start))
    return hashlib.sha1(re.sub(r"0x[0-9a-f]+", "", text).encode()).hexdigest()


def _labeller(study: Study, model: Model) -> Labeller:
    rate = study.samples.timelines[0].rate
    return Labeller(model, study.summary, study.samples.channels, study.data.names, rate)


@torch.no_grad()
def _assemble(study: Study, trained: Trained, settings: Settings, show: bool) -> Fit:
    model, centre = trained.model, trained.posterior.centre()
    decoded = Decoded.of(study.samples, partial(decode, model, centre), study.summary, 0, show)
    usage, notes = diagnostics.usage(decoded, model.n_states, model._mixes)
    _warn(notes)
    labeller, extras = _labeller(study, model), dict(trained.extras)
    means, covariances = (t.cpu().numpy() for t in model._moments(centre, study.summary))
    moments = {
        "mean": (("state", "channel"), means),
        "covariance": (("state", "channel", "channel_2"), covariances),
    }
    history = pd.DataFrame(
        trained.history, pd.RangeIndex(1, len(trained.history) + 1, name="epoch")
    )
    groups = {
        "parameters": labeller.sites([labeller.complete(centre)], {}),
        "moments": labeller.dataset(moments),
        "history": history.to_xarray(),
    }
    guide = "NUTS" if extras else settings.guide or model._default_guide
    facts = {
        "version": __version__,
        "model_name": type(model).__name__,
        "model_text": str(model),
        "citation": model._citation,
        "mixes": model._mixes,
        "preparation": [repr(step) for step in study.preparation.steps],
        "channels": study.preparation.channels,
        "positions": study.data[0]._positions,
        "prepared_channels": study.samples.channels,
        "sampling_frequency": study.preparation.sampling_frequency,
        "fingerprint": study.samples.fingerprint,
        "elbo": trained.elbo,
        "elbo_method": trained.method,
        "elbo_is_bound": trained.is_bound,
        "diverging": extras.pop("diverging", None),
        "diagnostics": {
            "converged": bool(trained.converged),
            "n_epochs": len(history),
            "n_samples": study.summary.n_samples,
            "guide": guide
            if isinstance(guide, str)
            else getattr(guide, "__name__", type(guide).__name__),
            "updates": trained.updates,
            "restart_elbos": trained.restarts,
            "seed": settings.seed,
            **usage,
            **extras,
        },
    }
    result = Fit(json.loads(json.dumps(facts)), groups, decoded)
    result.model, result._posterior, result._summary = model, trained.posterior, study.summary
    result._preparation, result._training = study.preparation, study.data
    return result


@known_options
def build(
    model: Model,
    data: Any,
    *,
    prepare: Sequence[Any] | None = None,
    guide: str | None = None,
    seed: int = 0,
    device: Any = "cpu",
) -> tuple[Callable[[Batch], Any], Callable[[Batch], Any], Batch]:
    """The model and guide as plain callables, and all the data as the batch that they take.

    They run under stock Pyro: ``SVI(model_fn, guide_fn, optimiser, Trace_ELBO()).step(batch)``,
    with `TraceEnum_ELBO` where states are enumerated. Their parameters belong to the pair, not
    to Pyro's global store. The guide, ``"conjugate"`` or ``"point"``, starts from a rough guess.
    """
    with isolated(seed, gradients=True) as rng:
        study = Study(model, data, prepare, device)
        model, summary = study.model, study.summary
        point = one_of("guide", guide or model._default_guide, ["conjugate", "point"]) == "point"
        structure = Structure.of(model, summary)
        start = structure.matching(initial_guide(model, structure, study.batches, rng, "rough")[1])
        shared = structure.guide(point, start, min(4 * summary.n_channels, summary.n_samples))
        batch = study.batches.take(study.batches.pieces(None))
    return model, Guide(model, shared, structure.enumerated and structure.summed), batch


@known_options
def prior_predictive(
    model: Model,
    data: Any,
    n_samples: int = 500,
    n_draws: int = 20,
    *,
    prepare: Sequence[Any] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Draw parameters from the priors, and then data, to see what a model believes beforehand.

    `data` only gives the channels and the default priors' scale. The result has every global
    site, ``x`` and ``time_course``, along the dimension ``draw``.
    """
    with isolated(seed):
        study = Study(model, data, prepare)
        Structure.of(study.model, study.summary)
        labeller, lead = _labeller(study, study.model), {"draw": whole("n_draws", n_draws)}
        draws = [labeller.complete({}) for _ in range(n_draws)]
        return labeller.simulate(draws, whole("n_samples", n_samples), lead).merge(
            labeller.sites(draws, lead)
        )
