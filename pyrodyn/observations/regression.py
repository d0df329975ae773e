"""States whose means are linear in covariates."""

from collections.abc import Sequence

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.validation import names_from
from pyrodyn.data import limits
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import PrecisionNormal, StateRegression
from pyrodyn.distributions.expected import inverse
from pyrodyn.models import defaults
from pyrodyn.observations.base import Observation, Parameters


class Regression(Observation):
    """x_t ~ Normal(mean[k] + slopes[k]' u_t, inverse(precision[k])), for covariates u_t.

    The site ``regression`` holds each state's mean and slopes together, for standardised covariates.
    It is Gaussian and conjugate: a priori, one standard deviation of a covariate moves the data by
    about one of theirs. ``fit.parameters["slopes"]`` are (state, regressor, channel), in the prepared
    data's units per unit of the covariate. ``fit.covariances`` are those of the residuals.

    Parameters
    ----------
    covariates : list of str
        Covariates, labels or events. Text gets an indicator for each level but the first.
    learn_mean : bool
        With True, ``mean`` is for numbers at their average and text at its first level. False makes
        it zero where they are zero.
    """

    dims = {
        "regression": ("state", "regression_weight"),
        "slopes": ("state", "regressor", "channel"),
    }

    def __init__(self, covariates: Sequence[str] | str, learn_mean: bool = True) -> None:
        self.covariates = names_from("covariates", covariates)
        self.learn_mean = bool(learn_mean)

    def coords(self, data: Summary) -> dict[str, list[str]]:
        return {"regressor": data.columns(self.covariates)}

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        size, scales = data.n_channels, data.column_scales(self.covariates)
        certainty = data.mean.new_tensor([0.25] * self.learn_mean + [1.0] * len(scales))
        limits.require_memory(
            100.0 * n_states * (len(certainty) * size) ** 2,
            f"A regression of {size} channels on {len(scales)} columns",
            "Use fewer covariates, or fewer channels (prepare.PCA).",
        )
        precision = defaults.precision([n_states], data.second_moment(self.learn_mean))
        spread = torch.kron(certainty.diag_embed(), inverse(data.covariance).contiguous())
        prior = PrecisionNormal(torch.zeros_like(spread[0]), spread).expand([n_states])
        weights = pyro.sample("regression", prior)

        by_column: Tensor = weights.unflatten(1, (-1, size))
        origin = data.mean * self.learn_mean
        if self.learn_mean:
            pyro.deterministic("mean", origin + by_column[:, 0])
        pyro.deterministic("slopes", by_column[:, -len(scales) :] / scales[:, None])
        return {"weights": weights, "precision": precision, "origin": origin}

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        design = context.covariates.design(self.covariates, centred=self.learn_mean)
        return StateRegression(design=design, has_intercept=self.learn_mean, **parameters)
