"""Categorical states, for symbols. This file uses public names alone, so it can be copied."""

import pyro
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from pyrodyn import InputError
from pyrodyn.distributions import ExponentialFamily, expect_log
from pyrodyn.observations import Context, Observation
from pyrodyn.priors import Summary


class Categorical(Observation):
    """x_t ~ Categorical(probabilities[k]) in each channel, with probabilities ~ Dirichlet(1).

    The categories are whole numbers from zero, and their order means nothing.
    ``fit.parameters["probabilities"]`` is (state, channel, category).

    Parameters
    ----------
    n_categories : int, optional
        By default, one more than the largest value in the training data. Give it if new data may
        hold a larger one.
    """

    continuous = False
    dims = {"probabilities": ("state", "channel", "category")}

    def __init__(self, n_categories: int | None = None) -> None:
        if n_categories is not None and (n_categories % 1 or n_categories < 2):
            raise InputError(f"n_categories must be a whole number above 1; got {n_categories}.")
        self.n_categories = n_categories

    def parameters(self, n_states: int, data: Summary) -> dict[str, torch.Tensor]:
        n_categories = int(self.n_categories or max(2, float(data.maximum.max()) + 1))
        flat = dist.Dirichlet(torch.ones(n_states, data.n_channels, n_categories))
        return {"probabilities": pyro.sample("probabilities", flat)}

    def distribution(self, parameters: dict[str, torch.Tensor], context: Context) -> Distribution:
        probabilities = parameters["probabilities"]
        categories = torch.arange(probabilities.shape[-1], device=probabilities.device)
        return ExponentialFamily(
            dist.Categorical(probabilities).to_event(1),
            natural=[expect_log(probabilities)],
            statistics=lambda x: [x[..., None] == categories],
        )
