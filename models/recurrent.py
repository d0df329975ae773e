"""What DyNeMo and DyNeSte share: a recurrent prior network, an encoder, and training defaults."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from pyrodyn._errors import InputError, one_of, whole
from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.lstm import LSTM
from pyrodyn.guides.amortised import Encoder
from pyrodyn.models.base import Model, Schedule
from pyrodyn.models.hmm import HMM
from pyrodyn.observations import Observation


class PriorNetwork(nn.Module):
    """From the previous latent values to the parameters of the next one's distribution."""

    def __init__(self, n_states: int, n_outputs: int, hidden: int, network: Any) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(n_outputs))
        self.rnn = LSTM(n_states, hidden) if network == "lstm" else network
        if network == "independent":
            return
        try:
            output, state = self.rnn.cpu()(torch.zeros(2, 3, n_states), None)
            width = self.rnn(torch.zeros(2, 3, n_states), state)[0].reshape(2, 3, -1).shape[-1]
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"prior_network must map ((sequence, time, {n_states}), state) to (outputs, "
                "state), "
                f"like nn.GRU(batch_first=True); {error}"
            ) from error
        if not getattr(self.rnn, "batch_first", True) or getattr(self.rnn, "bidirectional", False):
            raise InputError("prior_network must be batch_first, and must not look ahead in time.")
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, n_outputs, bias=False))

    def forward(self, inputs: Tensor, state: Any) -> tuple[Tensor, Any]:
        if self.rnn == "independent":
            return self.bias.expand(*inputs.shape[:2], -1), None
        outputs, state = self.rnn(inputs, state)
        return self.head(outputs) + self.bias, state


class RecurrentModel(Model):
    """A model with one latent sequence whose prior is a recurrent network.

    The network starts afresh at the start of each segment and nowhere else: in the ELBO, in
    scores and in samples. Training approximates that with short sequences cut at random.
    """

    _default_guide = "point"
    _export_samples = 1000
    network: Any

    def __init__(
        self,
        n_states: int,
        observation: Observation | None,
        priors: Mapping[str, Any] | None,
        hidden_size: int,
        prior_network: Any,
        encoder: nn.Module | None,
    ) -> None:
        super().__init__(n_states, observation, priors)
        if not isinstance(prior_network, nn.Module):
            one_of("prior_network (or give an nn.Module):", prior_network, ["lstm", "independent"])
        if encoder is not None and not (
            isinstance(encoder, nn.Module) and getattr(encoder, "batch_first", True)
        ):
            raise InputError(f"encoder must be a batch_first torch.nn.Module; got {encoder!r}.")
        self.hidden_size = whole("hidden_size", hidden_size)
        self.prior_network, self.encoder = prior_network, encoder

    def _build(self, data: Summary, prior: Any, encoder: Any) -> tuple[nn.Module, Encoder]:
        """The generative model's parameters and the guide's encoder."""
        raise NotImplementedError

    def _bound(self, data: Summary) -> Self:
        network, encoder = self._build(data, *copy.deepcopy((self.prior_network, self.encoder)))
        return self._with(
            network=network.to(data.mean.device), _encoder=encoder.to(data.mean.device)
        )

    def _networks(self) -> nn.Module:
        return nn.ModuleDict({"prior": self.network, "encoder": self._encoder})

    def _simpler(self) -> Model:
        return HMM(self.n_states, self.observation)._with(priors=self.priors)

    def _scaled(self, n_samples: int, n_steps: int, learning_rate: float) -> Schedule:
        """About `n_steps` steps on the papers' simulations, and ten passes over a large study."""
        length = int(np.clip(n_samples // 16, min(n_samples, 50), 200))
        size = int(np.clip(n_samples // (8 * length), 4, 16)) if n_samples < 500_000 else 32
        steps = max(1, n_samples // (size * length))
        n_epochs = int(np.clip(n_steps // steps, 10, 200))
        return Schedule(n_epochs, size, length, learning_rate, kl_annealing=n_epochs // 3)

    def _marginals(self, values: Values, batch: Batch) -> tuple[Run, Any]:
        run = Run(self, batch, values)
        return run, self._encoder.marginals(run.x.emission, batch)

    def _score_method(self) -> str:
        return "particle filter"

    def _conditional(self, values: Values, batch: Batch) -> tuple[np.ndarray, Values]:
        run, q = self._marginals(values, batch)
        latent = {run.of("local")[0]["name"]: q.sample()}
        return Run(self, batch, values | latent).x.pointwise(batch.x).cpu().numpy(), latent
