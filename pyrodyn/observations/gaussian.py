"""Gaussian and Student-t states."""

from typing import TypeGuard

import pyro
import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.validation import one_of, positive, require_int
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import StateGaussian, Wishart, expected
from pyrodyn.distributions.conjugate import Normal
from pyrodyn.observations.base import Observation, Parameters


def sample_mean(n_states: int, data: Summary, learn_mean: bool) -> Tensor:
    """mean[k] ~ Normal(the data's mean, 4 times its covariance), or zero."""
    if not learn_mean:
        return data.mean.new_zeros(n_states, data.n_channels)
    prior = Normal(data.mean, expected.inverse(4 * data.covariance))
    return pyro.sample("mean", prior.expand([n_states]))


class Gaussian(Observation):
    """x_t ~ Normal(mean[k], inverse(precision[k])) in state k.

    The default priors are weak and take their scale from the data. With S its covariance and D
    its channels, precision[k] ~ Wishart(D + 2, rate S / 10): a tenth of a sample in weight, so
    that directions in which a state hardly varies are not inflated.

    Parameters
    ----------
    learn_mean : bool
        False fixes the means at zero, as is usual after time-delay embedding.
    covariance : {"full", "diagonal", "low_rank", "shared"}
        ``"low_rank"`` is loadings loadings' + diag(noise). ``"shared"`` is one for all states.
    rank : int
        The columns of the loadings.
    """

    def __init__(self, learn_mean: bool = True, covariance: str = "full", rank: int = 2) -> None:
        self.learn_mean, self.rank = bool(learn_mean), require_int("rank", rank)
        self.covariance = one_of(
            "covariance", covariance, ["full", "diagonal", "low_rank", "shared"]
        )

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        precision = self._precision(n_states, data.second_moment(self.learn_mean))
        return {"precision": precision, "mean": sample_mean(n_states, data, self.learn_mean)}

    def _precision(self, n_states: int, pooled: Tensor) -> Tensor:
        size, variance = len(pooled), pooled.diagonal().expand(n_states, -1)
        if self.covariance == "diagonal":
            return expected.diagonal(pyro.sample("precision", dist.Gamma(1.5, variance / 20)))
        if self.covariance == "low_rank":
            spread = (variance / self.rank).sqrt()[..., None].expand(-1, -1, self.rank)
            loadings = pyro.sample("loadings", dist.Normal(0.0, spread))
            noise = pyro.sample("noise", dist.LogNormal((variance / 4).log(), 2.0))
            return expected.inverse(loadings @ loadings.mT + noise.diag_embed())
        shape = [] if self.covariance == "shared" else [n_states]
        return pyro.sample("precision", Wishart(size + 2, pooled / 10).expand(shape))

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        return StateGaussian(parameters["mean"], parameters["precision"], parameters.get("df"))


class StudentT(Gaussian):
    """Multivariate t states, which an outlier cannot drag far.

    The fit's ``covariances`` are then scale matrices; the variance is df / (df - 2) times larger.

    Parameters
    ----------
    learn_mean : bool
        False fixes the means at zero.
    covariance : {"full", "diagonal", "low_rank", "shared"}
        As for `Gaussian`.
    rank : int
        The columns of the loadings, for ``"low_rank"``.
    df : float, optional
        The degrees of freedom, which the states share. By default df ~ Gamma(2, 0.1) is learnt.
    """

    def __init__(
        self,
        learn_mean: bool = True,
        covariance: str = "full",
        rank: int = 2,
        df: float | None = None,
    ) -> None:
        super().__init__(learn_mean, covariance, rank)
        self.df = None if df is None else positive("df", df)

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        df = data.mean.new_tensor(self.df) if self.df else pyro.sample("df", dist.Gamma(2.0, 0.1))
        return {"df": df, **super().parameters(n_states, data)}


def is_plain_gaussian(observation: Observation) -> TypeGuard[Gaussian]:
    """Whether this is the observation model that the shipped programs write out in full."""
    return type(observation) is Gaussian and observation.covariance == "full"
