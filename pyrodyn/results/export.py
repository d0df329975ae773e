"""The groups of an ArviZ export, built with xarray alone so that they suit ArviZ 0.x and 1.x."""

import warnings
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.version import __version__
from pyrodyn.core.tracing import ModelTrace, Values
from pyrodyn.data import spans
from pyrodyn.data.batch import Batch
from pyrodyn.inference.draws import Draws, Posterior
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.labels import Labeller
from pyrodyn.results.score import blocks_per_recording, unit_edges

_VALUES = 2_000_000  # in each of the posterior and the prior
_WORK = 2e10  # draws x samples x states x channels^2, for the log likelihood
_EXCERPT = 300  # samples of observed, predicted and latent sequences
_PREDICTIONS = 10


def n_draws_for(centre: Values) -> int:
    """The default number of draws, which bounds the export's size."""
    return int(np.clip(_VALUES // max(1, sum(v.numel() for v in centre.values())), 20, 200))


def sample_limit(labeller: Labeller, n_draws: int) -> int:
    """The most samples on which the log likelihood is evaluated."""
    model, size = labeller.model, labeller.data.n_channels
    return int(
        min(model.latents.export_samples, max(1000, _WORK / (n_draws * model.n_states * size**2)))
    )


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
    if layout.unit != "sample":
        name, edges = layout.unit, layout.independent_spans(spans.from_bounds(batch.bounds))[:, 0]
    names = np.array([timeline.name for timeline in samples.timelines])
    return name, edges, names[np.searchsorted(starts, edges, side="right") - 1]


def groups(
    labeller: Labeller,
    posterior: Posterior,
    samples: Samples,
    n_draws: int,
    diverging: list[list[bool]] | None,
    n_training: int,
    is_training: bool,
) -> dict[str, xr.Dataset]:
    """Every group. Only NUTS, which comes with `diverging`, has more than one chain.

    What the program reads from its batch is exported only if `samples` are all the training data.
    """
    model = labeller.model
    if diverging is not None and isinstance(posterior, Draws):
        lead = dict(zip(("chain", "draw"), np.shape(diverging)))
        draws = [posterior[i] for i in range(len(posterior))]
        about = "NUTS chains, with the states' labels aligned"
    else:
        lead, draws = {"chain": 1, "draw": n_draws}, [posterior.draw() for _ in range(n_draws)]
        about = "independent draws from the variational posterior, not an MCMC chain"

    limit = sample_limit(labeller, len(draws))
    if model.anatomy.grouping != "any":  # the program takes a shard whole, or not at all
        pieces = samples.segments(samples.lags)
        limit = int(spans.lengths(pieces[pieces[:, 0] == pieces[0, 0]]).sum())
    batch = _first(samples, labeller, limit)
    is_whole = (
        is_training and batch.n_samples == spans.lengths(samples.segments(samples.lags)).sum()
    )
    training = batch if is_whole else None
    unit, edges, owners = _units(samples, labeller, batch)
    totals, latents = [], []
    for values in draws:
        pointwise, latent = model.latents.conditional(model, values, batch)
        totals.append(np.add.reduceat(pointwise, edges))
        latents.append({name: value[:_EXCERPT].cpu().numpy() for name, value in latent.items()})
    likelihood = xr.Dataset(
        {"x": ((*lead, unit), np.reshape(totals, (*lead.values(), -1)))},
        {**{d: np.arange(n) for d, n in lead.items()}, unit: np.arange(len(edges))},
        {"n_samples": batch.n_samples, "n_samples_in_data": n_training},
    ).assign_coords(recording=(unit, owners))
    likelihood.attrs["states"] = "given each draw's latent sequence" if latents[0] else "summed out"

    excerpt = _first(samples, labeller, min(_EXCERPT, int(np.diff(batch.bounds)[0])))
    sequences = {
        name: (
            (*lead, "time", "state" if value.shape[1] == model.n_states else f"{name}_dim_1"),
            np.stack([d[name] for d in latents]).reshape(*lead.values(), *value.shape),
        )
        for name, value in latents[0].items()
    }
    tree = {}
    if posterior.is_point:
        if not sequences:
            source = excerpt if model.anatomy.grouping == "any" else batch
            paths = model.latents.sample_paths(model, draws[0], source, n_draws)[:, :_EXCERPT]
            sequences = {"states": (("chain", "draw", "time"), paths[None])}
        note = "latent states of the first samples, given the point estimates of the parameters"
        tree["posterior"] = labeller.dataset(sequences, about=note)
        tree["point_estimate"] = labeller.sites(_completed(labeller, draws[:1], training), {})
    else:
        shared = labeller.sites(_completed(labeller, draws, training), lead, np.float32)
        varying = [name for name, v in shared.items() if (v != v.isel(chain=0, draw=0)).any()]
        tree["posterior"] = (
            shared[varying].merge(labeller.dataset(sequences)).assign_attrs(about=about)
        )
    if prior := _prior_draws(labeller, n_draws, training):
        tree["prior"] = labeller.sites(prior, {"chain": 1, "draw": n_draws}, np.float32)
    tree |= _predictive(labeller, draws[:_PREDICTIONS], excerpt) | {"log_likelihood": likelihood}
    if posterior.is_point and "posterior_predictive" in tree:
        tree["posterior_predictive"].attrs["about"] = "with the point estimates plugged in"
    if diverging is not None:
        tree["sample_stats"] = labeller.dataset({"diverging": (tuple(lead), np.array(diverging))})
    for dataset in tree.values():
        dataset.attrs |= {"inference_library": "pyrodyn", "inference_library_version": __version__}
    return tree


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
    """Nothing if the priors are improper, or read training data that are not at hand."""
    model, batch = labeller.model, None
    if model.anatomy.priors_read_batch:
        if training is None:
            return []
        batch = model.layout.collate_segments(training)
    try:
        return [values for _ in range(n_draws) if (values := labeller.complete({}, batch))]
    except InputError:
        return []


def _predictive(labeller: Labeller, draws: list[Values], excerpt: Batch) -> dict[str, xr.Dataset]:
    model, lead = labeller.model, {"chain": 1, "draw": len(draws)}
    if not labeller.data.from_scatter:
        observed = labeller.dataset({"x": (("time", "channel"), excerpt.observed.cpu().numpy())})
        try:
            predicted = labeller.simulate(draws, excerpt.n_samples, lead)[["x"]]
        except InputError as reason:
            return {"observed_data": observed.assign_attrs(no_predictions=str(reason))}
        return {"posterior_predictive": predicted, "observed_data": observed}
    count = min(excerpt.n_samples, 20)
    rows = torch.arange(count, device=excerpt.observed.device)
    batch = model.layout.collate(excerpt.rows_alone(rows))
    drawn = torch.stack(
        [ModelTrace(model, batch, v, unobserve=True).of("data")[0].value for v in draws]
    )
    dims = ("window", "channel", "channel_2")
    return {
        "posterior_predictive": labeller.dataset(
            {"x": ((*lead, *dims), drawn[None].cpu().numpy())}
        ),
        "observed_data": labeller.dataset({"x": (dims, batch.observed.cpu().numpy())}),
    }


def for_arviz(tree: dict[str, xr.Dataset]) -> Any:
    """InferenceData where the installed ArviZ has it, and otherwise a DataTree."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own coming version, and our extra group
        import arviz

        if int(arviz.__version__.partition(".")[0]) >= 1:
            return xr.DataTree.from_dict(tree)
        return arviz.InferenceData(**tree)  # type: ignore[arg-type]
