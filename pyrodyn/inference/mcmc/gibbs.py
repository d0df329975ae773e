"""Blocked Gibbs sampling, read off the model's trace.

A sweep draws the states given the parameters, in one pass over the data. The log joint is then
linear in each conjugate site's statistics, so its gradient in them is the natural parameter of that
site's full conditional. The other sites take a Hamiltonian step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import reseed
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.distributions.augmentation import completing
from pyrodyn.distributions.expected import at_point
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.mcmc import chains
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
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_FIRST_KEY = 2**20  # of the chains, among a checkpoint's restarts and in seeds


@dataclass(frozen=True)
class Gibbs:
    """Pass as ``fit(guide=Gibbs())`` to sample the exact posterior of an HMM or a Wishart mixture.

    The chains start at draws from one variational fit, so they explore the posterior around that
    optimum. States are relabelled to match it wherever the priors are the same for every state.

    Parameters
    ----------
    n_draws : int
        Kept from each chain. On small data, several sweeps go between two draws.
    n_warmup : int
        Draws dropped before those.
    n_chains : int
        They run one after another.

    Examples
    --------
    >>> data = pyrodyn.simulate.markov(200, 2, 2).data
    >>> fit = pyrodyn.fit(pyrodyn.HMM(2), data, guide=pyrodyn.Gibbs(20, 5, n_chains=2))
    >>> fit.diagnostics["updates"]["transition"]
    'Gibbs'
    """

    n_draws: int = 500
    n_warmup: int = 200
    n_chains: int = 4
    can_resume: ClassVar[bool] = True  # provisional

    def __post_init__(self) -> None:
        require_int("n_draws", self.n_draws, 4)
        require_int("n_warmup", self.n_warmup, 0)
        require_int("n_chains", self.n_chains)

    def sample(self, job: Job, checkpoint: Checkpoint, show: bool) -> Trained:
        """Provisional: run the sampler. `pyrodyn.fit` calls this."""
        return _sample(job, self, checkpoint, show)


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

    def _given_conjugate(self, likelihood: Likelihood) -> Callable[[Values], Tensor]:
        return lambda free: self.objective.log_joint(likelihood, self.values | free)

    def sweep(self, rng: np.random.Generator, number: int, n_warmup: int) -> None:
        """Draw every site once. Without sufficient statistics, each block has its own states."""
        completed = self._completed(rng) if self.structure.linear else None
        for block in self.structure.blocks:
            _, slopes = self.objective.slopes(completed or self._completed(rng), self.values, block)
            self._set({n: self._families[n].from_gradient(slopes[n]).sample() for n in block})
        if self.hamiltonian.free.factors:
            summed_out = completed or self.objective.likelihood(self.source, self.values)
            target = self._given_conjugate(summed_out)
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


class CompiledChain:
    """One chain whose sweeps are the guide's compiled ones. It stands in for a `TracedChain`."""

    def __init__(
        self, sweep: Callable[[Values, np.random.Generator], Values], start: Values
    ) -> None:
        self._sweep = sweep
        self.values = dict(start)

    def sweep(self, rng: np.random.Generator, number: int, n_warmup: int) -> None:
        """Move to the next draw."""
        self.values = self._sweep(self.values, rng)

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        return dict(self.values)

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.values = {name: state[name] for name in self.values}


@torch.no_grad()
def compiled_sweeps(job: Job, values: Values) -> tuple[Callable[..., Values] | None, int]:
    """A function that makes the next draw by compiled sweeps, if the guide has any that suit.

    The second result is the number of sweeps in a draw. The guide's written updates must have
    agreed with the trace, so the priors are independent. The likelihoods must agree at `values`.
    """
    offered = guide_class(job.model).compiled_gibbs
    if offered is None or not job.structure.written or has_users_code(job.model):
        return None, 1
    priors = {n: unwrap(site.distribution).detached() for n, site in job.structure.sites.items()}
    if not (n_sweeps := offered.per_draw(priors, job.batches.n_rows)):
        return None, 1
    batch = job.batches.take(job.batches.pieces(None))
    sweeps = offered(priors, batch)
    compiled = sweeps.run(values, 1, np.random.default_rng(0))[1]
    traced = float(states_of(ModelTrace(job.model, batch, values)).log_likelihood())
    if not abs(compiled - traced) < 1e-5 * (abs(compiled) + batch.n_samples):
        return None, 1
    return lambda now, rng: sweeps.run(now, n_sweeps, rng)[0], n_sweeps


def _sample(job: Job, options: Gibbs, checkpoint: Checkpoint, show: bool) -> Trained:
    """Fit variationally, and run the chains from there one after another."""
    chains.require_samplable(job, "Gibbs", options.n_chains * options.n_draws)
    start = job.run(checkpoint, show)
    job.model = start.model  # with its trained networks, on which the chains condition
    with completing():
        trusted = job.structure.linear and not has_users_code(job.model)
        structure = Structure.of(job.model, job.probe, job.structure.linear, trusted)
    shape = (options.n_chains, options.n_draws)
    draws = {
        n: site.value.new_zeros(shape + site.value.shape) for n, site in structure.sites.items()
    }
    compiled, n_sweeps = compiled_sweeps(job, start.posterior.centre())
    for index in range(options.n_chains):
        key = (job.settings.seed, _FIRST_KEY + index)
        reseed(*key)
        first = start.posterior.draw()
        chain = CompiledChain(compiled, first) if compiled else TracedChain(job, structure, first)
        label = f"Chain {index + 1} of {options.n_chains}" if show else None
        _run(chain, options, {n: kept[index] for n, kept in draws.items()}, key, checkpoint, label)
    updates = {name: "Gibbs" if name in structure.conjugate else "HMC" for name in draws}
    trained = chains.outcome(job, start, draws, "Gibbs", updates, {})
    trained.extras["sweeps_per_draw"] = n_sweeps
    return trained


def _run(
    chain: TracedChain | CompiledChain,
    options: Gibbs,
    kept: Values,
    key: tuple[int, int],
    checkpoint: Checkpoint,
    label: str | None,
) -> None:
    """Fill `kept` with draws. Each sweep is seeded by `key` and its number, so it can be resumed."""
    n_done, n_sweeps = 0, options.n_warmup + options.n_draws
    if saved := checkpoint.resume(key[1]):
        chain.restore(saved[0])
        n_done = saved[1]["n_sweeps"]
        for name, earlier in strip_prefix("draws/", saved[0]).items():
            kept[name].copy_(earlier)
    sweeps = range(n_done, n_sweeps)
    for number in progress_bar(sweeps, label or "", label is not None, unit="sweep"):
        try:
            chain.sweep(reseed(*key, 1 + number), number, options.n_warmup)
        except torch.linalg.LinAlgError as error:
            raise InputError(
                f"Gibbs sampling drew a singular matrix in sweep {number + 1}, as an empty state "
                "can under a vague prior. Use fewer states, or a firmer prior."
            ) from error
        for name in kept if number >= options.n_warmup else ():
            kept[name][number - options.n_warmup] = chain.values[name]
        state = chain.state() | prefixed("draws/", kept)
        checkpoint.record(key[1], state, {"n_sweeps": number + 1})
