"""The hidden Markov chain as one distribution over the samples, with the states summed out."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn.distributions import augmentation, backend
from pyrodyn.distributions.base import Natural, SequenceDistribution, name_statistics
from pyrodyn.distributions.chains.markov import Chain
from pyrodyn.distributions.chains.semi_markov import DurationChain
from pyrodyn.distributions.emissions.emission import Emission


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
    chain : Chain or DurationChain
        The dynamics.
    emission : Emission
        What ``observation(n_states, batch)`` returns.
    """

    def __init__(self, chain: Chain | DurationChain, emission: Emission) -> None:
        self.emission = emission
        self.chain = chain
        self.moves = chain.moves(emission.batch.n_samples, emission.n_states)
        self.emits = self.moves.emits
        self.log_initial = self.moves.log_initial
        self.states: Tensor | None = None  # those behind the latest draw
        super().__init__(emission.batch, emission.batch.data.n_channels)

    @property
    def log_transition(self) -> Tensor:
        """The chain's log transition probabilities."""
        return self.chain.log_transition

    @cached_property
    def natural(self) -> Natural | None:
        """The natural parameters of the chain and the emission, if both have them."""
        chain, emission = self.moves.natural, self.emission.natural
        return None if chain is None or emission is None else (*chain, *emission)

    def name_statistics(self, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
        """Provisional: the sufficient statistics that these gradients in `natural` stand for."""
        n_own = len(self.moves.natural or ())
        own = dict(zip(("initial_counts", "transition_counts"), slopes)) if n_own == 2 else {}
        return own | name_statistics(self.emission.distribution, slopes[n_own:])

    def totals(self) -> list[Tensor]:
        """Provisional: sums of probabilities that must each be one."""
        return self.moves.totals()

    def linear_terms(self, value: Tensor) -> list[Tensor]:
        """Provisional: the terms of the log density that must be linear in a conjugate site."""
        chain = self.moves.natural or (self.log_initial, *self.moves.parts)
        return [*chain, self.emission.log_prob(value)]

    def _first_rows(self) -> Tensor:
        """Each sequence's initial log probabilities. They are uniform if it starts in mid-segment."""
        opens = torch.as_tensor(self.batch.opens, device=self.log_initial.device)[:, None]
        return torch.where(opens, self.log_initial, -np.log(len(self.emits)))

    def _lattice(self, table: Tensor) -> Any:
        return self.moves.lattice(table, self._first_rows(), self.batch.bounds)

    @torch.no_grad()
    def _given(self, x: Tensor) -> Any:
        return self._lattice(self.emission.log_prob(x))

    def _summed(self, table: Tensor) -> Tensor:
        """The log marginal likelihood. Its gradient is the posterior over states and transitions."""
        inputs = (table, self._first_rows(), *self.moves.parts)
        kernel, lattice = self.moves.kernel, self._lattice(table)
        n_threads, needs_gradient = torch.get_num_threads(), torch.is_grad_enabled()
        if augmentation.is_active() and needs_gradient:
            (path,), pointwise = kernel.sample_paths(lattice, self._uniforms(1), n_threads)
            states = np.eye(table.shape[1])[self.emits[path]]
            first = (path[lattice.bounds[:-1], None] == np.arange(len(self.emits))).astype(float)
            gradients = [states, first, *kernel.count_moves(lattice, path)]
        else:
            pointwise, *gradients = kernel.forward_backward(lattice, needs_gradient, n_threads)
        total = _WithGradients.apply(pointwise.sum(), gradients, *inputs)
        return backend.depending_on(total, *inputs)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.dim() > 2:
            return torch.stack([self.log_prob(part) for part in value])
        table = self.emission.log_prob(value)
        if backend.current() == "plain":
            return self.moves.plain_log_prob(table, self._first_rows(), self.batch.bounds)
        return self._summed(table)

    def weighted_log_prob(self, x: Tensor, weights: np.ndarray) -> Tensor:
        """Provisional: the log likelihood, with each sequence counted as often as its weight says."""
        table = self.emission.log_prob(x)
        inputs, lattice = (table, self._first_rows(), *self.moves.parts), self._lattice(table)
        total, gradients = 0.0, [np.zeros(tensor.shape) for tensor in inputs]
        runs = np.flatnonzero(np.diff(weights, prepend=np.nan, append=np.nan))
        for first, last in pairwise(runs):  # the kernels add up the moves of all their sequences
            rows, matrices = slice(*lattice.bounds[[first, last]]), slice(None)
            part = lattice._replace(
                log_likelihood=lattice.log_likelihood[rows],
                log_initial=lattice.log_initial[first:last],
                bounds=lattice.bounds[first : last + 1] - rows.start,
            )
            if "conditions" in part._fields:  # there may be a matrix for each sample
                used = part.conditions[rows]
                matrices = slice(used.min(), used.max() + 1)
                own = part.log_transition[matrices]
                part = part._replace(log_transition=own, conditions=used - matrices.start)
            pointwise, *found = self.moves.kernel.forward_backward(
                part, True, torch.get_num_threads()
            )
            total += weights[first] * pointwise.sum()
            places = (rows, slice(first, last), *[matrices] * len(self.moves.parts))
            for gradient, place, counts in zip(gradients, places, found):
                gradient[place] += weights[first] * counts
        return _WithGradients.apply(total, gradients, *inputs)

    def log_prob_given(self, x: Tensor, weights: Tensor) -> Tensor:
        """An objective whose gradient treats `weights` as the posterior over states.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.
        weights : (time, state) tensor
            Probabilities.

        Returns
        -------
        () tensor
            In nats.
        """
        return (weights * self.emission.log_prob(x)).sum() + self._summed((weights + 1e-6).log())

    def pointwise(self, value: Tensor | None = None, x: Tensor | None = None) -> Tensor:
        """The log density of each sample given the earlier samples of its sequence.

        Parameters
        ----------
        value, x : (time, channel) tensor
            The prepared samples, under either name.

        Returns
        -------
        (time,) tensor
            In nats.
        """
        samples = x if value is None else value
        if samples is None:
            raise TypeError("pointwise needs the samples.")
        lattice = self._given(samples)
        found = self.moves.kernel.forward_backward(lattice, False, torch.get_num_threads())
        return torch.from_numpy(found.pointwise).to(samples.device)

    def predict(self, table: Tensor) -> Tensor:
        """The log probability of each state given the earlier samples.

        Parameters
        ----------
        table : (time, state) tensor
            Each sample's log likelihood under each state, in nats.

        Returns
        -------
        (time, state) tensor
            In nats.
        """
        found = self.moves.kernel.predict(self._lattice(table), torch.get_num_threads())
        return torch.from_numpy(found).to(table.device)

    def decode(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Find the states.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.

        Returns
        -------
        tuple
            The (time, state) posterior marginals, and the (time,) Viterbi path.
        """
        kernel, lattice = self.moves.kernel, self._given(x)
        marginals = kernel.forward_backward(lattice, True, torch.get_num_threads()).marginals
        return marginals, self.emits[kernel.viterbi(lattice)]

    def sample_paths(self, x: Tensor, n_paths: int) -> np.ndarray:
        """Draw from the joint posterior over states.

        Parameters
        ----------
        x : (time, channel) tensor
            The prepared samples.
        n_paths : int
            How many to draw.

        Returns
        -------
        (path, time) array
            The states' numbers.
        """
        return self.paths_given(self.emission.log_prob(x), n_paths)

    def _uniforms(self, n_paths: int) -> np.ndarray:
        return torch.rand(n_paths, self.batch.n_samples, dtype=torch.float64).numpy()

    def paths_given(self, table: Tensor, n_paths: int) -> np.ndarray:
        """As `sample_paths`, from log likelihoods.

        Parameters
        ----------
        table : (time, state) tensor
            Each sample's log likelihood under each state, in nats.
        n_paths : int
            How many to draw.

        Returns
        -------
        (path, time) array
            The states' numbers.
        """
        lattice, uniforms = self._lattice(table), self._uniforms(n_paths)
        hidden, _ = self.moves.kernel.sample_paths(lattice, uniforms, torch.get_num_threads())
        return self.emits[hidden]

    def draw(self) -> Tensor:
        if self.batch.replayed is not None:
            predicted = self.predict(self.emission.log_prob(self.batch.replayed))
            self.states = torch.multinomial(predicted.exp(), 1)[:, 0]
        else:
            no_evidence = self.log_initial.new_zeros(self.batch.n_samples, self.emission.n_states)
            path = self.paths_given(no_evidence, 1)[0]
            self.states = torch.from_numpy(path).to(no_evidence.device)
        return self.emission.sample(self.states)
