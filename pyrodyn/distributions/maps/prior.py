"""The Gaussian prior on a square matrix that stretches and turns its input."""

import math

import torch
from torch import Tensor

from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Shape, Unchecked
from pyrodyn.distributions.supports import FramedMatrix

_TYPICAL = 0.01  # the size of a step in one entry, for methods that need a first guess


def part_sizes(like: Tensor) -> Tensor:
    """The free numbers in the symmetric and in the antisymmetric part of a matrix of this size."""
    size = like.shape[-1]
    return like.new_tensor([size * (size + 1) / 2, size * (size - 1) / 2])


def part_squares(matrix: Tensor) -> Tensor:
    """(..., 2): the sums of squares of a matrix's symmetric part and of its antisymmetric part."""
    total, difference = matrix.square().sum((-2, -1)), (matrix * matrix.mT).sum((-2, -1))
    return torch.stack([total + difference, total - difference], -1) / 2


def by_part(values: Tensor) -> tuple[Tensor, Tensor]:
    """The stretch's and the turn's among (..., 2) values, each shaped to multiply matrices."""
    return values[..., 0, None, None], values[..., 1, None, None]


class RandomMap(Unchecked):
    """A matrix whose departure from `centre` has independent normal entries in each of two parts.

    The symmetric part stretches and the antisymmetric part turns. If their precisions are equal, all
    the matrix's entries are independent. A Gamma prior on `precision` is conjugate.

    Parameters
    ----------
    centre : (channel, channel) tensor
        The mean.
    precision : (..., 2) tensor
        One over the variance of each part's entries.
    shape : tuple
        Of the batch.
    """

    has_rsample = True

    def __init__(self, centre: Tensor, precision: Tensor, shape: Shape = ()) -> None:
        self.centre, self.precision = centre, precision
        super().__init__(shape, centre.shape)

    @property
    def support(self) -> FramedMatrix:
        return FramedMatrix.isotropic(self.centre, _TYPICAL)

    @property
    def mean(self) -> Tensor:
        return self.centre.expand(self.shape())

    def expand(self, batch_shape: Shape, _instance: object = None) -> "RandomMap":
        return RandomMap(self.centre, self.precision, batch_shape)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        noise = self.centre.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        stretch, turn = by_part(self.precision.rsqrt())
        return self.centre + (stretch * (noise + noise.mT) + turn * (noise - noise.mT)) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        # A value that stands for its posterior carries that posterior's variance.
        squares = part_squares(value - self.centre) + e.carried(value).get("variance", 0.0)
        volume = part_sizes(value) * (e.expect_log(self.precision) - math.log(2 * math.pi))
        return (volume - e.expect(self.precision) * squares).sum(-1) / 2
