"""A model's states as something that can be run forwards, for filters, forecasts and residuals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn.distributions import Emission


@dataclass(frozen=True)
class Stepper:
    """Discrete states on one batch. Both functions take (time, state) log likelihoods.

    Attributes
    ----------
    table : (time, state) tensor
        The batch's own log likelihoods.
    predict : callable
        Gives the (time, state) log probability of each state, from the earlier rows alone.
    paths : callable
        Given also their number, draws (path, time) states from the posterior.
    emission : Emission or None
        The samples' distribution under each state, if the program has one of these.
    memory : int or None
        How many past samples a forecast need look at, where more would be slow.
    """

    table: Tensor
    predict: Callable[[Tensor], Tensor]
    paths: Callable[[Tensor, int], np.ndarray]
    emission: Emission | None = None
    memory: int | None = None

    @property
    def distribution(self) -> Distribution | None:
        """The emission's distribution."""
        return self.emission.distribution if self.emission else None
