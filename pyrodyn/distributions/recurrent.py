"""Latent sequences as single sites: recurrent priors, and the guides' per-sample marginals."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal, kl_divergence
from torch.nn.functional import one_hot, softplus

from pyrodyn.data.batch import Batch
from pyrodyn.distributions.emission import OverBatch

Network = Callable[[Tensor, Any], tuple[Tensor, Any]]  # (inputs, state) -> (outputs, state)
_BLOCK = 50_000  # time points through the network at once


def normal_from(outputs: Tensor) -> Normal:
    """Read a network's outputs as means and, through a softplus, standard deviations."""
    loc, raw = outputs.chunk(2, -1)
    return Normal(loc, softplus(raw) + 1e-4, validate_args=False)


def _gumbel(uniform: Tensor) -> Tensor:
    return -(-uniform.clamp(min=1e-20).log()).log()


def _hard(logits: Tensor) -> Tensor:
    return one_hot(logits.argmax(-1), logits.shape[-1]).to(logits)


class _Recurrent(OverBatch):
    """prod_t p(z_t | z_1, ..., z_t-1). Each sequence starts the network afresh on a zero input."""

    def __init__(self, network: Network, n_states: int, batch: Batch) -> None:
        self.network = network
        super().__init__(batch, n_states)

    def predictions(self, value: Tensor) -> Tensor:
        """The network's output at each time, teacher-forced on `value`."""

        def run(sequences: Tensor) -> Tensor:
            inputs, state, outputs = torch.nn.functional.pad(sequences, (0, 0, 1, -1)), None, []
            length = inputs.shape[1] if torch.is_grad_enabled() else max(1, _BLOCK // len(inputs))
            for block in inputs.split(length, 1):
                output, state = self.network(block, state)
                outputs.append(output)
            return torch.cat(outputs, 1)

        return self.batch.map_sequences(run, value.float())

    def _next(self, outputs: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self) -> Tensor:
        def run(sequences: Tensor) -> Tensor:
            value, state = sequences[:, :1].clone(), None
            for t in range(sequences.shape[1]):
                output, state = self.network(value, state)
                sequences[:, t : t + 1] = value = self._next(output)
            return sequences

        blank = torch.zeros(self.event_shape, device=self.batch.data.mean.device)
        return self.batch.map_sequences(run, blank)


class RecurrentNormal(_Recurrent):
    """DyNeMo's prior over logits: Gaussian, with mean and spread predicted from the past."""

    def _next(self, outputs: Tensor) -> Tensor:
        return normal_from(outputs).sample()

    def log_prob(self, value: Tensor) -> Tensor:
        return normal_from(self.predictions(value)).log_prob(value).sum(dtype=torch.float64)


class RecurrentCategorical(_Recurrent):
    """DyNeSte's prior over one-hot states. A relaxed draw y scores the sum of y log p."""

    def _next(self, outputs: Tensor) -> Tensor:
        return _hard(outputs + _gumbel(torch.rand_like(outputs)))

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.predictions(value).log_softmax(-1)).sum(dtype=torch.float64)


class NormalMarginals(OverBatch):
    """q(logits): independent Gaussians."""

    has_rsample = True

    def __init__(self, outputs: Tensor, batch: Batch) -> None:
        self.normal = normal_from(outputs)
        super().__init__(batch, outputs.shape[1] // 2)

    def draw(self) -> Tensor:
        noise = self.batch.noise(torch.randn, self.event_shape[1])
        return self.normal.loc + self.normal.scale * noise

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample(sample_shape) if len(sample_shape) else self.draw()

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(value).sum(dtype=torch.float64)

    def divergence(self, prior: RecurrentNormal, value: Tensor) -> Tensor:
        """The KL divergence, exact at each step given the drawn past."""
        predicted = normal_from(prior.predictions(value))
        return kl_divergence(self.normal, predicted).sum(dtype=torch.float64)


class RelaxedMarginals(OverBatch):
    """q(states): independent categoricals, drawn by Gumbel-Softmax; one-hot at temperature 0."""

    has_rsample = True

    def __init__(self, logits: Tensor, temperature: float, batch: Batch) -> None:
        self.log_q, self.temperature = logits.log_softmax(-1), temperature
        super().__init__(batch, logits.shape[1])

    def draw(self) -> Tensor:
        noisy = self.log_q + _gumbel(self.batch.noise(torch.rand, self.event_shape[1]))
        if not self.temperature:
            return _hard(noisy)
        scaled = (noisy - noisy.detach().amax(-1, keepdim=True)) / self.temperature
        return scaled.clamp(min=math.log(1e-12)).softmax(-1)  # no denormals, which are slow

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.sample(sample_shape) if len(sample_shape) else self.draw()

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.log_q).sum(dtype=torch.float64)

    def divergence(self, prior: RecurrentCategorical, value: Tensor) -> Tensor:
        """The KL divergence between the categoricals at each step, given the drawn past."""
        log_p = prior.predictions(value).log_softmax(-1)
        return (self.log_q.exp() * (self.log_q - log_p)).sum(dtype=torch.float64)
