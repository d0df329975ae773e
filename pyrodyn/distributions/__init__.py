"""The Pyro distributions that the shipped models are written in, for your own models too."""

from pyrodyn.distributions.base import SequenceDistribution
from pyrodyn.distributions.chain import HiddenChain
from pyrodyn.distributions.conjugate import Dirichlet, Wishart
from pyrodyn.distributions.conjugate import Normal as PrecisionNormal
from pyrodyn.distributions.durations import DurationChain
from pyrodyn.distributions.emission import Emission
from pyrodyn.distributions.enumerated import Choice, Scatter, Selected
from pyrodyn.distributions.expected import expect_log, identity_over
from pyrodyn.distributions.gaussian import StateGaussian
from pyrodyn.distributions.logit import logit_transitions
from pyrodyn.distributions.modes import FactoredGaussian, MixedGaussian, StateWeighted
from pyrodyn.distributions.moves import Chain
from pyrodyn.distributions.recurrent import (
    NormalMarginals,
    RecurrentCategorical,
    RecurrentNormal,
    RelaxedMarginals,
)
from pyrodyn.distributions.regression import StateRegression

__all__ = [
    "Chain",
    "Choice",
    "Dirichlet",
    "DurationChain",
    "Emission",
    "FactoredGaussian",
    "HiddenChain",
    "MixedGaussian",
    "NormalMarginals",
    "PrecisionNormal",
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
    "expect_log",
    "identity_over",
    "logit_transitions",
]
