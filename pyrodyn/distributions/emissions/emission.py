"""An observation model with its parameters, applied to one batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError
from pyrodyn.data.batch import Batch, Context
from pyrodyn.distributions.base import Natural, natural_of
from pyrodyn.distributions.emissions.gaussian import StateGaussian
from pyrodyn.distributions.stock import state_moments

_BLOCK = 8192  # samples drawn at once


class Emission:
    """p(x_t | state) for a batch: log densities under every state, and draws given the states.

    ``observation(n_states, batch)`` returns one, and so does `Emission.gaussian`.

    Parameters
    ----------
    make : callable
        From a context to a distribution, as `Observation.distribution` gives it.
    n_states : int
        The number of states.
    batch : core.Batch
        The sequences of prepared samples.
    """

    def __init__(
        self, make: Callable[[Context], Distribution], n_states: int, batch: Batch
    ) -> None:
        self._make = make
        self.n_states = n_states
        self.batch = batch

    @classmethod
    def gaussian(cls, mean: Tensor, precision: Tensor, batch: Batch) -> "Emission":
        """Gaussian states.

        Parameters
        ----------
        mean : (state, channel) tensor
            In the prepared data's units.
        precision : (state, channel, channel) tensor
            The inverses of the covariances.
        batch : core.Batch
            The sequences of prepared samples.

        Returns
        -------
        Emission
            Its sites stay conjugate.
        """
        return cls(lambda context: StateGaussian(mean, precision), len(mean), batch)

    def on(self, batch: Batch) -> "Emission":
        """The same states on another batch.

        Parameters
        ----------
        batch : core.Batch
            The sequences of prepared samples.

        Returns
        -------
        Emission
            With that batch's lags and covariates.
        """
        return Emission(self._make, self.n_states, batch)

    def _given(self, batch: Batch, x: Tensor | None) -> Distribution:
        distribution = self._make(Context(batch, x))
        states, event = tuple(distribution.batch_shape[-1:]), tuple(distribution.event_shape)
        if states != (self.n_states,) or len(event) != 1:
            raise InputError(
                f"An observation distribution needs a batch shape that ends in {(self.n_states,)}, "
                f"the states, and event shape {(batch.data.n_channels,)}; got {states} and "
                f"{event}. Add .to_event(1) for independent channels."
            )
        return distribution

    @cached_property
    def distribution(self) -> Distribution:
        """The observation model's distribution in the context of the batch's own samples."""
        return self._given(self.batch, self.batch.x)

    @property
    def natural(self) -> Natural | None:
        """The distribution's natural parameters, if it has them."""
        return natural_of(self.distribution)

    def _has_own_past(self, x: Tensor) -> bool:
        """Whether `x` gives the samples other lagged values than the batch does."""
        own = self.batch.x
        if not self.batch.history.shape[1] or x is own:
            return False
        return own is None or x.requires_grad or not torch.equal(x.to(own.dtype), own)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of each sample under each state.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.

        Returns
        -------
        (time, state) tensor
            In nats, as float64.
        """
        wanted = (self.batch.n_samples, *self.distribution.event_shape)
        if x.shape != wanted:
            raise InputError(
                f"The observed value has shape {tuple(x.shape)}, where the observation model "
                f"describes {wanted}: every sample of the batch. To leave out samples or "
                "channels, do so when reading the data."
            )
        distribution = self._given(self.batch, x) if self._has_own_past(x) else self.distribution
        takes_single_precision = getattr(distribution, "takes_single_precision", False)
        value = x if takes_single_precision else x.double()
        return distribution.log_prob(value[:, None]).double()

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each state's mean and covariance at the first time point: exact, or else from draws.

        Returns
        -------
        tuple
            (state, channel) and (state, channel, channel).
        """
        return state_moments(self.distribution)

    def sample(self, states: Tensor) -> Tensor:
        """Draw samples given their states.

        Parameters
        ----------
        states : (time,) tensor
            Each sample's state.

        Returns
        -------
        (time, channel) tensor
            In the prepared data's units.
        """
        batch = self.batch
        if batch.replayed is not None:
            return _draw(self._given(batch, batch.replayed), states)
        has_lags = batch.history.shape[1] > 0
        draws = []
        for index, (start, stop) in enumerate(zip(batch.bounds[:-1], batch.bounds[1:])):
            past = batch.history[index : index + 1].double()
            step = 1 if has_lags else _BLOCK
            for first in range(start, stop, step):
                last = min(first + step, stop)
                part = replace(batch.span(first, last), history=past)
                draws.append(_draw(self._given(part, None), states[first:last]))
                if has_lags:
                    past = torch.cat([past[:, 1:], draws[-1][None]], 1)
        return torch.cat(draws)


def _draw(distribution: Distribution, states: Tensor) -> Tensor:
    """A sample at each time point, from the part of the distribution that is its state's."""
    if type(distribution) is StateGaussian:
        return distribution.sample_given(states)
    varies_in_time = len(distribution.batch_shape) > 1
    every = distribution.sample(torch.Size([] if varies_in_time else [len(states)]))
    return every[torch.arange(len(states)), states].double()
