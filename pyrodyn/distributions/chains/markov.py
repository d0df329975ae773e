"""A Markov chain's parameters, and their form for the kernels."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural
from pyrodyn.distributions.chains.reference import VaryingChain
from pyrodyn.kernels import chain as kernel


@dataclass(frozen=True)
class Chain:
    """A Markov chain over hidden states, each of which shows one of the model's states.

    Parameters
    ----------
    log_initial : (hidden,) tensor
        For the first sample of each segment. No transition comes before it.
    log_transition : (hidden, hidden) or (matrix, hidden, hidden) tensor
        From row to column. Minus infinity forbids a move. These are log probabilities, not
        logits: `fit` refuses a chain whose probabilities do not sum to one.
    states : (hidden,) integers, optional
        The state that each hidden state shows. By default they are the same.
    conditions : (time,) integers, optional
        Which of several matrices leads into each sample of the batch. Without it, they are
        taken to be one for each sample.
    natural : tuple of tensors of any shape, optional
        With a matrix for each sample: parameters that do not depend on the batch, and through which
        alone the matrices depend on the sites. They keep the other sites conjugate.
    """

    log_initial: Tensor
    log_transition: Tensor
    states: Any = None
    conditions: Any = None
    natural: Natural | None = None

    def moves(self, n_samples: int, n_states: int) -> "BatchChain":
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
        n_hidden, matrices = len(self.log_initial), self.log_transition
        emits = np.arange(n_hidden)
        if self.states is not None:
            emits = np.array(torch.as_tensor(self.states).tolist())
        is_square = matrices.dim() <= 3 and matrices.shape[-2:] == (n_hidden, n_hidden)
        shapes_suit = is_square and emits.shape == (n_hidden,)
        if not shapes_suit or not 0 <= emits.min() <= emits.max() < n_states:
            raise InputError(
                f"A Chain with {n_hidden} hidden states needs a square log_transition of that "
                f"size, and for each a state below {n_states}."
            )
        log_initial, matrices = floored(self.log_initial, matrices)
        natural: Natural | None = (log_initial, matrices)
        if matrices.dim() == 2:
            matrices, conditions = matrices[None], np.zeros(n_samples, int)
        elif self.conditions is None:
            conditions = np.arange(len(matrices))
            natural = None if self.natural is None else (log_initial, *self.natural)
        else:
            conditions = torch.as_tensor(self.conditions).long().cpu().numpy()
        count = len(matrices)
        one_per_sample = conditions.shape == (n_samples,)
        if not one_per_sample or not -count <= conditions.min() <= conditions.max() < count:
            raise InputError(
                f"A Chain with {count} transition matrices needs conditions= to choose one for each "
                f"of the batch's {n_samples} samples, or else a matrix for each."
            )
        return BatchChain(log_initial, (matrices,), conditions % count, emits, natural)


def as_array(tensor: Tensor) -> np.ndarray:
    """A tensor as the kernels take it."""
    return np.ascontiguousarray(tensor.detach().cpu().double().numpy())


def floored(*logs: Tensor) -> tuple[Tensor, ...]:
    """Log probabilities made finite and double, each its own node for autograd."""
    doubles = (tensor.double() for tensor in logs)
    # A matrix for each sample is large, and seldom has zeros, so it is not copied without need.
    return tuple(t.clamp(min=e.LOG_ZERO) if t.min() < e.LOG_ZERO else t.view_as(t) for t in doubles)


@dataclass
class BatchChain:
    """A chain on one batch, as `HiddenChain` computes with it.

    Attributes
    ----------
    parts : tuple of tensors
        The transitions, in which `kernel` gives the gradient: here (matrix, hidden, hidden).
    conditions : (time,) array
        The matrix that leads into each sample.
    emits : (hidden,) array
        The model's state for each hidden state.
    natural : tuple or None
        What `log_initial` and `parts` are computed from, if that is the same for every batch.
    """

    log_initial: Tensor
    parts: tuple[Tensor, ...]
    conditions: np.ndarray
    emits: np.ndarray
    natural: Natural | None
    kernel: ModuleType = kernel

    def lattice(self, table: Tensor, first_rows: Tensor, bounds: np.ndarray) -> Any:
        """The chain with (time, state) log likelihoods, as `kernel` takes it."""
        likelihood, initial, matrices = map(as_array, (table, first_rows, self.parts[0]))
        return kernel.Lattice(likelihood, initial, matrices, self.conditions, self.emits, bounds)

    def plain_log_prob(self, table: Tensor, first_rows: Tensor, bounds: np.ndarray) -> Tensor:
        """The log likelihood by stock torch."""
        moves = self.parts[0][self.conditions]
        moves[bounds[:-1]] = first_rows[:, None]
        return VaryingChain(moves, table[:, self.emits]).pointwise().sum()

    def totals(self) -> list[Tensor]:
        """Sums of probabilities that should be one."""
        matrices = self.parts[0]
        reachable = (self.log_initial > e.LOG_ZERO) | (matrices > e.LOG_ZERO).any(1).any(0)
        return [self.log_initial.exp().sum(), matrices.exp().sum(2)[:, reachable]]

    def long_run(self) -> tuple[np.ndarray, np.ndarray]:
        """For each sample's matrix, the states' transition probabilities and stationary distribution.

        Hidden states that show one state are merged, in their stationary proportions.
        """
        matrices = np.exp(as_array(self.parts[0])[self.conditions])
        hidden = stationary(matrices) + 1e-300
        shows = np.eye(self.emits.max() + 1)[self.emits]
        flows = shows.T @ (hidden[..., None] * matrices) @ shows
        return flows / flows.sum(axis=2, keepdims=True), hidden @ shows


def stationary(matrices: np.ndarray) -> np.ndarray:
    """The distribution d with d P = d, for each of some transition matrices."""
    size = matrices.shape[-1]
    return np.linalg.pinv(np.eye(size) - matrices + 1).sum(axis=-2).clip(min=0)
