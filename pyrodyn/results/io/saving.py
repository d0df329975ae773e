"""Take a fit's model, posterior and preparation apart into arrays and JSON, and rebuild them."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import changed
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Batch, Model
from pyrodyn.data.batch import Summary
from pyrodyn.data.covariates import Covariate
from pyrodyn.data.projection import Projection
from pyrodyn.distributions.conjugate import FAMILIES
from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.draws import Draws, Posterior
from pyrodyn.inference.posteriors.mean_field import Factor, MeanField
from pyrodyn.inference.posteriors.point_factor import NormalFactor, PointFactor, typical
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.prepare.cleaned import FillMissing
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.signal import having_learnt, learnt_by
from pyrodyn.results.fitted_model import FittedModel, example_arrays, example_from
from pyrodyn.results.io import config, file
from pyrodyn.results.record import Record
from pyrodyn.results.scoring.signal.model import PREFIX
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import ModelTrace, Values

_MOMENTS = ("mean", "covariance", "lag_covariance")


def _signature(fitted: FittedModel) -> list[float]:
    """Two numbers that change if a custom part does."""
    model = fitted.model
    with isolated():
        trace = model.latents.trace(model, fitted.posterior.centre(), fitted.example)
        return [float(trace.log_prior()), float(states_of(trace).log_likelihood())]


def save(path: Path, record: Record, fitted: FittedModel, exported: dict[str, xr.Dataset]) -> None:
    """Write the fit."""
    data, preparation, posterior = fitted.example.data, fitted.preparation, fitted.posterior
    tensors = prefixed("posterior/", posterior.state())
    tensors |= {f"data/{name}": getattr(data, name) for name in (*_MOMENTS, "maximum")}
    if data.projection is not None:
        tensors["data/projection"] = data.projection.matrix
        tensors["data/channel_variance"] = data.mean.new_tensor(data.projection.variance)
    tensors |= prefixed("networks/", fitted.model.networks.state_dict())
    tensors |= prefixed("example/", example_arrays(fitted.example))
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    arrays["example/opens"] = arrays["example/opens"].astype(np.int8)  # netCDF has no Booleans
    arrays |= {name: array for name, array in record.arrays.items() if name.startswith(PREFIX)}
    arrays |= prefixed("filling/", learnt_by(preparation.filling))
    for i, step in enumerate(preparation.steps):
        arrays |= prefixed(f"steps/{i}/", learnt_by(step))
    facts = record.facts | {
        "model": config.encode(fitted.model),
        "site_roles": asdict(fitted.model.site_roles),
        "signature": _signature(fitted),
        "families": posterior.families(),
        "steps": [config.encode(step) for step in preparation.steps],
        "continuous": preparation.continuous,
        "keeps_incomplete": preparation.keeps_incomplete,
        "covariates": [asdict(covariate) for covariate in data.covariates],
        "data": [data.n_samples, data.n_recordings, data.from_scatter],
    }
    file.write(path, file.SavedFit(facts, arrays, exported | record.groups, record.decoded))


def revive(record: Record, path: Path, parts: dict[str, object]) -> FittedModel:
    """Rebuild the model, posterior and preparation of a fit that has been read."""
    facts, arrays = record.facts, record.arrays
    allowed = ["model", "observation", "dynamics", "priors", "prior_network", "encoder"]
    for name in parts:
        one_of("part", name, allowed)
    needed = {n: what for n, what in config.custom_parts(facts["model"]).items() if n not in parts}
    if needed and "model" not in parts:
        raise InputError(
            f"{path} uses your own {listing(needed.values())}, and a saved fit holds no code. Pass "
            f"{listing(f'{name}=' for name in needed)} to pyrodyn.load. The arrays can be read "
            "without: xarray.open_dataset(path, group='parameters')."
        )
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    n_samples, n_recordings, from_scatter = facts["data"]
    mean, covariance, past = (tensors[f"data/{name}"] for name in _MOMENTS)
    coding = tuple(
        Covariate(**own | {"levels": tuple(own["levels"])}) for own in facts["covariates"]
    )
    maximum = tensors.get("data/maximum", mean * torch.nan)  # saved from format 4 on
    data = Summary(n_samples, n_recordings, mean, covariance, past, from_scatter, coding, maximum)
    if "data/projection" in tensors:
        channels, variance = tuple(facts["channels"]), float(tensors["data/channel_variance"])
        data = replace(data, projection=Projection(tensors["data/projection"], channels, variance))
    try:
        steps = tuple(
            having_learnt(config.decode(step), strip_prefix(f"steps/{i}/", arrays))
            for i, step in enumerate(facts["steps"])
        )
        preparation = Preparation(
            steps,
            facts["channels"],
            facts["sampling_frequency"],
            facts["continuous"],
            facts["keeps_incomplete"],
            coding,
            filling=cast(
                FillMissing, having_learnt(FillMissing(), strip_prefix("filling/", arrays))
            ),
        )
        with isolated():
            model: Model = parts.get("model") or config.decode(facts["model"], parts)  # type: ignore[assignment]
            model = model.bind(data)
            # Before format 3, DyNeSte's guide had no chain of durations. It serves training alone.
            fresh = {
                k: v for k, v in model.networks.state_dict().items() if k.startswith("durations.")
            }
            model.networks.load_state_dict(fresh | strip_prefix("networks/", tensors))
            model.networks.eval()
            if "site_roles" in facts:
                example = example_from(strip_prefix("example/", tensors), data)
                model = changed(model, site_roles=SiteRoles.from_json(facts["site_roles"]))
            else:
                example = model.layout.placeholder(data, model.observation.lags)
                model = changed(model, site_roles=_format_1_roles(model, example))
            state = strip_prefix("posterior/", tensors)
            posterior = _posterior(model, example, facts["families"], state)
        known = [timeline.identity for timeline in record.decoded.timelines]
        occupancy = record.diagnostics["occupancy"]
        fitted = FittedModel(model, posterior, preparation, example, known, occupancy)
        same = not parts or np.allclose(
            _signature(fitted), facts["signature"], 1e-4, equal_nan=True
        )
    except (LookupError, RuntimeError, TypeError, AttributeError) as error:
        cause = "the parts given are not those it was fitted with" if parts else "it is damaged"
        raise InputError(
            f"Cannot rebuild the model in {path}: {cause} ({error!r:.100})."
        ) from error
    if not same:
        raise InputError(
            f"The parts given are not those that {path} was fitted with: the model's density "
            "differs. Give them with the same settings."
        )
    return fitted


def _format_1_roles(model: Model, example: Batch) -> SiteRoles:
    """The site roles of a format 1 file, which stored none.

    Its data sites were those named x or x_..., and its dimension names were guessed.
    """
    program = model.latents.equivalent(changed(model, site_roles=SiteRoles()))
    trace = ModelTrace(program, example, {}, typical)
    names = [site.name for site in trace.of("data")]
    return SiteRoles(
        global_sites=tuple(trace.values("global", "derived")),
        latent_sequences=tuple(trace.values("local")),
        constant_sites=tuple(name for name in names if name != "x" and not name.startswith("x_")),
    )


def _posterior(
    model: Model, example: Batch, families: dict[str, str] | None, state: Values
) -> Posterior:
    if families is None:
        return Draws.from_state(state)
    sites = ModelTrace(model, example, {}, typical).sites
    factors: dict[str, Factor] = {}
    for name, family in families.items():
        if family in FAMILIES:
            factors[name] = ConjugateFactor(FAMILIES[family](**strip_prefix(f"{name}/", state)))
        else:
            cls = {"PointFactor": PointFactor, "NormalFactor": NormalFactor}[family]
            factors[name] = cls(sites[name], sites[name].value)
    guide = MeanField(factors)
    guide.restore(state)
    return guide
