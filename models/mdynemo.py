"""M-DyNeMo (Huang, Gohil and Woolrich 2025, Human Brain Mapping 46:e70179)."""

from collections.abc import Mapping, Sequence
from typing import Self

import pyro
import pyro.distributions as dist
from torch import nn

from pyrodyn import InputError
from pyrodyn.core import Batch, Model, Summary
from pyrodyn.distributions import (
    FactoredGaussian,
    ProjectedGaussian,
    RecurrentNormal,
    Wishart,
    inverse,
    shares,
)
from pyrodyn.guides import MDyNeMoGuide
from pyrodyn.models import defaults
from pyrodyn.nn import Encoder, PriorNetwork
from pyrodyn.observations import Observation
from pyrodyn.provisional import (
    FactorialTraining,
    PowerAndCorrelation,
    check_prior_names,
    require_encoder,
    require_int,
    require_prior_network,
)


class MDyNeMo(Model):
    """Like DyNeMo, but the channels' power and their correlations each have modes of their own.

        (theta_t, eta_t) ~ Normal, as one LSTM predicts from the past of both       (1)
        alpha_t = softmax(theta_t),  beta_t = softmax(eta_t)                        (2)
        G_t = diag(sum_j alpha_jt scale[j]),  F_t = sum_j beta_jt correlation[j]    (3)
        x_t ~ Normal(sum_j alpha_jt mean[j], G_t F_t G_t)                           (4)

    After PCA by W, the scales and correlations are still those of the channels, and

        x_t ~ Normal(sum_j alpha_jt mean[j], W' G_t F_t G_t W)                      (5)

    ``fit.time_courses(kind="power")`` is alpha, and ``kind="correlation"`` is beta. Everything else
    that speaks of modes is about the power modes, and their ``fit.covariances`` have the average
    of the correlation modes.

    Parameters
    ----------
    n_modes : int
        For the power and the means.
    n_correlation_modes : int, optional
        By default, equal to `n_modes`.
    observation : observations.Gaussian, optional
        Its ``learn_mean`` says whether the modes have means.
    priors : dict, optional
        ``{site: distribution, callable or fixed value}``; ``print(model)`` lists the sites.
    hidden_size : int
        Units in the prior's LSTM, and in each direction of the guide's.
    prior_network : "lstm", "independent" or nn.Module
        As for `DyNeMo`.
    encoder : nn.Module, optional
        As for `DyNeMo`.
    channel_space : bool
        With False, the scales and correlations after PCA are those of the components.

    Examples
    --------
    >>> data = pyrodyn.simulate.two_chains(400, n_modes=2, n_channels=4)[0].data
    >>> fit = pyrodyn.fit(pyrodyn.MDyNeMo(2), data, n_epochs=2)
    >>> fit.time_courses(kind="correlation")[0].shape
    (400, 2)
    """

    def model(self, batch: Batch) -> None:
        (n_power, n_correlation), data = self.sizes, batch.data
        network = pyro.module("prior", self.networks["prior"])
        learn_mean = self.observation.learn_mean
        pooled = data.second_moment(centred=learn_mean)
        pca = data.projection  # None unless the samples are principal components
        spread = pooled.diagonal().sqrt()
        typical = spread if pca is None else pca.spread(pooled)

        # The modes, under weak priors. The paper has none.
        scale = pyro.sample("scale", dist.LogNormal(typical.log().expand(n_power, -1), 1.0))
        mean = defaults.mean(n_power, data, learn_mean)
        # A correlation matrix is a Wishart one, scaled to a unit diagonal.
        df = data.n_channels + 2
        shape_prior = Wishart(df, rate=df * inverse(pooled / spread / spread[:, None]))
        shape = pyro.sample("shape", shape_prior.expand([n_correlation]))

        # (1), for all the time points at once.
        logits = pyro.sample("logits", RecurrentNormal(network, n_power + n_correlation, batch))
        # (2)
        alpha, beta = (shares(part) for part in logits.split(self.sizes, -1))
        if pca is None:  # (3) and (4)
            root = shape.diagonal(dim1=1, dim2=2).sqrt()
            correlation = pyro.deterministic("correlation", shape / root[:, None] / root[..., None])
            likelihood = FactoredGaussian(mean, scale, correlation, alpha, beta, batch)
        else:  # (3) and (5). A channel's embedded copies share one scale.
            scales, lagged = pca.at_every_lag(scale), pca.correlations(shape, pooled)
            pyro.deterministic("correlation", pca.at_lag_zero(lagged))
            likelihood = ProjectedGaussian(mean, scales, lagged, alpha, beta, batch, pca.matrix)
        pyro.sample("x", likelihood, obs=batch.x)

    guide = MDyNeMoGuide
    training = FactorialTraining(n_steps=600, learning_rate=0.01)
    citation = "Huang, Gohil and Woolrich (2025), Human Brain Mapping 46:e70179"
    dims = dict.fromkeys(["correlation", "shape"], ("correlation_mode", "channel", "channel_2"))

    def __init__(
        self,
        n_modes: int,
        n_correlation_modes: int | None = None,
        observation: Observation | None = None,
        priors: Mapping[str, object] | None = None,
        hidden_size: int = 64,
        prior_network: str | nn.Module = "lstm",
        encoder: nn.Module | None = None,
        channel_space: bool = True,
    ) -> None:
        self.n_modes = require_int("n_modes", n_modes)
        super().__init__(n_modes, observation, priors)
        if not self.observation.is_full_gaussian:
            raise InputError(
                "MDyNeMo splits a full Gaussian covariance into power and correlation, so it cannot "
                f"take {self.observation!r}. Use the HMM or DyNeSte with this one."
            )
        self.n_correlation_modes = n_correlation_modes
        self.latents = PowerAndCorrelation(
            require_int("n_correlation_modes", n_correlation_modes or n_modes)
        )
        self.hidden_size = require_int("hidden_size", hidden_size)
        self.prior_network = require_prior_network(prior_network)
        self.encoder = require_encoder(encoder)
        self.channel_space = bool(channel_space)
        check_prior_names(self)

    @property
    def sizes(self) -> list[int]:
        """The numbers of power modes and of correlation modes."""
        return [self.n_states, self.n_correlation_modes or self.n_states]

    def bind(self, data: Summary) -> Self:
        bound = super().bind(data)
        if data.projection is not None:
            channels = ("original_channel", "original_channel_2")
            bound.dims = dict(self.dims) | {
                "scale": ("state", channels[0]),
                "correlation": ("correlation_mode", *channels),
            }
        return bound

    def coords(self, data: Summary) -> Mapping[str, Sequence[object]]:
        names = list(data.projection.channels) if data.projection else []
        return {"original_channel": names, "original_channel_2": names}

    def build_networks(self, data: Summary) -> dict[str, nn.Module]:
        width = sum(self.sizes)
        return {
            "prior": PriorNetwork(width, 2 * width, self.hidden_size, self.prior_network),
            "encoder": Encoder(data, width, 2 * width, self.hidden_size, self.encoder),
        }
