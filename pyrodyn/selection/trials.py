"""What the many fits of a comparison have in common."""

import warnings
from typing import Any

from pyrodyn._utils.errors import FitWarning
from pyrodyn._utils.executor import Executor
from pyrodyn.core import Model
from pyrodyn.data import Dataset
from pyrodyn.fitting.entry import fit
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.results.fit import Fit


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
