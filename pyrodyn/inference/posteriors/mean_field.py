"""The default guide for the global sites: one independent factor for each."""

from collections.abc import Mapping

import pyro
from torch import Tensor, nn

from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core.guide import Factors
from pyrodyn.data.batch import Batch
from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.point_factor import PointFactor
from pyrodyn.tracing.handlers import OwnParameters
from pyrodyn.tracing.trace import Values


class Held(nn.Module):
    """A site that keeps one value, with any statistics that it carries, while others are fitted."""

    is_point = True

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.value = value

    def expected(self) -> Tensor:
        """The value."""
        return self.value

    def centre(self) -> Tensor:
        """The value without its statistics."""
        return self.value.detach()


Factor = ConjugateFactor | PointFactor


class MeanField(nn.Module):
    """q(global sites) = the product of q(site)."""

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        super().__init__()
        self.factors = dict(factors)
        self.conjugate = {n: f for n, f in factors.items() if isinstance(f, ConjugateFactor)}
        self.unconstrained = {n: f for n, f in factors.items() if isinstance(f, PointFactor)}
        self.parts = nn.ModuleList(factors.values())

    def forward(self, batch: Batch) -> Values:
        return {name: pyro.sample(name, q) for name, q in self.distributions().items()}

    def distributions(self) -> Factors:
        """Each site's factor, with its parameters shown to Pyro."""
        with OwnParameters(self):
            pyro.module("guide", self)
        return {name: factor.distribution() for name, factor in self.factors.items()}

    @property
    def is_point(self) -> bool:
        """Whether there is no uncertainty in any site."""
        return all(factor.is_point for factor in self.factors.values())

    def families(self) -> dict[str, str]:
        """The name of each factor's family."""
        return {name: factor.family() for name, factor in self.factors.items()}

    def average_derived(self, model: object, probe: Batch) -> Values:
        """Nothing is averaged: derived sites are evaluated at the centre."""
        return {}

    def centre(self) -> Values:
        """Each factor's central value, which results plug in."""
        return {name: factor.centre() for name, factor in self.factors.items()}

    def expected(self) -> Values:
        """The central values, with conjugate sites carrying their expected statistics."""
        return {name: factor.expected() for name, factor in self.factors.items()}

    def draw(self) -> Values:
        """A joint posterior draw."""
        return {name: factor.draw() for name, factor in self.factors.items()}

    def settle(self) -> None:
        """Fold the offsets that gradient steps have trained into each factor."""
        for factor in self.factors.values():
            factor.settle()

    def state(self) -> dict[str, Tensor]:
        """The factors' parameters. Call `settle` first."""
        states = (prefixed(f"{name}/", factor.state()) for name, factor in self.factors.items())
        return {key: tensor for state in states for key, tensor in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        for name, factor in self.factors.items():
            factor.restore(strip_prefix(f"{name}/", state))
