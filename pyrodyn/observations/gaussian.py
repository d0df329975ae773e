"""Gaussian and Student-t states."""

from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.validation import one_of, positive, require_int
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import StateGaussian, expected
from pyrodyn.models import defaults
from pyrodyn.observations.base import Observation, Parameters


class Gaussian(Observation):
    """x_t ~ Normal(mean[k], inverse(precision[k])) in state k.

    The default priors are weak and take their scale from the data. ``print(model)`` lists them,
    and ``models/defaults.py`` defines them.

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
        structures = ["full", "diagonal", "low_rank", "shared"]
        self.covariance = one_of("covariance", covariance, structures)

    @property
    def can_mix(self) -> bool:  # type: ignore[override]
        return not self.keeps_incomplete

    @property
    def is_full_gaussian(self) -> bool:  # type: ignore[override]
        return type(self) is Gaussian and self.covariance == "full"  # a subclass may be anything

    needs_only_moments = is_full_gaussian  # type: ignore[assignment]

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        precision = self._precision(n_states, data.second_moment(self.learn_mean))
        return {"precision": precision, "mean": defaults.mean(n_states, data, self.learn_mean)}

    def _precision(self, n_states: int, pooled: Tensor) -> Tensor:
        if self.covariance == "diagonal":
            return expected.diagonal(defaults.diagonal_precision(n_states, pooled))
        if self.covariance == "low_rank":
            return expected.inverse(defaults.low_rank_covariance(n_states, pooled, self.rank))
        return defaults.precision([] if self.covariance == "shared" else [n_states], pooled)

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
        The degrees of freedom, which the states share. By default they are learnt.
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
        df = data.mean.new_tensor(self.df) if self.df else defaults.degrees_of_freedom()
        return {"df": df, **super().parameters(n_states, data)}


def is_plain_gaussian(observation: Observation) -> bool:
    """`Observation.is_full_gaussian`, for programs that were copied from an earlier release."""
    return observation.is_full_gaussian
