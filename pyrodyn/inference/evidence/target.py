"""The density whose integral is the evidence, and Gibbs chains with added Metropolis steps."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch.distributions import constraints

from pyrodyn.core import Batch, ModelTrace
from pyrodyn.distributions.augmentation import completing
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.stock import support_of
from pyrodyn.distributions.supports import SparseSimplex
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.evidence.proposal import Conditionals, taken
from pyrodyn.inference.evidence.relabelling import Order, Relabelling, generators, renumbered
from pyrodyn.inference.mcmc.gibbs import CompiledChain, TracedChain, compiled_sweeps
from pyrodyn.inference.restarts import Job
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_MANY_UNITS = 150  # with fewer, a drawn path says little about the probabilities
_N_TILTS = 2  # after each sweep
_USEFUL = 0.1  # the share of tilts that must be accepted during the warm-up


def _listed(batch: Batch) -> list[Batch]:
    return [batch]


class _MovableChain(TracedChain):
    """A traced chain that can be put anywhere, and shows its full conditionals."""

    def move_to(self, values: Values) -> None:
        """Go on from these values."""
        self._set(values)
        own = self.hamiltonian
        own.position = (own.free.vector_at(values) - own.origin) / own.free.scale

    def conditionals(self, rng: np.random.Generator) -> Conditionals:
        """Each conjugate site's distribution, given the other sites and a draw of the states."""
        completed = self._completed(rng)
        found: dict[str, Conjugate] = {}
        for block in self.structure.blocks:
            slopes = self.objective.slopes(completed, self.values, block)[1]
            found |= {name: self._families[name].from_gradient(slopes[name]) for name in block}
        return found


class Target:
    """The joint density of the global sites and the data, with the states summed out.

    `typical` are values that the posterior could give.
    """

    def __init__(self, job: Job, typical: Values) -> None:
        self.job = job
        self.batches = job.batches.total(_listed)
        with completing():
            trusted = job.structure.linear and not has_users_code(job.model)
            self.structure = Structure.of(job.model, job.probe, job.structure.linear, trusted)
        self.relabelling = Relabelling(job.model, self.structure.sites)
        self.is_exchangeable = self.relabelling.is_unrestricted and self._is_symmetric(typical)
        supports = {n: support_of(site.distribution) for n, site in self.structure.sites.items()}
        self._simplices = [
            name
            for name, support in supports.items()
            if support is constraints.simplex or isinstance(support, SparseSimplex)
        ]
        self._compiled = compiled_sweeps(job, typical)[0] if self.is_exchangeable else None

    @torch.no_grad()
    def log_joint(self, values: Values) -> float:
        """The log density; minus infinity where rounding has put a value outside its support."""
        try:
            traces = [ModelTrace(self.job.model, batch, values) for batch in self.batches]
            total = traces[0].log_prior() + sum(states_of(t).log_likelihood() for t in traces)
        except torch.linalg.LinAlgError:
            return -math.inf
        return float(total) if total.isfinite() else -math.inf

    def _reordered(self, values: Values, order: Order) -> Values:
        return taken(self.relabelling.apply(taken(values, None), [order]), 0)

    def _is_symmetric(self, values: Values) -> bool:
        """Whether every order of the states has the same density."""
        own, orders = self.log_joint(values), generators(self.relabelling.n_states)
        others = [self.log_joint(self._reordered(values, order)) for order in orders]
        return bool(np.allclose(others, own, rtol=1e-10, atol=1e-6))

    @torch.no_grad()
    def knows_the_states_axes(self, values: Values) -> bool:
        """Whether renumbering every site, fixed or not, just renumbers the states' probabilities."""
        model, probe = self.job.model, self.job.probe
        trace = ModelTrace(model, probe, values)
        every = trace.values("global", "derived")
        every = {n: v for n, v in every.items() if n not in model.site_roles.derived_from_data}
        before = states_of(trace).decode()[0]
        for order in generators(model.n_states):
            moved = {name: renumbered(model, name, value, order) for name, value in every.items()}
            after = states_of(ModelTrace(model, probe, moved)).decode()[0]
            if after.shape[1] != len(order) or not np.allclose(after, before[:, order], atol=1e-5):
                return False
        return True

    def conditionals(self, values: Values, rng: np.random.Generator) -> Conditionals:
        """The conjugate sites' full conditionals at these values."""
        return _MovableChain(self.job, self.structure, values).conditionals(rng)

    def _jumped(self, values: Values, n_tries: int, rng: np.random.Generator) -> Values:
        """Metropolis steps that propose to swap two states, and to shuffle them all, in turn."""
        own = self.log_joint(values)
        for step in range(n_tries):
            order = rng.permutation(self.relabelling.n_states)
            if step % 2 == 0:
                pair, order = order[:2], np.arange(len(order))
                order[pair] = pair[::-1]
            moved = self._reordered(values, tuple(order.tolist()))
            if (other := self.log_joint(moved)) - own > -rng.exponential():
                values, own = moved, other
        return values

    def _tilted(self, values: Values, rng: np.random.Generator) -> tuple[Values, int]:
        """Metropolis steps in the probabilities, with the states summed out; and how many were taken.

        Where two states are alike the data hardly fix the probabilities, but any one path does. So
        Gibbs sweeps alone would creep. A step is symmetric in the log odds of one row, or of all.
        """
        own, n_taken = self.log_joint(values), 0
        sizes = np.array([values[name].numel() for name in self._simplices]) ** 2
        for name in rng.choice(self._simplices, _N_TILTS, p=sizes / sizes.sum()):
            old = values[name].reshape(-1, values[name].shape[-1])
            noise = torch.randn_like(old[0]) * math.exp(rng.uniform(-1, 1))
            chosen = slice(None) if rng.random() < 0.5 else int(rng.integers(len(old)))
            new = old.clone()
            new[chosen] = (old[chosen].log() + noise).softmax(-1)
            log_jacobian = float((new / old)[old > 0].log().sum())
            moved = values | {name: new.view(values[name].shape)}
            if (other := self.log_joint(moved)) + log_jacobian - own > -rng.exponential():
                values, own, n_taken = moved, other, n_taken + 1
        return values, n_taken

    def draws(self, start: Values, n_warmup: int, rng: np.random.Generator) -> Iterator[Values]:
        """An endless Markov chain from `start`. It tunes itself during the first `n_warmup` draws."""
        n_states = self.relabelling.n_states
        needs_jumps = n_states > 1 and not self.is_exchangeable
        if needs_jumps:  # the start's labels may be far from those that the prior favours
            start = self._jumped(start, 6 * n_states**2, rng)
        traced = _MovableChain(self.job, self.structure, start)
        chain = CompiledChain(self._compiled, start) if self._compiled else traced
        n_units, n_taken = sum(len(batch.observed) for batch in self.batches), 0
        needs_tilts = (
            bool(self._simplices) and self.job.model.n_states > 1 and n_units > _MANY_UNITS
        )
        for number in itertools.count():
            chain.sweep(rng, number, n_warmup)
            values = swept = {name: value.detach() for name, value in chain.values.items()}
            if needs_jumps:
                values = self._jumped(values, 2, rng)
            if needs_tilts:
                values, count = self._tilted(values, rng)
                n_taken += count
                needs_tilts = number != n_warmup or n_taken > _USEFUL * _N_TILTS * n_warmup
            if values is not swept:
                traced.move_to(values)
                chain.values = traced.values
            yield values
