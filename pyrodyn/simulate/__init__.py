"""Simulated recordings with known truth. They use NumPy alone, not the models they test."""

from pyrodyn.simulate.gaussian import (
    markov,
    random_covariances,
    semi_markov,
    soft_mixing,
    two_chains,
    windowed,
)
from pyrodyn.simulate.oscillations import oscillating_networks
from pyrodyn.simulate.truth import Simulation

__all__ = [
    "Simulation",
    "markov",
    "oscillating_networks",
    "random_covariances",
    "semi_markov",
    "soft_mixing",
    "two_chains",
    "windowed",
]
