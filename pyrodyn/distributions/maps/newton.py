"""Newton's method for matrices X that enter a Gaussian density as N log det X - a quadratic form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from pyrodyn.distributions.maps.prior import by_part, part_sizes, part_squares
from pyrodyn.distributions.supports import FramedMatrix

_CONJUGATE_STEPS = 8
_SOLVED = 1e-2  # of the first residual's squared size
_HALVINGS = 10
_LOOKS = 3
_MOST_CHANGE = 10.0  # by which one look ahead may multiply a prior's precision


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product within each row of the first axis, shaped to multiply such rows."""
    return (a * b).sum(tuple(range(1, a.dim())), keepdim=True)


def prior_pull(precision: Tensor, matrix: Tensor) -> Tensor:
    """Minus the gradient of `RandomMap`'s log density, at this departure from its centre."""
    stretch, turn = by_part(precision)
    return ((stretch + turn) * matrix + (stretch - turn) * matrix.mT) / 2


def prior_cost(precision: Tensor, matrix: Tensor) -> Tensor:
    """Minus that log density, without its constant."""
    return (part_squares(matrix) * precision).sum(-1) / 2


@dataclass(frozen=True)
class Curvature:
    """Minus the likelihood's Hessian, where only the entries (i, j) and (j, i) are coupled.

    It is in the bases `left` and `right`. Those pairs matter because the data say much about their
    sum, which stretches, and little about their difference, which turns.
    """

    left: Tensor
    right: Tensor
    own: Tensor
    cross: Tensor

    @classmethod
    def of(cls, left: Tensor, right: Tensor, own: Tensor, cross: Tensor) -> Self:
        """From the second derivatives. Away from the optimum they are made semi-definite."""
        diagonal = cross.diagonal(dim1=-2, dim2=-1).diag_embed()
        limit = (own * own.mT).sqrt()
        return cls(left, right, own + diagonal, cross.clamp(-limit, limit) - diagonal)

    def posterior(self, precision: Tensor) -> FramedMatrix:
        """The coordinates in which the posterior is standard normal, under this prior."""
        of_stretch, of_turn = by_part(precision)
        mean, half_gap = (of_stretch + of_turn) / 2, (of_stretch - of_turn) / 2
        turn = self.right.mT @ self.left
        diagonal = turn.diagonal(dim1=-2, dim2=-1)
        own = self.own + mean + half_gap * turn.mT**2
        cross = self.cross + half_gap * diagonal[..., None] * diagonal[..., None, :]
        limit = (1 - 1e-9) * (own * own.mT).sqrt()
        cross = cross.clamp(-limit, limit)
        # The upper entry of each pair has its marginal spread, and the lower one is given it.
        spread = (own - (cross**2 / own.mT).triu(1)).rsqrt()
        following = (-cross / own * spread.mT).tril(-1)
        parts = torch.broadcast_tensors(self.left, self.right, spread, following)
        return FramedMatrix(torch.stack(parts, -3))

    def likeliest_precision(
        self, precision: Tensor, departure: Tensor, slope: Tensor, shape: float, rate: float
    ) -> Tensor:
        """Where the prior's precision is heading, under a Gamma prior of this shape and rate.

        `slope` is the likelihood's gradient. Coordinate ascent creeps towards a high precision, so
        this takes the fixed-point steps of MacKay (1992) on the likelihood's quadratic expansion.
        """
        n_entries = part_sizes(departure) * departure[..., 0, 0].numel() / precision[..., 0].numel()
        first = precision
        for _ in range(_LOOKS):
            frame = self.posterior(precision)
            moved = departure + frame.times_covariance(slope - prior_pull(precision, departure))
            variance = frame.variance().sum_to_size(precision.shape)
            n_determined = (n_entries - precision * variance).clamp(min=0)
            squares = part_squares(moved).sum_to_size(precision.shape)
            precision = (2 * shape + n_determined) / (2 * rate + squares)
            precision = precision.clamp(first / _MOST_CHANGE, first * _MOST_CHANGE)
        return precision


def newton_step(slope: Tensor, bend: Callable[[Tensor], Tensor], frame: FramedMatrix) -> Tensor:
    """Solve bend(step) = slope for each row of the first axis, by conjugate gradients.

    A row stops where `bend` is not positive, so its step always leads uphill.
    """
    step, residual = torch.zeros_like(slope), slope
    direction = frame.times_covariance(residual)
    size = first_size = _dot(residual, direction)
    is_open = size > 0
    for turn in range(_CONJUGATE_STEPS):
        bent = bend(direction)
        curvature = _dot(direction, bent)
        if turn == 0:
            curvature = curvature.where(curvature > 0, size)
        is_open = is_open & (curvature > 0)
        length = (size / curvature).where(is_open, 0.0)
        step, residual = step + length * direction, residual - length * bent
        scaled = frame.times_covariance(residual)
        size, before = _dot(residual, scaled), size
        is_open = is_open & (size > _SOLVED * first_size)
        if not is_open.any():
            break
        direction = scaled + (size / before).where(is_open, 0.0) * direction
    return step


def ascended(start: Tensor, step: Tensor, height: Callable[[Tensor], Tensor]) -> Tensor:
    """Each row moved by its step, which is halved until the row's `height` does not fall."""
    before = height(start)
    for _ in range(_HALVINGS):
        has_fallen = ~(height(start + step) >= before - 1e-12 * before.abs())
        if not has_fallen.any():
            return start + step
        has_fallen = has_fallen.reshape(-1, *[1] * (step.dim() - 1))
        step = step.where(~has_fallen, step / 2)
    return start + step.where(~has_fallen, 0.0)


def log_volume(matrix: Tensor) -> Tensor:
    """log det, or minus infinity if it is not positive, so that no step crosses a singular map."""
    sign, size = matrix.slogdet()
    return size.where(sign > 0, -torch.inf)
