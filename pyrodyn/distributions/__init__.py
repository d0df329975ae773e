"""Pyro distributions that make the models fast, for use in your own models too."""

from pyrodyn.distributions.chain import Chain, HiddenChain
from pyrodyn.distributions.conjugate import Wishart
from pyrodyn.distributions.expected import expect_log
from pyrodyn.distributions.gaussian import StateGaussian
from pyrodyn.distributions.mixture import Choice, Selected

__all__ = ["Chain", "Choice", "HiddenChain", "Selected", "StateGaussian", "Wishart", "expect_log"]
