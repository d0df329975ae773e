"""The default guide for the global sites: one independent factor for each."""

from typing import Any

import pyro
from torch import Tensor, nn

from pyrodyn._torch import expose, prefixed, under
from pyrodyn._tracing import Values
from pyrodyn.data.batch import Batch
from pyrodyn.guides.conjugate import ConjugateFactor
from pyrodyn.guides.point import PointFactor


class MeanField(nn.Module):
    """q(global sites) = the product of q(site)."""

    def __init__(self, factors: dict[str, Any]) -> None:
        super().__init__()
        self.factors, self.parts = factors, nn.ModuleList(factors.values())

    def forward(self, batch: Batch) -> Values:
        expose("guide", self)
        return {name: pyro.sample(name, q.distribution()) for name, q in self.factors.items()}

    @property
    def is_point(self) -> bool:
        """Whether there is no uncertainty in any site."""
        return all(type(factor) is PointFactor for factor in self.factors.values())

    def families(self) -> dict[str, str]:
        """The name of each factor's family."""
        return {
            name: type(factor.q if isinstance(factor, ConjugateFactor) else factor).__name__
            for name, factor in self.factors.items()
        }

    def centre(self) -> Values:
        """The values to plug in."""
        return {name: factor.centre() for name, factor in self.factors.items()}

    def expected(self) -> Values:
        """The same, with conjugate sites carrying their expected statistics."""
        return {name: factor.expected() for name, factor in self.factors.items()}

    def draw(self) -> Values:
        """A joint posterior draw."""
        return {name: factor.draw() for name, factor in self.factors.items()}

    def settle(self) -> None:
        """Take in what gradient steps have done."""
        for factor in self.factors.values():
            factor.settle()

    def state(self) -> dict[str, Tensor]:
        """Everything learnt, once settled."""
        states = (prefixed(f"{name}/", factor.state()) for name, factor in self.factors.items())
        return {key: tensor for state in states for key, tensor in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        for name, factor in self.factors.items():
            factor.restore(under(f"{name}/", state))
