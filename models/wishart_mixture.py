"""The Bayesian Wishart mixture. Equations are numbered as in Nielsen et al. (2017)."""

from collections.abc import Mapping
from functools import partial
from typing import Self

import pyro
import pyro.distributions as dist
import torch

from pyrodyn import InputError
from pyrodyn.core import Batch, Model, Summary
from pyrodyn.distributions import Choice, Scatter, Wishart, identity_over
from pyrodyn.guides import WishartMixtureGuide
from pyrodyn.observations import Gaussian, Observation
from pyrodyn.provisional import (
    Taper,
    WindowLayout,
    WindowStates,
    WindowTraining,
    check_prior_names,
    positive,
    require_int,
    taper_weights,
)


class WishartMixture(Model):
    """Each window of zero-mean data is in one state, independently of the others.

        weights ~ Dirichlet(1)                  states_l ~ Categorical(weights)
        eta ~ InverseGamma(1, 1 / (D v))        precision[k] ~ Wishart(D, scale eta I)
        C_l ~ Wishart(inverse(precision[states_l]), dof_l)                              (1)

    C_l is the scatter matrix of window l, dof_l the sum of its taper, D the number of channels
    and v their mean variance. The paper writes pi for the weights, z for the states and nu for
    dof. The model also takes `pyrodyn.scatter_matrices`.

    Parameters
    ----------
    n_states : int
        The number of states.
    window : int
        In samples. It may be shorter than the channel count. A segment's last may be short.
    step : int, optional
        Samples between windows; by default they do not overlap.
    taper : str or (window,) array
        A name that `scipy.signal.get_window` knows, or `window` weights.
    eta : float, optional
        Fixes eta, which is otherwise learnt. The paper's simulations use 1e4.
    observation : observations.Gaussian, optional
        Only ``Gaussian(learn_mean=False)`` has a Wishart scatter matrix.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.

    Examples
    --------
    >>> data = pyrodyn.simulate.windowed(500, n_states=2, n_channels=3).data
    >>> pyrodyn.fit(pyrodyn.WishartMixture(2, window=10), data).covariances.shape
    (2, 3, 3)
    """

    def model(self, batch: Batch) -> None:
        n_states, size = self.n_states, batch.data.n_channels
        dof = batch.extras["dof"]
        one = batch.data.mean.new_ones(())

        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(n_states)))
        if self.eta is None:
            eta = pyro.sample("eta", dist.InverseGamma(one, 1 / batch.data.variance.sum()))
        else:
            eta = pyro.deterministic("eta", self.eta * one)
        precision_prior = Wishart(df=size, rate=identity_over(eta, size))
        precision = pyro.sample("precision", precision_prior.expand([n_states]))

        with pyro.plate("window", len(dof)):
            states = pyro.sample("states", Choice(weights), infer={"enumerate": "parallel"})
            pyro.sample("x", Scatter(precision, states, dof), obs=batch.x)

    guide = WishartMixtureGuide
    citation = (
        "Nielsen et al. (2017), Modeling dynamic functional connectivity using a Wishart "
        "mixture model"
    )

    def __init__(
        self,
        n_states: int,
        window: int = 25,
        step: int | None = None,
        taper: Taper = "boxcar",
        eta: float | None = None,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
    ) -> None:
        super().__init__(n_states, observation or Gaussian(learn_mean=False), priors)
        if not self.observation.is_full_gaussian or self.observation.learn_mean:
            raise InputError(
                "WishartMixture sees only each window's scatter matrix, which is Wishart only for "
                f"Gaussian(learn_mean=False), not {observation!r}. Use the HMM with this one."
            )
        self.window = require_int("window", window)
        self.step = None if step is None else require_int("step", step)
        if self.step and self.step > self.window:
            raise InputError(f"step={step} would skip samples. Keep it at most window={window}.")
        self.taper = taper
        self.eta = None if eta is None else positive("eta", eta)
        self.layout = WindowLayout(taper_weights(taper, self.window), self.step)
        self.latents = WindowStates(closed_form=type(self).model is WishartMixture.model)
        check_prior_names(self)

    def bind(self, data: Summary) -> Self:
        bound = super().bind(data)
        if data.from_scatter:  # each row is a window already
            bound.window, bound.step, bound.taper = 1, None, "boxcar"
        bound.layout = WindowLayout(taper_weights(bound.taper, bound.window), bound.step)
        bound.training = WindowTraining(partial(WishartMixture, 1, bound.window, eta=self.eta))
        return bound
