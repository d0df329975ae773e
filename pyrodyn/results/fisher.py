"""Fisher scores: how each recording would move the group's parameters."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr
from torch import Tensor

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.progress import progress_bar
from pyrodyn.analysis.inputs import by_recording
from pyrodyn.core import Model, Summary
from pyrodyn.data import spans
from pyrodyn.inference.objective import portable, tangent
from pyrodyn.prepare.samples import Samples, Shard, after
from pyrodyn.results.labels import Labeller
from pyrodyn.site_names import replacement
from pyrodyn.tracing.trace import Values


def _of_shard(shard: Shard, model: Model, values: Values, data: Summary) -> list[Values]:
    """Each recording's gradient in each site; zero for one that has no usable samples."""
    lags, scores = model.observation.lags, []
    edges = spans.bounds(np.array([len(t.sizes) for t in shard.contents.timelines]))
    for first, last in zip(edges[:-1], edges[1:]):
        own = {name: 0 * value for name, value in values.items()}
        if len(pieces := after(shard.segments[first:last], lags)):
            batch = shard.batch(pieces, lags, data)
            batch = replace(batch, covariates=batch.covariates.without_optional())
            collated = model.layout.collate_segments(batch)
            found = tangent(collated, model, portable(values), False, None)
            own = {name: own[name] + slope for name, slope in zip(values, found.slopes)}
        scores.append(own)
    return scores


def _in_inverse(slope: Tensor, precision: Tensor, dims: tuple[Hashable, ...]) -> Tensor:
    """The gradient in a covariance C, from the gradient G in its precision P.

    Since dP = -P dC P, it is -P G P. For the entries of a diagonal, that is -P^2 G.
    """
    is_square = precision.dim() >= 2 and precision.shape[-2] == precision.shape[-1]
    if not is_square or dims[-2] == "state":
        return -slope * precision**2
    return -precision @ (slope + slope.mT) @ precision / 2


def fisher_scores(
    labeller: Labeller, centre: Values, samples: Samples, normalize: bool
) -> xr.Dataset:
    """See `Fit.fisher_scores`."""
    model = labeller.model.latents.equivalent(labeller.model)
    if model.site_roles.latent_sequences:
        raise InputError(
            f"Fisher scores need an exact likelihood, which {type(model).__name__} lacks. Use the HMM "
            "or the Wishart mixture, or predict from analysis.summarize."
        )
    values = model.latents.trace(model, centre, labeller.example).values("global")
    by_level = {"recording", *(covariate.name for covariate in labeller.data.covariates)}
    if own := [name for name in values if by_level & set(model.site_roles.dims.get(name, ()))]:
        raise InputError(
            f"Fisher scores need parameters that everyone shares, and {listing(own)} differs between "
            "groups or recordings, which they would give away. Fit a model without that."
        )
    parts = samples.map(_of_shard, model, values, labeller.data)
    bar = progress_bar(parts, "Differentiating", delay=3, total=len(samples.shards))
    scores = [own for part in bar for own in part]
    for name in filter(replacement, values):  # the paper differentiates in the covariances
        dims = labeller.sites([{name: values[name]}], {})[name].dims
        for own_scores in scores:
            own_scores[name] = _in_inverse(own_scores[name], values[name], dims)
    found = labeller.sites(scores, {"row": len(scores)})
    found = found[[name for name, slopes in found.items() if slopes.any()]]
    if normalize:
        squares = sum((slopes**2).sum(slopes.dims[1:]) for slopes in found.values())
        found = found / np.sqrt(squares).clip(1e-300)
    for site, slopes in found.items():
        slopes.attrs["gradient_in"] = replacement(str(site)) or site
    labels = by_recording((({"recording": t.name, **t.labels}, {}) for t in samples.timelines), {})
    return found.drop_vars("row").rename(row="recording").assign_coords(labels.coords)
