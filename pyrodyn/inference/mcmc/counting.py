"""The number of occupied states in a sampler's draws."""

import numpy as np
import torch

from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.inference.posteriors.draws import Draws
from pyrodyn.inference.restarts import Job
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.trace import Values

OCCUPIED = 0.01  # a state counts if it holds more than this share of the samples
_MOST_PATHS = 200
_SWEEPS_PER_PATH = 4  # a path costs a pass over the data, so few draws get few paths


def count(shares: np.ndarray) -> np.ndarray:
    """How many of the (..., state) shares are those of occupied states; at least one."""
    return np.sum(shares > OCCUPIED, axis=-1).clip(min=1)


def probabilities(counts: np.ndarray, n_states: int) -> np.ndarray:
    """How often the counts are 1, 2 and so on up to `n_states`."""
    return np.bincount(counts.ravel(), minlength=n_states + 1)[1:] / counts.size


def drawn_counts(job: Job, posterior: Draws) -> np.ndarray:
    """The count in one path of states for each of some evenly spaced draws."""
    draws = posterior.spaced(min(_MOST_PATHS, len(posterior) // _SWEEPS_PER_PATH))
    sizes = job.batches.total(_sizes, job.model, draws, seed=job.settings.seed)
    return count(sizes / sizes.sum(1, keepdims=True))


@torch.no_grad()
def _sizes(batch: Batch, model: Model, draws: list[Values]) -> np.ndarray:
    paths = (states_of(ModelTrace(model, batch, values)).sample_paths(1)[0] for values in draws)
    return np.array([np.bincount(path, minlength=model.n_states) for path in paths])
