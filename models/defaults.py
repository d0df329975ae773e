"""Provisional: the default priors of the chain and of Gaussian states, each written once.

The shipped programs and parts all draw their parameters here, so an edit to this file reaches the
HMM, DyNeMo and DyNeSte with any Gaussian, Student-t, autoregressive or regression states. To change
a prior for one model alone, give it ``priors={site: prior}``.

The priors are weak and take their scale from the data. D is the number of channels.
"""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyrodyn.distributions import PrecisionNormal, Wishart, inverse
from pyrodyn.priors import Summary


def initial(n_states: int) -> Tensor:
    """The probability of each state at the start of a segment. The prior is flat."""
    return pyro.sample("initial", dist.Dirichlet(torch.ones(n_states)))


def transition(n_states: int) -> Tensor:
    """The transition matrix. The prior on each row is flat."""
    return pyro.sample("transition", dist.Dirichlet(torch.ones(n_states, n_states)))


def mean(n_states: int, data: Summary, learn_mean: bool) -> Tensor:
    """mean[k] ~ Normal(the data's mean, 4 times their covariance), or zero if it is not learnt."""
    if not learn_mean:
        return data.mean.new_zeros(n_states, data.n_channels)
    prior = PrecisionNormal(data.mean, inverse(4 * data.covariance))
    return pyro.sample("mean", prior.expand([n_states]))


def precision(shape: list[int], pooled: Tensor) -> Tensor:
    """precision[k] ~ Wishart(D + 2, rate = the pooled covariance / 10).

    That weighs as much as a tenth of a sample, so it does not inflate directions in which a state
    hardly varies. `shape` is [n_states], or [] for one matrix that all states share.
    """
    prior = Wishart(df=len(pooled) + 2, rate=pooled / 10)
    return pyro.sample("precision", prior.expand(shape))


def diagonal_precision(n_states: int, pooled: Tensor) -> Tensor:
    """The precision of each channel in each state, under that Wishart prior with D = 1."""
    return pyro.sample("precision", dist.Gamma(1.5, pooled.diagonal().expand(n_states, -1) / 20))


def low_rank_covariance(n_states: int, pooled: Tensor, rank: int) -> Tensor:
    """loadings loadings' + diag(noise), where each term is about as large as the data's variance."""
    variance = pooled.diagonal().expand(n_states, -1)
    spread = (variance / rank).sqrt()[..., None].expand(-1, -1, rank)
    loadings = pyro.sample("loadings", dist.Normal(0.0, spread))
    noise = pyro.sample("noise", dist.LogNormal((variance / 4).log(), 2.0))
    return loadings @ loadings.mT + noise.diag_embed()


def degrees_of_freedom() -> Tensor:
    """The degrees of freedom that Student-t states share. The prior's mean is 20."""
    return pyro.sample("df", dist.Gamma(2.0, 0.1))
