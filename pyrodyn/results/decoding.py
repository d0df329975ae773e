"""The tasks that give a fit's results for each sample of a batch."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from pyrodyn.core import Batch, Model
from pyrodyn.inference.posteriors.draws import Draws, Posterior
from pyrodyn.results.record import reweighted
from pyrodyn.tracing.trace import Values

Task = Callable[[Batch], tuple[np.ndarray, ...]]
_AVERAGED_DRAWS = 40


def _averaged_over(posterior: Posterior, guide: str) -> list[Values]:
    """The draws over which time courses are averaged: none, unless they are from Gibbs sampling."""
    return cast(Draws, posterior).spaced(_AVERAGED_DRAWS) if guide == "Gibbs" else []


def decoder(model: Model, posterior: Posterior, guide: str) -> Task:
    """Time courses, in the precision of the samples, and the path at the posterior's centre."""
    return partial(_decode, model, posterior.centre(), _averaged_over(posterior, guide))


def _decode(
    model: Model, centre: Values, draws: list[Values], batch: Batch
) -> tuple[np.ndarray, ...]:
    courses, path, *second = model.latents.decode(model, centre, batch)
    if draws:
        courses = _mean_courses(model, draws, batch)
    precision = np.float32 if batch.observed.element_size() == 4 else np.float64
    courses, *second = (np.ascontiguousarray(array, precision) for array in (courses, *second))
    return courses, path.astype(np.int16), *second


def _mean_courses(model: Model, draws: list[Values], batch: Batch) -> np.ndarray:
    each = (model.latents.decode(model, values, batch)[0] for values in draws)
    return sum(each, np.zeros(())) / len(draws)


def spreader(model: Model, posterior: Posterior, guide: str, traces: np.ndarray | None) -> Task:
    """The time courses' standard deviations, after weighting by any `traces`."""
    return partial(_spread, model, posterior.centre(), _averaged_over(posterior, guide), traces)


def _spread(
    model: Model, centre: Values, draws: list[Values], traces: np.ndarray | None, batch: Batch
) -> tuple[np.ndarray]:
    if draws:
        probabilities = _mean_courses(model, draws, batch).clip(0, 1)
        return (np.sqrt(probabilities * (1 - probabilities)),)
    return (model.latents.spread(model, centre, batch, partial(reweighted, traces)),)


def paths(model: Model, draws: list[Values], each: int, batch: Batch) -> tuple[np.ndarray]:
    """(time, path) draws of the states: `each` for every set of values."""
    found = [
        model.latents.sample_paths(model, values, batch, each).astype(np.int16) for values in draws
    ]
    return (np.ascontiguousarray(np.concatenate(found).T),)
