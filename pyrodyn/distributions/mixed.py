"""DyNeMo's likelihood: means and covariances mixed anew at every time point."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pyrodyn._errors import InputError
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.emission import Emission, OverBatch
from pyrodyn.distributions.gaussian import (
    StateGaussian,
    has_kernel,
    heavy_tailed,
    student_log_constant,
    student_log_kernel,
)
from pyrodyn.kernels import mixed as kernel

_JITTER = 1e-13  # of the modes' mean, for a mixture that is singular even in float64


def _factors(alpha: Tensor, covariances: Tensor) -> Tensor:
    eye = torch.eye(covariances.shape[-1], dtype=alpha.dtype, device=alpha.device)
    return torch.linalg.cholesky(torch.einsum("tj,jab->tab", alpha, covariances + _JITTER * eye))


def _blocks(size: int, *tensors: Tensor) -> Any:
    return zip(*(tensor.split(max(1, 2**22 // size**2)) for tensor in tensors))


def _density(distance: Tensor, log_det: Any, df: Any, size: int) -> Tensor:
    constant = -(log_det + size * math.log(2 * math.pi)) / 2
    if df is None:
        return constant - distance / 2
    return constant + student_log_constant(df) + student_log_kernel(distance, df, size)


def plain_log_density(residual: Tensor, alpha: Tensor, covariances: Tensor, df: Any) -> Tensor:
    """Each sample's log density in plain torch: for GPUs, for float64, and as the reference."""
    parts, size = [], residual.shape[1]
    for r, a in _blocks(size, residual, alpha):
        factor = _factors(a, covariances)
        white = torch.linalg.solve_triangular(factor, r[..., None], upper=False)
        parts.append(_density(white.square().sum((1, 2)), e.log_det(factor), df, size))
    return torch.cat(parts)


def kernel_log_density(
    residual: Tensor, alpha: Tensor, covariances: Tensor, df: Any, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Each sample's log density, detached, and their sum, which is differentiable if asked.

    Samples that fail in float32 are computed again in float64.
    """
    inputs = (residual, alpha, covariances)
    arrays = (residual.detach().numpy(), alpha.detach().numpy(), covariances.detach().numpy())
    tails = math.inf if df is None else float(df.detach())
    found = kernel.evaluate(*arrays, tails, gradient, torch.get_num_threads())
    distance, log_det, failed, d_alpha, d_mean, d_covariances = map(torch.from_numpy, found)
    each = _density(distance, log_det, df, residual.shape[1])
    if found.failed.any():
        again = plain_log_density(residual[failed], alpha[failed], covariances, df)
        each = each.masked_scatter(failed, again)
    total = each.sum()
    if gradient:
        for tensor, slope in zip(inputs, (-d_mean, d_alpha, d_covariances)):
            if tensor.requires_grad:
                linear = (tensor * slope).sum()
                total = total + (linear - linear.detach())
    return each.detach(), total


class Modes:
    """The modes' means and covariances, whitened by their average so that float32 suffices."""

    def __init__(self, emission: Emission) -> None:
        states = emission.distribution
        if type(states) is not StateGaussian:
            raise InputError(
                "DyNeMo mixes means and covariances, so it needs the Gaussian or StudentT "
                "observation model. Use the HMM or DyNeSte with this one."
            )
        self.df, self.means = states.df, states.loc
        covariances = e.inverse(states.precision).expand(*self.means.shape, -1)
        self.root = torch.linalg.cholesky(covariances.detach().mean(0))
        eye = torch.eye(len(self.root)).to(self.root)
        self._whiten = torch.linalg.solve_triangular(self.root, eye, upper=False)
        self.covariances = self._whiten @ covariances @ self._whiten.T
        self._white_means = self.means @ self._whiten.T

    def log_density(
        self, x: Tensor, alpha: Tensor, gradient: bool = False
    ) -> tuple[Tensor, Tensor]:
        """As `kernel_log_density`. One sample may be scored under many rows of `alpha`."""
        alpha = alpha.double()
        white = x.double() @ self._whiten.T
        residual = white.repeat_interleave(len(alpha) // len(x), 0) - alpha @ self._white_means
        if has_kernel(x):
            each, total = kernel_log_density(residual, alpha, self.covariances, self.df, gradient)
        else:
            each = plain_log_density(residual, alpha, self.covariances, self.df)
            each, total = each.detach(), each.sum()
        volume = e.log_det(self.root) / 2
        return each - volume, total - len(each) * volume


class MixedGaussian(OverBatch):
    """x_t ~ Normal(sum_j alpha_jt mean_j, sum_j alpha_jt covariance_j), or the like Student-t."""

    def __init__(self, emission: Emission, alpha: Tensor) -> None:
        self.emission, self.alpha = emission, alpha
        super().__init__(emission.batch, emission.batch.data.n_channels)

    @cached_property
    def modes(self) -> Modes:
        """The modes, ready for the kernel."""
        return Modes(self.emission)

    def log_prob(self, value: Tensor) -> Tensor:
        blocks = zip(value.split(65_536), self.alpha.split(65_536))
        totals = [self.modes.log_density(*block, torch.is_grad_enabled())[1] for block in blocks]
        return torch.stack(totals).sum()

    def pointwise(self, x: Tensor) -> Tensor:
        """Each sample's log density given its mixing coefficients."""
        return self.modes.log_density(x, self.alpha)[0]

    def draw(self) -> Tensor:
        modes, alpha = self.modes, self.alpha.double()
        roots = modes.root @ _factors(torch.eye(alpha.shape[1]).to(alpha), modes.covariances)
        draws = alpha.new_zeros(self.event_shape)
        for share, root in zip(alpha.T, roots):  # independent parts, whose covariances add
            draws += share.sqrt()[:, None] * torch.randn_like(draws) @ root.T
        return alpha @ modes.means + heavy_tailed(draws, modes.df)


class StateWeighted(OverBatch):
    """DyNeSte's likelihood: sum_k y_kt log p(x_t | k), for one-hot or relaxed states y."""

    def __init__(self, emission: Emission, states: Tensor) -> None:
        self.emission, self.weights = emission, states
        super().__init__(emission.batch, emission.batch.data.n_channels)

    def pointwise(self, x: Tensor) -> Tensor:
        """Each sample's log density given its state."""
        return (self.weights * self.emission.log_prob(x)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.pointwise(value).sum()

    def draw(self) -> Tensor:
        return self.emission.sample(self.weights.argmax(-1))
