"""The held-out log likelihood, with its errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pyrodyn._utils.errors import warn_about_fit
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import one_of, require_int
from pyrodyn.data import scatter, spans
from pyrodyn.data.batch import Batch
from pyrodyn.data.timeline import Timeline
from pyrodyn.inference.posteriors.adapted import Adapted
from pyrodyn.prepare.samples import Samples, Shard
from pyrodyn.results.check_data import require_suitable
from pyrodyn.results.decoded import Decoded, on_shard
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.scoring import newcomers
from pyrodyn.results.scoring.averaging import Averaged, Estimates
from pyrodyn.tracing.trace import Values

Estimator = Callable[[Batch], np.ndarray | Estimates]
_ENOUGH_RECORDINGS = 8  # with fewer, standard errors come from blocks
_BLOCKS = 20


@dataclass(frozen=True)
class Score(ShownAsText):
    """The log density of some samples, in nats, with the latent states integrated out.

    Attributes
    ----------
    total, per_sample : float
        In nats. Higher is better.
    n_samples : int
        The samples that were scored.
    standard_error : float
        Of `total`, over the rows of `units`.
    monte_carlo_error : float
        Of `total`; zero where it is exact.
    quadrupling_change : float
        How much higher `total` is than with a quarter of the particles or draws. Monte Carlo
        estimates are biased low, and this shows by roughly how much.
    method : str
        How it was computed, in words.
    units : DataFrame
        ``log_likelihood`` and ``n_samples`` for each recording or, with under 8, each block.
    bias : float
        An estimate of how far `total` is too low: the larger of `quadrupling_change` and the
        bias predicted from the variance of the log weights. Zero where the score is exact.
    pointwise : list of DataArray (time,)
        Per recording, the log density of each sample given those before it, in nats. NaN
        in gaps. On the prepared scale, a window's density is divided evenly among its samples.
    scale : {"prepared", "signal"}
        Whether it is the density of the prepared samples, or of the signal given its past.
    """

    total: float
    per_sample: float
    n_samples: int
    standard_error: float
    monte_carlo_error: float
    quadrupling_change: float
    method: str
    units: pd.DataFrame = field(repr=False, compare=False)
    bias: float = 0.0
    _rows: Decoded | None = field(default=None, repr=False, compare=False)
    scale: str = "prepared"

    @property
    def pointwise(self) -> Sequence[xr.DataArray]:
        """Per recording, the (time,) log density of each sample given those before it, in nats."""
        return self._rows.labelled(_labelled_densities, 0) if self._rows else []

    def __str__(self) -> str:
        lines = [
            f"Log likelihood: {self.total:.1f} nats, with a standard error of {self.standard_error:.1f}",
            f"Per sample: {self.per_sample:.4f} nats, over {self.n_samples} samples",
            f"Scale: {self.scale}",
            f"Method: {self.method}",
        ]
        if self.monte_carlo_error or self.bias:
            lines.append(
                f"Monte Carlo error: {self.monte_carlo_error:.1f} nats; too low by about {self.bias:.1f}"
            )
        return "\n".join(lines)


def _labelled_densities(timeline: Timeline, rows: np.ndarray) -> xr.DataArray:
    """After resampling, a row's density is divided among the original samples that it covers."""
    sources = timeline.label(np.arange(len(rows)), "row").values
    shares = np.maximum(np.bincount(sources[sources >= 0], minlength=len(rows)), 1)
    return timeline.label(rows / shares, "log_likelihood")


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


def estimator(fitted: FittedModel, average: bool, n_particles: int) -> tuple[Estimator, str]:
    """A function from a batch to (estimate, time) log densities, and its description."""
    model, posterior, latents = fitted.model, fitted.posterior, fitted.model.latents
    method = latents.score_method(model, posterior.centre(), fitted.example, n_particles)
    if not average:
        task = partial(latents.pointwise, model, posterior.centre(), n_particles=n_particles)
        return task, f"{method}, parameters plugged in"
    if closed_form := latents.predictive(model, posterior):
        return closed_form, f"{method}, parameters integrated out"
    draws = [posterior.draw() for _ in range(100 if latents.is_exact else 4)]
    averaged = Averaged(model, posterior, draws, n_particles)
    return averaged, f"{method}, averaged over {len(draws)} posterior draws"


class ScoredPart(NamedTuple):
    """The score of some recordings.

    `sums` has the sizes and then each estimate, for the (recording, block) units in `names`.
    """

    sums: np.ndarray
    names: list[tuple[str, int]]
    pointwise: np.ndarray
    shortfall: float = 0.0

    @classmethod
    def of(
        cls, timelines: list[Timeline], n_blocks: int, counts: np.ndarray, rows: np.ndarray
    ) -> "ScoredPart":
        """Sum (estimate, time) log densities over units. `counts` are the samples in each row."""
        edges, names = unit_edges([int(timeline.sizes.sum()) for timeline in timelines], n_blocks)
        sums = np.add.reduceat(np.vstack([counts, rows]), edges, axis=1)
        return cls(sums, [(timelines[r].name, block) for r, block in names], rows[0].copy())


def _shard_units(
    shard: Shard, task: Estimator, n_blocks: int, skip: int, *args: Any
) -> ScoredPart | None:
    timelines = [timeline.trimmed(skip, 0) for timeline in shard.contents.timelines]
    edges, _ = unit_edges([int(timeline.sizes.sum()) for timeline in timelines], n_blocks)

    def scored(batch: Batch) -> ScoredPart:
        counts = np.ones(batch.n_samples)
        if batch.data.from_scatter:
            counts = scatter.unpack(batch.observed)[1].cpu().numpy()
        covariates = batch.covariates.without_optional()
        found = task(replace(batch, covariates=covariates, extras={"block_starts": edges}))
        rows, shortfall = found if isinstance(found, Estimates) else Estimates(found)
        return ScoredPart.of(timelines, n_blocks, counts, rows)._replace(shortfall=shortfall)

    return on_shard(shard, scored, skip, *args)


def score(
    fitted: FittedModel, samples: Samples, skip: int, parameters: str, n_particles: int, seed: int
) -> Score:
    """The score of all the samples after the first `skip` of each segment. See `Fit.score`."""
    require_suitable(fitted, samples, scoring=True)
    average = one_of("value of parameters", parameters, ["point", "posterior"]) == "posterior"
    if average and getattr(fitted.posterior, "trained", fitted.posterior).is_point:
        message = "This fit's point estimates were plugged in. To average, use guide='conjugate'."
        warn_about_fit(message)
        average = False
    n_particles = require_int("n_particles", n_particles, 4)
    if isinstance(fitted.posterior, Adapted):
        return _of_newcomers(fitted, samples, skip, average, n_particles, seed)
    with isolated(seed):
        task, method = estimator(fitted, average, n_particles)
    n_blocks = blocks_per_recording(len(samples.timelines))
    results = samples.map(
        _shard_units, task, n_blocks, skip, samples.lags, fitted.example.data, seed
    )
    parts = [p for p in progress_bar(results, "Scoring", True, 3, total=len(samples.shards)) if p]
    return totalled(parts, [timeline.trimmed(skip, 0) for timeline in samples.timelines], method)


def _of_newcomers(
    fitted: FittedModel, samples: Samples, skip: int, average: bool, n_particles: int, seed: int
) -> Score:
    """The score of data that have new people, whose own effects are integrated out."""
    model, data = fitted.model, fitted.example.data
    timelines = [timeline.trimmed(skip, 0) for timeline in samples.timelines]
    owners = np.repeat(np.arange(len(timelines)), [timeline.sizes.sum() for timeline in timelines])

    def densities(values: Values) -> np.ndarray:
        task = partial(model.latents.pointwise, model, values, n_particles=n_particles)
        parts = samples.map(_shard_units, task, 1, skip, samples.lags, data, seed)
        return np.concatenate([part.pointwise for part in parts if part])

    with isolated(seed):
        rows, bias, n_draws = newcomers.integrated(
            fitted, samples, skip, densities, owners, average
        )
        method = model.latents.score_method(
            model, fitted.posterior.centre(), fitted.example, n_particles
        )
    shared = "parameters" if average else "shared parameters plugged in, and"
    method += f", {shared}{' and' * average} new people's own integrated out by {n_draws} draws"
    n_blocks = blocks_per_recording(len(timelines))
    part = ScoredPart.of(timelines, n_blocks, np.ones(len(owners)), rows)
    return totalled([part._replace(shortfall=bias)], timelines, method)


def totalled(parts: list[ScoredPart], timelines: list[Timeline], method: str) -> Score:
    """The score of all the parts, whose rows belong to these timelines."""
    sizes, totals, *small = np.hstack([part.sums for part in parts])
    names = [name for part in parts for name in part.names]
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
        max(change, sum(part.shortfall for part in parts), 0.0),
        Decoded(timelines, ((part.pointwise,) for part in parts)),
    )
