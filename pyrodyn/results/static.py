"""The one-state model that Bayes factors compare a fit with."""

from dataclasses import replace

import pyro
import torch

from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import is_shipped
from pyrodyn.core import Batch, Model
from pyrodyn.distributions import Selected
from pyrodyn.inference.batches import Local
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.observations import Gaussian, Poisson
from pyrodyn.results.fit import Fit, fitted_model_of

_SWEEPS = 20


class Static(Model):
    """Independent samples from one distribution."""

    def model(self, batch: Batch) -> None:
        emission = self.observation(1, batch)
        with pyro.plate("time", batch.n_samples):
            only = torch.zeros(batch.n_samples, dtype=torch.long, device=batch.data.mean.device)
            pyro.sample("x", Selected(emission, only), obs=batch.x)


def static_model(model: Model) -> Model:
    """The model's own choice, or else independent samples."""
    if own := model.training.static(model):
        return own
    if not model.observation.continuous:
        return Static(1, Poisson())
    return Static(1, Gaussian(getattr(model.observation, "learn_mean", True)))


def follows_from_moments(model: Model) -> bool:
    """Whether the data's mean and covariance are all that the model's static version needs."""
    observation = model.observation
    is_plain = type(observation) is Poisson or (
        type(observation) is Gaussian and observation.covariance == "full"
    )
    return is_plain and is_shipped(type(model))


def from_moments(fit: Fit) -> Fit:
    """The static model's fit to the same training data, from their mean and covariance alone."""
    like = fitted_model_of(fit)
    data = like.example.data
    model = static_model(like.model).bind(data)
    probe = model.layout.placeholder(data, 0)
    with isolated(gradients=True), pyro.validation_enabled(False):
        structure = Structure.of(model, probe)
        ascent = CoordinateAscent(model, structure, structure.guide(), probe)
        matched = model.layout.moment_matched(data, model.observation.continuous)
        likelihood = ascent.likelihood(Local([matched]))
        for _ in range(_SWEEPS):
            ascent.update(likelihood)
    return Fit(fit._record, replace(like, model=model, posterior=ascent.guide, example=probe))
