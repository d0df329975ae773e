"""The hidden Markov chain as one distribution over the samples, with the states summed out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions import arithmetic, completion
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Natural, SequenceDistribution
from pyrodyn.distributions.emission import Emission
from pyrodyn.distributions.varying import VaryingChain
from pyrodyn.kernels import chain as kernel


@dataclass(frozen=True)
class Chain:
    """A Markov chain over hidden states, each of which shows one of the model's states.

    Parameters
    ----------
    log_initial : (hidden,) tensor
        For the first sample of each segment. No transition comes before it.
    log_transition : (hidden, hidden) tensor
        From row to column. Minus infinity forbids a move. These are log probabilities, not
        logits: `fit` refuses a chain whose probabilities do not sum to one.
    states : (hidden,) integers, optional
        The state that each hidden state shows. By default they are the same.
    """

    log_initial: Tensor
    log_transition: Tensor
    states: Any = None


def _as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().double().numpy())


class _WithGradients(torch.autograd.Function):
    """A value that a kernel has computed, with its gradient in each of the inputs."""

    @staticmethod
    def forward(ctx: Any, value: float, gradients: list[np.ndarray], *inputs: Tensor) -> Tensor:
        ctx.gradients = [torch.from_numpy(array).to(inputs[0]) for array in gradients]
        ctx.shapes = [tensor.shape for tensor in inputs]
        return inputs[0].new_tensor(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        pairs = zip(ctx.gradients, ctx.shapes)
        scaled = (g.view(shape) if weight == 1 else weight * g.view(shape) for g, shape in pairs)
        return None, None, *scaled


class HiddenChain(SequenceDistribution):
    """p(x) for a batch under a hidden Markov chain, exactly, in O(time x hidden^2).

    Parameters
    ----------
    chain : Chain
    emission
        What ``observation(n_states, batch)`` returns.
    """

    def __init__(self, chain: Chain, emission: Emission) -> None:
        self.emission = emission
        n_hidden = len(chain.log_initial)
        self.emits = np.arange(n_hidden)
        if chain.states is not None:
            self.emits = np.array(torch.as_tensor(chain.states).tolist())
        shapes = (tuple(chain.log_transition.shape), self.emits.shape)
        if shapes != ((n_hidden, n_hidden), (n_hidden,)) or not (
            0 <= self.emits.min() <= self.emits.max() < emission.n_states
        ):
            raise InputError(
                f"A Chain with {n_hidden} hidden states needs a square log_transition of that "
                f"size, and for each a state below {emission.n_states}."
            )
        logs = (t.double().clamp(min=e.LOG_ZERO) for t in (chain.log_initial, chain.log_transition))
        self.log_initial, self.log_transition = e.natural_parameters(*logs)
        self.states: Tensor | None = None  # those behind the latest draw
        super().__init__(emission.batch, emission.batch.data.n_channels)

    @cached_property
    def natural(self) -> Natural | None:
        """The natural parameters of the chain and the emission, if the emission has them."""
        own = self.emission.natural
        return None if own is None else (self.log_initial, self.log_transition, *own)

    def _first_rows(self) -> Tensor:
        """A sequence cut from mid-segment starts anywhere, and says nothing of the initial state."""
        opens = torch.as_tensor(self.batch.opens, device=self.log_initial.device)[:, None]
        return torch.where(opens, self.log_initial, -np.log(len(self.emits)))

    def _lattice(self, table: Tensor, first_rows: Tensor | None = None) -> kernel.Lattice:
        """The chain with (time, state) log likelihoods, as the kernels take it."""
        first_rows = self._first_rows() if first_rows is None else first_rows
        conditions = np.zeros(len(table), int)
        likelihood, initial, moves = map(_as_array, (table, first_rows, self.log_transition[None]))
        return kernel.Lattice(likelihood, initial, moves, conditions, self.emits, self.batch.bounds)

    @torch.no_grad()
    def _given(self, x: Tensor) -> kernel.Lattice:
        return self._lattice(self.emission.log_prob(x))

    def _summed(self, table: Tensor) -> Tensor:
        """The log marginal likelihood. Its gradient is the posterior over states and transitions."""
        inputs = (table, self._first_rows(), self.log_transition)
        lattice, n_threads = self._lattice(*inputs[:2]), torch.get_num_threads()
        if completion.is_active() and torch.is_grad_enabled():
            paths, pointwise = kernel.sample_paths(lattice, self._uniforms(1), n_threads)
            path = paths[0]
            states = np.eye(table.shape[1])[self.emits[path]]
            first = np.eye(len(self.emits))[path[lattice.bounds[:-1]]]
            gradients = [states, first, kernel.count_moves(lattice, path)]
        else:
            pointwise, *gradients = kernel.forward_backward(
                lattice, torch.is_grad_enabled(), n_threads
            )
        total = _WithGradients.apply(pointwise.sum(), gradients, *inputs)
        return arithmetic.depending_on(total, *inputs)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.dim() > 2:
            return torch.stack([self.log_prob(part) for part in value])
        table = self.emission.log_prob(value)
        if arithmetic.current() == "plain":
            return self._in_plain_torch(table).pointwise().sum()
        return self._summed(table)

    def _in_plain_torch(self, table: Tensor) -> VaryingChain:
        moves = self.log_transition.repeat(len(table), 1, 1)
        moves[self.batch.bounds[:-1]] = self._first_rows()[:, None]
        return VaryingChain(moves, table[:, self.emits])

    def log_prob_given(self, x: Tensor, weights: Tensor) -> Tensor:
        """An objective whose gradient treats (time, state) `weights` as the posterior."""
        return (weights * self.emission.log_prob(x)).sum() + self._summed((weights + 1e-6).log())

    def pointwise(self, value: Tensor) -> Tensor:
        found = kernel.forward_backward(self._given(value), False, torch.get_num_threads())
        return torch.from_numpy(found.pointwise).to(value.device)

    def predict(self, x: Tensor) -> Tensor:
        """The (time, state) log probability of each state, given the earlier samples."""
        found = kernel.predict(self._given(x), torch.get_num_threads())
        return torch.from_numpy(found).to(x.device)

    def decode(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The (time, state) posterior marginals, and the Viterbi path."""
        lattice = self._given(x)
        marginals = kernel.forward_backward(lattice, True, torch.get_num_threads()).marginals
        return marginals, self.emits[kernel.viterbi(lattice)]

    def sample_paths(self, x: Tensor, n_paths: int) -> np.ndarray:
        """(path, time) draws from the joint posterior over states."""
        return self._paths(self._given(x), n_paths)

    def _uniforms(self, n_paths: int) -> np.ndarray:
        return torch.rand(n_paths, self.batch.n_samples, dtype=torch.float64).numpy()

    def _paths(self, lattice: kernel.Lattice, n_paths: int) -> np.ndarray:
        paths, _ = kernel.sample_paths(lattice, self._uniforms(n_paths), torch.get_num_threads())
        return self.emits[paths]

    def draw(self) -> Tensor:
        if self.batch.replayed is not None:
            self.states = torch.multinomial(self.predict(self.batch.replayed).exp(), 1)[:, 0]
        else:
            no_evidence = self.log_initial.new_zeros(self.batch.n_samples, self.emission.n_states)
            path = self._paths(self._lattice(no_evidence), 1)[0]
            self.states = torch.from_numpy(path).to(no_evidence.device)
        return self.emission.sample(self.states)
