"""Supports that torch cannot map to unconstrained space, with the maps."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from pyrodyn.distributions.expected import LOG_ZERO, log_det


def triangle(free: Tensor) -> Tensor:
    """The lower-triangular matrix with these entries, exponentiated on the diagonal."""
    size = (math.isqrt(8 * free.shape[-1] + 1) - 1) // 2
    rows, columns = torch.tril_indices(size, size, device=free.device)
    matrix = free.new_zeros(*free.shape[:-1], size, size)
    matrix[..., rows, columns] = free
    return matrix.tril(-1) + matrix.diagonal(dim1=-2, dim2=-1).exp().diag_embed()


def square(factor: Tensor) -> Tensor:
    """L L', exactly symmetric."""
    product = factor @ factor.mT
    return (product + product.mT) / 2


class _Transform(Transform):
    bijective = True

    def with_cache(self, cache_size: int = 1) -> Transform:
        other = copy.copy(self)
        Transform.__init__(other, cache_size)
        return other


class PositiveDefinite(constraints.Constraint):
    """Positive-definite matrices, whose typical size is that of `frame` times its transpose."""

    event_dim = 2

    def __init__(self, frame: Tensor) -> None:
        self.frame = frame

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(value).info == 0


class FramedCholesky(_Transform):
    """From a vector, through A = `triangle(vector)`, to (F A)(F A)'. Zero maps to F F'."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite

    def __init__(self, frame: Tensor) -> None:
        super().__init__()
        self.frame = frame

    def _call(self, x: Tensor) -> Tensor:
        return square(self.frame @ triangle(x))

    def _inverse(self, y: Tensor) -> Tensor:
        matrix = torch.linalg.solve_triangular(self.frame, torch.linalg.cholesky(y), upper=False)
        matrix = matrix.tril(-1) + matrix.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        return matrix[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        index = torch.arange(size, device=x.device)
        own = (x[..., index * (index + 3) // 2] * (size + 1 - index)).sum(-1)
        return own + (size * math.log(2) + (size + 1) / 2 * log_det(self.frame))

    def forward_shape(self, shape: Any) -> Any:
        return torch.Size([*shape[:-1], *self.frame.shape[-2:]])

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


class FramedVector(constraints.Constraint):
    """Real vectors, whose typical spread is that of an upper-triangular `frame` times noise."""

    event_dim = 1

    def __init__(self, frame: Tensor) -> None:
        self.frame = frame

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite().all(-1)


class _Linear(_Transform):
    domain = codomain = constraints.real_vector

    def __init__(self, support: FramedVector) -> None:
        super().__init__()
        self.frame = support.frame

    def _call(self, x: Tensor) -> Tensor:
        return (self.frame @ x[..., None])[..., 0]

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.frame, y[..., None], upper=True)[..., 0]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (log_det(self.frame) / 2).expand(x.shape[:-1])


class FramedMatrix(constraints.Constraint):
    """Real square matrices, whose entries (i, j) and (j, i) vary together in some pair of bases.

    `frame` stacks four matrices along its third axis from the end. The matrix with coordinates U is
    ``left @ (own * U + cross * U.T) @ right.T``, where left and right are orthogonal and cross is
    strictly lower triangular.
    """

    event_dim = 2

    def __init__(self, frame: Tensor) -> None:
        self.frame = frame
        self.left, self.right, self.own, self.cross = frame.unbind(-3)

    @classmethod
    def isotropic(cls, like: Tensor, scale: float) -> "FramedMatrix":
        """Coordinates that are a matrix's own entries, in units of `scale`."""
        eye = torch.eye(like.shape[-1]).to(like)
        return cls(torch.stack([eye, eye, torch.full_like(eye, scale), torch.zeros_like(eye)]))

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite().all((-2, -1))

    def times_covariance(self, matrix: Tensor) -> Tensor:
        """A matrix multiplied by the covariance that standard normal coordinates have as matrices."""
        rotated = self.left.mT @ matrix @ self.right
        return _Paired(self)(self.own * rotated + (self.cross * rotated).mT)

    def variance(self, scale: Tensor | float = 1.0) -> Tensor:
        """(..., 2): the total variance of the symmetric part and of the antisymmetric part.

        The coordinates are independent, with standard deviation `scale`.
        """
        scale = torch.as_tensor(scale).to(self.own).expand_as(self.own)
        own, cross = self.own * scale, self.cross * scale.mT
        each, between = own**2 + cross**2, cross * own.mT
        turn = self.right.mT @ self.left
        diagonal = turn.diagonal(dim1=-2, dim2=-1)
        # E[trace(X X)], which counts the symmetric part less the antisymmetric one.
        paired = each * turn.mT**2 + 2 * between * diagonal[..., None] * diagonal[..., None, :]
        total, difference = each.sum((-2, -1)), paired.sum((-2, -1))
        return torch.stack([total + difference, total - difference], -1) / 2


class _Paired(_Transform):
    domain = codomain = constraints.independent(constraints.real, 2)

    def __init__(self, support: FramedMatrix) -> None:
        super().__init__()
        self.support = support

    def _call(self, x: Tensor) -> Tensor:
        frame = self.support
        return frame.left @ (frame.own * x + frame.cross * x.mT) @ frame.right.mT

    def _inverse(self, y: Tensor) -> Tensor:
        frame = self.support
        scaled = frame.left.mT @ y @ frame.right / frame.own
        return scaled - frame.cross / frame.own * scaled.mT

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.support.own.log().sum((-2, -1)).expand(x.shape[:-2])


class SparseSimplex(constraints.Constraint):
    """Rows of probabilities that are zero wherever `allowed` is false."""

    def __init__(self, allowed: Tensor) -> None:
        self.allowed, self.event_dim = allowed, allowed.dim()

    def check(self, value: Tensor) -> Tensor:
        sound = (value >= 0) & (self.allowed | (value == 0))
        sound = sound & ((value.sum(-1, keepdim=True) - 1).abs() < 1e-6)
        return sound.flatten(-self.event_dim).all(-1)


class _SparseSoftmax(_Transform):
    """From the log odds of each allowed entry against the first allowed one in its row."""

    domain = constraints.real_vector

    def __init__(self, support: SparseSimplex) -> None:
        super().__init__()
        self.codomain, self.allowed = support, support.allowed
        self.free = self.allowed & (self.allowed.cumsum(-1) > 1)

    def _call(self, x: Tensor) -> Tensor:
        log_mask = torch.where(self.allowed, 0.0, LOG_ZERO).to(x)
        logits = log_mask.repeat(*x.shape[:-1], *[1] * self.free.dim())
        logits[..., self.free] = x
        return logits.softmax(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        first = (y * (self.allowed & ~self.free)).sum(-1, keepdim=True)
        return (y / first)[..., self.free].log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y[..., self.allowed].log().sum(-1)

    def forward_shape(self, shape: Any) -> Any:
        return torch.Size([*shape[:-1], *self.allowed.shape])

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size([*shape[: -self.allowed.dim()], int(self.free.sum())])


for _registry in (biject_to, transform_to):
    _registry.register(PositiveDefinite, lambda support: FramedCholesky(support.frame))
    _registry.register(FramedVector, _Linear)
    _registry.register(FramedMatrix, _Paired)
    _registry.register(SparseSimplex, _SparseSoftmax)
