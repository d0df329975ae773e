"""The other optima that restarts reached, where the data cannot tell them apart from the best."""

from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.progress import progress_bar
from pyrodyn.core import Batch, Model
from pyrodyn.fitting.study import Study
from pyrodyn.inference.restarts import Trained
from pyrodyn.prepare.samples import Shard
from pyrodyn.results.decoded import on_shard
from pyrodyn.results.scoring.score import blocks_per_recording, standard_error, unit_edges
from pyrodyn.tracing.trace import Values

Rival = dict[str, float]
_TIED = 2  # standard errors
_SAME_OPTIMUM = 0.95  # in agreement
_OTHER_STATES = 0.85
_PARTICLES = 16  # for the models whose likelihood is estimated


def rival_optima(study: Study, trained: Trained, show: bool) -> tuple[list[Rival], list[str]]:
    """The restarts that tie with the best at another optimum, and a warning if their states differ.

    A gap's standard error comes from the paired log likelihoods of recordings, or of blocks where
    there are few recordings. Agreement is the mean over time of the sum over matched states of the
    lesser of the two time courses, which for certain states is the Dice coefficient.
    """
    if len(trained.runs) < 2:
        return [], []
    ranked = sorted(trained.runs.items(), key=lambda pair: -pair[1].elbo)
    optima = [(run.model, run.posterior.centre()) for _, run in ranked]
    samples = study.samples
    n_blocks = blocks_per_recording(len(samples.timelines))
    results = samples.map(_in_shard, optima, n_blocks, samples.lags, study.summary, 0)
    bar = progress_bar(results, "Comparing restarts", show, 3, total=len(samples.shards))
    try:
        sums, overlaps = zip(*(part for part in bar if part))
    except InputError as refusal:  # a program that cannot be scored still gets its fit
        return [], [f"The restarts were not compared for rival optima. {refusal}"]
    sizes, best, *others = np.hstack(sums)
    rivals = []
    for (restart, run), totals, overlap in zip(ranked[1:], others, sum(overlaps) / sizes.sum()):
        gap, error = ranked[0][1].elbo - run.elbo, standard_error(best - totals, sizes)
        agreement = float(overlap[linear_sum_assignment(overlap, maximize=True)].sum())
        if gap <= _TIED * error and agreement < _SAME_OPTIMUM:
            rivals.append(
                {"restart": restart, "gap": gap, "standard_error": error, "agreement": agreement}
            )
    return rivals, _advice(rivals, trained.model)


def _in_shard(
    shard: Shard, optima: list[tuple[Model, Values]], n_blocks: int, lags: int, *args: object
) -> tuple[np.ndarray, np.ndarray] | None:
    sizes = [int(timeline.trimmed(lags, 0).sizes.sum()) for timeline in shard.contents.timelines]
    task = partial(_against_first, optima, unit_edges(sizes, n_blocks)[0])
    return on_shard(shard, task, lags, lags, *args)  # type: ignore[arg-type]


def _against_first(
    optima: list[tuple[Model, Values]], edges: np.ndarray, batch: Batch
) -> tuple[np.ndarray, np.ndarray]:
    """The units' sizes and each optimum's totals; and the others' (state, state) overlaps."""
    sums, overlaps = [np.diff(edges, append=batch.n_samples)], []
    courses = (model.latents.decode(model, values, batch)[0] for model, values in optima)
    first = next(courses)
    for other in courses:
        overlaps.append([np.minimum(column[:, None], other).sum(axis=0) for column in first.T])
    for model, values in optima:
        densities = model.latents.pointwise(model, values, batch, _PARTICLES)[0]
        sums.append(np.add.reduceat(densities, edges))
    return np.array(sums), np.array(overlaps, float)


def _advice(rivals: list[Rival], model: Model) -> list[str]:
    unlike = min(rivals, key=lambda rival: rival["agreement"], default=None)
    if unlike is None or unlike["agreement"] >= _OTHER_STATES:
        return []
    noun = "modes" if model.latents.mixes else "states"
    remedy = "" if model.latents.is_amortised else ", or pyrodyn.consensus"
    return [
        f"Another restart fits about as well with different {noun}: its ELBO is lower by "
        f"{unlike['gap']:.1f} nats, with a standard error of {unlike['standard_error']:.1f}, and its "
        f"time courses agree with these for {unlike['agreement']:.0%} of the time. Check that your "
        f"conclusions hold for other seeds, or use fewer {noun}{remedy}. "
        "diagnostics['rival_optima'] lists such restarts."
    ]
