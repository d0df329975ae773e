"""What tracing needs of a model. `pyrodyn.Model` provides it."""

from typing import Protocol, Self

from torch import nn

from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout
from pyrodyn.observations import Observation
from pyrodyn.tracing.site_roles import SiteRoles

PARTS = "parts/"  # begins the names, among a model's networks, of those that its parts own


class Program(Protocol):
    """A Pyro program with its priors, its networks and the layout of its data."""

    n_states: int
    observation: Observation
    priors: dict[str, object]
    layout: Layout
    networks: nn.ModuleDict
    site_roles: SiteRoles

    def bind(self, data: Summary) -> Self:
        """A copy for these data, with fresh networks."""

    def __call__(self, batch: Batch) -> None:
        """Run the program with the priors in force."""
