"""Coordinate ascent for an observation model that sees its states through each person's map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, cast

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.parts import changed, is_shipped
from pyrodyn.core import Batch, Model, ModelTrace, Summary
from pyrodyn.data.batch import Context
from pyrodyn.distributions import HiddenChain
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.emissions.gaussian import plain_moments
from pyrodyn.distributions.maps.gaussian import MappedGaussian
from pyrodyn.distributions.maps.updates import MapUpdates, Sums
from pyrodyn.inference.batches import Source
from pyrodyn.inference.objective import Tangent
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.inference.posteriors.point_factor import NormalFactor, PointFactor
from pyrodyn.observations import Observation
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import Values

_N_DRAWS = 12
_FEWEST_PASSES, _LATEST_PASSES, _CREEP = 20, 5, 0.05


class HasMaps(Protocol):
    """What `observations.Individual` offers to training."""

    by: str

    def person(self, context: Context) -> Tensor:
        """Each sample's person, or -1."""

    def shared(self) -> Observation:
        """The observation model of the samples after their maps."""

    def map_updates(self, data: Summary) -> MapUpdates:
        """The start and the steps."""


def part_with_maps(model: Model) -> HasMaps | None:
    """The observation model, if its own start and updates are those of this program.

    An edited program, or another prior on the maps, gets the general method instead.
    """
    part = model.observation
    is_ours = is_shipped(type(model)) and is_shipped(type(part)) and "model" not in vars(model)
    if not is_ours or not hasattr(part, "map_updates") or model.priors.keys() & MapUpdates.sites:
        return None
    return cast(HasMaps, part) if model.layout.has_sample_rows else None


def is_creeping(elbos: Sequence[float]) -> bool:
    """Whether the latest passes have added little to all that training has gained.

    With many channels, real people's maps can turn a little further for hundreds of passes, which
    predicts new people no better.
    """
    if len(elbos) < _FEWEST_PASSES:
        return False
    return elbos[-1] - elbos[-1 - _LATEST_PASSES] < _CREEP * (elbos[-1] - elbos[0])


def runs_of(part: HasMaps, batch: Batch) -> list[tuple[int, Tensor]]:
    """Each run of one person's samples in a batch, with that person."""
    people, counts = torch.unique_consecutive(part.person(Context(batch, None)), return_counts=True)
    return list(zip(people.tolist(), batch.observed.split(counts.tolist())))


def _sums(batch: Batch, part: HasMaps) -> Sums:
    data = batch.data
    n_people, size = data.n_levels(part.by), data.n_channels
    count, first, second = (data.mean.new_zeros(n_people, *[size] * rank) for rank in range(3))
    for person, x in runs_of(part, batch):
        own = plain_moments(x, data.mean.new_ones(len(x), 1))
        count[person] += len(x)
        first[person] += own[0][0]
        second[person] += own[1][0]
    return Sums(count, first, second)


def first_maps(
    part: HasMaps, source: Source, data: Summary, target: tuple[Tensor, Tensor] | None = None
) -> Values:
    """Values that give each person the same mean and covariance: those of `target`, if given."""
    return part.map_updates(data).first_values(source.total(_sums, part), target)


def hold_maps(model: Model, guide: MeanField, fitted: MeanField, probe: Batch) -> None:
    """Keep the people's sites as the start has `fitted` them, while gradient steps train the rest."""
    if (part := part_with_maps(model)) is None:
        return
    pooled = ModelTrace(changed(model, observation=part.shared()), probe, guide.centre())
    for name in guide.factors.keys() - pooled.sites.keys():
        if guide.factors[name].family() == fitted.factors[name].family():
            guide.factors[name].restore(fitted.factors[name].state())
        guide.factors[name].requires_grad_(False)
    guide.eval()  # or Pyro warns of the parameters that take no gradient


@dataclass
class MappedSites:
    """The factors that the observation model's own steps update."""

    model: Model
    updates: MapUpdates
    factors: dict[str, PointFactor]
    learnt: list[str]  # all the sites that are being fitted, apart from those with other priors
    _cost: float = 0.0  # of the factors' spread, under the priors that they were made for

    @classmethod
    def of(cls, model: Model, guide: MeanField, data: Summary) -> Self | None:
        """None for a model that has no such steps."""
        if (part := part_with_maps(model)) is None:
            return None
        factors = {n: f for n, f in guide.unconstrained.items() if n in MapUpdates.sites}
        fitted = [*guide.conjugate, *guide.unconstrained]
        replaced = {*model.priors, *(convention(name).inverse for name in model.priors)}
        return cls(model, part.map_updates(data), factors, [n for n in fitted if n not in replaced])

    def update(self, statistics: Tangent, trace: ModelTrace) -> None:
        """One step for each site. `trace` is a run at the guide's expected values."""
        found, states = trace.statistics(statistics.slopes), trace.of("data")[0].distribution
        shared = cast(MappedGaussian, cast(HiddenChain, states).emission.distribution)
        # The last person is the population, who has no samples.
        by_person = (
            part.unflatten(0, (-1, self.model.n_states))[:-1]
            for part in (found.counts, found.sums, found.scatter)
        )
        moments = (e.expect(shared.loc), e.expect(shared.precision))
        with torch.no_grad():
            values = trace.values("global", "derived")
            placed, self._cost = self.updates.step(Sums(*by_person), moments, values, self.learnt)
            for name, (value, frame) in placed.items():
                self.factors[name].place(value, frame)

    def volume(self) -> Tensor | float:
        """What the Gaussians add to the log joint at `expected`, in Laplace's approximation."""
        total: Tensor | float = self._cost
        for factor in self.factors.values():
            if not factor.is_point:
                stretch = factor.constrain(factor.loc.detach())[1]
                total = total + stretch + factor.loc.numel() * math.log(2 * math.pi) / 2
        return total

    @torch.no_grad()
    def bound(self, log_joint: Callable[[Values], Tensor]) -> tuple[float, float]:
        """E[log joint] under these factors plus their entropy, by Monte Carlo, and its error."""
        estimates = []
        for _ in range(_N_DRAWS):
            drawn = {n: cast(NormalFactor, f).draw_by_row() for n, f in self.factors.items()}
            log_q = sum(each.sum() for _, each in drawn.values())
            estimates.append(float(log_joint({n: v for n, (v, _) in drawn.items()}) - log_q))
        return float(np.mean(estimates)), float(np.std(estimates, ddof=1) / math.sqrt(_N_DRAWS))
