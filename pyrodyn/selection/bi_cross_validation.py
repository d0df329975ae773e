"""Bi-cross-validation (Wei et al. 2026): hold out channels as well as people.

1. Fit the model to half of the channels, Y, of the training data.
2. Estimate the states of the other half, X, from those time courses.
3. Decode the test data's X.
4. Score the test data's Y under those probabilities: the sum of p(state | X) log p(y | state).

The scored channels never choose their own states, so states that one half of the channels cannot
predict in the other lower the score.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy import linalg

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.executor import Executor
from pyrodyn._utils.parts import is_shipped, settings_of
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model
from pyrodyn.data import Dataset, spans
from pyrodyn.data.timeline import Timeline
from pyrodyn.kernels import chain
from pyrodyn.prepare import PCA
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.signal import Step
from pyrodyn.results.scoring.score import blocks_per_recording, unit_edges
from pyrodyn.selection.baseline import variant
from pyrodyn.selection.ranking import paired
from pyrodyn.selection.trials import learn_preparation, quiet_fit

_FEWEST_CHANNELS = 4  # so that each half has a pair, and with it a correlation
_CLOSED_FORM_SETTINGS = {"learn_mean", "covariance", "rank", "order"}


class _Rows(NamedTuple):
    """One recording's prepared samples, each after the regressors that predict it."""

    timeline: Timeline
    values: np.ndarray


def _at_rows(result: xr.DataArray, timeline: Timeline) -> np.ndarray:
    """A result that lies on a recording's own time axis, at that recording's prepared rows."""
    nearest = np.floor(timeline.origins() + 0.5).astype(int)
    return result.values[np.minimum(nearest, len(result) - 1)]


@dataclass(frozen=True)
class _Half:
    """Some channels of one split, and the preparation that was learnt from their training data."""

    train: Dataset
    test: Dataset
    preparation: Preparation

    def rows(self, data: Dataset, model: Model) -> Iterator[_Rows]:
        """Each recording as columns of a constant, the past and the present."""
        lags, n_constants = model.observation.lags, int(model.observation.learn_mean)
        ready = self.preparation.meeting(Groups(data, Executor()))
        for recording in data:
            signal = ready.run(recording, recording.values, np.float64).dense()
            now = np.flatnonzero(spans.offsets(signal.timeline.sizes) >= lags)
            columns = [signal.values[now - lag] for lag in range(lags, -1, -1)]
            values = np.hstack([np.ones((len(now), n_constants)), *columns])
            yield _Rows(signal.timeline.trimmed(lags, 0), values)


@dataclass(frozen=True)
class _LinearStates:
    """Gaussian states whose means are linear in the regressors.

    Attributes
    ----------
    whiteners : (state, column, channel)
        They turn a row into the state's whitened residual.
    log_normalisers : (state,)
    """

    whiteners: np.ndarray
    log_normalisers: np.ndarray

    @classmethod
    def estimate(
        cls, recordings: Iterable[_Rows], courses: Iterable[xr.DataArray], model: Model
    ) -> "_LinearStates":
        """Weighted least squares, with the time courses as the weights."""
        scatter, counts = np.zeros((1, 1, 1)), np.zeros(model.n_states)
        for rows, course in zip(recordings, courses, strict=True):
            weights = np.nan_to_num(_at_rows(course, rows.timeline)).astype(float)
            scatter = scatter + np.stack([(rows.values.T * w) @ rows.values for w in weights.T])
            counts += weights.sum(axis=0)
        # A sample of the pooled moments for each column keeps a rare or unused state well defined.
        n_columns = scatter.shape[-1]
        scatter = scatter + n_columns * scatter.sum(axis=0) / counts.sum()
        counts += n_columns

        observation = model.observation
        size = (n_columns - observation.learn_mean) // (observation.lags + 1)
        slopes = np.linalg.solve(scatter[:, :-size, :-size], scatter[:, :-size, -size:])
        to_residuals = np.concatenate([-slopes, np.tile(np.eye(size), (len(slopes), 1, 1))], axis=1)
        unexplained = to_residuals.swapaxes(1, 2) @ scatter @ to_residuals
        covariances = unexplained / counts[:, None, None]
        if _form(model) == "diagonal":
            covariances *= np.eye(size)
        if _form(model) == "shared":
            covariances[:] = unexplained.sum(axis=0) / counts.sum()

        roots = np.linalg.cholesky(covariances)
        pairs = zip(roots, to_residuals)
        whiteners = np.stack([linalg.solve_triangular(r, m.T, lower=True).T for r, m in pairs])
        log_determinants = 2 * np.log(np.einsum("kcc->kc", roots)).sum(axis=1)
        return cls(whiteners, -(log_determinants + size * math.log(2 * math.pi)) / 2)

    def log_densities(self, rows: _Rows) -> np.ndarray:
        """(row, state), in nats."""
        squares = [np.square(rows.values @ whitener).sum(axis=1) for whitener in self.whiteners]
        return self.log_normalisers - np.column_stack(squares) / 2


def _form(model: Model) -> str:
    return getattr(model.observation, "covariance", "full")


def _move_counts(
    timelines: Iterable[Timeline], paths: Iterable[xr.DataArray], n_states: int
) -> np.ndarray:
    """The (state, state) moves between prepared samples, with one more of each as a flat prior."""
    counts = np.ones((n_states, n_states))
    for timeline, path in zip(timelines, paths, strict=True):
        states = _at_rows(path, timeline)
        follows = (spans.offsets(timeline.sizes) > 0)[1:] & (states[:-1] >= 0) & (states[1:] >= 0)
        np.add.at(counts, (states[:-1][follows], states[1:][follows]), 1)
    return counts


def _decoded(rows: _Rows, states: _LinearStates, moves: np.ndarray) -> xr.DataArray:
    """The states' probabilities under the Markov chain that has these counts of moves."""
    table, sizes = states.log_densities(rows), rows.timeline.sizes
    if not len(table):
        return rows.timeline.label(table, "time_course")
    lattice = chain.Lattice(
        log_likelihood=table,
        log_initial=np.tile(np.log(moves.sum(axis=1) / moves.sum()), (len(sizes), 1)),
        log_transition=np.log(moves / moves.sum(axis=1, keepdims=True))[None],
        conditions=np.zeros(len(table), int),
        emits=np.arange(len(moves)),
        bounds=spans.bounds(sizes),
    )
    smoothed = chain.forward_backward(lattice, True, torch.get_num_threads())
    return rows.timeline.label(smoothed.marginals, "time_course")


def _trial(
    options: dict[str, Any], job: tuple[Model, int], splits: list[tuple[_Half, _Half]]
) -> pd.DataFrame:
    """The four steps for one model and one split. The result is like a `Score`'s units."""
    model, (x, y) = job[0], splits[job[1]]
    timelines = [rows.timeline for rows in y.rows(y.train, model)]
    courses: Sequence[xr.DataArray]
    if model.n_states == 1:
        courses = [t.label(np.ones((t.sizes.sum(), 1)), "time_course") for t in timelines]
        moves = np.ones((1, 1))
    else:
        fitted = quiet_fit(model, y.train, {**options, "prepare": y.preparation})
        courses = fitted.time_courses()
        moves = _move_counts(timelines, fitted.state_paths(), model.n_states)
    of_x, of_y = (_LinearStates.estimate(h.rows(h.train, model), courses, model) for h in (x, y))

    units, n_blocks = [], blocks_per_recording(len(y.test))
    for given, scored in zip(x.rows(x.test, model), y.rows(y.test, model)):
        probabilities = _at_rows(_decoded(given, of_x, moves), scored.timeline)
        expected = np.sum(probabilities * of_y.log_densities(scored), axis=1)
        expected = expected[~np.isnan(expected)]  # X may have gaps that Y has not
        edges = unit_edges([len(expected)], n_blocks)[0]
        units += [(part.sum(), len(part)) for part in np.split(expected, edges)[1:]]
    return pd.DataFrame(units, columns=["log_likelihood", "n_samples"], dtype=float)


def _halves(
    train: Dataset, test: Dataset, steps: list[Step], model: Model, rng: np.random.Generator
) -> tuple[_Half, _Half]:
    """X and Y: random halves of the channels, each prepared by itself."""
    channels = train.channels
    test = Preparation((), channels, train.sampling_frequency).conform(test)

    def half(positions: np.ndarray) -> _Half:
        names = [channels[i] for i in np.sort(positions)]
        own = [Dataset(r.with_channels(names) for r in data) for data in (train, test)]
        scaled = [_for_share(step, len(names) / len(channels)) for step in steps]
        return _Half(own[0], own[1], learn_preparation(scaled, own[0], model))

    first, second = np.array_split(rng.permutation(len(channels)), 2)
    return half(first), half(second)


def _for_share(step: Step, share: float) -> Step:
    """The step for this share of the channels: PCA keeps the same share of its components."""
    if not isinstance(step, PCA):
        return step
    return PCA(math.ceil(share * step.n_components), step.whiten, at_most=True)


def require_servable(model: Model, data: Dataset, options: dict[str, Any]) -> None:
    """Raise unless bi-cross-validation suits this model, these data and these options of `fit`."""
    observation, reason = model.observation, None
    # Of the shipped observation models, Gaussian and Autoregressive meet all of these conditions.
    is_closed_form = (
        is_shipped(type(observation))
        and (observation.can_mix or observation.lags > 0)
        and settings_of(observation).keys() <= _CLOSED_FORM_SETTINGS
        and _form(model) != "low_rank"
    )
    if data[0].is_scatter:
        reason = "needs samples, not scatter matrices"
    elif len(data.channels) < _FEWEST_CHANNELS:
        reason = f"needs {_FEWEST_CHANNELS} channels or more to halve; got {len(data.channels)}"
    elif model.latents.mixes:
        reason = f"needs one state at a time, and {type(model).__name__} mixes modes"
    elif not is_closed_form:
        reason = (
            "needs states that it can estimate in closed form: Autoregressive, or Gaussian with a "
            f"full, diagonal or shared covariance; got {observation!r}"
        )
    if reason:
        raise InputError(f"Bi-cross-validation {reason}. Choose by the held-out likelihood alone.")
    if not isinstance(options.get("init", ""), str):
        raise InputError("Bi-cross-validation fits half of the channels afresh. Leave out init=.")


def bi_cross_validate(
    model: Model,
    n_states: Sequence[int],
    splits: Sequence[tuple[Dataset, Dataset]],
    steps: Sequence[Step] | Step | None,
    *,
    seed: int,
    progress: bool,
    executor: Executor,
    options: dict[str, Any],
) -> pd.DataFrame:
    """A row for one state and for each of `n_states`, summed over the (train, test) splits.

    The columns are ``log_likelihood``, its ``difference`` from the best and that difference's
    paired error, ``difference_se``, all in nats; and ``tied``, within two such errors. `steps` are
    the unlearnt preparation for all the channels, and `options` go to `fit`.
    """
    require_servable(model, splits[0][0], options)
    counts = sorted({1, *(require_int("n_states", count) for count in n_states)})
    models = [variant(model, {"n_states": count}) for count in counts]
    steps = [] if steps is None else list(steps) if isinstance(steps, Sequence) else [steps]
    rng = np.random.default_rng(require_int("seed", seed, 0))
    halves = executor.put([_halves(train, test, steps, model, rng) for train, test in splits])

    jobs = list(itertools.product(models, range(len(splits))))
    running = executor.spread(partial(_trial, {**options, "seed": seed}), jobs, halves)
    trials = list(progress_bar(running, "Bi-cross-validating", progress, total=len(jobs)))
    units = [pd.concat(trials[i : i + len(splits)]) for i in range(0, len(jobs), len(splits))]
    if units[0].empty:
        raise InputError("No test sample has both halves of the channels. Give longer test data.")

    totals = [own["log_likelihood"].sum() for own in units]
    gaps, errors = np.transpose([paired(own, units[np.argmax(totals)]) for own in units])
    columns = {
        "log_likelihood": totals,
        "difference": gaps,
        "difference_se": errors,
        "tied": (gaps == 0) | (-gaps <= 2 * errors),
    }
    return pd.DataFrame(columns, pd.Index(counts, name="n_states"))
