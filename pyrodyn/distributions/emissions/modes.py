"""The likelihoods of DyNeMo and DyNeSte: the states' distributions, weighted at each time."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import backend
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import SequenceDistribution
from pyrodyn.distributions.emissions.emission import Emission
from pyrodyn.distributions.emissions.gaussian import (
    StateGaussian,
    heavy_tailed,
    student_log_constant,
    student_log_kernel,
)
from pyrodyn.distributions.self_test import passes_self_test
from pyrodyn.kernels import mixed as kernel

_BLOCK = 65_536  # samples through the kernel at once
_LOWEST_LOGIT = -25  # below the largest: smaller coefficients would be slow denormal numbers
_JITTER = 1e-13  # of the modes' mean, for a mixture that is singular even in float64


def shares(logits: Tensor) -> Tensor:
    """The softmax along the last axis, with no share vanishingly small.

    Parameters
    ----------
    logits : (..., mode) tensor
        Any real numbers.

    Returns
    -------
    (..., mode) tensor
        Mixing coefficients that sum to one.
    """
    below_largest = logits - logits.detach().amax(-1, keepdim=True)
    return below_largest.clamp(min=_LOWEST_LOGIT).softmax(-1)


def _factors(alpha: Tensor, covariances: Tensor) -> Tensor:
    eye = torch.eye(covariances.shape[-1], dtype=alpha.dtype, device=alpha.device)
    return torch.linalg.cholesky(torch.einsum("tj,jab->tab", alpha, covariances + _JITTER * eye))


def _mixed_noise(alpha: Tensor, roots: Tensor) -> Tensor:
    """Gaussian draws whose covariances are the mixtures of those with these Cholesky factors."""
    draws = alpha.new_zeros(len(alpha), roots.shape[-1])
    for share, root in zip(alpha.T, roots):  # independent parts, whose covariances add
        draws += share.sqrt()[:, None] * torch.randn_like(draws) @ root.T
    return draws


def _blocks(size: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(tensor.split(max(1, 2**22 // size**2)) for tensor in tensors))


def _density(distance: Tensor, log_det: Tensor, df: Tensor | None, size: int) -> Tensor:
    constant = -(log_det + size * math.log(2 * math.pi)) / 2
    if df is None:
        return constant - distance / 2
    return constant + student_log_constant(df) + student_log_kernel(distance, df, size)


def plain_log_density(
    residual: Tensor, alpha: Tensor, covariances: Tensor, df: Tensor | None
) -> Tensor:
    """Each sample's log density in plain torch: for GPUs, for float64, and as the reference."""
    parts, size = [], residual.shape[1]
    for r, a in _blocks(size, residual, alpha):
        factor = _factors(a, covariances)
        white = torch.linalg.solve_triangular(factor, r[..., None], upper=False)
        parts.append(_density(white.square().sum((1, 2)), e.log_det(factor), df, size))
    return torch.cat(parts)


def kernel_log_density(
    residual: Tensor, alpha: Tensor, covariances: Tensor, df: Tensor | None, gradient: bool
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


def _trial() -> Iterator[tuple[Tensor, Tensor]]:
    """The kernel's results beside torch's, at sizes that give both full and partial SIMD vectors."""
    roots = torch.eye(21) + torch.randn(3, 21, 21) / 10
    tensors = (torch.randn(37, 21), torch.rand(37, 3), roots @ roots.mT)
    residual, alpha, covariances = inputs = [tensor.double().requires_grad_() for tensor in tensors]
    each, total = kernel_log_density(residual, alpha, covariances, None, True)
    wanted = plain_log_density(residual, alpha, covariances, None)
    yield each, wanted
    yield from zip(torch.autograd.grad(total, inputs), torch.autograd.grad(wanted.sum(), inputs))


class Modes:
    """The modes' means and covariances, whitened by their average so that float32 suffices."""

    def __init__(self, emission: Emission) -> None:
        states = emission.distribution
        if type(states) is not StateGaussian:
            raise InputError(
                "DyNeMo mixes means and covariances, so it needs the Gaussian or StudentT "
                "observation model. Use the HMM or DyNeSte with this one."
            )
        covariances = e.inverse(states.precision).expand(*states.loc.shape, -1)
        self._hold(states.loc, covariances, states.df)

    @classmethod
    def of_terms(cls, means: Tensor, terms: Tensor) -> "Modes":
        """Gaussian modes from symmetric matrices, of which only the mixtures need be covariances."""
        modes = cls.__new__(cls)
        modes._hold(means, terms, None)
        return modes

    def _hold(self, means: Tensor, covariances: Tensor, df: Tensor | None) -> None:
        self.df, self.means = df, means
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
        if backend.has_kernel(x) and passes_self_test("DyNeMo", _trial):
            each, total = kernel_log_density(residual, alpha, self.covariances, self.df, gradient)
        else:
            each = plain_log_density(residual, alpha, self.covariances, self.df)
            each, total = each.detach(), each.sum()
        volume = e.log_det(self.root) / 2
        return each - volume, total - len(each) * volume


class Weighted(SequenceDistribution):
    """Samples given (time, state) `weights` on the states of an `emission`."""

    def __init__(self, emission: Emission, weights: Tensor) -> None:
        wanted = (emission.batch.n_samples, emission.n_states)
        if weights.shape != wanted:
            raise InputError(
                f"{type(self).__name__} needs weights of shape {wanted}, for each sample and "
                f"state; got {tuple(weights.shape)}."
            )
        self.emission = emission
        self.weights = weights
        super().__init__(emission.batch, emission.batch.data.n_channels)


class MixedGaussian(Weighted):
    """x_t ~ Normal(sum_j alpha_jt mean_j, sum_j alpha_jt covariance_j), or its Student-t form.

    Parameters
    ----------
    emission : Emission
        The modes, which must be Gaussian or Student-t.
    weights : (time, mode) tensor
        The positive mixing coefficients alpha.
    """

    @cached_property
    def modes(self) -> Modes:
        """The modes, ready for the kernel."""
        return Modes(self.emission)

    def log_prob(self, value: Tensor) -> Tensor:
        modes = self.modes
        blocks = zip(value.split(_BLOCK), self.weights.split(_BLOCK))
        totals = [modes.log_density(x, alpha, torch.is_grad_enabled())[1] for x, alpha in blocks]
        inputs = (self.weights, modes.means, modes.covariances, modes.df)
        return backend.depending_on(torch.stack(totals).sum(), *inputs)

    def pointwise(self, value: Tensor) -> Tensor:
        return self.modes.log_density(value, self.weights)[0]

    def draw(self) -> Tensor:
        modes, alpha = self.modes, self.weights.double()
        roots = modes.root @ _factors(torch.eye(alpha.shape[1]).to(alpha), modes.covariances)
        return alpha @ modes.means + heavy_tailed(_mixed_noise(alpha, roots), modes.df)


class StateWeighted(Weighted):
    """A log density of sum_k y_kt log p(x_t | k), for one-hot or relaxed states y.

    Parameters
    ----------
    emission : Emission
        What ``observation(n_states, batch)`` returns.
    weights : (time, state) tensor
        The states y.
    """

    def totals(self) -> list[Tensor]:
        """Provisional: values that are all one only if the weights are one-hot."""
        return [self.weights.sum(1), self.weights.amax(1)]

    def pointwise(self, value: Tensor) -> Tensor:
        return (self.weights * self.emission.log_prob(value)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.pointwise(value).sum()

    def draw(self) -> Tensor:
        return self.emission.sample(self.weights.argmax(-1))


class FactoredGaussian(SequenceDistribution):
    """x_t ~ Normal(alpha_t @ means, G_t F_t G_t), with power and correlations mixed separately.

    G_t is the diagonal of alpha_t @ scales, and F_t = sum_j beta_jt correlations[j].

    Parameters
    ----------
    means, scales : (mode, channel) tensors
        In the prepared data's units.
    correlations : (correlation mode, channel, channel) tensor
        With unit diagonals.
    alpha, beta : (time, mode) and (time, correlation mode) tensors
        The mixing coefficients.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def __init__(
        self,
        means: Tensor,
        scales: Tensor,
        correlations: Tensor,
        alpha: Tensor,
        beta: Tensor,
        batch: Batch,
    ) -> None:
        self.means, self.scales, self.correlations = means, scales, correlations
        self.alpha, self.beta = alpha, beta
        super().__init__(batch, means.shape[1])

    @cached_property
    def _unit(self) -> Emission:
        """The correlation modes, as the states of standardised samples."""
        zeros = torch.zeros_like(self.correlations[:, 0])
        return Emission.gaussian(zeros, e.inverse(self.correlations), self.batch)

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self._unit)

    def log_density(
        self, x: Tensor, alpha: Tensor, beta: Tensor, gradient: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The log density: that of the standardised samples, minus the sum of the log scales.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.
        alpha, beta : (time, mode) and (time, correlation mode) tensors
            The mixing coefficients.
        gradient : bool
            Make the total differentiable.

        Returns
        -------
        tuple
            The (time,) log densities and their total, in nats.
        """
        spread = alpha.double() @ self.scales
        standardised = (x - alpha.double() @ self.means) / spread
        each, total = self._modes.log_density(standardised, beta, gradient)
        volume = spread.log().sum(1)
        return each - volume.detach(), total - volume.sum()

    def log_prob(self, value: Tensor) -> Tensor:
        blocks = zip(*(tensor.split(_BLOCK) for tensor in (value, self.alpha, self.beta)))
        totals = [self.log_density(x, a, b, torch.is_grad_enabled())[1] for x, a, b in blocks]
        inputs = (self.alpha, self.beta, self.means, self.scales, self.correlations)
        return backend.depending_on(torch.stack(totals).sum(), *inputs)

    def pointwise(self, value: Tensor) -> Tensor:
        return self.log_density(value, self.alpha, self.beta)[0]

    def draw(self) -> Tensor:
        standardised, alpha = MixedGaussian(self._unit, self.beta).draw(), self.alpha.double()
        return alpha @ self.means + standardised * (alpha @ self.scales)

    def pair_table(self, x: Tensor) -> Tensor:
        """Provisional: (time, mode, correlation mode) log densities, for each pair of modes alone."""
        return pair_log_densities(x, self.means, self.scales, self.correlations)

    def covariances(self) -> Tensor:
        """Provisional: each power mode's covariance, with the average of the correlation modes."""
        return self.scales[:, :, None] * self.correlations.mean(0) * self.scales[:, None]


class ProjectedGaussian(FactoredGaussian):
    """x_t ~ Normal(alpha_t @ means, W' G_t F_t G_t W): a `FactoredGaussian` seen through PCA.

    With E_k the diagonal of scales[k] and R_j = correlations[j], the covariance is the sum over k,
    l and j of alpha_kt alpha_lt beta_jt W' E_k R_j E_l W. That is a mixture of fixed matrices, so
    DyNeMo's kernel serves, and no sample needs a matrix of the channels' size.

    Parameters
    ----------
    means : (mode, component) tensor
        In the prepared data's units.
    scales : (mode, channel) tensor
        In the units of the channels that enter PCA.
    correlations : (correlation mode, channel, channel) tensor
        Of those channels.
    alpha, beta : (time, mode) and (time, correlation mode) tensors
        The mixing coefficients.
    batch : core.Batch
        The sequences of prepared samples.
    matrix : (component, channel) tensor
        W', which maps the channels to the prepared samples.
    """

    def __init__(
        self,
        means: Tensor,
        scales: Tensor,
        correlations: Tensor,
        alpha: Tensor,
        beta: Tensor,
        batch: Batch,
        matrix: Tensor,
    ) -> None:
        super().__init__(means, scales, correlations, alpha, beta, batch)
        self.matrix = matrix
        self._pairs = torch.triu_indices(len(means), len(means), device=means.device)  # k <= l

    @cached_property
    def _modes(self) -> Modes:
        """One term for each correlation mode and unordered pair of power modes."""
        (first, second), size = self._pairs, self.means.shape
        rows = (self.matrix * self.scales[:, None]).flatten(0, 1)  # W' E_k, stacked
        blocks = (rows @ self.correlations @ rows.T).unflatten(2, size).unflatten(1, size)
        terms = blocks.transpose(2, 3)[:, first, second].flatten(0, 1)
        means = (self.means[first] + self.means[second]).repeat(len(self.correlations), 1)
        return Modes.of_terms(means / 2, (terms + terms.mT) / 2)

    def _weights(self, alpha: Tensor, beta: Tensor) -> Tensor:
        """The (time, term) coefficients of the `_modes`, which sum to one."""
        first, second = self._pairs
        by_pair = alpha[:, first] * alpha[:, second] * (1 + (first != second))
        weights = (beta[:, :, None] * by_pair[:, None]).flatten(1)
        return weights.clamp(min=math.exp(_LOWEST_LOGIT))

    def log_density(
        self, x: Tensor, alpha: Tensor, beta: Tensor, gradient: bool = False
    ) -> tuple[Tensor, Tensor]:
        return self._modes.log_density(x, self._weights(alpha, beta), gradient)

    def draw(self) -> Tensor:
        alpha, spread = self.alpha.double(), self.alpha.double() @ self.scales
        roots = _factors(torch.eye(len(self.correlations)).to(alpha), self.correlations)
        standardised = _mixed_noise(self.beta.double(), roots)
        return alpha @ self.means + (standardised * spread) @ self.matrix.T

    def pair_table(self, x: Tensor) -> Tensor:
        covariances = projected_pairs(self.matrix, self.scales, self.correlations)
        return projected_log_densities(x, self.means, covariances)

    def covariances(self) -> Tensor:
        return self.matrix @ super().covariances() @ self.matrix.T


def projected_pairs(matrix: Tensor, scales: Tensor, correlations: Tensor) -> Tensor:
    """The (mode, correlation mode, component, component) covariances W' E_k R_j E_k W."""
    rows = matrix * scales[:, None]
    return torch.einsum("kpc,jcd->kjpd", rows, correlations) @ rows.mT[:, None]


def projected_log_densities(x: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """(time, mode, correlation mode) log densities, under the covariances of `projected_pairs`."""
    centres = means.repeat_interleave(covariances.shape[1], 0)
    states = StateGaussian(centres, e.inverse(covariances.flatten(0, 1)))
    return states.log_prob(x[:, None]).unflatten(1, covariances.shape[:2])


def pair_log_densities(x: Tensor, means: Tensor, scales: Tensor, correlations: Tensor) -> Tensor:
    """(time, mode, correlation mode) log densities, for each pair of modes alone."""
    states = StateGaussian(torch.zeros_like(correlations[:, 0]), e.inverse(correlations))
    tables = []
    for block in x.split(_BLOCK // 8):
        standardised = (block[:, None] - means.to(x)) / scales.to(x)
        table = states.log_prob(standardised.flatten(0, 1)[:, None].float())
        tables.append(table.unflatten(0, standardised.shape[:2]))
    return torch.cat(tables) - scales.log().sum(1)[:, None]
