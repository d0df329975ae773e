"""The held-out log likelihood, with its errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Model
from pyrodyn.core.tracing import Values
from pyrodyn.data import scatter, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.prepare.samples import Samples, Shard
from pyrodyn.results.decoded import on_shard
from pyrodyn.results.learnt import Learnt

Estimator = Callable[[Batch], np.ndarray]
_ENOUGH_RECORDINGS = 8  # with fewer, standard errors come from blocks
_BLOCKS = 20


@dataclass(frozen=True)
class Score:
    """The log density of prepared samples, in nats, with the latent states integrated out.

    Attributes
    ----------
    total, per_sample : float
    n_samples : int
    standard_error : float
        Of `total`, over the rows of `units`.
    monte_carlo_error : float
        Of `total`; zero where it is exact.
    quadrupling_change : float
        How much `total` rose from a quarter of the particles or draws. Monte Carlo estimates are
        biased low, and this shows by roughly how much at most.
    method : str
    units : DataFrame
        ``log_likelihood`` and ``n_samples`` for each recording or, with under 8, each block.
    """

    total: float
    per_sample: float
    n_samples: int
    standard_error: float
    monte_carlo_error: float
    quadrupling_change: float
    method: str
    units: pd.DataFrame = field(repr=False, compare=False)


def standard_error(totals: Any, sizes: Any) -> float:
    """The standard error of the sum of independent units' totals, allowing for their sizes."""
    totals, sizes = np.asarray(totals), np.asarray(sizes)
    if len(totals) < 2:
        return np.nan
    residuals = totals - sizes * totals.sum() / sizes.sum()
    return float(np.sqrt(np.sum(residuals**2) * len(totals) / (len(totals) - 1)))


def blocks_per_recording(n_recordings: int) -> int:
    """How many blocks each recording is cut into."""
    return 1 if n_recordings >= _ENOUGH_RECORDINGS else math.ceil(_BLOCKS / n_recordings)


def unit_edges(sizes: list[int], n_blocks: int) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The first row of each block of recordings of these sizes, and its (recording, block)."""
    edges, names = [], []
    for recording, (first, size) in enumerate(zip(spans.bounds(np.array(sizes)), sizes)):
        count = min(n_blocks, size)
        edges += [first + block * size // count for block in range(count)]
        names += [(recording, block) for block in range(count)]
    return np.array(edges, int), names


def _averaged(model: Model, draws: list[Values], n_particles: int, batch: Batch) -> np.ndarray:
    """log mean p(span | draw) for each independent span, as increments; from all, and by quarters."""
    pieces = model.layout.independent_spans(spans.from_bounds(batch.bounds))
    sums = np.full((5, batch.n_samples), -np.inf)
    for i, values in enumerate(draws):
        each = model.latents.pointwise(model, values, batch, n_particles)[0]
        running = np.cumsum(each)
        running -= np.repeat((running - each)[pieces[:, 0]], spans.lengths(pieces))
        sums[1 + i % 4] = np.logaddexp(sums[1 + i % 4], running - np.log(len(draws) / 4))
    sums[0] = np.logaddexp.reduce(sums[1:]) - np.log(4)
    increments = np.diff(sums, prepend=0.0)
    increments[:, pieces[:, 0]] = sums[:, pieces[:, 0]]
    return increments


def estimator(learnt: Learnt, average: bool, n_particles: int) -> tuple[Estimator, str]:
    """A function from a batch to (estimate, time) log densities, and its description."""
    model, posterior, latents = learnt.model, learnt.posterior, learnt.model.latents
    method = latents.score_method(model, posterior.centre(), learnt.example, n_particles)
    if not average:
        task = partial(latents.pointwise, model, posterior.centre(), n_particles=n_particles)
        return task, f"{method}, parameters plugged in"
    if closed_form := latents.predictive(model, posterior):
        return closed_form, f"{method}, parameters integrated out"
    draws = [posterior.draw() for _ in range(100 if latents.is_exact else 4)]
    task = partial(_averaged, model, draws, n_particles)
    return task, f"{method}, averaged over {len(draws)} posterior draws"


def _shard_units(shard: Shard, task: Estimator, n_blocks: int, skip: int, *args: Any) -> Any:
    def both(batch: Batch) -> np.ndarray:
        counts = (
            scatter.unpack(batch.observed)[1].cpu()
            if batch.data.from_scatter
            else np.ones(batch.n_samples)
        )
        return np.vstack([counts, task(batch)])

    if (rows := on_shard(shard, both, skip, *args)) is None:
        return None
    timelines = shard.contents.timelines
    edges, names = unit_edges([int(t.trimmed(skip, 0).sizes.sum()) for t in timelines], n_blocks)
    return np.add.reduceat(rows, edges, axis=1), [(timelines[r].name, block) for r, block in names]


def score(
    samples: Samples, task: Estimator, method: str, data: Summary, skip: int, seed: int, show: bool
) -> Score:
    """Apply an `estimator` to all the samples after the first `skip` of each segment."""
    n_blocks = blocks_per_recording(len(samples.timelines))
    results = samples.map(_shard_units, task, n_blocks, skip, samples.lags, data, seed)
    parts = [p for p in progress_bar(results, "Scoring", show, 3, total=len(samples.shards)) if p]
    sizes, totals, *small = np.hstack([part[0] for part in parts])
    names = [name for part in parts for name in part[1]]
    index = pd.MultiIndex.from_tuples(names, names=["recording", "block"])
    error = change = 0.0
    if small:  # four estimates, each with a quarter of the effort and so twice the error
        error = float(np.sqrt(np.var(small, axis=0, ddof=1).sum()) / 2)
        change = float(totals.sum() - np.mean(small, axis=0).sum())
    total, count = float(totals.sum()), float(sizes.sum())
    units = pd.DataFrame({"log_likelihood": totals, "n_samples": sizes}, index)
    return Score(
        total,
        total / count,
        round(count),
        standard_error(totals, sizes),
        error,
        change,
        method,
        units,
    )
