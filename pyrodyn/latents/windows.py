"""Results for a model that has one state for each window, put back on the samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.data import spans
from pyrodyn.data.batch import Batch
from pyrodyn.data.windows import WindowLayout
from pyrodyn.distributions import Scatter, Wishart, expected
from pyrodyn.distributions.enumerated import scatter_predictive
from pyrodyn.latents.base import LatentModel
from pyrodyn.latents.discrete import Discrete
from pyrodyn.latents.marginalisation import Moments, States
from pyrodyn.tracing.simulation import require_any_recording
from pyrodyn.tracing.trace import ModelTrace, PartialTrace, Values

_VALUES_PER_BLOCK = 2**23  # of scatter matrices, while they are decoded or scored


def _blend(windows: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each sample, the taper-weighted average of the windows that hold it."""
    sizes, rows = spans.lengths(windows), spans.indices(windows)
    weight = weights[spans.offsets(sizes)]
    sums = [np.bincount(rows, weight * np.repeat(column, sizes)) for column in probabilities.T]
    return np.column_stack(sums) / np.bincount(rows, weight)[:, None]


def _nearest(windows: np.ndarray) -> np.ndarray:
    """For each sample, the most central of the windows that hold it."""
    centres = windows.mean(axis=1)
    edges = np.clip((centres[:-1] + centres[1:]) / 2, windows[1:, 0], windows[:-1, 1])
    return np.searchsorted(edges, np.arange(windows[-1, 1]), side="right")


def _layout(model: LatentModel, scoring: bool) -> WindowLayout:
    """The model's own windows; for scoring, plain ones that count each sample once."""
    own = cast(WindowLayout, model.layout)
    return WindowLayout(np.ones(own.length)) if scoring else own


def _over_windows(
    model: LatentModel, batch: Batch, task: Callable[[Batch], np.ndarray], scoring: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The windows of a batch of segments, and the task's results for them, a block at a time."""
    layout = _layout(model, scoring)
    windows = layout.pieces(spans.from_bounds(batch.bounds))
    per_block = max(1, _VALUES_PER_BLOCK // batch.data.n_channels**2)
    n_blocks = math.ceil(len(windows) / per_block) if model.site_roles.grouping == "any" else 1
    blocks = np.array_split(windows, n_blocks)
    return windows, np.concatenate([task(layout.windowed(batch, block)) for block in blocks])


def _sample_densities(
    model: LatentModel, batch: Batch, density: Callable[[Batch], np.ndarray]
) -> np.ndarray:
    """Each window's log density, divided among its samples, as (1, time).

    A score's standard error comes from blocks, whose edges may cut a window. The samples before a
    cut then get their marginal density, and the later samples their density given the earlier ones.
    Dividing the density evenly would correlate neighbouring blocks, and a block's score would not
    cover the same samples as in other models.
    """
    scored, totals = _over_windows(model, batch, density, scoring=True)
    cuts = np.setdiff1d(batch.extras.get("block_starts", np.zeros(0, int)), scored[:, 0])
    cuts = cuts[cuts < batch.n_samples]  # a `Batch.span` inherits those of the whole batch
    if len(cuts) and model.site_roles.grouping == "any" and model.site_roles.observes == "samples":
        heads = np.column_stack([scored[np.searchsorted(scored[:, 0], cuts) - 1, 0], cuts])
        scored = np.vstack([scored, heads])
        totals = np.concatenate([totals, density(_layout(model, True).windowed(batch, heads))])
    order = scored[:, 1].argsort()
    (starts, stops), totals = scored[order].T, totals[order]
    continues = np.diff(starts, prepend=-1) == 0  # the span before it, in the same window
    parts = totals - np.where(continues, np.roll(totals, 1), 0)
    sizes = np.diff(stops, prepend=0)
    return np.repeat(parts / sizes, sizes)[None]


def _likelihood(trace: ModelTrace) -> Scatter | None:
    found = [s.distribution for s in trace.of("data") if isinstance(s.distribution, Scatter)]
    return found[0] if found else None


class WindowStates(Discrete):
    """A state for each window. With `closed_form`, the program is the paper's, unedited."""

    def __init__(self, closed_form: bool) -> None:
        self.closed_form = closed_form

    def _over(
        self, model: LatentModel, values: Values, batch: Batch, task: Callable[[States], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        return _over_windows(model, batch, lambda b: task(self._states(model, values, b)))

    def decode(
        self, model: LatentModel, values: Values, batch: Batch
    ) -> tuple[np.ndarray, np.ndarray]:
        windows, probabilities = self._over(model, values, batch, lambda states: states.decode()[0])
        courses = _blend(windows, probabilities, _layout(model, False).weights)
        return courses, courses.argmax(1)

    def sample_paths(
        self, model: LatentModel, values: Values, batch: Batch, n_paths: int
    ) -> np.ndarray:
        windows, paths = self._over(model, values, batch, lambda s: s.sample_paths(n_paths).T)
        return paths[_nearest(windows)].T

    def score_method(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> str:
        return "closed form"

    def pointwise(
        self, model: LatentModel, values: Values, batch: Batch, n_particles: int
    ) -> np.ndarray:
        def density(windows: Batch) -> np.ndarray:
            return self._states(model, values, windows).pointwise().cpu().numpy()

        return _sample_densities(model, batch, density)

    def predictive(
        self, model: LatentModel, posterior: object
    ) -> Callable[[Batch], np.ndarray] | None:
        q = getattr(getattr(posterior, "factors", {}).get("precision"), "q", None)
        if not self.closed_form or not isinstance(q, Wishart):
            return None
        return partial(_integrated, model, posterior.centre(), q)  # type: ignore[attr-defined]

    def simulate(self, model: LatentModel, values: Values, batch: Batch) -> tuple[Tensor, Tensor]:
        sizes = spans.lengths(model.layout.independent_spans(spans.from_bounds(batch.bounds)))
        dof = torch.as_tensor(sizes).to(batch.data.mean)
        windows = replace(
            batch,
            bounds=spans.bounds(sizes),
            recording=batch.recording[:1].repeat(len(sizes)),
            extras={"dof": dof},
            covariates=batch.covariates.rows(np.cumsum(sizes) - (sizes + 1) // 2),
        )
        trace: ModelTrace = PartialTrace(model, windows, values)
        if _likelihood(trace) is None:  # it needs something to observe
            made_up = dof[:, None, None] * batch.data.covariance
            trace = PartialTrace(model, replace(windows, x=made_up), values, unobserve=True)
        likelihood = _likelihood(trace)
        if likelihood is None or model.site_roles.joined_by is None:
            raise InputError(
                "Only a program that observes the windows by Scatter can draw samples."
            )
        require_any_recording(model)
        samples = likelihood.draw_samples()
        inside = torch.arange(samples.shape[1], device=dof.device) < dof[:, None]
        states = likelihood.states.repeat_interleave(dof.long())
        return samples[inside], torch.nn.functional.one_hot(states, model.n_states)

    def moments(self, model: LatentModel, values: Values, batch: Batch) -> Moments | None:
        likelihood = _likelihood(ModelTrace(model, batch, values))
        if likelihood is None:
            return None
        covariances = expected.inverse(likelihood.precision)
        return torch.zeros_like(covariances[:, 0]), covariances


def _integrated(model: LatentModel, centre: Values, q: Wishart, batch: Batch) -> np.ndarray:
    """Each window's density with the precisions integrated out, mixed by the mean weights."""
    trace = ModelTrace(model, model.layout.placeholder(batch.data, 0), centre)
    log_weights = expected.expect_log(trace.sites["weights"].value)

    def density(windows: Batch) -> np.ndarray:
        each = scatter_predictive(q, windows.observed, windows.extras["dof"]) + log_weights
        return each.logsumexp(1).cpu().numpy()

    return _sample_densities(model, batch, density)
