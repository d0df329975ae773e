"""Shared Gaussian states, seen through each person's own linear map."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from pyrodyn.data.batch import Summary
from pyrodyn.distributions import backend
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, Unchecked
from pyrodyn.distributions.emissions.gaussian import GaussianByUnit


def matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    """The symmetric power of positive-definite matrices."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values[..., None, :] ** exponent) @ vectors.mT


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices times vectors, with their batches broadcast."""
    return (matrix @ vector[..., None])[..., 0]


@dataclass(frozen=True)
class Whitening:
    """The coordinates z = inverse(root) (x - origin), in which the training data are standard."""

    origin: Tensor
    root: Tensor
    inverse_root: Tensor

    @classmethod
    def of(cls, data: Summary, centred: bool) -> Self:
        """About the data's mean, or else about zero."""
        moment = data.second_moment(centred)
        scale = moment.diagonal().sqrt()  # taken out first, since channels' units may differ widely
        correlation = moment / scale / scale[:, None]
        root, inverse = (matrix_power(correlation, power) for power in (0.5, -0.5))
        return cls(data.mean * centred, scale[:, None] * root, inverse / scale)


def deviations(embedding: Tensor, directions: Tensor) -> Tensor:
    """(person, state, ...): the sum over j of embedding[person, j] directions[state, j]."""
    return torch.einsum("pj,kj...->pk...", embedding, directions)


def _with_population(rows: Tensor, last: Tensor | float = 0.0) -> Tensor:
    """A row for each person, and then one for somebody of whom nothing is known."""
    return torch.cat([rows, torch.zeros_like(rows[:1]) + last])


class MappedGaussian(GaussianByUnit):
    """For person p in state k, T (W (z - offset) - m) ~ Normal(0, inverse(precision[k])).

    Here z is the whitened sample, and the state's mean and precision are whitened likewise. W is the
    person's map. With an embedding, T = I + sum_j embedding[p, j] directions[k, j], and the mean m
    moves along `mean_directions` in the same way. The density gains |det T| |det W|.
    """

    def __init__(
        self,
        whitening: Whitening,
        person: Tensor,
        mean: Tensor,
        precision: Tensor,
        map: Tensor,
        offset: Tensor | None = None,
        embedding: Tensor | None = None,
        directions: Tensor | None = None,
        mean_directions: Tensor | None = None,
    ) -> None:
        self.loc, self.precision, self.df = mean, precision, None
        self._whitening, self._unit = whitening, person
        eye = torch.eye(mean.shape[1]).to(mean)
        self._maps = _with_population(map, eye)[:, None]
        self._offset = map.new_zeros(map.shape[:2]) if offset is None else offset
        self._bends, self._shifts = None, mean.new_zeros(1, *mean.shape)
        if embedding is not None and directions is not None:
            self._bends = eye + deviations(_with_population(embedding), directions)
        if embedding is not None and mean_directions is not None:
            self._shifts = deviations(_with_population(embedding), mean_directions)
        Unchecked.__init__(self, (len(person), len(mean)), mean.shape[1:])

    def _state_means(self) -> Tensor:
        """(person or 1, state, channel) whitened means."""
        white = self._whitening
        return apply(white.inverse_root, e.expect(self.loc) - white.origin) + self._shifts

    @cached_property
    def natural(self) -> Natural:
        """Those of `StateGaussian`, with a row for each person and state."""
        white, size = self._whitening, self.loc.shape[1]
        precision = white.root.mT @ e.expect(self.precision) @ white.root
        log_det = e.expect_log_det(self.precision) + 2 * self._maps.slogdet()[1]
        if self._bends is not None:
            precision = self._bends.mT @ precision @ self._bends
            log_det = log_det + 2 * self._bends.slogdet()[1]

        maps, means = self._maps @ white.inverse_root, self._state_means()
        centres = white.origin + apply(white.root, _with_population(e.expect(self._offset)))
        centres, pulls = centres[:, None], apply(precision, means)
        p, g = maps.mT @ precision @ maps, apply(maps.mT, pulls)
        h = apply(p, centres) + g
        rest = (centres * (h + g) + means * pulls).sum(-1)
        # What the posterior's spread in the offsets and in the means adds to the distances.
        if "outer" in e.carried(self._offset):
            spread = _with_population(white.root @ _spread(self._offset) @ white.root.mT)
            rest = rest + (p * spread[:, None]).sum((-2, -1))
        if "outer" in e.carried(self.loc):
            spread = white.inverse_root @ _spread(self.loc) @ white.inverse_root.mT
            rest = rest + (precision * spread).sum((-2, -1))
        constant = (log_det - size * math.log(2 * math.pi)) / 2
        return e.natural_parameters(*(part.flatten(0, 1) for part in (p, h, rest, constant)))

    def _states_of(self, p: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        p = (p + p.mT).detach() / 2
        return torch.cholesky_solve(h.detach()[..., None], torch.linalg.cholesky(p))[..., 0], p

    def log_prob(self, value: Tensor) -> Tensor:
        if backend.current() != "plain":
            return super().log_prob(value)
        white, person = self._whitening, self._unit
        z = apply(white.inverse_root, value.double() - white.origin)
        y = apply(self._maps[person], z - _with_population(self._offset)[person, None])
        y = y - self._state_means().expand(len(self._maps), -1, -1)[person]
        log_volume = self._maps.slogdet()[1]
        if self._bends is not None:
            y, log_volume = apply(self._bends[person], y), log_volume + self._bends.slogdet()[1]
        root = torch.linalg.cholesky(e.inverse(self.precision))
        shared = MultivariateNormal(
            torch.zeros_like(self.loc), scale_tril=root, validate_args=False
        )
        return shared.log_prob(apply(white.root, y)) + log_volume[person]


def _spread(vector: Tensor) -> Tensor:
    """The covariance of the posterior that a value stands for."""
    return e.expect_outer(vector) - e.expect_outer(e.expect(vector))
