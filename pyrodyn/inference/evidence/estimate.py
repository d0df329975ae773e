"""Run the chains, fit a proposal to each, and bridge between them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from scipy.special import softmax

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.progress import progress_bar
from pyrodyn.inference.checkpoint import Checkpoint
from pyrodyn.inference.evidence import bridge
from pyrodyn.inference.evidence.proposal import Proposal, joined, taken
from pyrodyn.inference.evidence.target import Target
from pyrodyn.tracing.trace import Values

N_CHAINS = 6
_N_FRESH = 3  # of the chains, which start from variational fits of their own
_MOST_COMPONENTS = 50
_NEGLIGIBLE = 0.01  # of the evidence, in a chain's stratum


@dataclass
class _Run:
    """One chain's proposal, its later draws and the proposal's own, with their log joints."""

    proposal: Proposal
    draws: Values
    proposed: Values
    at_draws: list[float]
    at_proposed: list[float]


def _run(
    target: Target, start: Values, count: int, rng: np.random.Generator, tick: Callable[[], object]
) -> _Run:
    """A warm-up, then draws that shape the proposal, then `count` draws that are independent of it."""
    n_warmup, n_pilot = count // 4, count // 2
    draws = []
    for values in islice(target.draws(start, n_warmup, rng), n_warmup + n_pilot + count):
        draws.append(taken(values, None))
        tick()
    pilot, kept = joined(draws[n_warmup:-count]), joined(draws[-count:])
    n_components = min(n_pilot, _MOST_COMPONENTS) if target.structure.conjugate else 0
    chosen = [i * n_pilot // n_components for i in range(n_components)]
    conditionals = {i: target.conditionals(taken(pilot, i), rng) for i in chosen}
    proposal = Proposal(
        target.structure, target.relabelling, target.is_exchangeable, pilot, conditionals
    )
    proposed = proposal.sample(count, rng)
    if proposed is None:
        raise InputError(
            "The evidence cannot be estimated: too many of the states are empty, or cannot be told "
            "apart. Fit fewer states."
        )
    densities = ([target.log_joint(taken(p, i)) for i in range(count)] for p in (kept, proposed))
    return _Run(proposal, kept, proposed, *densities)


def _densities(runs: list[_Run]) -> tuple[bridge.Densities, bridge.Densities]:
    """The densities at all the chains' draws, and at all the proposals' draws."""
    at_draws = np.array([run.at_draws for run in runs])
    at_proposed = np.array([run.at_proposed for run in runs])
    # A proposed point that the program could not evaluate may be singular, and it counts for nothing.
    is_sound = torch.as_tensor(at_proposed > -np.inf)
    points = [run.draws for run in runs]
    points += [taken(run.proposed, sound) for run, sound in zip(runs, is_sound)]
    every, found = joined(points), np.zeros((len(runs), 2, *at_draws.shape))
    for own, run in zip(found, runs):
        own[np.stack([np.ones_like(is_sound), is_sound])] = run.proposal.log_prob(every)
    return bridge.Densities(at_draws, found[:, 0]), bridge.Densities(at_proposed, found[:, 1])


def estimate(
    target: Target, start: Callable[[], Values], n_draws: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The log evidence and its standard error. `start` draws from the fit's posterior."""
    count = n_draws // N_CHAINS
    n_sweeps = count // 4 + count // 2 + count
    with progress_bar(None, "Evidence", total=N_CHAINS * n_sweeps, unit="sweep") as bar:
        # The fit may have found one optimum of several, so some chains look for others.
        n_fresh = _N_FRESH if target.job.model.n_states > 1 else 0
        fresh = [target.job.restart(i, Checkpoint(), None) for i in range(n_fresh)]
        starts = [found.posterior.draw() for found in fresh if not isinstance(found, str)]
        starts += [start() for _ in range(N_CHAINS - len(starts))]
        runs = [_run(target, values, count, rng, bar.update) for values in starts]
        densities = _densities(runs)

        # A chain in a poor mode is wasted. It is run again from where the evidence lies.
        shares = softmax(bridge.strata(*densities)[0])
        wasted = np.flatnonzero(shares < _NEGLIGIBLE)
        bar.total += len(wasted) * n_sweeps
        for index, source in zip(wasted, rng.choice(N_CHAINS, len(wasted), p=shares)):
            runs[index] = _run(target, taken(runs[source].draws, -1), count, rng, bar.update)
        return bridge.log_evidence(*(_densities(runs) if len(wasted) else densities))
