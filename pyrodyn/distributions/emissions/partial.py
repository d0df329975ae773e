"""Densities of samples under every state, where channels are missing or states are known."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from pyrodyn.distributions import augmentation, backend, stock
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, Shape, Unchecked, natural_of
from pyrodyn.distributions.emissions.gaussian import StateGaussian

_RULED_OUT = -1e6  # nats: finite, since guides take differences between the states


class GaussianWithMissing(StateGaussian):
    """Gaussian states, integrated over the entries that the (time, channel) mask `missing` marks.

    Those entries hold arbitrary values. The integral corrects the complete sample's density by a
    term in the same natural parameters, so the sites stay conjugate, and their updates are EM's.
    """

    def __init__(self, mean: Tensor, precision: Tensor, missing: np.ndarray) -> None:
        super().__init__(mean, precision)
        self.missing = missing

    def _correction(self, x: Tensor, lacking: np.ndarray) -> Tensor:
        """The (row, state) correction to the log density, for samples that lack equally many channels."""
        precision, pull = self.natural[:2]
        patterns, pattern = np.unique(
            np.nonzero(lacking)[1].reshape(len(x), -1), axis=0, return_inverse=True
        )
        columns = torch.as_tensor(patterns, device=x.device)
        blocks = precision[:, columns[:, :, None], columns[:, None]]  # (state, pattern, lost, lost)
        factors = torch.linalg.cholesky(blocks)
        # The slope of the log density in the missing entries, at the values that they hold.
        missing_columns = columns[pattern].expand(len(pull), -1, -1)
        slope = (pull[:, None] - x @ precision).gather(2, missing_columns)
        white = torch.linalg.solve_triangular(factors[:, pattern], slope[..., None], upper=False)
        volume = columns.shape[1] * math.log(2 * math.pi) - e.log_det(factors)[:, pattern]
        correction = (white.square().sum((2, 3)) + volume) / 2
        if augmentation.is_active():
            noisy = white.detach() + torch.randn_like(white)
            upper = factors.detach().mT[:, pattern]
            shift = torch.linalg.solve_triangular(upper, noisy, upper=True)
            completed = (shift * (slope[..., None] - blocks[:, pattern] @ shift / 2)).sum((2, 3))
            correction = augmentation.with_gradient_of(correction, completed)
        return correction.T

    def _stock_log_prob(self, value: Tensor) -> Tensor:
        means, covariances = self.moments()
        rows = []
        for x, present in zip(value[:, 0].double(), torch.as_tensor(~self.missing)):
            seen = MultivariateNormal(means[:, present], covariances[:, present][:, :, present])
            rows.append(seen.log_prob(x[present]))
        return torch.stack(rows)

    def log_prob(self, value: Tensor) -> Tensor:
        complete = super().log_prob(value)
        if backend.current() == "plain":
            return complete
        counts = self.missing.sum(axis=1)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            correction = self._correction(value[rows, 0].double(), self.missing[rows])
            complete = complete.index_add(0, torch.as_tensor(rows, device=value.device), correction)
        return complete


class Restricted(Unchecked):
    """`base`, with every other state ruled out wherever the (time,) `known` state is not -1."""

    def __init__(self, base: Distribution, known: Tensor) -> None:
        self.base = base
        self.known = known
        self.takes_single_precision = getattr(base, "takes_single_precision", False)
        super().__init__(base.batch_shape, base.event_shape)

    @property
    def support(self) -> torch.distributions.constraints.Constraint | None:  # type: ignore[override]
        return self.base.support

    @property
    def natural(self) -> Natural | None:
        """The natural parameters of `base`."""
        return natural_of(self.base)

    def log_prob(self, value: Tensor) -> Tensor:
        known, table = self.known[:, None], self.base.log_prob(value)
        is_other = (known >= 0) & (known != torch.arange(table.shape[1], device=known.device))
        return table + _RULED_OUT * is_other

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance under `base`."""
        return stock.state_moments(self.base)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.base.sample(torch.Size(sample_shape))
