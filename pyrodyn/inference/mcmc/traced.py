"""Gibbs sweeps that are read off the model's trace.

A sweep draws the states given the parameters, in one pass over the data. The log joint is then
linear in each conjugate site's statistics, so its gradient in them is the natural parameter of that
site's full conditional. The other sites take a Hamiltonian step.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Batch, Model
from pyrodyn.distributions.augmentation import completing
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.expected import at_point
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.mcmc.hmc import Hamiltonian
from pyrodyn.inference.objective import (
    Likelihood,
    Objective,
    Portable,
    Tangent,
    inputs_of,
    portable,
    tangent,
)
from pyrodyn.inference.posteriors.point_factor import NormalFactor
from pyrodyn.inference.restarts import Job
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values


def completed_structure(job: Job) -> Structure:
    """The job's structure once the hidden variables are drawn, when more sites may be conjugate."""
    with completing():
        trusted = job.structure.linear and not has_users_code(job.model)
        return Structure.of(job.model, job.probe, job.structure.linear, trusted)


def _drawn_tangent(batch: Batch, model: Model, sent: Portable, linear: bool) -> Tangent:
    """The tangent of the log likelihood, given one draw of the states."""
    with completing():
        return tangent(batch, model, sent, linear, None)


class TracedChain:
    """The current values of one chain."""

    def __init__(self, job: Job, structure: Structure, start: Values) -> None:
        self.source = job.batches
        self.structure = structure
        self.objective = Objective(job.model, job.probe, structure.linear)
        sites = structure.sites
        self._families = {n: unwrap(sites[n].distribution).detached() for n in structure.conjugate}
        self._statistics = {name: list(q.expectations()) for name, q in self._families.items()}
        free = {n: NormalFactor(s, start[n]) for n, s in sites.items() if n not in self._families}
        self.hamiltonian = Hamiltonian(UnconstrainedSites(free))
        self.values = dict(start)
        self._set(start)

    def _set(self, values: Values) -> None:
        for name, value in values.items():
            self.values[name] = at_point(value, self._statistics.get(name, ()))

    def _completed(self, rng: np.random.Generator) -> Likelihood:
        """The log density of the data and a fresh draw of the states, near the current values."""
        model, linear, seed = self.objective.model, self.structure.linear, int(rng.integers(2**62))
        found = self.source.total(_drawn_tangent, model, portable(self.values), linear, seed=seed)
        return found if linear else lambda trace, now: found.at(inputs_of(model, now))

    def _summed_out(self) -> Likelihood:
        """The log density of the data alone, for a likelihood without sufficient statistics."""
        return self.objective.likelihood(self.source, self.values)

    def _conditionals(self, likelihood: Likelihood, block: list[str]) -> dict[str, Conjugate]:
        _, slopes = self.objective.slopes(likelihood, self.values, block)
        return {name: self._families[name].from_gradient(slopes[name]) for name in block}

    def _given_conjugate(self, likelihood: Likelihood) -> Callable[[Values], Tensor]:
        return lambda free: self.objective.log_joint(likelihood, self.values | free)

    def sweep(self, rng: np.random.Generator, number: int, n_warmup: int) -> None:
        """Draw every site once. Without sufficient statistics, each block has its own states."""
        completed = self._completed(rng) if self.structure.linear else None
        for block in self.structure.blocks:
            conditionals = self._conditionals(completed or self._completed(rng), block)
            self._set({name: q.sample() for name, q in conditionals.items()})
        if self.hamiltonian.free.factors:
            target = self._given_conjugate(completed or self._summed_out())
            if number == 0:
                self.hamiltonian.free.precondition(target)
            self.hamiltonian.move(target, (number + 1) ** -0.5 if number < n_warmup else 0.0)
            self._set(self.hamiltonian.values())

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        return prefixed("values/", self.values) | prefixed("free/", self.hamiltonian.state())

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self._set(strip_prefix("values/", state))
        self.hamiltonian.restore(strip_prefix("free/", state))
