"""A hidden chain in plain torch, whose transitions may differ from one sample to the next.

It decodes chains written in stock Pyro, and is the reference for the compiled recursion.
"""

from dataclasses import dataclass

import torch
from pyro.distributions import DiscreteHMM
from torch import Tensor

from pyrodyn.data.batch import Batch
from pyrodyn.distributions.expected import LOG_ZERO


@dataclass(frozen=True)
class VaryingChain:
    """Samples under a Markov chain.

    Attributes
    ----------
    log_moves : (time, state, state) tensor
        Into each sample's state from the one before. Where a sequence starts, all rows are equal.
    log_likelihood : (time, state) tensor
    """

    log_moves: Tensor
    log_likelihood: Tensor

    @classmethod
    def of_stock(cls, hmm: DiscreteHMM, value: Tensor) -> "VaryingChain":
        """Pyro's HMM with its observations. The chains of a batch are laid end to end."""
        states = hmm.observation_dist
        table = states.log_prob(value.unsqueeze(-1 - len(states.event_shape))).double()
        n_states = table.shape[-1]
        moves = hmm.transition_logits.double().expand(*table.shape, n_states).clone()
        moves[..., 0, :, :] = _first_state(hmm.initial_logits, moves[..., 0, :, :])
        return cls(moves.reshape(-1, n_states, n_states), table.reshape(-1, n_states))

    def _steps(self) -> Tensor:
        """log p(state j and sample t | state i before), as (time, i, j)."""
        return (self.log_moves + self.log_likelihood[:, None]).clamp(min=LOG_ZERO)

    def _filter(self) -> tuple[Tensor, Tensor]:
        """log p(state t | samples up to t), and log p(sample t | earlier samples)."""
        steps = self._steps()
        belief = steps.new_zeros(steps.shape[-1]).log_softmax(0)
        beliefs, increments = [], []
        for step in steps:
            joint = (belief[:, None] + step).logsumexp(0)
            increments.append(joint.logsumexp(0))
            belief = joint - increments[-1]
            beliefs.append(belief)
        return torch.stack(beliefs), torch.stack(increments)

    def pointwise(self) -> Tensor:
        """Each sample's log density given the earlier ones."""
        return self._filter()[1]

    def predict(self) -> Tensor:
        """The (time, state) log probability of each state, given the earlier samples."""
        before = self._filter()[0].roll(1, 0)  # the first row's moves do not depend on it
        return (before[:, :, None] + self.log_moves).logsumexp(1)

    def log_prob_given(self, weights: Tensor) -> Tensor:
        """The log density if each sample's state is drawn independently from `weights`."""
        before = weights.roll(1, 0)
        return (before[:, :, None] * weights[:, None] * self._steps()).sum()

    def marginals(self) -> Tensor:
        """The (time, state) posterior probabilities."""
        steps, beliefs = self._steps(), self._filter()[0]
        future = torch.zeros_like(beliefs)
        for t in range(len(steps) - 1, 0, -1):
            future[t - 1] = (steps[t] + future[t]).logsumexp(1).log_softmax(0)
        return (beliefs + future).softmax(1)

    def viterbi(self) -> Tensor:
        """The most probable path."""
        steps = self._steps()
        best, origins = steps.new_zeros(steps.shape[-1]), []
        for step in steps:
            best, origin = (best[:, None] + step).max(0)
            origins.append(origin)
        path = [best.argmax()]
        for origin in origins[:0:-1]:
            path.append(origin[path[-1]])
        return torch.stack(path[::-1])

    def sample_paths(self, n_paths: int) -> Tensor:
        """(path, time) draws from the posterior, by sampling backwards."""
        beliefs = self._filter()[0]
        paths = [torch.multinomial(beliefs[-1].exp(), n_paths, replacement=True)]
        for t in range(len(beliefs) - 2, -1, -1):
            weights = (beliefs[t] + self.log_moves[t + 1].T[paths[-1]]).softmax(1)
            paths.append(torch.multinomial(weights, 1)[:, 0])
        return torch.stack(paths[::-1], 1)


def _first_state(initial_logits: Tensor, log_moves: Tensor) -> Tensor:
    """Pyro moves once before the first sample. That state's distribution, as a row."""
    return (initial_logits[..., None] + log_moves).logsumexp(-2, keepdim=True)


def restarted(hmm: DiscreteHMM, batch: Batch) -> DiscreteHMM:
    """Pyro's HMM over a whole batch, made to start afresh with each sequence."""
    moves = hmm.transition_logits
    if len(batch.bounds) > 2:
        starts = torch.zeros(batch.n_samples, 1, 1, dtype=torch.bool, device=moves.device)
        starts[batch.bounds[:-1]] = True
        moves = torch.where(starts, _first_state(hmm.initial_logits, moves), moves)
    return DiscreteHMM(hmm.initial_logits, moves, hmm.observation_dist, False, batch.n_samples)
