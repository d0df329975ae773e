"""A particle filter for models whose latent sequence has a recurrent prior.

Its estimate of the likelihood is unbiased, so that of the log likelihood is biased low. Beside the
main filter run four with a quarter of the particles each. Their spread gives the Monte Carlo error,
and their shortfall is the change on quadrupling the particles.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.progress import progress_bar
from pyrodyn.data import spans
from pyrodyn.distributions.recurrent import NetworkState, Recurrent
from pyrodyn.kernels.resample import resample

# (rows, the network's (sequence, particle, any) outputs) -> the children's values, as
# (sequence, particle, child, state), and the logarithms of their incremental weights
Children = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
N_SMALL = 4  # estimates beside the main one
_ROWS = 8192  # particles in flight, over all sequences


def select(state: NetworkState, index: Tensor) -> NetworkState:
    """A network's state for some particles. As in torch's RNNs, they lie along dimension 1."""
    if isinstance(state, tuple | list):
        return tuple(select(part, index) for part in state)  # type: ignore[misc]
    return None if state is None else state.index_select(1, index)


def filter_batch(prior: Recurrent, children: Children, n_particles: int) -> np.ndarray:
    """(5, time) estimates of log p(x_t | earlier x): the main one, and the four small ones."""
    sizes = np.array([n_particles] + [n_particles // N_SMALL] * N_SMALL)
    edges, total = spans.bounds(sizes), int(sizes.sum())
    batch = prior.batch
    increments = np.empty((batch.n_samples, len(sizes)))
    groups = [group for rows in batch.by_length() for group in rows.split(max(1, _ROWS // total))]
    with progress_bar(None, "Filtering", delay=5, total=batch.n_samples) as bar:
        for group in groups:  # sequences of one length, side by side
            count = len(group)
            log_weights = np.tile(np.repeat(-np.log(sizes), sizes), (count, 1))
            values = torch.zeros(count * total, prior.event_shape[1], device=group.device)
            state = None
            for rows in group.T:
                outputs, state = prior.network(values[:, None], state)
                options, weights = children(rows, outputs.reshape(count, total, -1))
                uniforms = torch.rand(count, len(sizes), dtype=torch.float64).numpy()
                found, survivors = resample(weights.cpu().numpy(), log_weights, edges, uniforms)
                increments[rows.cpu().numpy()] = found
                chosen = torch.from_numpy(survivors).to(group.device)
                values = options.flatten(0, 2)[chosen]
                state = select(state, chosen // weights.shape[2])
                bar.update(count)
    return increments.T
