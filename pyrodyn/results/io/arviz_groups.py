"""The groups of an ArviZ export, built with xarray alone so that they suit ArviZ 0.x and 1.x."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.version import __version__
from pyrodyn.core import Model
from pyrodyn.data import spans
from pyrodyn.data.batch import Batch
from pyrodyn.inference.posteriors.draws import Draws, Posterior
from pyrodyn.latents.leave_out import given_other_blocks
from pyrodyn.latents.marginalisation import States, states_of
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.io.predictions import Predictions, excerpt_length
from pyrodyn.results.labels import Labeller
from pyrodyn.results.scoring.score import blocks_per_recording, unit_edges
from pyrodyn.tracing.trace import Values

_VALUES = 2_000_000  # in each of the posterior and the prior
_WORK = 2e10  # draws x samples x states x channels^2, for the log likelihood
_ROWS = 10_000_000  # draws x samples, likewise
_EXCERPT = 300  # samples of observed, predicted and latent sequences
_PRIOR_PREDICTIONS = 10
_CHAIN_VALUES = 10_000_000
_INDEPENDENT_IN_TIME = "the guide's draws, independent in time; sample_paths gives coherent ones"


@dataclass
class Drawn:
    """Draws of the global sites, laid out along the `lead` dimensions, chain and draw."""

    values: list[Values]
    lead: dict[str, int]
    about: str
    is_point: bool
    statistics: dict[str, np.ndarray]


def draws_from(
    posterior: Posterior, sample_stats: dict[str, list[list[float]]] | None, n_draws: int | None
) -> Drawn:
    """`n_draws` in each chain, or else a number that bounds the export's size.

    Only a sampler's posterior, which comes with `sample_stats`, has more than one chain.
    """
    size = max(1, sum(value.numel() for value in posterior.centre().values()))
    if sample_stats is None or not isinstance(posterior, Draws):
        count = n_draws or int(np.clip(_VALUES // size, 20, 200))
        about = "independent draws from the variational posterior, not an MCMC chain"
        values = [posterior.draw() for _ in range(count)]
        return Drawn(values, {"chain": 1, "draw": count}, about, posterior.is_point, {})
    n_chains, length = next(iter(posterior.draws.values())).shape[:2]
    if n_draws and n_draws > length:
        raise InputError(f"Each chain has {length} draws. Ask for n_draws={length} or fewer.")
    count = n_draws or min(length, max(20, _CHAIN_VALUES // (size * n_chains)))
    kept = np.arange(count) * length // count
    return Drawn(
        [
            {name: tensor[chain, i] for name, tensor in posterior.draws.items()}
            for chain in range(n_chains)
            for i in kept.tolist()
        ],
        {"chain": n_chains, "draw": count},
        posterior.about,
        False,
        {name: np.array(values)[:, kept] for name, values in sample_stats.items()},
    )


def sample_limit(labeller: Labeller, n_draws: int) -> int:
    """The most samples on which the log likelihood is evaluated."""
    model, size = labeller.model, labeller.data.n_channels
    affordable = min(_WORK / (model.n_states * size**2), _ROWS) / n_draws
    return int(min(model.latents.export_samples, max(1000, affordable)))


def _first(samples: Samples, labeller: Labeller, limit: int) -> Batch:
    """The first `limit` samples."""
    pieces = samples.segments(samples.lags)
    before = spans.bounds(spans.lengths(pieces))[:-1]
    pieces[:, 2] = np.minimum(pieces[:, 2], pieces[:, 1] + limit - before)
    return samples.batch(pieces[before < limit], labeller.data)


def _units(
    samples: Samples, labeller: Labeller, batch: Batch
) -> tuple[str, np.ndarray, np.ndarray]:
    """The dimension of the log likelihood, the first row of each unit, and the units' recordings."""
    sizes = np.array([t.trimmed(samples.lags, 0).sizes.sum() for t in samples.timelines])
    starts = spans.bounds(sizes)[:-1]
    sizes = np.clip(batch.n_samples - starts, 0, sizes)
    n_blocks = blocks_per_recording(int(np.sum(sizes > 0)))
    name, edges = "recording" if n_blocks == 1 else "block", unit_edges(sizes.tolist(), n_blocks)[0]
    layout = labeller.model.layout
    if not layout.has_sample_rows:
        name, edges = layout.unit, layout.independent_spans(spans.from_bounds(batch.bounds))[:, 0]
    names = np.array([timeline.name for timeline in samples.timelines])
    return name, edges, names[np.searchsorted(starts, edges, side="right") - 1]


def _log_likelihoods(
    model: Model, draws: list[Values], batch: Batch, unit: str, edges: np.ndarray
) -> tuple[list[np.ndarray], list[Values], str]:
    """For each draw, the units' log densities and any latent sequence; and what those are, in words."""

    def states(values: Values) -> States:
        return states_of(model.latents.trace(model, values, batch))

    may_depend = unit == "block" and not model.latents.is_amortised
    is_chain = may_depend and hasattr(states(draws[0]), "chain")
    given = "which is independent of the others given a draw"
    totals, latents = [], []
    for values in draws:
        latent: Values = {}
        if is_chain and (found := given_other_blocks(states(values), edges)) is not None:
            given = "given all the other blocks"
        else:
            pointwise, latent = model.latents.conditional(model, values, batch)
            found = np.add.reduceat(pointwise, edges)
            given = "given only the earlier blocks, which does not suit loo" if is_chain else given
        totals.append(found)
        latents.append(latent)
    return totals, latents, f"x is the log density of each {unit}, {given}"


def groups(
    labeller: Labeller, drawn: Drawn, samples: Samples, n_training: int, is_training: bool
) -> dict[str, xr.Dataset]:
    """Every group of the export, by name.

    What the program reads from its batch is exported only if `samples` are all the training data.
    """
    model, draws, lead = labeller.model, drawn.values, drawn.lead
    pieces, limit = samples.segments(samples.lags), sample_limit(labeller, len(draws))
    if model.site_roles.grouping != "any":  # the program takes a shard whole, or not at all
        limit = int(spans.lengths(pieces[pieces[:, 0] == pieces[0, 0]]).sum())
    batch = _first(samples, labeller, limit)
    batch = replace(batch, covariates=batch.covariates.without_optional())
    training = batch if is_training and batch.n_samples == spans.lengths(pieces).sum() else None
    unit, edges, owners = _units(samples, labeller, batch)
    n_rows = excerpt_length(batch, len(draws), _EXCERPT)
    predictions = Predictions(labeller, batch, unit, edges, n_rows)

    totals, latents, about = _log_likelihoods(model, draws, batch, unit, edges)
    likelihood = xr.Dataset(
        {"x": ((*lead, unit), np.reshape(totals, (*lead.values(), -1)))},
        {**{d: np.arange(n) for d, n in lead.items()}, unit: np.arange(len(edges))},
        {"n_samples": batch.n_samples, "n_samples_in_data": n_training, "about": about},
    )
    likelihood.attrs["states"] = "given each draw's latent sequence" if latents[0] else "summed out"

    tree = {"log_likelihood": likelihood, "observed_data": predictions.observed()}
    tree |= _posterior(labeller, drawn, latents, batch, training)
    prior = _prior_draws(labeller, lead["draw"], training)
    if prior:
        tree["prior"] = labeller.sites(prior, {"chain": 1, "draw": len(prior)}, np.float32)
    try:
        given = [values | latent for values, latent in zip(draws, latents)]
        tree["posterior_predictive"] = predictions.simulated(given, lead)
        if drawn.is_point:
            tree["posterior_predictive"].attrs["parameters"] = "the point estimates, plugged in"
        if few := prior[:_PRIOR_PREDICTIONS]:
            with suppress(torch.linalg.LinAlgError):  # a vague prior's draw, singular by rounding
                one_chain = {"chain": 1, "draw": len(few)}
                tree["prior_predictive"] = predictions.simulated(few, one_chain)
    except InputError as reason:
        tree["observed_data"].attrs["no_predictions"] = str(reason)
    if drawn.statistics:
        variables = {name: (tuple(lead), values) for name, values in drawn.statistics.items()}
        tree["sample_stats"] = labeller.dataset(variables)
    for name, dataset in tree.items():
        if "x" in dataset:
            tree[name] = dataset = dataset.assign_coords(recording=(unit, owners))
        dataset.attrs |= {"inference_library": "pyrodyn", "inference_library_version": __version__}
    return tree


def _posterior(
    labeller: Labeller, drawn: Drawn, latents: list[Values], batch: Batch, training: Batch | None
) -> dict[str, xr.Dataset]:
    """The posterior group, with either point_estimate or log_prior."""
    model, draws, lead = labeller.model, drawn.values, drawn.lead
    sequences = {}
    for name, value in latents[0].items():
        last = "state" if value.shape[1] == model.n_states else f"{name}_dim_1"
        stacked = np.stack([latent[name][:_EXCERPT].cpu().numpy() for latent in latents])
        stacked = stacked.reshape(*lead.values(), *stacked.shape[1:])
        sequences[name] = ((*lead, "time", last), stacked)
    notes = {"latent_sequences": _INDEPENDENT_IN_TIME} if sequences else {}
    if drawn.is_point:
        if not sequences:
            if model.site_roles.grouping == "any":
                batch = batch.span(0, min(_EXCERPT, batch.bounds[1]))
            paths = model.latents.sample_paths(model, draws[0], batch, len(draws))[:, :_EXCERPT]
            sequences = {"states": ((*lead, "time"), paths[None])}
        about = "latent states of the first samples, given the point estimates of the parameters"
        return {
            "posterior": labeller.dataset(sequences, about=about, **notes),
            "point_estimate": labeller.sites(_completed(labeller, draws[:1], training), {}),
        }
    shared = labeller.sites(_completed(labeller, draws, training), lead, np.float32)
    varying = [name for name, v in shared.items() if (v != v.isel(chain=0, draw=0)).any()]
    posterior = shared[varying].merge(labeller.dataset(sequences))
    tree = {"posterior": posterior.assign_attrs(about=drawn.about, **notes)}
    if training is not None or not model.site_roles.priors_read_batch:
        log_priors = [_log_priors(labeller, values, training) for values in draws]
        tree["log_prior"] = labeller.sites(log_priors, lead)
    return tree


def _log_priors(labeller: Labeller, values: Values, training: Batch | None) -> Values:
    """Each global site's log density, given its parents."""
    model, batch = labeller.model, labeller.example
    if model.site_roles.priors_read_batch and training is not None:
        batch = model.layout.collate_segments(training)
    sites = model.latents.trace(model, values, batch).of("global")
    return {site.name: site.term() for site in sites}


def _completed(labeller: Labeller, draws: list[Values], training: Batch | None) -> list[Values]:
    """Each draw with its derived sites. Those that read the data join if they are small enough."""
    completed = [labeller.complete(values) for values in draws]
    if training is None or not labeller.from_data:
        return completed
    first = labeller.derived_from(training, draws[0])
    small = [name for name, value in first.items() if value.numel() * len(draws) <= _VALUES]
    for values, sites in zip(draws, completed) if small else ():
        derived = labeller.derived_from(training, values)
        sites |= {name: derived[name] for name in small}
    return completed


def _prior_draws(labeller: Labeller, n_draws: int, training: Batch | None) -> list[Values]:
    """Draws from the priors; none if they are improper, or read training data that are absent."""
    model, batch = labeller.model, None
    if model.site_roles.priors_read_batch:
        if training is None:
            return []
        batch = model.layout.collate_segments(training)
    try:
        return [values for _ in range(n_draws) if (values := labeller.complete({}, batch))]
    except InputError:
        return []


def for_arviz(tree: dict[str, xr.Dataset]) -> Any:
    """InferenceData where the installed ArviZ has it, and otherwise a DataTree."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own coming version, and our extra group
        import arviz

        if int(arviz.__version__.partition(".")[0]) >= 1:
            return xr.DataTree.from_dict(tree)
        return arviz.InferenceData(**tree)  # type: ignore[arg-type]
