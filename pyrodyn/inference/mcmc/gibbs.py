"""Blocked Gibbs sampling: its options, and the running of its chains."""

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
from pyrodyn.core import ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.mcmc import chains
from pyrodyn.inference.mcmc.slots import summary
from pyrodyn.inference.mcmc.slots.sampler import SlotChain, SlotSampler, part_with_slots
from pyrodyn.inference.mcmc.traced import TracedChain, completed_structure
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.trace import Values

_FIRST_KEY = 2**20  # of the chains, among a checkpoint's restarts and in seeds


@dataclass(frozen=True)
class Gibbs:
    """Pass as ``fit(guide=Gibbs())`` to sample the exact posterior of an HMM or a Wishart mixture.

    The chains start at draws from one variational fit, so they explore the posterior around that
    optimum. States are relabelled to match it wherever the priors are the same for every state.
    With `dynamics.StickyHDP` the chains start by turns from many states and from one.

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
        chains.require_samplable(job, "Gibbs", self.n_chains * self.n_draws)
        run = _sample_slots if part_with_slots(job.model) else _sample
        return run(job, self, checkpoint, show)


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


AnyChain = TracedChain | CompiledChain | SlotChain


def _sample(job: Job, options: Gibbs, checkpoint: Checkpoint, show: bool) -> Trained:
    """Fit variationally, and run the chains from there."""
    start = job.run(checkpoint, show)
    job.model = start.model  # with its trained networks, on which the chains condition
    structure = completed_structure(job)
    compiled, n_sweeps = compiled_sweeps(job, start.posterior.centre())

    def begin(index: int, rng: np.random.Generator) -> AnyChain:
        first = start.posterior.draw()
        return CompiledChain(compiled, first) if compiled else TracedChain(job, structure, first)

    draws = _draws(begin, job, options, checkpoint, show)
    updates = {name: "Gibbs" if name in structure.conjugate else "HMC" for name in draws}
    trained = chains.outcome(job, start, draws, "Gibbs", updates, {})
    trained.extras["sweeps_per_draw"] = n_sweeps
    return trained


def _sample_slots(job: Job, options: Gibbs, checkpoint: Checkpoint, show: bool) -> Trained:
    """Run chains that start from different numbers of states, with a part's own updates."""
    sampler = SlotSampler(job)
    return summary.outcome(sampler, _draws(sampler.begin, job, options, checkpoint, show))


def _draws(
    begin: Callable[[int, np.random.Generator], AnyChain],
    job: Job,
    options: Gibbs,
    checkpoint: Checkpoint,
    show: bool,
) -> Values:
    """(chain, draw, ...) values from the chains that `begin` makes, run one after another."""
    draws: Values = {}
    shape = (options.n_chains, options.n_draws)
    for index in range(options.n_chains):
        key = (job.settings.seed, _FIRST_KEY + index)
        chain = begin(index, reseed(*key))
        draws = draws or {
            n: value.new_zeros(shape + value.shape) for n, value in chain.values.items()
        }
        label = f"Chain {index + 1} of {options.n_chains}" if show else None
        _run(chain, options, {n: kept[index] for n, kept in draws.items()}, key, checkpoint, label)
    return draws


def _run(
    chain: AnyChain,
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
        except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
            raise InputError(
                f"Gibbs sampling drew a singular matrix in sweep {number + 1}, as an empty state "
                "can under a vague prior. Use fewer states, or a firmer prior."
            ) from error
        for name in kept if number >= options.n_warmup else ():
            kept[name][number - options.n_warmup] = chain.values[name]
        state = chain.state() | prefixed("draws/", kept)
        checkpoint.record(key[1], state, {"n_sweeps": number + 1})
