"""From a user's data to prepared, checked samples that a model can train on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.isolation import device_for
from pyrodyn._utils.parts import covariates_of
from pyrodyn._utils.progress import silenced
from pyrodyn.core import Model
from pyrodyn.data import checks, limits, spans
from pyrodyn.data.covariate_coding import learn_coding
from pyrodyn.data.projection import Projection
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.checks.choose_method import Plan, Request, plan
from pyrodyn.prepare.aligning import advice_on_subjects
from pyrodyn.prepare.preparation import Groups, Preparation
from pyrodyn.prepare.projection import obstacle, projection_of
from pyrodyn.prepare.samples import Samples
from pyrodyn.prepare.signal import Step
from pyrodyn.results.labels import Labeller

Steps = Sequence[Step] | Preparation | None


class Study:
    """Training data that have passed every check for one model."""

    def __init__(
        self,
        model: Model,
        data: object,
        steps: Steps,
        device: str | torch.device = "cpu",
        client: object = None,
        show: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"The model comes first, such as pyrodyn.HMM(n_states=8); got {model!r:.60}."
            )
        device, observation = device_for(device), model.observation
        with silenced(not show):
            self.data = steps.conform(data) if isinstance(steps, Preparation) else as_dataset(data)
        if self.data[0].is_scatter and not model.layout.reads_scatter:
            raise InputError(
                f"{type(model).__name__} needs samples. Use WishartMixture for scatter matrices."
            )
        self._executor = executor_for(client)
        self._show = show
        groups = Groups(self.data, self._executor)
        incomplete = observation.keeps_incomplete
        if isinstance(steps, Preparation):
            steps = steps.keeping_incomplete(incomplete, steps.steps, self.data)
        else:
            steps = Preparation.learn(
                steps, self.data, groups, observation.continuous, show, incomplete
            )
        coding = learn_coding(self.data, covariates_of(model))
        self.preparation = replace(steps, covariates=coding)
        self.samples = self._prepared(groups, observation.lags)
        self._check(model)
        summary = replace(self.samples.summary(), projection=self._projection(model))
        self.summary = summary.to(device)
        self.model = model.bind(self.summary)
        self.batches = Batches(self.samples, self.model, self.summary)

    def _prepared(self, groups: Groups, lags: int) -> Samples:
        known = [recording.identity for recording in self.data]
        return Samples(groups, self.preparation, lags, known, self._show, with_ranks=True)

    def _projection(self, model: Model) -> Projection | None:
        """The map from the channels to the prepared samples, for a model that asks for it."""
        if not getattr(model, "channel_space", False):
            return None
        if reason := obstacle(self.preparation):
            warn_about_data(
                f"{type(model).__name__}'s parameters describe the prepared data and not the "
                f"channels, because {reason}. Prepare without that step, or pass "
                "channel_space=False to accept this."
            )
            return None
        if (projection := projection_of(self.preparation)) is not None:
            size = projection.matrix.shape[1]
            limits.require_memory(
                200.0 * model.n_states * size**2,
                f"Keeping {model.n_states} modes in the {size} dimensions that enter PCA",
                "Use fewer channels or lags, or channel_space=False.",
            )
        return projection

    def plan(self, request: Request) -> Plan:
        """Check the program on these data, and lay them out as it needs."""
        chosen = plan(self.model, self.batches, request)
        self.model = chosen.model
        grouping = self.model.site_roles.grouping
        if grouping != "any":
            groups = Groups(self.data, self._executor, grouping)
            self.samples = self._prepared(groups, self.samples.lags)
        self.batches = self.batches.of(self.samples, self.model)
        return chosen

    def labeller(self, chosen: Plan, model: Model) -> Labeller:
        """Names for the axes of a model's results on these data."""
        rate = self.samples.timelines[0].rate
        return Labeller(model, chosen.probe, self.samples.channels, self.data.names, rate)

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
        if not model.observation.learn_mean:
            notes += checks.offset_advice(samples.moments, samples.channels)
        notes += advice_on_subjects(self.preparation.steps, self.data)
        if self.preparation.ranks_raw_variance:
            notes += checks.unit_advice(self.data[0])
        if (n_lags := self.preparation.n_lags) is not None:
            notes += samples.rank_advice(n_lags)
        for note in notes:
            warn_about_data(note)
