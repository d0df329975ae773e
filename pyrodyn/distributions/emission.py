"""An observation model with its parameters, applied to one batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from pyrodyn._errors import InputError
from pyrodyn.data.batch import Batch, Context
from pyrodyn.distributions import expected as e

_BLOCK = 8192


class OverBatch(TorchDistribution):
    """A distribution whose one event is a (time, width) tensor that covers a whole batch."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)

    def __init__(self, batch: Batch, width: int) -> None:
        self.batch = batch
        super().__init__(torch.Size(), torch.Size([batch.n_samples, width]), validate_args=False)

    def draw(self) -> Tensor:
        """One event."""
        raise NotImplementedError

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            draws = [self.draw() for _ in range(int(np.prod(sample_shape)))]
        return torch.stack(draws).reshape(*sample_shape, *self.event_shape)


class Emission:
    """p(x_t | state) for a batch: log densities under every state, and draws given the states."""

    def __init__(self, make: Callable[[Context], Any], n_states: int, batch: Batch) -> None:
        self._make, self.n_states, self.batch = make, n_states, batch

    def _given(self, batch: Batch, x: Tensor | None) -> Any:
        distribution = self._make(Context(batch, x))
        shapes = tuple(distribution.batch_shape[-1:]), tuple(distribution.event_shape)
        if shapes != (wanted := ((self.n_states,), (batch.data.n_channels,))):
            raise InputError(
                f"An observation distribution needs a batch shape that ends in {wanted[0]}, the "
                f"states, and event shape {wanted[1]}; got {shapes[0]} and {shapes[1]}. "
                "Add .to_event(1) for independent channels."
            )
        return distribution

    @cached_property
    def distribution(self) -> Any:
        """The observation model's distribution in the context of the batch's own samples."""
        return self._given(self.batch, self.batch.x)

    @property
    def natural(self) -> tuple[Tensor, ...] | None:
        """The distribution's natural parameters, if it has them."""
        return getattr(self.distribution, "natural", None)

    def log_prob(self, x: Tensor) -> Tensor:
        """(time, state) log densities, in float64."""
        distribution = self.distribution if x is self.batch.x else self._given(self.batch, x)
        value = x if hasattr(distribution, "natural") else x.double()
        return distribution.log_prob(value[:, None]).double()

    def moments(self, n_draws: int = 20_000) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance at the first time point: exact, or else from draws."""
        if hasattr(self.distribution, "moments"):
            return self.distribution.moments()
        draws = self.distribution.sample((n_draws,)).double()
        draws = draws.reshape(n_draws, -1, *draws.shape[-2:])[:, 0]
        centred = (draws - draws.mean(0)).movedim(0, 1)
        return draws.mean(0), centred.mT @ centred / (n_draws - 1)

    def sample(self, states: Tensor) -> Tensor:
        """(time, channel) samples given each time point's state."""
        batch, lags = self.batch, self.batch.history.shape[1]
        draws = []
        for s, own in enumerate(states.split(np.diff(batch.bounds).tolist())):
            past = batch.history[s : s + 1].double()
            for block in own.split(1 if lags else _BLOCK):
                part = replace(
                    batch,
                    bounds=np.array([0, len(block)]),
                    recording=batch.recording[s : s + 1],
                    history=past,
                )
                distribution = self._given(part, None)
                every = distribution.sample(
                    torch.Size([len(block)] * (len(distribution.batch_shape) == 1))
                )
                draws.append(every[torch.arange(len(block)), block].double())
                past = torch.cat([past[:, 1:], draws[-1][None]], 1) if lags else past
        return torch.cat(draws)


class StatePoisson(TorchDistribution):
    """Independent counts with (state, channel) rates, which stay conjugate."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(self, rate: Tensor) -> None:
        self.rate, self.natural = rate, e.natural_parameters(e.expect_log(rate), e.expect(rate))
        super().__init__(rate.shape[:1], rate.shape[1:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        (log_rate, rate), value = self.natural, value.double()
        counts = torch.einsum("...c,...c->...", value, log_rate)
        return counts - rate.sum(-1) - (value + 1).lgamma().sum(-1)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance."""
        return self.rate, self.rate.diag_embed()

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.poisson(self.rate.detach().expand(self.shape(torch.Size(sample_shape))))
