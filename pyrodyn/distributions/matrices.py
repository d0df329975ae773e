"""Non-conjugate priors over positive-definite matrices. Both are normalised."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import LKJCholesky, LogNormal, StudentT

from pyrodyn.distributions.conjugate import Wishart
from pyrodyn.distributions.supports import PositiveDefinite, square


class _Matrix(TorchDistribution):
    """`typical` is the typical square root of each diagonal entry."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, typical: Tensor, strength: float, spread: float) -> None:
        self.typical, self.strength, self.spread = typical, strength, spread
        super().__init__(torch.Size(), torch.Size([len(typical)] * 2), validate_args=False)

    @property
    def support(self) -> Any:
        return PositiveDefinite(self.typical.diag_embed())

    def _scales(self) -> LogNormal:
        return LogNormal(self.typical.log(), self.spread, validate_args=False)

    def _countdown(self) -> Tensor:
        return torch.arange(len(self.typical), 0, -1, device=self.typical.device)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.strength:g}, spread={self.spread:g})"


class ScaledLKJ(_Matrix):
    """diag(s) R diag(s), with an LKJ correlation matrix R and log-normal scales s."""

    def log_prob(self, value: Tensor) -> Tensor:
        size, scales = len(self.typical), value.diagonal(dim1=-2, dim2=-1).sqrt()
        total = (self._scales().log_prob(scales) - size * scales.log()).sum(-1) - size * math.log(2)
        if size == 1:
            return total
        factor = torch.linalg.cholesky(value) / scales[..., None]
        lkj = LKJCholesky(size, value.new_tensor(self.strength), validate_args=False)
        stretch = ((self._countdown() - 1) * factor.diagonal(dim1=-2, dim2=-1).log()).sum(-1)
        return total + lkj.log_prob(factor) - stretch

    def sample(self, sample_shape: Any = ()) -> Tensor:
        eye = torch.ones_like(self.typical).diag_embed()
        wishart = Wishart(2 * self.strength + len(eye) - 1, eye).sample(sample_shape)
        scales = self._scales().sample(sample_shape) * wishart.diagonal(dim1=-2, dim2=-1).rsqrt()
        return wishart * (scales[..., :, None] * scales[..., None, :])


class ShrunkCholesky(_Matrix):
    """L L', with a log-normal diagonal in L and heavy-tailed entries near zero below it."""

    def _below(self) -> StudentT:
        scale = self.strength * self.typical[:, None].expand(self.event_shape)
        return StudentT(scale.new_tensor(3.0), 0.0, scale, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(value)
        diagonal = factor.diagonal(dim1=-2, dim2=-1)
        own = self._scales().log_prob(diagonal) - self._countdown() * diagonal.log() - math.log(2)
        return own.sum(-1) + self._below().log_prob(factor).tril(-1).sum((-2, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        below = self._below().sample(sample_shape).tril(-1)
        return square(below + self._scales().sample(sample_shape).diag_embed())
