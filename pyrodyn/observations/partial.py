"""Observation models for partial knowledge: of the states, or of the channels."""

import numpy as np
import torch
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import names_from
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions.emissions.partial import GaussianWithMissing, Restricted
from pyrodyn.observations.base import Observation, Parameters
from pyrodyn.observations.gaussian import Gaussian


class IncompleteGaussian(Gaussian):
    """`Gaussian` states that integrate out the channels that a sample lacks, where it has NaN.

    A sample that lacks every channel is still a gap. A channel may be missing from a whole
    recording. The only preparation that can be applied is `prepare.Standardize`.
    """

    keeps_incomplete = True

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        if (missing := context.covariates.missing) is None or not missing.any():
            return super().distribution(parameters, context)
        return GaussianWithMissing(parameters["mean"], parameters["precision"], missing)


class PartlyKnown(Observation):
    """Another observation model, for data in which the states of some samples are known.

    Known samples are held in their state, in training and in decoding. Scores ignore the labels,
    so that they compare with other models'. New data need none.

    Parameters
    ----------
    column : str
        A covariate that holds each sample's state, from 0, and NaN or -1 where it is unknown.
        Text is numbered in alphabetical order.
    observation : Observation, optional
        ``Gaussian()`` by default.
    """

    caveat = "it includes the known states, which are not part of the samples"

    def __init__(self, column: str, observation: Observation | None = None) -> None:
        (self.column,) = self.covariates = names_from("column", [column])
        self.observation = Gaussian() if observation is None else observation
        if not isinstance(self.observation, Observation):
            raise InputError(f"observation must be an observation model; got {observation!r}.")
        self.lags, self.continuous = self.observation.lags, self.observation.continuous
        self.keeps_incomplete = self.observation.keeps_incomplete

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        return self.observation.parameters(n_states, data)

    def known_states(self, context: Context, n_states: int) -> np.ndarray | None:
        states = context.covariates.optional(self.column)
        if states is None or n_states == 1:
            return None
        if len(wrong := np.setdiff1d(states, np.arange(-1, n_states))):
            raise InputError(
                f"{self.column!r} must hold at most {n_states} states, as text or numbered from 0, "
                f"with NaN or -1 where unknown. It has {listing(f'{value:g}' for value in wrong)}."
            )
        return states.astype(int)

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        states = self.observation.distribution(parameters, context)
        known = self.known_states(context, states.batch_shape[-1])
        if known is None or known.max() < 0:
            return states
        return Restricted(states, torch.as_tensor(known, device=context.data.mean.device))
