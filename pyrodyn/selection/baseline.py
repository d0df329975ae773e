"""The one-state model against which a fit's states are judged. It is chosen here alone."""

from dataclasses import replace
from typing import cast

import pyro
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import argument_names, changed, is_shipped, rebuilt
from pyrodyn.core import Batch, Model
from pyrodyn.distributions import Selected
from pyrodyn.inference.batches import Local
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.models import HMM
from pyrodyn.results.fit import fitted_model_of
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.selection.trials import quiet_fit
from pyrodyn.tracing.dry_run import default_sites, made_up_trace
from pyrodyn.tracing.trace import PartialTrace

_SWEEPS = 20


class Static(Model):
    """Independent samples from one distribution."""

    def model(self, batch: Batch) -> None:
        emission = self.observation(1, batch)
        with pyro.plate("time", batch.n_samples):
            only = torch.zeros(batch.n_samples, dtype=torch.long, device=batch.data.mean.device)
            pyro.sample("x", Selected(emission, only), obs=batch.x)


def variant(model: Model, setting: dict[str, object]) -> Model:
    """The model made again with this setting."""
    names = argument_names(model)
    count = next((name for name in names if name in ("n_states", "n_modes")), names[0])
    changes = {count if name == "n_states" else name: value for name, value in setting.items()}
    other = rebuilt(model, changes)
    if other.n_states != setting["n_states"]:
        raise InputError(f"{type(model).__name__} must take its number of states as n_states.")
    return other


def without_unfitting_priors(model: Model, n_channels: int) -> Model:
    """A one-state model without the priors that are shaped for several states."""

    def trace(priors: dict[str, object]) -> PartialTrace | None:
        return made_up_trace(changed(model, priors=priors), n_channels)

    whole = trace(model.priors)
    if whole is None or whole.error is None or default_sites(model, n_channels) is None:
        return model
    kept = {n: p for n, p in model.priors.items() if not getattr(trace({n: p}), "error", None)}
    sites = getattr(trace(kept), "sites", kept)  # a dropped prior takes its hyperpriors with it
    return changed(model, priors={name: prior for name, prior in kept.items() if name in sites})


def _needs_only_moments(model: Model) -> bool:
    is_ours = is_shipped(type(model)) and is_shipped(type(model.observation))
    return is_ours and model.observation.needs_only_moments


def family(model: Model) -> str:
    """A name that is the same for models that can share a baseline."""
    if _needs_only_moments(model):
        return "plain"
    return repr(model.observation) + ("" if is_shipped(type(model)) else type(model).__name__)


def one_state_model(fitted: FittedModel) -> Model:
    """The model with one state and the fit's own observation model."""
    model = fitted.model
    if _needs_only_moments(model):
        return cast(Model, model.training.static(model) or Static(1, model.observation))
    if is_shipped(type(model)):  # with one state, the shipped dynamics make no difference
        return HMM(1, model.observation)
    one = variant(model, {"n_states": 1})
    return without_unfitting_priors(one, fitted.example.data.n_channels)


def baseline(fitted: FittedModel) -> FittedModel | None:
    """The one-state model, fitted to the same data; None if it needs data that the fit lacks."""
    model = one_state_model(fitted)
    if _needs_only_moments(fitted.model):
        return _from_moments(model, fitted)
    if fitted.training is None:
        return None
    return fitted_model_of(quiet_fit(model, fitted.training, {"prepare": fitted.preparation}))


def _from_moments(model: Model, like: FittedModel) -> FittedModel:
    """Fit a one-state model from the training data's mean and covariance alone."""
    data = like.example.data
    model = model.bind(data)
    probe = model.layout.placeholder(data, 0)
    with isolated(gradients=True):
        structure = Structure.of(model, probe)
        ascent = CoordinateAscent(model, structure, structure.guide(), probe)
        matched = model.layout.moment_matched(data, model.observation.continuous)
        likelihood = ascent.likelihood(Local([matched]))
        for _ in range(_SWEEPS):
            ascent.update(likelihood)
    return replace(like, model=model, posterior=ascent.guide, example=probe)
