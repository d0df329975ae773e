"""Poisson densities of every sample under every state."""

import torch
from torch import Tensor
from torch.distributions import Poisson, constraints

from pyrodyn.distributions import backend
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Shape, Unchecked


class StatePoisson(Unchecked):
    """Independent counts with (state, channel) rates, which stay conjugate."""

    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, rate: Tensor) -> None:
        self.rate = rate
        self.natural = e.natural_parameters(e.expect_log(rate), e.expect(rate))
        super().__init__(rate.shape[:1], rate.shape[1:])

    def log_prob(self, value: Tensor) -> Tensor:
        value = value.double()
        if backend.current() == "plain":
            return Poisson(self.rate, validate_args=False).log_prob(value).sum(-1)
        log_rate, rate = self.natural
        counts = torch.einsum("...c,...c->...", value, log_rate)
        return counts - rate.sum(-1) - (value + 1).lgamma().sum(-1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance."""
        return self.rate, self.rate.diag_embed()

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return torch.poisson(self.rate.detach().expand(self.shape(torch.Size(sample_shape))))
