"""DyNeSte (Cho et al. 2025). The description that it follows does not number its equations."""

from collections.abc import Mapping

import numpy as np
import pyro
from torch import nn

from pyrodyn import HMM, InputError
from pyrodyn.core import AmortisedStates, Batch, Model, Summary
from pyrodyn.distributions import RecurrentCategorical, StateWeighted
from pyrodyn.guides import DyNeSteGuide, StagedTraining
from pyrodyn.nn import Encoder, PriorNetwork
from pyrodyn.observations import Observation
from pyrodyn.provisional import (
    DurationCounts,
    check_prior_names,
    positive,
    require_encoder,
    require_int,
    require_prior_network,
)

_TEMPERATURES = (1.0, 0.06)


class DyNeSte(Model):
    """Like the HMM, but the next state depends on the whole history of states.

        p(x, s) = prod_t p(s_t | s_1, ..., s_t-1) p(x_t | s_t)                   (1)
        p(x_t | s_t = k) = Normal(mean[k], inverse(precision[k]))                (2)
        s_t ~ Categorical(softmax(linear(layer_norm(LSTM(s_1, ..., s_t-1)))))    (3)

    Parameters
    ----------
    n_states : int
        The number of states.
    observation : observations.Observation, optional
        ``observations.Gaussian()`` by default.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    hidden_size : int
        Units in the prior's LSTM, and in each direction of the guide's.
    prior_network : "lstm", "independent" or nn.Module
        As for `DyNeMo`.
    encoder : nn.Module, optional
        As for `DyNeMo`.
    temperatures : (float, float)
        Of the Gumbel-Softmax relaxation, at the start and end of training.
    smoother : bool, optional
        By default the network trains on whole paths, which is needed for correct lifetimes where
        states overlap. For the first 85% of training the paths come from a semi-Markov chain that
        is fitted along the way, and then from a particle smoother. False uses the paper's relaxed
        guide instead, and so does giving other `temperatures`.

    Examples
    --------
    >>> data = pyrodyn.simulate.semi_markov(400, n_states=2, n_channels=4).data
    >>> pyrodyn.fit(pyrodyn.DyNeSte(2), data, n_epochs=2).sample(50)["time_course"].shape
    (50, 2)
    """

    def model(self, batch: Batch) -> None:
        n_states = self.n_states
        pyro.module("prior", self.network)

        # (2) The states. Their priors are the HMM's, in defaults.py.
        emission = self.observation(n_states, batch)

        # (3), for all the time points at once: one-hot rows, (time, state).
        states = pyro.sample("states", RecurrentCategorical(self.network, n_states, batch))
        # (1) Each sample under its own state.
        pyro.sample("x", StateWeighted(emission, states), obs=batch.x)

    guide = DyNeSteGuide
    latents = AmortisedStates()
    training = StagedTraining(HMM, program=model, n_steps=640, learning_rate=0.007)
    citation = "Cho, Huang, Gohil, Parker Jones and Woolrich (2025), bioRxiv"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        hidden_size: int = 64,
        prior_network: str | nn.Module = "lstm",
        encoder: nn.Module | None = None,
        temperatures: tuple[float, float] = _TEMPERATURES,
        smoother: bool | None = None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        self.hidden_size = require_int("hidden_size", hidden_size)
        self.prior_network = require_prior_network(prior_network)
        self.encoder = require_encoder(encoder)
        if np.shape(temperatures) != (2,):
            raise InputError(f"temperatures must be a (start, end) pair; got {temperatures!r}.")
        self.temperatures = tuple(positive("temperatures", value) for value in temperatures)
        self.smoother = self.temperatures == _TEMPERATURES if smoother is None else bool(smoother)
        check_prior_names(self)

    def build_networks(self, data: Summary) -> dict[str, nn.Module]:
        n_states = self.n_states
        return {
            "prior": PriorNetwork(n_states, n_states, self.hidden_size, self.prior_network),
            "encoder": Encoder(data, n_states, n_states, self.hidden_size, self.encoder),
            "durations": DurationCounts(n_states),
        }

    @property
    def network(self) -> nn.Module:
        """The network of equation (3)."""
        return self.networks["prior"]
