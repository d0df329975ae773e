"""Distributions for a discrete `states` site that Pyro enumerates, and for data given it."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, Shape, Unchecked, name_statistics
from pyrodyn.distributions.conjugate import Wishart
from pyrodyn.distributions.emissions.emission import Emission


def _pick(table: Tensor, states: Tensor) -> Tensor:
    """table[i, states[..., i]], for states that may have been enumerated on the left."""
    every = torch.arange(table.shape[1], device=states.device)[:, None]
    if states.shape == every.shape and torch.equal(states, every):
        return table.T
    return table[torch.arange(len(table), device=states.device), states]


class _Expandable(Unchecked):
    """A distribution whose parameters broadcast, so that a plate need only change its shape."""

    def expand(self, batch_shape: Shape, _instance: object = None) -> Self:
        other = copy.copy(self)
        other._batch_shape = torch.Size(batch_shape)
        return other


def _beside(states: Tensor, count: int) -> tuple[int, ...]:
    return (*states.shape[:-1], count)


class Choice(_Expandable):
    """A categorical distribution that keeps its Dirichlet weights conjugate.

    Parameters
    ----------
    weights : (state,) tensor
        Probabilities.
    """

    has_enumerate_support = True

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights
        self.natural = e.natural_parameters(e.expect_log(weights))
        super().__init__((), ())

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(0, len(self.weights) - 1)

    def name_statistics(self, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
        """Provisional: the sufficient statistics that these gradients in `natural` stand for."""
        return {"assignments": slopes[0]}

    def totals(self) -> list[Tensor]:
        """Provisional: sums of probabilities that must each be one."""
        return [self.weights.sum()]

    def enumerate_support(self, expand: bool = True) -> Tensor:
        values = torch.arange(len(self.weights), device=self.weights.device)
        values = values.reshape(-1, *[1] * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.broadcast_tensors(self.natural[0][value], value.new_empty(self.batch_shape))[0]

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        return torch.multinomial(self.weights.detach(), shape.numel(), True).reshape(shape)


class Selected(_Expandable):
    """Each sample of a batch under the observation model of its own state.

    Use it in a plate over ``batch.n_samples``.

    Parameters
    ----------
    emission : Emission
        What ``observation(n_states, batch)`` returns.
    states : (time,) tensor
        An integer per sample, or their enumeration.
    """

    support = constraints.real_vector

    def __init__(self, emission: Emission, states: Tensor) -> None:
        self.emission, self.states = emission, states
        batch = emission.batch
        super().__init__(_beside(states, batch.n_samples), [batch.data.n_channels])

    @property
    def natural(self) -> Natural | None:
        """The emission's natural parameters, if it has them."""
        return self.emission.natural

    def name_statistics(self, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
        """Provisional: the sufficient statistics that these gradients in `natural` stand for."""
        return name_statistics(self.emission.distribution, slopes)

    def log_prob(self, value: Tensor) -> Tensor:
        return _pick(self.emission.log_prob(value), self.states)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.emission.sample(self.states).expand(self.shape(torch.Size(sample_shape)))


class StateAt(_Expandable):
    """One sample under the observation model of its state, for a model that loops over time.

    `log_densities` are that sample's under every state of `emission`, computed beforehand.
    """

    support = constraints.real_vector

    def __init__(self, emission: Emission, log_densities: Tensor, state: Tensor) -> None:
        self.emission = emission
        self.log_densities = log_densities
        self.state = state
        super().__init__(state.shape, [emission.batch.data.n_channels])

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_densities[self.state]


class Scatter(_Expandable):
    """Windows of zero-mean Gaussian samples, seen through their scatter matrices C = sum x x'.

    `log_prob` is the density of the samples, (dof log det P - tr P C - dof D log 2 pi) / 2. It
    differs from the Wishart density of C by a term without parameters, which does not exist when
    a window is shorter than the channel count.

    Parameters
    ----------
    precision : (state, channel, channel) tensor
        The inverses of the covariances.
    states : (window,) tensor
        An integer per window, or their enumeration.
    dof : (window,) tensor
        The number of samples in each window, or the sum of its taper.
    """

    support = constraints.independent(constraints.real, 2)

    def __init__(self, precision: Tensor, states: Tensor, dof: Tensor) -> None:
        self.precision, self.states, self.dof = precision, states, dof
        super().__init__(_beside(states, len(dof)), precision.shape[-2:])

    @cached_property
    def natural(self) -> Natural:
        """The precisions and their log determinants."""
        return e.natural_parameters(e.expect(self.precision), e.expect_log_det(self.precision))

    def name_statistics(self, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
        """Provisional: the sufficient statistics that these gradients in `natural` stand for."""
        return {"scatter": -(slopes[0] + slopes[0].mT), "counts": 2 * slopes[1]}

    def log_prob(self, value: Tensor) -> Tensor:
        precision, log_det = self.natural
        constant = torch.outer(log_det - value.shape[-1] * math.log(2 * math.pi), self.dof)
        precisions, scatters = precision.flatten(1), value.flatten(1)
        table = torch.addmm(constant, precisions, scatters.T, beta=0.5, alpha=-0.5)
        return _pick(table.T, self.states)

    def draw_samples(self) -> Tensor:
        """Draw the samples themselves.

        Returns
        -------
        (window, time, channel) tensor
            Zero past each window's rounded length.
        """
        sizes = self.dof.round().clamp(min=1)
        noise = self.dof.new_empty(len(sizes), self.event_shape[0], int(sizes.max())).normal_()
        noise *= torch.arange(noise.shape[-1], device=noise.device) < sizes[:, None, None]
        upper = torch.linalg.cholesky(self.precision.detach()).mT[self.states]
        return torch.linalg.solve_triangular(upper, noise, upper=True).mT

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        samples = self.draw_samples()
        matrices = samples.mT @ samples * (self.dof / self.dof.round().clamp(min=1))[:, None, None]
        return matrices.expand(self.shape(torch.Size(sample_shape)))


def scatter_predictive(posterior: Wishart, scatter: Tensor, dof: Tensor) -> Tensor:
    """(window, state) log density of each window's samples, with the precision integrated out."""
    size, before = scatter.shape[-1], posterior.df
    after = before + dof[:, None]
    log_det = [e.log_det(torch.linalg.cholesky(rate + scatter)) for rate in posterior.rate]
    ratio = torch.mvlgamma(after / 2, size) - torch.mvlgamma(before / 2, size)
    volumes = before * e.expect_log_det(posterior.rate) - after * torch.stack(log_det, 1)
    return ratio + (volumes - dof[:, None] * size * math.log(math.pi)) / 2
