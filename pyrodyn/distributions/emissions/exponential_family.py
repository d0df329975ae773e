"""States in any exponential family, in the form that keeps their parameters conjugate."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrodyn.distributions import backend, stock
from pyrodyn.distributions.base import Shape, Unchecked
from pyrodyn.distributions.expected import natural_parameters


class ExponentialFamily(Unchecked):
    """log p(x | state k) = log_base(x) + the sum over i of natural[i][k] . statistics(x)[i].

    Return one from an observation model's ``distribution``. If `natural` reads the sites through
    `expect_log` and `expect`, they get closed-form updates and exact Gibbs draws, and an epoch is
    one pass over the data. `fit` checks this form against `plain` before it trains.

    Parameters
    ----------
    plain : Distribution
        The same density as a stock distribution, with batch shape (state,) and event shape
        (channel,). It gives the support and the draws.
    natural : list of (state, ...) tensors
        The natural parameters. The log normaliser is one of them, with a constant statistic.
    statistics : callable
        From (time, channel) samples to a (time, ...) tensor for each natural parameter.
    log_base : callable, optional
        From those samples to the (time,) part of their log density that has no parameters.
    """

    def __init__(
        self,
        plain: Distribution,
        natural: Sequence[Tensor],
        statistics: Callable[[Tensor], Sequence[Tensor]],
        log_base: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.plain = plain
        self.natural = natural_parameters(*natural)
        self._statistics = statistics
        self._log_base = log_base
        super().__init__(plain.batch_shape, plain.event_shape)

    @property
    def support(self) -> constraints.Constraint | None:  # type: ignore[override]
        return self.plain.support

    def log_prob(self, value: Tensor) -> Tensor:
        is_table = value.dim() == 3 and value.shape[1] == 1  # every sample under every state
        if backend.current() == "plain" or not is_table:
            return self.plain.log_prob(value)
        x = value[:, 0].double()
        table = self._log_base(x)[:, None] if self._log_base else x.new_zeros(())
        for statistic, natural in zip(self._statistics(x), self.natural, strict=True):
            by_sample = statistic.to(x).reshape(len(x), -1)
            table = table + by_sample @ natural.reshape(len(natural), -1).T
        return table

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance."""
        return stock.state_moments(self.plain)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.plain.sample(torch.Size(sample_shape)).double()
