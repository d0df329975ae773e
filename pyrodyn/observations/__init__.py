"""Observation models: what the data look like in each state."""

from pyrodyn.observations.autoregressive import Autoregressive
from pyrodyn.observations.base import Context, Observation
from pyrodyn.observations.categorical import Categorical
from pyrodyn.observations.gaussian import Gaussian, StudentT
from pyrodyn.observations.hierarchical import HierarchicalGaussian
from pyrodyn.observations.individual import Individual
from pyrodyn.observations.partial import IncompleteGaussian, PartlyKnown
from pyrodyn.observations.poisson import Poisson
from pyrodyn.observations.regression import Regression

__all__ = [
    "Autoregressive",
    "Categorical",
    "Context",
    "Gaussian",
    "HierarchicalGaussian",
    "IncompleteGaussian",
    "Individual",
    "Observation",
    "PartlyKnown",
    "Poisson",
    "Regression",
    "StudentT",
]
