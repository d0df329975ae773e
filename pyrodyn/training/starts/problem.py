"""The one signature of every start: a function from a `StartProblem` to an iterator of guesses.

A guess is a (row, state) tensor of probabilities, or values for the global sites.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pyrodyn.data.batch import Batch
from pyrodyn.tracing.program import Program


@dataclass(frozen=True)
class StartProblem:
    """The data to find states in. `path` is the best (time,) path so far, if there is one."""

    batch: Batch
    n_states: int
    learn_mean: bool
    rng: np.random.Generator
    path: np.ndarray | None = None

    @classmethod
    def of(cls, model: Program, batch: Batch, rng: np.random.Generator) -> Self:
        """The problem of starting this model on this batch."""
        return cls(batch, model.n_states, model.observation.learn_mean, rng)
