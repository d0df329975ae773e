"""From a user's data to prepared, checked samples that a model can train on."""

import warnings
from typing import Any

import numpy as np

from pyrodyn._errors import DataWarning, InputError
from pyrodyn._executor import executor_for
from pyrodyn._torch import device_for
from pyrodyn.data import checks, limits, spans
from pyrodyn.data.reading import as_dataset
from pyrodyn.inference.batches import Batches
from pyrodyn.models import Model
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.samples import Samples


class Study:
    """Training data that have passed every check for one model."""

    def __init__(
        self,
        model: Model,
        data: Any,
        steps: Any,
        device: Any = "cpu",
        client: Any = None,
        show: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"The model comes first, such as pyrodyn.HMM(n_states=8); got {model!r:.60}."
            )
        device, observation = device_for(device), model.observation
        self.data = steps.conform(data) if isinstance(steps, Preparation) else as_dataset(data)
        if self.data[0]._is_scatter and not model._reads_scatter:
            raise InputError(
                f"{type(model).__name__} needs samples. Use WishartMixture for scatter matrices."
            )
        groups = Groups(self.data, executor_for(client))
        if not isinstance(steps, Preparation):
            steps = Preparation.learn(steps, self.data, groups, observation.continuous, show)
        self.preparation = steps
        self.samples = Samples(
            groups, steps, observation.lags, [r._identity for r in self.data], show
        )
        self._check(model)
        self.summary = self.samples.summary(device)
        self.model = model._bound(self.summary)
        self.batches = Batches(self.samples, self.model, self.summary)

    def _check(self, model: Model) -> None:
        samples, n_states = self.samples, model.n_states
        sizes, size = spans.lengths(samples.segments(samples.lags)), len(samples.channels)
        if model.observation.continuous:
            checks.require_full_rank(samples.moments, samples.channels)
        if sizes.sum() < (n_states if samples.from_scatter else 2 * n_states):
            raise InputError(
                f"Too few samples: {sizes.sum()} for {n_states} states. Add data or use "
                "fewer states."
            )
        width = size * (1 + samples.lags)
        limits.require_memory(
            200.0 * n_states * width**2 + float(sizes.max()) * (80 * n_states + 12 * width),
            f"Fitting {n_states} states to {size} channels, with {sizes.max()} samples in a row,",
            "Use fewer states, fewer channels (prepare.PCA) or shorter recordings.",
        )
        amplitudes = np.concatenate([part.amplitudes for part in samples.contents])
        notes = checks.amplitude_advice(self.data.names, amplitudes)
        if not getattr(model.observation, "learn_mean", True):
            notes += checks.offset_advice(samples.moments, samples.channels)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=4)
