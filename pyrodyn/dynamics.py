"""How the HMM's state moves, for ``HMM(dynamics=...)``."""

import pyro
import pyro.distributions as dist
import torch

from pyrodyn._utils.parts import Part
from pyrodyn.distributions import Chain, expect_log

__all__ = ["Chain", "Dynamics", "Markov", "expect_log"]


class Dynamics(Part):
    """Subclass this and write `chain` to give the HMM other dynamics."""

    def chain(self, n_states: int) -> Chain:
        """Sample any parameters with ``pyro.sample``, and return the `Chain` that they define.

        A chain with memory has more hidden states than `n_states`, such as pairs of states.
        """
        raise NotImplementedError(f"{type(self).__name__} must define chain(n_states).")


class Markov(Dynamics):
    """A first-order chain.

    initial ~ Dirichlet(1), and transition[i] ~ Dirichlet(1) for the state after state i.
    """

    def chain(self, n_states: int) -> Chain:
        initial = pyro.sample("initial", dist.Dirichlet(torch.ones(n_states)))
        transition = pyro.sample("transition", dist.Dirichlet(torch.ones(n_states, n_states)))
        return Chain(expect_log(initial), expect_log(transition))
