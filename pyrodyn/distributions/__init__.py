"""The Pyro distributions that the shipped models are written in, for your own models too."""

from pyrodyn.distributions.base import SequenceDistribution
from pyrodyn.distributions.chains.hidden import HiddenChain
from pyrodyn.distributions.chains.logit import logit_transitions
from pyrodyn.distributions.chains.markov import Chain
from pyrodyn.distributions.chains.semi_markov import DurationChain
from pyrodyn.distributions.conjugate import Dirichlet, InverseGamma, Wishart
from pyrodyn.distributions.conjugate import Normal as PrecisionNormal
from pyrodyn.distributions.emissions.emission import Emission
from pyrodyn.distributions.emissions.exponential_family import ExponentialFamily
from pyrodyn.distributions.emissions.gaussian import StateGaussian
from pyrodyn.distributions.emissions.modes import (
    FactoredGaussian,
    MixedGaussian,
    ProjectedGaussian,
    StateWeighted,
    shares,
)
from pyrodyn.distributions.emissions.regression import StateRegression
from pyrodyn.distributions.enumerated import Choice, Scatter, Selected
from pyrodyn.distributions.expected import expect, expect_log, identity_over, inverse
from pyrodyn.distributions.recurrent import (
    NormalMarginals,
    RecurrentCategorical,
    RecurrentNormal,
    RelaxedMarginals,
)

__all__ = [
    "Chain",
    "Choice",
    "Dirichlet",
    "DurationChain",
    "Emission",
    "ExponentialFamily",
    "FactoredGaussian",
    "HiddenChain",
    "InverseGamma",
    "MixedGaussian",
    "NormalMarginals",
    "PrecisionNormal",
    "ProjectedGaussian",
    "RecurrentCategorical",
    "RecurrentNormal",
    "RelaxedMarginals",
    "Scatter",
    "Selected",
    "SequenceDistribution",
    "StateGaussian",
    "StateRegression",
    "StateWeighted",
    "Wishart",
    "expect",
    "expect_log",
    "identity_over",
    "inverse",
    "logit_transitions",
    "shares",
]
