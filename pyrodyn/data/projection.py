"""The channels behind principal components, for models whose parameters belong to the channels."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

_LEAST_VARIANCE = 1e-6  # of the channels' average, in a direction that PCA dropped


@dataclass(frozen=True)
class Projection:
    """Provisional: the linear map from the channels that enter PCA to the prepared samples.

    Attributes
    ----------
    matrix : (component, lag * channel) tensor
        W', with any later whitening or standardising. The columns go lag by lag.
    channels : tuple of str
        The channels' names. Without embedding there is one column for each.
    variance : float
        The channels' average variance, before any components were dropped.
    """

    matrix: Tensor
    channels: tuple[str, ...]
    variance: float

    @property
    def n_lags(self) -> int:
        """The number of embedded copies of each channel."""
        return self.matrix.shape[1] // len(self.channels)

    @cached_property
    def inverse(self) -> Tensor:
        """The (lag * channel, component) matrix that reconstructs the channels."""
        lengths = self.matrix.norm(dim=1)  # whitening can make them differ by many orders
        return torch.linalg.pinv(self.matrix / lengths[:, None]) / lengths

    def to(self, device: torch.device | str) -> "Projection":
        """A copy on another device."""
        return replace(self, matrix=self.matrix.to(device))

    def _kept_variance(self, pooled: Tensor) -> Tensor:
        return (self.inverse @ pooled * self.inverse).sum()

    def _dropped(self, pooled: Tensor) -> Tensor:
        """The covariance that PCA dropped, shared equally among the dropped directions."""
        kept, size = self.matrix.shape
        total = size * self.variance - self._kept_variance(pooled)
        each = (total / max(size - kept, 1)).clamp(min=_LEAST_VARIANCE * self.variance)
        return each * (torch.eye(size).to(pooled) - self.inverse @ self.matrix)

    def _deviations(self, covariances: Tensor) -> Tensor:
        """Each channel's standard deviation, from its variance averaged over the lags."""
        variances = covariances.diagonal(dim1=-2, dim2=-1)
        return variances.unflatten(-1, (self.n_lags, -1)).mean(-2).sqrt()

    def spread(self, pooled: Tensor) -> Tensor:
        """The (channel,) standard deviations, given the components' `pooled` covariance."""
        return self._deviations(self.inverse @ pooled @ self.inverse.T + self._dropped(pooled))

    def at_every_lag(self, values: Tensor) -> Tensor:
        """Repeat (..., channel) values for each lag."""
        return values.tile(self.n_lags)

    def correlations(self, shapes: Tensor, pooled: Tensor) -> Tensor:
        """The (mode, lag * channel, lag * channel) correlations that some `shapes` stand for.

        A shape is a covariance of the standardised components, of any overall size. The data say
        little about the dropped directions, so there all modes have the same covariance.
        """
        colouring = self.inverse * pooled.diagonal().sqrt()
        kept = colouring @ shapes @ colouring.T
        gains = self._kept_variance(pooled) / kept.diagonal(dim1=1, dim2=2).sum(1)
        covariances = gains[:, None, None] * kept + self._dropped(pooled)
        root = self.at_every_lag(self._deviations(covariances))
        return covariances / root[:, None] / root[..., None]

    def at_lag_zero(self, matrices: Tensor) -> Tensor:
        """The (mode, channel, channel) average of the blocks that pair each lag with itself."""
        blocks = matrices.unflatten(2, (self.n_lags, -1)).unflatten(1, (self.n_lags, -1))
        return blocks.diagonal(dim1=1, dim2=3).mean(-1)
