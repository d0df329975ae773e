"""A semi-Markov chain that a guide learns as it goes, by online stochastic EM."""

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor, nn

from pyrodyn.data.batch import Batch
from pyrodyn.distributions.chains.semi_markov import age_bins
from pyrodyn.kernels import durations as kernel

_N_AGES = 64
_STEP_SIZE = 0.15  # the weight of a minibatch's counts beside the earlier ones
_PRIOR_LEAVES, _PRIOR_STAYS = 0.005, 0.1  # in each bin of ages
_STIFFNESS = 20  # the precision of the log odds' second differences across bins
_NEWTON_STEPS = 8
_NEVER = 1e-200  # with a finite logarithm


def _smooth_hazards(stays: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The (state, bin) probabilities that a visit ends, with a penalty on bends in their log odds.

    Very brief visits cannot be seen where states overlap, so their rate is best read off the trend.
    """
    leaves, trials = leaves + _PRIOR_LEAVES, leaves + stays + _PRIOR_LEAVES + _PRIOR_STAYS
    eye = np.eye(stays.shape[1])
    bends = np.diff(eye, 2, axis=0)
    penalty = _STIFFNESS * bends.T @ bends
    overall = leaves.sum(axis=1, keepdims=True) / trials.sum(axis=1, keepdims=True)
    log_odds = np.tile(logit(overall), len(eye))
    for _ in range(_NEWTON_STEPS):
        hazard = expit(log_odds)
        slope = leaves - trials * hazard - log_odds @ penalty
        curvature = penalty + eye * (trials * hazard * (1 - hazard))[:, None]
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        log_odds += step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 3)
    return expit(log_odds).clip(1e-6, 0.99)


class DurationCounts(nn.Module):
    """Running counts of how visits go on or end at each age, and of which state comes next."""

    stays: Tensor
    leaves: Tensor
    jumps: Tensor

    def __init__(self, n_states: int) -> None:
        super().__init__()
        self._bins = np.eye(age_bins(_N_AGES)[-1] + 1)[age_bins(_N_AGES)]  # (age, bin)
        for name in ("stays", "leaves"):
            self.register_buffer(name, torch.zeros(n_states, self._bins.shape[1]))
        self.register_buffer("jumps", torch.zeros(n_states, n_states))

    def _lattice(self, table: np.ndarray, bounds: np.ndarray) -> kernel.DurationLattice:
        stays, leaves, jumps = (counts.double().cpu().numpy() for counts in self.buffers())
        hazard = _smooth_hazards(stays, leaves) @ self._bins.T
        jumps = np.where(np.eye(len(jumps)), _NEVER, jumps + 1)
        # A sequence may start anywhere in a visit, so at each age as often as that age occurs.
        ages = np.cumprod(1 - hazard, axis=1) / (1 - hazard)
        ages[:, -1] /= hazard[:, -1]
        initial = np.tile(ages.ravel() / ages.sum() + 1e-20, (len(bounds) - 1, 1))
        probabilities = (initial, 1 - hazard, hazard, jumps / jumps.sum(axis=1, keepdims=True))
        log_initial, log_stay, log_leave, log_jump = map(np.log, probabilities)
        table = np.ascontiguousarray(table)
        return kernel.DurationLattice(table, log_initial, log_stay, log_leave, log_jump, bounds)

    def draw(self, table: np.ndarray, batch: Batch) -> tuple[np.ndarray, float]:
        """A path from the posterior given (time, state) log likelihoods, and its log probability.

        In training, the chain then learns from that path.
        """
        lattice = self._lattice(table, batch.bounds)
        uniforms = batch.noise(torch.rand, 1).double().cpu().numpy().reshape(1, -1)
        (hidden,), pointwise = kernel.sample_paths(lattice, uniforms, torch.get_num_threads())
        path, counts = hidden // _N_AGES, kernel.count_moves(lattice, hidden)

        logs = (lattice.log_stay, lattice.log_leave, lattice.log_jump)
        log_joint = sum(np.sum(count * log) for count, log in zip(counts, logs))
        log_joint += lattice.log_initial[0, hidden[batch.bounds[:-1]]].sum()
        log_joint += table[np.arange(len(path)), path].sum()
        if self.training:
            binned = (counts[0] @ self._bins, counts[1] @ self._bins, counts[2])
            for running, new in zip(self.buffers(), binned):
                running.lerp_(torch.as_tensor(new * batch.scale).to(running), _STEP_SIZE)
        return path, float(log_joint - pointwise.sum())
