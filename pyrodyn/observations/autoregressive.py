"""Multivariate autoregressive states."""

import pyro
import torch
from torch.distributions import Distribution

from pyrodyn._utils.validation import require_int
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions.conjugate import Normal
from pyrodyn.distributions.emissions.gaussian import StateAutoregression
from pyrodyn.models import defaults
from pyrodyn.observations.base import Observation, Parameters


class Autoregressive(Observation):
    """x_t ~ Normal(coefficients[k] @ (x_t-1, ..., x_t-order) + mean[k], inverse(precision[k])).

    Each row of coefficients has a zero-mean Gaussian prior under which the prediction is about as
    large as that channel (Zellner's g-prior). The fit's ``covariances`` are the innovations'.

    Parameters
    ----------
    order : int
        How many past samples predict the next.
    learn_mean : bool
        False fixes the means at zero.
    """

    def __init__(self, order: int = 2, learn_mean: bool = False) -> None:
        self.order = self.lags = require_int("order", order)
        self.learn_mean = bool(learn_mean)

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        past = data.lag_covariance + 1e-6 * data.lag_covariance.diagonal().diag_embed()
        rows = Normal(torch.zeros_like(past[0]), past / data.variance[:, None, None])
        return {
            "coefficients": pyro.sample("coefficients", rows.expand([n_states, data.n_channels])),
            "precision": defaults.precision([n_states], data.second_moment(self.learn_mean)),
            "mean": defaults.mean(n_states, data, self.learn_mean),
        }

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        return StateAutoregression(past=context.lagged.flatten(1), **parameters)
