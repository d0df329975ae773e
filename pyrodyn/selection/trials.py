"""What the many fits of a comparison have in common."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyrodyn._utils.errors import FitWarning, InputError
from pyrodyn._utils.executor import Executor
from pyrodyn._utils.validation import require_int
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.results.fit import Fit, fitted_model_of
from pyrodyn.results.fitted_model import FittedModel

_CONSTANT = 1e-12  # the variance under which a time course has no correlation


def quiet_fit(model: Model, data: Dataset, options: dict[str, Any]) -> Fit:
    """A fit without progress bars or warnings about its states."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # spare states are what a sweep looks for
        return fit(model, data, **{**options, "progress": False})


def learn_preparation(steps: object, data: Dataset, model: Model) -> Preparation:
    """The steps, learnt once for all the fits to these data."""
    observation, groups = model.observation, Groups(data, Executor())
    return Preparation.learn(
        steps, data, groups, observation.continuous, False, observation.keeps_incomplete
    )


def refuse_checkpoint(options: dict[str, Any]) -> None:
    """Raise if the options of many fits name one checkpoint, which they would all overwrite."""
    if "checkpoint" in options:
        raise InputError("checkpoint= is for a single fit. Leave it out.")


def independent_runs(n_runs: int, seed: int, options: dict[str, Any]) -> list[dict[str, Any]]:
    """The options of `fit` for runs that start at random, and that no other `seed` shares."""
    refuse_checkpoint(options)
    init = options.get("init", "auto")
    shared = {**options, "init": "explore" if init == "auto" else init}
    seeds = np.random.default_rng(require_int("seed", seed, 0)).choice(2**31, n_runs, replace=False)
    return [{**shared, "seed": int(own)} for own in seeds]


@dataclass(frozen=True)
class Run:
    """What is kept of one of many fits: enough to decode with, but no data or time courses.

    `used` says of each state whether it occurs. `guide` is the guide's name.
    """

    fitted: FittedModel
    guide: str
    elbo: float
    converged: bool
    used: np.ndarray
    occupancy: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


def kept_run(model: Model, data: Dataset, options: dict[str, Any]) -> Run:
    """A quiet fit, cut down to a `Run`."""
    result = quiet_fit(model, data, options)
    found = result.diagnostics
    return Run(
        fitted=replace(fitted_model_of(result), training=None),
        guide=found["guide"],
        elbo=result.elbo,
        converged=found["converged"],
        used=~np.isin(np.arange(len(result.means)), found["dead_states"]),
        occupancy=np.array(found["occupancy"]),
        means=result.means.values,
        covariances=result.covariances.values,
    )


def correlations(products: np.ndarray) -> np.ndarray:
    """Pearson's coefficients, from the cross-products of a column of ones and some time courses."""
    moments = products / products[0, 0]
    covariance = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
    variance = covariance.diagonal()
    spread = np.sqrt(np.where(variance > _CONSTANT, variance, np.nan))
    return covariance / np.outer(spread, spread)
