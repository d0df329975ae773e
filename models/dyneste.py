"""DyNeSte (Cho et al. 2025): one state at a time, under a recurrent prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyrodyn._errors import InputError, positive
from pyrodyn._torch import expose
from pyrodyn._tracing import LOCAL, Run, Values
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.mixed import StateWeighted
from pyrodyn.distributions.recurrent import RecurrentCategorical
from pyrodyn.guides.amortised import Encoder
from pyrodyn.guides.relaxed import RelaxedStates
from pyrodyn.models import particles
from pyrodyn.models.base import Schedule
from pyrodyn.models.recurrent import PriorNetwork, RecurrentModel
from pyrodyn.observations import Observation


class DyNeSte(RecurrentModel):
    """Like the HMM, but the next state depends on the whole history of states.

        states_t ~ Categorical(softmax(LSTM(states_1, ..., states_t-1)))
        x_t ~ observation(parameters[states_t])

    Parameters
    ----------
    n_states : int
    observation, priors
        As for `HMM`.
    hidden_size, prior_network, encoder
        As for `DyNeMo`.
    temperatures : (float, float)
        Of the Gumbel-Softmax relaxation, at the start and end of training.
    """

    _citation = "Cho, Huang, Gohil, Parker Jones and Woolrich (2025), bioRxiv"

    def __init__(
        self,
        n_states: int,
        observation: Observation | None = None,
        priors: Mapping[str, Any] | None = None,
        hidden_size: int = 64,
        prior_network: Any = "lstm",
        encoder: nn.Module | None = None,
        temperatures: tuple[float, float] = (1.0, 0.06),
    ) -> None:
        super().__init__(n_states, observation, priors, hidden_size, prior_network, encoder)
        if np.shape(temperatures) != (2,):
            raise InputError(f"temperatures must be a (start, end) pair; got {temperatures!r}.")
        self.temperatures = (
            positive("temperatures", temperatures[0]),
            positive("temperatures", temperatures[1]),
        )
        self._check_priors()

    def model(self, batch: Batch) -> None:
        expose("prior", self.network)
        emission = self.observation(self.n_states, batch)  # draws "precision" and "mean"
        prior = RecurrentCategorical(self.network, self.n_states, batch)
        states = pyro.sample("states", prior, infer=LOCAL)  # (time, state), one-hot
        pyro.sample("x", StateWeighted(emission, states), obs=batch.x)

    def _build(self, data: Summary, prior: Any, encoder: Any) -> tuple[nn.Module, Encoder]:
        network = PriorNetwork(self.n_states, self.n_states, self.hidden_size, prior)
        return network, RelaxedStates(
            data, self.n_states, self.hidden_size, encoder, self.temperatures
        )

    def _schedule(self, n_samples: int) -> Schedule:
        return self._scaled(n_samples, 640, 0.007)

    def _decode(self, values: Values, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        probabilities = self._marginals(values, batch)[1].log_q.double().softmax(1).cpu().numpy()
        return probabilities, probabilities.argmax(1)

    def _sample_paths(self, values: Values, batch: Batch, n_paths: int) -> np.ndarray:
        probabilities = self._marginals(values, batch)[1].log_q.exp()
        return torch.multinomial(probabilities, n_paths, True).T.cpu().numpy()

    def _simulate(self, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        run = Run(self, batch, values)
        return run.sites["x"]["value"], run.x.weights

    def _pointwise(self, values: Values, batch: Batch, n_particles: int) -> np.ndarray:
        run = Run(self, batch, values)
        likelihood = run.x.emission.log_prob(batch.observed)
        every = torch.eye(self.n_states, device=likelihood.device)

        def children(rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
            """Each particle has a child in every state."""
            weights = outputs.double().log_softmax(-1) + likelihood[rows, None]
            return every.expand(*outputs.shape[:2], -1, -1), weights

        return particles.filter_batch(run.sites["states"]["fn"], children, n_particles)
