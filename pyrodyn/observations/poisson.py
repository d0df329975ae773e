"""Poisson states, for spike counts."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import ExponentialFamily, expect, expect_log
from pyrodyn.observations.base import Observation, Parameters


class Poisson(Observation):
    """x_t ~ Poisson(rate[k]) in each channel, with rate ~ Gamma(1, 1 / the channel's mean)."""

    continuous = False
    needs_only_moments = True

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        mean = data.mean.clamp(min=1 / data.n_samples).expand(n_states, -1)
        return {"rate": pyro.sample("rate", dist.Gamma(1.0, 1 / mean))}

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        rate = parameters["rate"]
        return ExponentialFamily(
            dist.Poisson(rate).to_event(1),
            natural=[expect_log(rate), -expect(rate).sum(1)],
            statistics=lambda x: [x, torch.ones_like(x[:, 0])],
            log_base=lambda x: -(x + 1).lgamma().sum(1),
        )
