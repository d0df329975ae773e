"""NUTS over the global sites, with the discrete states summed out."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.infer import mcmc
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import reseed
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core.anatomy import UNCONSTRAINED
from pyrodyn.core.states import states_of
from pyrodyn.core.tracing import ModelTrace, Values
from pyrodyn.guides.point import NormalFactor
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.draws import Draws, Posterior
from pyrodyn.inference.free import FreeSites
from pyrodyn.inference.objective import Objective
from pyrodyn.inference.train import Job, Trained


@dataclass(frozen=True)
class NUTS:
    """Pass as ``fit(guide=NUTS())`` to sample the posterior of an HMM or a Wishart mixture.

    Each chain starts near a variational fit of its own. States are then relabelled, draw by draw,
    to match the first chain's start, wherever the priors are the same for every state.
    """

    n_draws: int = 500
    n_warmup: int = 300
    n_chains: int = 2
    target_accept: float = 0.8

    def __post_init__(self) -> None:
        require_int("n_draws", self.n_draws, 4)
        require_int("n_warmup", self.n_warmup)
        require_int("n_chains", self.n_chains)
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must be between 0 and 1; got {self.target_accept}.")


def sample(job: Job, options: NUTS, show: bool) -> Trained:
    """Run the chains one after another."""
    if not job.structure.summed or not job.structure.sites:
        raise InputError(
            f"NUTS needs parameters to sample and states that can be summed out, which "
            f"{type(job.model).__name__} lacks. Use guide='conjugate' for a posterior."
        )
    starts, chains, diverging = [], [], []
    for chain in range(options.n_chains):
        start = job.restart(chain, Checkpoint(None, "", None), None)
        if isinstance(start, str):
            raise InputError(f"No start for NUTS was found. {start} Check the priors.")
        starts.append(start)
        reseed(job.settings.seed, chain, 2**30)
        draws, bad = _chain(job, start.posterior, options, f"Chain {chain + 1}" if show else None)
        reference = starts[0].posterior.centre()
        chains.append([_rotated(job, _aligned(job, draw, reference), reference) for draw in draws])
        diverging.append(bad)
    stacked = {
        n: torch.stack([torch.stack([d[n] for d in c]) for c in chains])
        for n in job.structure.sites
    }
    moving = torch.cat([t.flatten(2) if t.dim() > 2 else t[..., None] for t in stacked.values()], 2)
    moving = moving[..., moving.std((0, 1)) > 0]
    moving = moving / moving.std((0, 1))
    r_hat, n_bad = float(split_gelman_rubin(moving).max()), int(np.sum(diverging))
    notes = []
    if r_hat > 1.05:
        notes.append(f"NUTS has not mixed: the largest R-hat is {r_hat:.2f}. Run longer chains.")
    if n_bad:
        notes.append(f"NUTS had {n_bad} divergent transitions. Raise target_accept.")
    least = float(effective_sample_size(moving).abs().min())
    return replace(
        starts[0],
        posterior=Draws(stacked),
        elbo=math.nan,
        log_joint=None,
        method="none: NUTS gives draws, not a bound",
        is_bound=False,
        updates=starts[0].updates | {name.removesuffix(UNCONSTRAINED): "NUTS" for name in stacked},
        converged=r_hat <= 1.05,
        notes=notes,
        extras={"r_hat": r_hat, "effective_sample_size": least, "diverging": diverging},
    )


def _chain(
    job: Job, start: Posterior, options: NUTS, label: str | None
) -> tuple[list[Values], list[bool]]:
    objective = Objective(job.model, job.probe, linear=False)
    centre = start.centre()
    free = FreeSites({n: NormalFactor(site, centre[n]) for n, site in job.structure.sites.items()})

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

    kernel = mcmc.NUTS(
        potential_fn=potential, target_accept_prob=options.target_accept, max_tree_depth=8
    )
    with progress_bar(
        None, label or "", label is not None, total=options.n_warmup + options.n_draws
    ) as bar:
        first, tick = {"z": torch.randn_like(origin)}, lambda *_: bar.update()
        sampler: Any = mcmc.MCMC(
            kernel, options.n_draws, options.n_warmup, first, hook_fn=tick, disable_progbar=True
        )
        sampler.run()
    bad = np.isin(np.arange(options.n_draws), sampler._diagnostics[0]["divergences"])
    return [
        free.values(origin + free.scale * z)[0] for z in sampler.get_samples()["z"]
    ], bad.tolist()


@torch.no_grad()
def _aligned(job: Job, draw: Values, reference: Values) -> Values:
    """The draw with its states in the reference's order, if that leaves its density unchanged."""
    model = job.model
    own, wanted = (model.latents.moments(model, v, job.probe) for v in (draw, reference))
    if own is None or wanted is None:
        return draw
    (mean, covariance), (mean_0, covariance_0) = own, wanted
    gap = (mean[None] - mean_0[:, None])[..., None]
    spread = torch.linalg.solve(covariance_0[:, None], covariance[None] + gap @ gap.mT)
    order = linear_sum_assignment(spread.diagonal(dim1=-2, dim2=-1).sum(-1).cpu())[1]
    if np.array_equal(order, np.arange(len(order))):
        return draw
    moved = dict(draw)
    for name, value in draw.items():
        for dim, axis in enumerate(model.anatomy.axes[name]):
            if axis.startswith("state") and value.shape[dim] == len(order):
                moved[name] = moved[name].index_select(
                    dim, torch.as_tensor(order, device=value.device)
                )
    return _if_equivalent(job, draw, moved)


def _rotated(job: Job, draw: Values, reference: Values) -> Values:
    """Loadings are known only up to a rotation, so take the one nearest the reference."""
    if "loadings" not in draw or draw["loadings"].dim() < 2:
        return draw
    left, _, right = torch.linalg.svd(draw["loadings"].mT @ reference["loadings"])
    return _if_equivalent(job, draw, draw | {"loadings": draw["loadings"] @ left @ right})


@torch.no_grad()
def _if_equivalent(job: Job, draw: Values, moved: Values) -> Values:
    traces = (ModelTrace(job.model, job.probe, values) for values in (draw, moved))
    before, after = (trace.log_prior() + states_of(trace).log_likelihood() for trace in traces)
    return moved if torch.isclose(before, after, rtol=1e-8, atol=1e-6) else draw
