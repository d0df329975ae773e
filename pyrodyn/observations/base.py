"""The protocol that every observation model follows."""

from functools import partial

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.parts import Part
from pyrodyn.data.batch import Batch, Context, Summary
from pyrodyn.distributions.emissions.emission import Emission

Parameters = dict[str, Tensor]


class Observation(Part):
    """Subclass this and write `parameters` and `distribution`. Nothing needs registering.

    Attributes
    ----------
    lags : int
        How many past samples ``context.lagged`` holds. That many at the start of each segment
        are conditioned on, and get no answer.
    continuous : bool
        False for counts. A flat stretch is then data rather than a gap.
    keeps_incomplete : bool
        Whether samples that lack some channels are kept. ``context.covariates.missing`` marks those.
    learn_mean : bool
        False if every state has a mean of zero. The starts then look at covariances alone.
    """

    lags = 0
    continuous = True
    keeps_incomplete = False
    learn_mean = True

    can_mix = False  # provisional: DyNeMo can mix the states' means and covariances
    is_full_gaussian = False  # provisional: each state is a Gaussian with a full covariance
    needs_only_moments = False  # provisional: the data's mean and covariance fit one state

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        """Draw the parameters with ``pyro.sample`` and return them by name.

        No plate or ``to_event`` is needed.

        Parameters
        ----------
        n_states : int
            The number of states.
        data : core.Summary
            The prepared training data's ``mean``, ``variance``, ``covariance`` and ``n_channels``,
            in float64, to set the priors' scale.

        Returns
        -------
        dict
            Whatever `distribution` needs, usually with a first axis of states.
        """
        raise NotImplementedError(f"{type(self).__name__} must define parameters(n_states, data).")

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        """p(x_t | state), for every state.

        Parameters
        ----------
        parameters : dict
            What `parameters` returned.
        context : Context
            Each sample's ``lagged`` past (time, lag, channel), ``recording`` and ``covariates``.

        Returns
        -------
        Distribution
            With event shape (channel,), and batch shape (state,) or (time, state).
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define distribution(parameters, context)."
        )

    def known_states(self, context: Context, n_states: int) -> np.ndarray | None:
        """The states that are known beforehand. Training then starts from them.

        Parameters
        ----------
        context : Context
            Each sample's ``lagged`` past (time, lag, channel), ``recording`` and ``covariates``.
        n_states : int
            The number of states.

        Returns
        -------
        array (time,) or None
            Each sample's state, or -1; None if none is known.
        """
        return None

    def __call__(self, n_states: int, batch: Batch) -> Emission:
        """Draw the parameters and apply the model to a batch. Model functions call this."""
        parameters = self.parameters(n_states, batch.data)
        return Emission(partial(self.distribution, parameters), n_states, batch)
