"""What the samplers share: labels aligned across draws, and the checks on mixing."""

import math
from dataclasses import replace

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from scipy.optimize import linear_sum_assignment

from pyrodyn._utils.errors import InputError
from pyrodyn.data import limits
from pyrodyn.inference.mcmc import counting
from pyrodyn.inference.posteriors.draws import Draws
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.site_names import convention
from pyrodyn.tracing.site_roles import UNCONSTRAINED
from pyrodyn.tracing.trace import ModelTrace, Values

_MIXED = 1.05  # the largest acceptable R-hat
_VALUES_AT_ONCE = 2**21


def require_samplable(job: Job, sampler: str, n_draws: int) -> None:
    """Raise unless the model suits a sampler, and that many draws fit in memory."""
    if not job.structure.summed or not job.structure.sites:
        raise InputError(
            f"{sampler} needs parameters to sample and states that can be summed out, which "
            f"{type(job.model).__name__} lacks. Use guide='conjugate' for a posterior."
        )
    size = sum(site.value.numel() for site in job.structure.sites.values())
    limits.require_memory(
        16.0 * size * n_draws, f"Keeping {n_draws} draws of {size} values", "Lower n_draws."
    )


def outcome(
    job: Job,
    start: Trained,
    draws: Values,
    sampler: str,
    updates: dict[str, str],
    statistics: dict[str, np.ndarray],
) -> Trained:
    """The result of (chain, draw, ...) draws, relabelled in place to match `start`.

    `statistics` are (chain, draw) arrays for ArviZ's ``sample_stats``.
    """
    _align(job, draws, start.posterior.centre())
    posterior = Draws(draws)
    counts = counting.drawn_counts(job, posterior)
    trained = sampled(job, posterior, draws, counts, sampler, start.updates | updates, statistics)
    return replace(trained, model=start.model, history=start.history, restarts=start.restarts)


def sampled(
    job: Job,
    posterior: Draws,
    checked: Values,
    counts: np.ndarray,
    sampler: str,
    updates: dict[str, str],
    statistics: dict[str, np.ndarray],
) -> Trained:
    """A sampler's result. Mixing is judged by the (chain, draw, ...) values in `checked`.

    `counts` are draws of the number of occupied states.
    """
    r_hat, least = _mixing(checked)
    notes = []
    if r_hat > _MIXED:
        notes.append(
            f"{sampler} has not mixed: the largest R-hat is {r_hat:.2f}. Run longer chains."
        )
    return Trained(
        model=job.model,
        posterior=posterior,
        elbo=math.nan,
        log_joint=None,
        method=f"none: {sampler} gives draws, not a bound",
        is_bound=False,
        updates={name.removesuffix(UNCONSTRAINED): how for name, how in updates.items()},
        history=[],
        converged=r_hat <= _MIXED,
        notes=notes,
        extras={
            "guide": sampler,
            "r_hat": r_hat,
            "effective_sample_size": least,
            "state_count": counting.probabilities(counts, job.model.n_states).tolist(),
        },
        sample_stats={name: values.tolist() for name, values in statistics.items()},
    )


def _mixing(draws: Values) -> tuple[float, float]:
    """The largest split R-hat and the smallest effective sample size, over all that varies."""
    r_hat, least = 0.0, math.inf
    for tensor in draws.values():
        n_chains, n_draws = tensor.shape[:2]
        columns = tensor.reshape(n_chains, n_draws, -1)
        for block in columns.split(max(1, _VALUES_AT_ONCE // (n_chains * n_draws)), 2):
            spread = block.std((0, 1))
            if (moving := block[..., spread > 0] / spread[spread > 0]).numel():
                r_hat = max(r_hat, float(split_gelman_rubin(moving).max()))
                least = min(least, float(effective_sample_size(moving).abs().min()))
    return r_hat, least


@torch.no_grad()
def _align(job: Job, draws: Values, reference: Values) -> None:
    flat = {name: tensor.flatten(0, 1) for name, tensor in draws.items()}
    for index in np.flatnonzero(_may_have_switched(job, flat, reference)):
        draw = {name: tensor[index] for name, tensor in flat.items()}
        for name, value in rotated(job, _relabelled(job, draw, reference), reference).items():
            flat[name][index] = value


def _may_have_switched(job: Job, draws: Values, reference: Values) -> np.ndarray:
    """A quick screen: the draws in which some state's values are nearer another state's."""
    n_draws, n_states = len(next(iter(draws.values()))), job.model.n_states
    axes = job.model.site_roles.dims
    own = [n for n in draws if axes[n][:1] == ("state",) and "channel" in axes[n]]
    if not own or any(convention(name).rotates for name in draws):
        return np.ones(n_draws, bool)
    distances = torch.zeros(n_draws, n_states, n_states).to(draws[own[0]])
    for name in own:
        values = draws[name].flatten(2)
        unit = values[:: max(1, n_draws // 50)].std((0, 1)).clamp(min=1e-300)
        wanted = reference[name].flatten(1) / unit
        distances += wanted.square().sum(1) - 2 * values @ (wanted / unit).T
    return (distances.argmin(2).cpu() != torch.arange(n_states)).any(1).numpy()


def _relabelled(job: Job, draw: Values, reference: Values) -> Values:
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
    return if_equivalent(job, draw, permuted(job, draw, order))


def state_axes(job: Job, name: str, shape: torch.Size) -> list[int]:
    """The axes of a site's value that run over the states."""
    axes = enumerate(job.model.site_roles.dims[name])
    return [i for i, axis in axes if axis.startswith("state") and shape[i] == job.model.n_states]


def permuted(job: Job, draw: Values, order: np.ndarray) -> Values:
    """The draw with these states in place of states 0, 1 and so on."""
    moved = dict(draw)
    for name, value in draw.items():
        index = torch.as_tensor(order, device=value.device)
        for dim in state_axes(job, name, value.shape):
            moved[name] = moved[name].index_select(dim, index)
    return moved


def rotated(job: Job, draw: Values, reference: Values) -> Values:
    """Loadings are known only up to a rotation, so take the one nearest the reference."""
    for name, value in draw.items():
        if convention(name).rotates and value.dim() >= 2:
            left, _, right = torch.linalg.svd(value.mT @ reference[name])
            return if_equivalent(job, draw, draw | {name: value @ left @ right})
    return draw


def if_equivalent(job: Job, draw: Values, moved: Values) -> Values:
    """`moved` if it has the same density as `draw`, and otherwise `draw`."""
    traces = (ModelTrace(job.model, job.probe, values) for values in (draw, moved))
    before, after = (trace.log_prior() + states_of(trace).log_likelihood() for trace in traces)
    return moved if torch.isclose(before, after, rtol=1e-8, atol=1e-6) else draw
