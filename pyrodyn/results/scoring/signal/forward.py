"""Score new recordings on the signal scale, one at a time, under the fit's own dynamics."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import logsumexp

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Batch
from pyrodyn.data import Recording, covariate_coding, spans
from pyrodyn.data.layout import Layout
from pyrodyn.data.timeline import Timeline
from pyrodyn.kernels.threads import borrowed_from_blas
from pyrodyn.latents import particle_filter
from pyrodyn.latents.amortised import smoothable_prior
from pyrodyn.latents.smoothing import every_state, markov_filtered, markov_pointwise
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.scoring.score import Score, ScoredPart, blocks_per_recording, totalled
from pyrodyn.results.scoring.signal.model import SignalModel, signal_of, signal_steps

_MEMORY = 200  # samples that a prior network reads before a block of the particle filter


def signal_score(
    fitted: FittedModel, signal: SignalModel, data: object, n_particles: int, seed: int
) -> Score:
    """See `Fit.score`."""
    dataset, n_particles = fitted.conform(data), require_int("n_particles", n_particles, 4)
    steps, n_blocks = signal_steps(fitted, dataset), blocks_per_recording(len(dataset))
    parts, timelines, dynamics = [], [], ""
    for recording in progress_bar(dataset, "Scoring", delay=3):
        with borrowed_from_blas():
            table, timeline = _table(signal, steps, recording)
        timelines.append(timeline)
        if len(table):
            with isolated(require_int("seed", seed, 0) * 2**32 + int(timeline.identity[:8], 16)):
                rows, dynamics = _summed(fitted, signal, table, recording, timeline, n_particles)
            parts.append(ScoredPart.of([timeline], n_blocks, np.ones(len(table)), rows))
    if not parts:
        raise InputError(
            f"Too few samples: the signal score needs more than {signal.autoregression.order} in a "
            "row. Give longer recordings, or use scale='prepared'."
        )
    return replace(totalled(parts, timelines, f"{_described(signal)}; {dynamics}"), scale="signal")


def _described(signal: SignalModel) -> str:
    own = signal.autoregression
    n_channels = len(own.centre)
    what = f"{own.size} components of " * (own.size < n_channels) + f"{n_channels} channels"
    floor = f", over a noise floor of {10 * np.log10(own.noise):.0f} dB" if own.noise else ""
    adapted = ", adapted to each recording" * bool(np.isfinite(own.pooling))
    return f"the signal's {what}, each sample given the {own.order} before it{floor}{adapted}"


def _table(
    signal: SignalModel, steps: Preparation, recording: Recording
) -> tuple[np.ndarray, Timeline]:
    """The (time, state) log density of each sample given its past, and those samples' timeline."""
    autoregression, trained_on = signal.autoregression, None
    own = autoregression.components(signal_of(steps, recording))
    if recording.training_blocks is not None:
        trained_on = autoregression.components(signal_of(steps, recording.training_blocks))
    tables = [np.zeros((0, len(signal.states.whiteners)))]
    for rows, log_volume in autoregression.predictive(own, trained_on):
        tables.append(signal.states.table(signal.state_rows(rows)) + log_volume)
    return np.concatenate(tables), own.timeline.trimmed(autoregression.order, 0)


def _summed(
    fitted: FittedModel,
    signal: SignalModel,
    table: np.ndarray,
    recording: Recording,
    timeline: Timeline,
    n_particles: int,
) -> tuple[np.ndarray, str]:
    """(estimate, time) log densities with the states summed out, and how that was done."""
    model, states, bounds = fitted.model, signal.states, spans.bounds(timeline.sizes)
    if table.shape[1] == 1:
        return table.T, "one state" + ", as the fit's states add nothing" * (model.n_states > 1)
    if not model.layout.has_sample_rows:
        windows = _windows(model.layout, timeline.sizes, signal.autoregression.order)
        return _by_window(table, states.log_occupancy, windows)[None], "one state in each window"
    if not model.latents.mixes and model.site_roles.grouping == "any":
        batch = _stand_in(fitted, recording, timeline)
        trace = model.latents.trace(model, fitted.posterior.centre(), batch)
        densities = torch.as_tensor(table, device=batch.data.mean.device)
        for site in trace.of("data"):
            if hasattr(site.distribution, "predict"):
                joint = site.distribution.predict(densities) + densities
                return joint.logsumexp(1).cpu().numpy()[None], "the fit's own chain"
        if model.latents.is_amortised and (prior := smoothable_prior(model, trace)) is not None:
            likeliest = markov_filtered(table, states.log_transition, bounds).argmax(1)
            past = particle_filter.Past(
                torch.eye(len(table.T))[likeliest].to(densities.device), _MEMORY
            )
            children = every_state(densities)
            found = particle_filter.filter_batch(prior, children, n_particles, past)
            return (
                found,
                f"the fit's own network, by a particle filter with {n_particles} particles",
            )
    kind = f"{len(table.T)} typical mixtures" if model.latents.mixes else "the fit's states"
    return markov_pointwise(table, states.log_transition, bounds)[None], f"a Markov chain of {kind}"


def _windows(layout: Layout, sizes: np.ndarray, order: int) -> np.ndarray:
    """The layout's windows among the scored rows of segments that have these sizes.

    They are counted from each segment's true start, `order` samples earlier, as in training.
    """
    is_scored = spans.offsets(sizes + order) >= order
    whole = layout.independent_spans(spans.from_bounds(spans.bounds(sizes + order)))
    windows = spans.bounds(is_scored)[whole]
    return windows[spans.lengths(windows) > 0]


def _by_window(table: np.ndarray, log_weights: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Each sample's log density given its past, if each window is in one state of its own."""
    pointwise = np.empty(len(table))
    for _, rows in spans.by_length(windows):
        so_far = logsumexp(log_weights + table[rows].cumsum(axis=1), axis=2)
        pointwise[rows] = np.diff(so_far, axis=1, prepend=0)
    return pointwise


def _stand_in(fitted: FittedModel, recording: Recording, timeline: Timeline) -> Batch:
    """A batch with the signal's segments and covariates, from which the program makes its dynamics.

    Its samples are all the training data's mean, because the signal's densities replace theirs.
    """
    data, count = fitted.example.data, len(timeline.sizes)
    covariates, _ = covariate_coding.on_rows(recording, timeline, fitted.preparation.covariates)
    number = fitted.known.index(timeline.identity) if timeline.identity in fitted.known else -1
    return Batch(
        x=data.mean.expand(int(timeline.sizes.sum()), -1),
        bounds=spans.bounds(timeline.sizes),
        data=data,
        recording=np.full(count, number),
        opens=np.ones(count, bool),
        history=data.mean.expand(count, fitted.model.observation.lags, -1),
        covariates=replace(covariates, device=str(data.mean.device)).without_optional(),
    )
