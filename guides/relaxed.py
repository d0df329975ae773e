"""DyNeSte's guide: categorical marginals, drawn by Gumbel-Softmax while training."""

from typing import Any

import pyro
from torch import Tensor

from pyrodyn._tracing import LOCAL
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.emission import Emission
from pyrodyn.distributions.recurrent import RelaxedMarginals
from pyrodyn.guides.amortised import Encoder


class RelaxedStates(Encoder):
    """q(states | x) = prod_t Categorical(softmax(l_t)), with l from the encoder.

    The temperature falls geometrically over training. Outside training, draws are one-hot.
    """

    def __init__(
        self,
        data: Summary,
        n_states: int,
        hidden: int,
        custom: Any,
        temperatures: tuple[float, float],
    ) -> None:
        super().__init__(data, n_states, n_states, hidden, custom)
        self.temperatures = temperatures
        self.anneal(0.5)

    def anneal(self, progress: float) -> None:
        start, end = self.temperatures
        self.temperature = start * (end / start) ** progress

    def marginals(self, emission: Emission, batch: Batch) -> RelaxedMarginals:
        """The distribution of the `states` site."""
        outputs, deficit = self.outputs(emission, batch)
        logits = outputs - self.gain * deficit.clamp(max=40)
        return RelaxedMarginals(logits, self.temperature * self.training, batch)

    def forward(self, emission: Emission, batch: Batch) -> Tensor:
        return pyro.sample("states", self.marginals(emission, batch), infer=LOCAL)
