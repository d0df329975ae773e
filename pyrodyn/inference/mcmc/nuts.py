"""NUTS over the global sites, with the discrete states summed out."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.infer import mcmc
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import reseed
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.mcmc import chains
from pyrodyn.inference.objective import Objective
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.inference.posteriors.point_factor import NormalFactor
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.tracing.trace import Values


@dataclass(frozen=True)
class NUTS:
    """Pass as ``fit(guide=NUTS())`` to sample the posterior of an HMM or a Wishart mixture.

    Each chain starts near a variational fit of its own. States are then relabelled, draw by draw,
    to match the first chain's start, wherever the priors are the same for every state.

    Parameters
    ----------
    n_draws : int
        Kept from each chain.
    n_warmup : int
        Draws that tune the step size, and are dropped.
    n_chains : int
        They run one after another.
    target_accept : float
        Between 0 and 1. Raise it if transitions diverge.
    """

    n_draws: int = 500
    n_warmup: int = 300
    n_chains: int = 2
    target_accept: float = 0.8
    can_resume: ClassVar[bool] = False  # provisional

    def __post_init__(self) -> None:
        require_int("n_draws", self.n_draws, 4)
        require_int("n_warmup", self.n_warmup)
        require_int("n_chains", self.n_chains)
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must be between 0 and 1; got {self.target_accept}.")

    def sample(self, job: Job, checkpoint: Checkpoint, show: bool) -> Trained:
        """Provisional: run the sampler. `pyrodyn.fit` calls this."""
        return _sample(job, self, show)


class _Kernel(mcmc.NUTS):
    """Pyro's NUTS, which here also notes the Hamiltonian of each trajectory."""

    energies: list[float]

    def _sample_r(self, name: str) -> Any:
        momenta = super()._sample_r(name)
        if name.startswith("r_t="):  # the others serve the search for a step size
            energy = self._kinetic_energy(momenta[1]) + self._potential_energy_last
            self.energies.append(float(energy))
        return momenta


def _sample(job: Job, options: NUTS, show: bool) -> Trained:
    """Run the chains one after another."""
    chains.require_samplable(job, "NUTS", options.n_chains * options.n_draws)
    starts: list[Trained] = []
    runs = []
    for chain in range(options.n_chains):
        # All chains must condition on the same weights, so with networks they share one start.
        shares_start = starts and len(job.model.networks)
        start = starts[0] if shares_start else job.restart(chain, Checkpoint(), None)
        if isinstance(start, str):
            raise InputError(f"No start for NUTS was found. {start} Check the priors.")
        starts.append(start)
        job.model = start.model
        reseed(job.settings.seed, chain, 2**30)
        runs.append(_chain(job, start.posterior, options, f"Chain {chain + 1}" if show else None))
    draws = {
        name: torch.stack([torch.stack([draw[name] for draw in own]) for own, _ in runs])
        for name in job.structure.sites
    }
    statistics = {name: np.stack([own[name] for _, own in runs]) for name in runs[0][1]}
    updates = dict.fromkeys(draws, "NUTS")
    trained = chains.outcome(job, starts[0], draws, "NUTS", updates, statistics)
    if n_bad := statistics["diverging"].sum():
        trained.notes.append(f"NUTS had {n_bad} divergent transitions. Raise target_accept.")
    return trained


def _chain(
    job: Job, start: Posterior, options: NUTS, label: str | None
) -> tuple[list[Values], dict[str, np.ndarray]]:
    objective = Objective(job.model, job.probe, linear=False)
    centre = start.centre()
    factors = {name: NormalFactor(site, centre[name]) for name, site in job.structure.sites.items()}
    free = UnconstrainedSites(factors)

    def log_joint(values: Values) -> Tensor:
        # Each batch sends back its gradient, which no graph of autograd could bring from a worker.
        return objective.log_joint(objective.likelihood(job.batches, values), values)

    free.precondition(log_joint)
    origin = free.vector()

    def potential(point: dict[str, Tensor]) -> Tensor:
        try:
            return -free.log_density(log_joint, origin + free.scale * point["z"])
        except torch.linalg.LinAlgError:
            return point["z"].sum() * math.nan  # which NUTS takes for a divergence

    kernel = _Kernel(
        potential_fn=potential, target_accept_prob=options.target_accept, max_tree_depth=8
    )
    kernel.energies = []
    n_steps = options.n_warmup + options.n_draws
    with progress_bar(None, label or "", label is not None, total=n_steps) as bar:
        first, tick = {"z": torch.randn_like(origin)}, lambda *_: bar.update()
        sampler: Any = mcmc.MCMC(
            kernel, options.n_draws, options.n_warmup, first, hook_fn=tick, disable_progbar=True
        )
        sampler.run()
    bad = np.isin(np.arange(options.n_draws), sampler._diagnostics[0]["divergences"])
    draws = [free.values(origin + free.scale * z)[0] for z in sampler.get_samples()["z"]]
    return draws, {"diverging": bad, "energy": np.array(kernel.energies[-options.n_draws :])}
