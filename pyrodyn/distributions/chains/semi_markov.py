"""Chains whose visits have explicit durations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions.chains.markov import BatchChain, as_array, floored, stationary
from pyrodyn.distributions.expected import LOG_ZERO
from pyrodyn.kernels import durations as kernel

_GROWTH = 1.4  # of a bin's last age over the one before


def age_bins(n_ages: int) -> np.ndarray:
    """The bin of each age of a visit, from 1 up. Bins widen with age, and the last age has its own."""
    count = 2 + int(np.log(n_ages) / np.log(_GROWTH))
    first_ages = np.unique(np.round(np.geomspace(1, n_ages, count)))
    return np.searchsorted(first_ages, np.arange(1, n_ages + 1), side="right") - 1


@dataclass(frozen=True)
class DurationChain:
    """A semi-Markov chain, for `HiddenChain`. It costs O(time x states x (ages + states)).

    The hidden state is the state and the age of its visit. The last age stands for all later ones.

    Parameters
    ----------
    log_start : (state, age) tensor
        For the first sample of each segment.
    log_stay, log_leave : (state, age) tensors
        The log probabilities that a visit of that age goes on, and that it ends.
    log_jump : (state, state) tensor
        Of the next state, once a visit ends.
    """

    log_start: Tensor
    log_stay: Tensor
    log_leave: Tensor
    log_jump: Tensor
    conditions = None

    @property
    def log_initial(self) -> Tensor:
        """The initial log probabilities of the hidden states, numbered state * n_ages + age."""
        return self.log_start.flatten()

    @property
    def states(self) -> Tensor:
        """The model's state for each hidden state."""
        return torch.arange(len(self.log_stay)).repeat_interleave(self.log_stay.shape[1])

    @cached_property
    def log_transition(self) -> Tensor:
        """The full log transition matrix over hidden states. Most of its probabilities are zero."""
        n_states, n_ages = self.log_stay.shape
        matrix = self.log_stay.new_full((n_states, n_ages, n_states, n_ages), LOG_ZERO)
        matrix[..., 0] = self.log_leave[..., None] + self.log_jump[:, None]
        state, age = torch.arange(n_states)[:, None], torch.arange(n_ages)
        matrix[state, age, state, (age + 1).clamp(max=n_ages - 1)] = self.log_stay
        return matrix.view(n_states * n_ages, -1).clamp(min=LOG_ZERO)

    def moves(self, n_samples: int, n_states: int) -> BatchChain:
        """The chain for a batch of this size. Raises if its shapes do not suit.

        Parameters
        ----------
        n_samples : int
            The samples in the batch.
        n_states : int
            The number of states.

        Returns
        -------
        BatchChain
            What `HiddenChain` computes with.
        """
        natural = floored(self.log_initial, self.log_stay, self.log_leave, self.log_jump)
        log_initial, *parts = natural
        shape = (n_states, max(2, self.log_stay.shape[-1]))
        shapes = [tuple(t.shape) for t in (self.log_start, *parts)]
        if shapes != [shape, shape, shape, (n_states, n_states)]:
            raise InputError(
                f"A DurationChain needs three ({n_states}, age) tensors with two ages or more, and "
                "a square log_jump."
            )
        conditions, emits = np.zeros(n_samples, int), self.states.numpy()
        if kernel.is_dense(*map(as_array, natural)):
            return _AgingChain(log_initial, tuple(parts), conditions, emits, natural, kernel)
        whole = DurationChain(log_initial.view(shape), *parts).log_transition
        return BatchChain(log_initial, (whole[None],), conditions, emits, natural)


class _AgingChain(BatchChain):
    """Here `parts` are the log probabilities of staying, leaving and jumping."""

    def lattice(
        self, table: Tensor, first_rows: Tensor, bounds: np.ndarray
    ) -> kernel.DurationLattice:
        likelihood, initial, stay, leave, jump = map(as_array, (table, first_rows, *self.parts))
        return kernel.DurationLattice(likelihood, initial, stay, leave, jump, bounds)

    def plain_log_prob(self, table: Tensor, first_rows: Tensor, bounds: np.ndarray) -> Tensor:
        log_stay, log_leave, log_jump = self.parts
        total = table.new_zeros(())
        for first_row, start, stop in zip(first_rows, bounds[:-1], bounds[1:]):
            joint = first_row.view_as(log_stay) + table[start, :, None]
            for row in table[start + 1 : stop]:
                entering = ((joint + log_leave).logsumexp(1)[:, None] + log_jump).logsumexp(0)
                older = joint + log_stay
                ages = [entering[:, None], older[:, :-2], older[:, -2:].logsumexp(1, keepdim=True)]
                joint = torch.cat(ages, 1) + row[:, None]
            total = total + joint.logsumexp((0, 1))
        return total

    def totals(self) -> list[Tensor]:
        stay, leave, jump = (part.exp() for part in self.parts)
        return [self.log_initial.exp().sum(), stay + leave, jump.sum(1)]

    def long_run(self) -> tuple[np.ndarray, np.ndarray]:
        stay, leave, jump = (np.exp(as_array(part)) for part in self.parts)
        reaches = np.cumprod(stay, axis=1) / stay
        mean = reaches[:, :-1].sum(axis=1) + reaches[:, -1] / leave[:, -1]
        matrix = np.diag(1 - 1 / mean) + jump / mean[:, None]
        matrices = np.tile(matrix, (len(self.conditions), 1, 1))
        return matrices, stationary(matrices)
