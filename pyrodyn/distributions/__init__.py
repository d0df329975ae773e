"""The Pyro distributions that the shipped models are written in, for your own models too."""

from pyrodyn.distributions.base import SequenceDistribution
from pyrodyn.distributions.chain import Chain, HiddenChain
from pyrodyn.distributions.conjugate import Normal as PrecisionNormal
from pyrodyn.distributions.conjugate import Wishart
from pyrodyn.distributions.emission import Emission
from pyrodyn.distributions.enumerated import Choice, Scatter, Selected
from pyrodyn.distributions.expected import expect_log, identity_over
from pyrodyn.distributions.gaussian import StateGaussian
from pyrodyn.distributions.modes import MixedGaussian, StateWeighted
from pyrodyn.distributions.recurrent import (
    NormalMarginals,
    RecurrentCategorical,
    RecurrentNormal,
    RelaxedMarginals,
)

__all__ = [
    "Chain",
    "Choice",
    "Emission",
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
    "StateWeighted",
    "Wishart",
    "expect_log",
    "identity_over",
]
