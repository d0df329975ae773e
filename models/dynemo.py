"""DyNeMo. Equations are numbered as in Gohil et al. (2022), NeuroImage 263:119595."""

from collections.abc import Mapping

import pyro
import torch
from torch import Tensor, nn

from pyrodyn import HMM, InputError
from pyrodyn.core import Amortised, AmortisedTraining, Batch, Model, Summary
from pyrodyn.distributions import MixedGaussian, RecurrentNormal, shares
from pyrodyn.guides import DyNeMoGuide
from pyrodyn.nn import Encoder, PriorNetwork
from pyrodyn.observations import Observation
from pyrodyn.provisional import (
    check_prior_names,
    require_encoder,
    require_int,
    require_prior_network,
)


class DyNeMo(Model):
    """Every mode is present at every time, in proportions that change.

        logits_t ~ Normal(mu_t, sigma_t)                                            (1)
        (mu_t, raw_t) = linear(layer_norm(LSTM(logits_1, ..., logits_t-1))),
            and sigma_t = softplus(raw_t)                                           (2)
        alpha_t = softmax(logits_t / temperature)                                   (3)
        x_t ~ Normal(sum_j alpha_jt mean[j], sum_j alpha_jt inverse(precision[j]))  (4)

    The paper writes theta for the logits, mu_j for mean[j], and D_j for inverse(precision[j]).
    The modes are point estimates by default; ``fit(guide="conjugate")`` gives them a posterior.

    Parameters
    ----------
    n_modes : int
        The number of modes.
    observation : observations.Gaussian or observations.StudentT, optional
        Gaussian by default.
    priors : dict, optional
        As for `HMM`.
    hidden_size : int
        Units in the prior's LSTM, and in each direction of the guide's.
    prior_network : "lstm", "independent" or nn.Module
        A module is called like ``nn.GRU(n_modes, ..., batch_first=True)``.
    encoder : nn.Module, optional
        Replaces the guide's BiLSTM: (sequence, time, channel) to (sequence, time, any).

    Examples
    --------
    >>> data = pyrodyn.simulate.soft_mixing(400, n_modes=2, n_channels=4).data
    >>> pyrodyn.fit(pyrodyn.DyNeMo(2), data, n_epochs=2).time_courses()[0].shape
    (400, 2)
    """

    def model(self, batch: Batch) -> None:
        n_modes = self.n_states
        pyro.module("prior", self.network)

        # The modes. The paper puts no prior on them; ours are the HMM's, in defaults.py.
        modes = self.observation(n_modes, batch)

        # (1) and (2), for all the time points at once: (time, mode).
        logits = pyro.sample("logits", RecurrentNormal(self.network, n_modes, batch))
        # (3)
        alpha = self.mixing(logits)
        # (4)
        pyro.sample("x", MixedGaussian(modes, alpha), obs=batch.x)

    guide = DyNeMoGuide
    latents = Amortised()
    training = AmortisedTraining(HMM, n_steps=800, learning_rate=0.01, mixtures=True)
    citation = "Gohil et al. (2022), NeuroImage 263:119595"

    def __init__(
        self,
        n_modes: int,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        hidden_size: int = 64,
        prior_network: str | nn.Module = "lstm",
        encoder: nn.Module | None = None,
    ) -> None:
        self.n_modes = require_int("n_modes", n_modes)
        super().__init__(n_modes, observation, priors)
        if not self.observation.can_mix:
            raise InputError(
                "DyNeMo mixes means and covariances, so it needs observations.Gaussian or "
                f"StudentT, not {self.observation!r}. Use the HMM or DyNeSte with this one."
            )
        self.hidden_size = require_int("hidden_size", hidden_size)
        self.prior_network = require_prior_network(prior_network)
        self.encoder = require_encoder(encoder)
        check_prior_names(self)

    def mixing(self, logits: Tensor) -> Tensor:
        """Equation (3).

        Parameters
        ----------
        logits : (time, mode) tensor
            The latent sequence.

        Returns
        -------
        (time, mode) tensor
            The mixing coefficients, whose rows sum to one.
        """
        return shares(logits / self.network.get_parameter("log_temperature").exp())

    def build_networks(self, data: Summary) -> dict[str, nn.Module]:
        n_modes = self.n_states
        n_outputs = 2 * n_modes  # a mean and a spread for each logit
        prior = PriorNetwork(n_modes, n_outputs, self.hidden_size, self.prior_network)
        prior.register_parameter("log_temperature", nn.Parameter(torch.zeros(())))
        encoder = Encoder(data, n_modes, n_outputs, self.hidden_size, self.encoder)
        return {"prior": prior, "encoder": encoder}

    @property
    def network(self) -> nn.Module:
        """The network of equation (2), which also holds the temperature."""
        return self.networks["prior"]
