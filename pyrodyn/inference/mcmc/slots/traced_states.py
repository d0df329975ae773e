"""Updates of any observation model's sites given a path, read off the trace."""

import numpy as np
import torch
from torch import Tensor

from pyrodyn.core import Batch, ModelTrace
from pyrodyn.distributions.augmentation import completing
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.batches import Local
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.mcmc import chains
from pyrodyn.inference.mcmc.traced import TracedChain
from pyrodyn.inference.objective import Likelihood, inputs_of
from pyrodyn.inference.restarts import Job
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.trace import Values


def _per_state(job: Job, structure: Structure) -> dict[str, list[int]]:
    """The sites that have axes of states, with those axes."""
    axes = {n: chains.state_axes(job, n, site.value.shape) for n, site in structure.sites.items()}
    return {name: own for name, own in axes.items() if own}


class TracedStates(TracedChain):
    """The sites of a `job` whose dynamics are held fixed. Its sweeps keep the states at a path."""

    n_moves = 1  # splits and merges proposed in each sweep

    def __init__(self, job: Job, structure: Structure, start: Values, batch: Batch) -> None:
        super().__init__(job, structure, start)
        self._batch = batch
        self._path = np.zeros(batch.n_samples, int)
        self._per_state = _per_state(job, structure)

    @staticmethod
    def can_weigh(job: Job, structure: Structure) -> bool:
        """Whether every state's own sites have conditionals in closed form, as `weigh` needs."""
        return structure.linear and all(
            name in structure.conjugate
            and axes == [0]
            and unwrap(structure.sites[name].distribution).batch_shape
            for name, axes in _per_state(job, structure).items()
        )

    def _one_hot(self) -> Tensor:
        path = torch.as_tensor(self._path, device=self._batch.observed.device)
        return torch.nn.functional.one_hot(path, self.objective.model.n_states).double()

    def _summed_out(self) -> Likelihood:
        return self.objective.likelihood(Local([self._batch]), self.values, self._one_hot())

    def _completed(self, rng: np.random.Generator) -> Likelihood:
        with completing():
            found = self.objective.measure(Local([self._batch]), self.values, self._one_hot())
        if self.structure.linear:
            return found
        return lambda trace, now: found.at(inputs_of(self.objective.model, now))

    def draw(
        self, path: np.ndarray, values: Values, rng: np.random.Generator, number: int, n_warmup: int
    ) -> Values:
        """The sites' next values."""
        self._path = path
        self._set(values)
        self.sweep(rng, number, n_warmup)
        return {name: value.detach() for name, value in self.values.items()}

    def weigh(
        self, path: np.ndarray, pair: list[int], values: Values, rng: np.random.Generator | None
    ) -> tuple[float, Values]:
        """See `regrouping.Weighable`. q is one scan over the conditionals of the pair's sites.

        The scan begins where an earlier one ended, which went from the priors' centres through the
        conditionals' centres. So q does not depend on the values that the pair has.
        """
        self._path = path
        self._set(values)
        self._place({name: self.structure.sites[name].value for name in self._per_state}, pair)
        blocks = [[n for n in block if n in self._per_state] for block in self.structure.blocks]
        blocks = [block for block in blocks if block]
        likelihood, log_q = self._summed_out(), 0.0
        for block in blocks:
            conditionals = self._conditionals(likelihood, block)
            self._place({name: q.centre() for name, q in conditionals.items()}, pair)
        likelihood = self._summed_out()  # anew, since Student's t weighs samples by their distances
        for block in blocks:
            conditionals = self._conditionals(likelihood, block)
            self._place(
                {n: q.sample() if rng else values[n] for n, q in conditionals.items()}, pair
            )
            log_q += sum(
                float(q.log_prob(self.values[n])[pair].sum()) for n, q in conditionals.items()
            )
        return self._log_joint() - log_q, {n: value.detach() for n, value in self.values.items()}

    def _place(self, values: Values, pair: list[int]) -> None:
        """Take the pair's entries from these values."""
        for name, value in values.items():
            mixed = self.values[name].clone()
            mixed[pair] = value[pair]
            self._set({name: mixed})

    @torch.no_grad()
    def _log_joint(self) -> float:
        """log p(x, values | path)."""
        trace = ModelTrace(self.objective.model, self._batch, self.values)
        states = states_of(trace)
        stepper = states.stepper()
        assert stepper is not None  # the sampler has drawn paths from one
        own = stepper.table[np.arange(len(self._path)), self._path].sum()
        return float(sum((site.term() for site in states.others), trace.log_prior() + own))
