"""The hidden Markov chain as one distribution over the samples, with the states summed out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions import arithmetic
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


def _as_arrays(inputs: Any) -> list[Any]:
    return [
        np.ascontiguousarray(a.detach().cpu().double().numpy()) if isinstance(a, Tensor) else a
        for a in inputs
    ]


def _recursion(inputs: Any, smooth: bool) -> kernel.Smoothed:
    likelihood, initial, transition, emits, bounds = _as_arrays(inputs)
    threads = torch.get_num_threads()
    return kernel.forward_backward(likelihood, initial, transition, emits, bounds, smooth, threads)


class _ForwardBackward(torch.autograd.Function):
    """The log marginal likelihood. Its gradient is the posterior over states and transitions."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        found = _recursion(inputs[:-1], smooth=inputs[-1])
        ctx.gradients = [torch.from_numpy(array).to(inputs[0]) for array in found[1:]]
        return inputs[0].new_tensor(found.pointwise.sum())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weight: Tensor) -> Any:
        return *(weight * gradient for gradient in ctx.gradients), None, None, None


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

    def _inputs(self, log_likelihood: Tensor) -> tuple[Any, ...]:
        """A sequence cut from mid-segment starts anywhere, and says nothing of the initial state."""
        opens = torch.as_tensor(self.batch.opens, device=log_likelihood.device)[:, None]
        log_initial = torch.where(opens, self.log_initial, -np.log(len(self.emits)))
        return log_likelihood, log_initial, self.log_transition, self.emits, self.batch.bounds

    @torch.no_grad()
    def _arrays(self, x: Tensor) -> list[Any]:
        return _as_arrays(self._inputs(self.emission.log_prob(x)))

    def log_prob(self, value: Tensor) -> Tensor:
        if value.dim() > 2:
            return torch.stack([self.log_prob(part) for part in value])
        inputs = self._inputs(self.emission.log_prob(value))
        if arithmetic.current() == "plain":
            return self._in_plain_torch(*inputs[:2]).pointwise().sum()
        total = _ForwardBackward.apply(*inputs, torch.is_grad_enabled())
        return arithmetic.depending_on(total, *inputs)

    def _in_plain_torch(self, log_likelihood: Tensor, log_initial: Tensor) -> VaryingChain:
        moves = self.log_transition.repeat(len(log_likelihood), 1, 1)
        moves[self.batch.bounds[:-1]] = log_initial[:, None]
        return VaryingChain(moves, log_likelihood[:, self.emits])

    def log_prob_given(self, x: Tensor, weights: Tensor) -> Tensor:
        """An objective whose gradient treats (time, state) `weights` as the posterior."""
        hints = self._inputs((weights + 1e-6).log())
        return (weights * self.emission.log_prob(x)).sum() + _ForwardBackward.apply(*hints, True)

    def pointwise(self, value: Tensor) -> Tensor:
        found = _recursion(self._arrays(value), smooth=False)
        return torch.from_numpy(found.pointwise).to(value.device)

    def decode(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The (time, state) posterior marginals, and the Viterbi path."""
        arrays = self._arrays(x)
        marginals = _recursion(arrays, smooth=True).marginals
        return marginals, self.emits[kernel.viterbi(*arrays)]

    def sample_paths(self, x: Tensor, n_paths: int) -> np.ndarray:
        """(path, time) draws from the joint posterior over states."""
        return self._paths(self._arrays(x), n_paths)

    def _paths(self, arrays: list[np.ndarray], n_paths: int) -> np.ndarray:
        uniforms = torch.rand(n_paths, self.batch.n_samples, dtype=torch.float64).numpy()
        return self.emits[kernel.sample_paths(*arrays, uniforms)]

    def draw(self) -> Tensor:
        no_evidence = self.log_initial.new_zeros(self.batch.n_samples, self.emission.n_states)
        arrays = _as_arrays(self._inputs(no_evidence))
        self.states = torch.from_numpy(self._paths(arrays, 1)[0]).to(no_evidence.device)
        return self.emission.sample(self.states)
