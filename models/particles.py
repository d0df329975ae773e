"""A particle filter for models whose latent sequence has a recurrent prior.

Its estimate of the likelihood is unbiased, so that of the log likelihood is biased low. Beside the
main filter run four with a quarter of the particles each. Their spread gives the Monte Carlo error,
and their shortfall is the change on quadrupling the particles.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._progress import progress_bar
from pyrodyn.data import spans
from pyrodyn.kernels.resample import resample

# (rows, the network's (sequence, particle, any) outputs) -> the children's values, as
# (sequence, particle, child, state), and the logarithms of their incremental weights
Children = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_ROWS = 8192  # particles in flight, over all sequences


def _select(state: Any, index: Tensor) -> Any:
    """A network's state for some particles. As in torch's RNNs, they lie along dimension 1."""
    if isinstance(state, tuple | list):
        return tuple(_select(part, index) for part in state)
    return None if state is None else state.index_select(1, index)


def filter_batch(prior: Any, children: Children, n_particles: int) -> np.ndarray:
    """(5, time) estimates of log p(x_t | earlier x): the main one, and the four small ones."""
    edges = spans.bounds(np.array([n_particles] + [n_particles // 4] * 4))
    batch, total = prior.batch, int(edges[-1])
    out = np.empty((batch.n_samples, 5))
    groups = [g for rows in batch.by_length() for g in rows.split(max(1, _ROWS // total))]
    with progress_bar(None, "Filtering", delay=5, total=batch.n_samples) as bar:
        for group in groups:
            count, state = len(group), None
            log_weights = np.tile(np.repeat(-np.log(np.diff(edges)), np.diff(edges)), (count, 1))
            values = torch.zeros(count * total, prior.event_shape[1], device=group.device)
            for rows in group.T:
                outputs, state = prior.network(values[:, None], state)
                options, weights = children(rows, outputs.reshape(count, total, -1))
                uniforms = torch.rand(count, 5, dtype=torch.float64).numpy()
                found = resample(weights.cpu().numpy(), log_weights, edges, uniforms)
                out[rows.cpu().numpy()], chosen = (
                    found[0],
                    torch.from_numpy(found[1]).to(group.device),
                )
                values, state = (
                    options.flatten(0, 2)[chosen],
                    _select(state, chosen // weights.shape[2]),
                )
                bar.update(count)
    return out.T
