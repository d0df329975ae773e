"""Gaussian densities of every sample under every state's linear prediction."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, Shape
from pyrodyn.distributions.emissions.gaussian import (
    Quadratic,
    StateGaussian,
    plain_distances,
    plain_moments,
)


class StateRegression(StateGaussian):
    """x_t ~ Normal(origin + B_k' z_t, inverse(precision[k])). Its sites stay conjugate.

    The log density is a quadratic form in (x_t - origin, z_t), whose matrix is the natural parameter.

    Parameters
    ----------
    weights : (state, column * channel) tensor
        Each B_k, row by row.
    precision : (state, channel, channel) tensor
        The inverses of the covariances.
    design : (time, column) tensor
        The covariates.
    origin : (channel,) tensor
        In the prepared data's units.
    has_intercept : bool
        Whether z_t is a one followed by the design's row, or the row alone.
    """

    def __init__(
        self,
        weights: Tensor,
        precision: Tensor,
        design: Tensor,
        origin: Tensor,
        has_intercept: bool,
    ) -> None:
        self.weights, self.origin = weights, origin
        self.design = torch.nn.functional.pad(design, (int(has_intercept), 0), value=1.0)
        self._slopes = e.expect(weights).unflatten(1, (-1, len(origin)))
        super().__init__(origin + self._slopes[:, 0] * has_intercept, precision)
        self._batch_shape = torch.Size([len(design), len(weights)])

    @cached_property
    def natural(self) -> Natural:
        """The quadratic form's matrix, two zeros, and the log normaliser."""
        n_states, n_columns, size = self._slopes.shape
        precision = e.expect(self.precision)
        cross = -self._slopes @ precision
        outer = e.expect_outer(self.weights).reshape(n_states, n_columns, size, n_columns, size)
        corner = torch.einsum("kacbd,kcd->kab", outer, precision)  # E[B P B']
        form = torch.cat([torch.cat([precision, cross.mT], 2), torch.cat([cross, corner], 2)], 1)
        constant = (e.expect_log_det(self.precision) - size * math.log(2 * math.pi)) / 2
        zeros = form.new_zeros(form.shape[:2])
        return e.natural_parameters(form, zeros, zeros[:, 0], constant)

    def _variables(self, x: Tensor) -> Tensor:
        return torch.cat([x.double() - self.origin, self.design], 1)

    def centres(self) -> Tensor:
        return self.origin + torch.einsum("ta,kac->tkc", self.design, self._slopes)

    def mahalanobis(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return super().mahalanobis(x)
        form, zeros = self.natural[:2]
        both, size = self._variables(x), len(self.origin)
        with torch.no_grad():
            # From the residuals, which keeps precision, and then what the weights' uncertainty adds.
            factors = torch.linalg.cholesky(form[:, :size, :size])
            predicted = self._slopes @ factors
            whitening = torch.cat([factors, -predicted], 1)
            values = plain_distances(both, whitening, torch.zeros_like(factors[:, 0]))
            doubt = form[:, size:, size:] - predicted @ predicted.mT
            values += ((self.design @ doubt) * self.design).sum(2).T
        return Quadratic.apply(form, zeros, values, partial(plain_moments, both))

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return (super().sample(sample_shape) - self.loc + self.centres()).detach()
