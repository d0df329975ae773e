"""The starts and the schedule of a model that has one state for each window."""

import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from torch import Tensor

from pyrodyn.data.batch import Batch
from pyrodyn.data.windows import WindowLayout
from pyrodyn.latents.base import LatentModel
from pyrodyn.tracing.trace import Values
from pyrodyn.training.base import Schedule, Training, epochs_for
from pyrodyn.training.starts import kmeans
from pyrodyn.training.starts.problem import StartProblem

_WINDOWS_PER_STEP = 2000


class WindowTraining(Training):
    """Starts from k-means on the scatter matrices. `one_state` makes the static model."""

    def __init__(self, one_state: Callable[[], LatentModel]) -> None:
        self.one_state = one_state

    def schedule(self, model: LatentModel, n_samples: int) -> Schedule:
        layout = cast(WindowLayout, model.layout)
        n_epochs = epochs_for(500, _WINDOWS_PER_STEP, math.ceil(n_samples / layout.step))
        return Schedule(n_epochs, _WINDOWS_PER_STEP, layout.length, 0.02)

    def guesses(
        self, model: LatentModel, batch: Batch, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        return kmeans.on_scatter_matrices(StartProblem.of(model, batch, rng))

    def split_merge(
        self, model: LatentModel, values: Values, batch: Batch, rng: np.random.Generator
    ) -> None:
        return None

    def static(self, model: LatentModel) -> LatentModel:
        return self.one_state()
