"""Integrate new people's own effects out of their score, by importance sampling.

The proposal is each newcomer's posterior. The log of the mean weight is on average a little below
the log of the integral and never above it, so adapting to the test data earns no more than it should.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Batch, ModelTrace
from pyrodyn.data.batch import Context
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.posteriors.adapted import Adapted
from pyrodyn.inference.posteriors.conjugate_factor import by_row
from pyrodyn.prepare.samples import Samples
from pyrodyn.results.decoded import on_shard
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.new_people import personal_sites
from pyrodyn.results.scoring.averaging import log_means, shortfall
from pyrodyn.tracing.trace import Values

_WORK = 5e10  # draws x samples x states x channels^2
_FEWEST_DRAWS, _MOST_DRAWS = 8, 64
_FILTERED_DRAWS = 4  # where each takes a particle filter


def n_draws_for(fitted: FittedModel, n_samples: int) -> int:
    """As many as are cheap, in a multiple of four."""
    if not fitted.model.latents.is_exact:
        return _FILTERED_DRAWS
    each = n_samples * fitted.model.n_states * fitted.example.data.n_channels**2
    return 4 * int(np.clip(_WORK / each, _FEWEST_DRAWS, _MOST_DRAWS) // 4)


def _levels(labels: list[str], batch: Batch) -> np.ndarray:
    """(time, label): each sample's level of each label."""
    return np.column_stack([Context(batch, None).codes(by).cpu().numpy() for by in labels])


def _linked(
    fitted: FittedModel, samples: Samples, skip: int, owners: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The independent group of each recording, and of each row of each adapted site.

    `owners` has each scored sample's recording. Recordings that share a newcomer are in one group.
    """
    rows, by = cast(Adapted, fitted.posterior).rows, personal_sites(fitted)
    task = partial(_levels, [by[name] for name in rows])
    parts = samples.map(on_shard, task, skip, samples.lags, fitted.example.data, 0)
    levels = np.concatenate([part for part in parts if part is not None])
    # The graph's nodes are the recordings, and then each site's rows.
    edges = np.cumsum([owners.max() + 1, *(len(own) for own in rows.values())])
    links = []
    for first, own, level in zip(edges, rows.values(), levels.T):
        is_new = (own < 0).cpu().numpy()[level]
        links.append(np.unique(owners[is_new] * edges[-1] + first + level[is_new]))
    ends = np.divmod(np.concatenate(links), edges[-1])
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(edges[-1], edges[-1]))
    of_recordings, *of_rows = np.split(connected_components(graph, directed=False)[1], edges[:-1])
    return of_recordings, dict(zip(rows, of_rows))


def integrated(
    fitted: FittedModel,
    samples: Samples,
    skip: int,
    densities: Callable[[Values], np.ndarray],
    owners: np.ndarray,
    average: bool,
) -> tuple[np.ndarray, float, int]:
    """(estimate, time) log densities, an estimate of their total's bias, and the draws used.

    `densities` gives each sample's log density at some values. With `average`, the shared sites are
    drawn too. Within a group, the samples share equally what the integral loses against its peak.
    """
    posterior, model = fitted.posterior, fitted.model
    assert isinstance(posterior, Adapted)
    of_recordings, of_rows = _linked(fitted, samples, skip, owners)
    groups = of_recordings[owners]
    n_groups = 1 + max(groups.max(), *(own.max() for own in of_rows.values()))
    log_weights = np.zeros((n_draws_for(fitted, len(owners)), n_groups))
    for weights in progress_bar(log_weights, "Scoring", delay=3, unit="draw"):
        shared = posterior.trained.draw() if average else posterior.trained.centre()
        drawn = {name: factor.draw_by_row() for name, factor in posterior.factors.items()}
        values = posterior.merged(shared, {name: value for name, (value, _) in drawn.items()})
        weights += np.bincount(groups, densities(values), n_groups)
        with torch.no_grad():
            sites = ModelTrace(model.latents.equivalent(model), fitted.example, values).sites
        for name, (value, log_q) in drawn.items():
            log_prior = by_row(unwrap(sites[name].distribution).log_prob(value))
            ratios = (log_prior - log_q).where(posterior.rows[name] < 0, 0.0)
            weights += np.bincount(of_rows[name], ratios.cpu().numpy(), n_groups)
    at_peak, sizes = densities(posterior.centre()), np.bincount(groups, minlength=n_groups)
    left_over = (log_means(log_weights) - np.bincount(groups, at_peak, n_groups)) / sizes.clip(1)
    return at_peak + left_over[:, groups], float(shortfall(log_weights).sum()), len(log_weights)
