"""Edited programs, and the data that they are fitted to."""

import numpy as np
import pyro

from pyrodyn import HMM
from pyrodyn.distributions import HiddenChain

PATH = np.arange(60) // 15 % 2
DATA = list(np.random.default_rng(0).normal(size=(3, 60, 2)) + 3 * PATH[:, None] - 1.5)


def edited(program, base=HMM, **attributes):
    return type("Edited", (base,), {"model": program, **attributes})


def observe(self, batch, x):
    chain, emission = self.dynamics.chain(self.n_states), self.observation(self.n_states, batch)
    pyro.sample("x", HiddenChain(chain, emission), obs=x)
