"""Poisson states, for spike counts."""

import pyro
import pyro.distributions as dist
from torch.distributions import Distribution

from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions.poisson import StatePoisson
from pyrodyn.observations.base import Observation, Parameters


class Poisson(Observation):
    """x_t ~ Poisson(rate[k]) in each channel, with rate ~ Gamma(1, 1 / the channel's mean)."""

    continuous = False

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        mean = data.mean.clamp(min=1 / data.n_samples).expand(n_states, -1)
        return {"rate": pyro.sample("rate", dist.Gamma(1.0, 1 / mean))}

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        return StatePoisson(parameters["rate"])
