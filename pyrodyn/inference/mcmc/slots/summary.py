"""The result of chains over slots: the count, the draws that summaries use, and the warnings."""

import math

import numpy as np
import torch

from pyrodyn._utils.errors import listing
from pyrodyn.inference.mcmc import chains, counting
from pyrodyn.inference.mcmc.slots import matching
from pyrodyn.inference.mcmc.slots.sampler import SHARES, SlotSampler
from pyrodyn.inference.posteriors.draws import Draws
from pyrodyn.inference.restarts import Job, Trained
from pyrodyn.tracing.trace import Values
from pyrodyn.training.starts.kmeans import whitening

_APART = 0.5  # the total variation distance at which two half chains disagree
_FEWEST_DRAWS = 4  # of a chain, for R-hat
_NEARLY_FULL = 0.75  # of the slots
_DEPENDENT = 0.1  # a canonical correlation, beyond what chance gives


def outcome(sampler: SlotSampler, draws: Values) -> Trained:
    """The result of (chain, draw, ...) draws, which are relabelled in place."""
    job, shares = sampler.job, draws.pop(SHARES).numpy()
    counts = counting.count(shares)
    describing = [name for name in draws if name not in sampler.updates.sites]
    alike, occupied = matching.align(job, draws, shares, describing)
    posterior = Draws(draws, chosen=torch.from_numpy(np.flatnonzero(alike)))
    # One state says nothing about how states follow each other, so then the part's sites just wander.
    telling = draws if len(occupied) > 1 else {name: draws[name] for name in describing}
    checked = _comparable(job, telling, alike, occupied)
    statistics = {"n_states": counts}
    trained = chains.sampled(job, posterior, checked, counts, "Gibbs", sampler.methods, statistics)
    trained.extras["sweeps_per_draw"] = 1
    if not checked:
        trained.extras |= {"r_hat": math.nan, "effective_sample_size": math.nan}
    if doubt := _disagreement(counts, alike, sampler.can_regroup):
        trained.notes, trained.converged = [doubt], False
    n_slots = job.model.n_states
    if len(occupied) > max(1, _NEARLY_FULL * n_slots):
        trained.notes.append(
            f"{len(occupied)} of the {n_slots} states are in use, so the limit may hold the count "
            "down. Give the model more states."
        )
    trained.notes += _dependence(sampler, posterior.centre())
    return trained


def _comparable(job: Job, draws: Values, alike: np.ndarray, occupied: np.ndarray) -> Values:
    """The occupied slots in equally many draws from each chain, of those that hold the same states."""
    indices = {c: np.flatnonzero(row) for c, row in enumerate(alike) if row.sum() >= _FEWEST_DRAWS}
    if not indices:
        return {}
    length = min(map(len, indices.values()))
    kept = np.array([own[np.arange(length) * len(own) // length] for own in indices.values()])
    found = {}
    for name, tensor in draws.items():
        found[name] = tensor[np.array(list(indices))[:, None], kept]
        for axis in chains.state_axes(job, name, tensor.shape[2:]):
            slots = torch.as_tensor(occupied, device=tensor.device)
            found[name] = found[name].index_select(2 + axis, slots)
    return found


def _disagreement(counts: np.ndarray, alike: np.ndarray, can_regroup: bool) -> str | None:
    """A warning if the halves of the (chain, draw) chains differ in their count or their states."""
    halves = [half for chain in counts for half in np.array_split(chain, 2)]
    found = np.array([counting.probabilities(half, counts.max()) for half in halves])
    remedy = "Raise n_warmup and n_draws."
    if not can_regroup:
        remedy = (
            "These states have sites without conjugate priors, so they cannot be split or merged. "
            "Use observations.Gaussian with its default priors, or pyrodyn.sweep."
        )
    if np.abs(found[:, None] - found).sum(2).max() / 2 > _APART:
        means = listing((f"{chain.mean():.1f}" for chain in counts), 20)
        return (
            f"The chains disagree or drift in the number of states (their means are {means}), so "
            f"do not rely on state_count(). {remedy}"
        )
    if np.ptp(alike.mean(1)) > _APART or alike.sum(1).max() < _FEWEST_DRAWS:
        return (
            "The chains agree on the number of states but not on what they are. Parameters and time "
            f"courses come from the {alike.mean():.0%} of the draws that are alike. {remedy}"
        )
    return None


@torch.no_grad()
def _dependence(sampler: SlotSampler, centre: Values) -> list[str]:
    """A warning if, within a visit to a state, one sample's residual predicts the next one's."""
    model, batch = sampler.job.model, sampler.batch
    path = model.latents.decode(model, centre, batch)[1]
    goes_on = (np.diff(path) == 0) & ~np.isin(np.arange(1, len(path)), batch.bounds)
    if not goes_on.any():
        return []
    given, residuals = np.hsplit(sampler.regrouper.features.copy(), [sampler.regrouper.n_given])
    for state in np.unique(path):
        rows = path == state
        fitted = given[rows] @ np.linalg.lstsq(given[rows], residuals[rows], rcond=None)[0]
        residuals[rows] -= fitted
    # Directions alone are compared, so that neither outliers nor changes of power count.
    directions = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-6)
    directions -= directions.mean(0)
    if not directions.any():
        return []
    white = directions @ whitening(directions.T @ directions / len(path))
    product = white[1:][goes_on].T @ white[:-1][goes_on] / goes_on.sum()
    correlation = min(1.0, np.linalg.norm(product, 2))
    if correlation < _DEPENDENT + 3 * np.sqrt(len(product) / goes_on.sum()):
        return []
    return [
        f"Within a state, each sample predicts the next (canonical correlation {correlation:.2f}), "
        "as it does after filtering or embedding. The model takes that for more states, so "
        "state_count() is too high. Use observations.Autoregressive of a high enough order on "
        "samples that are not embedded, or choose the number with pyrodyn.sweep."
    ]
