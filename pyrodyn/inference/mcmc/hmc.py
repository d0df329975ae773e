"""Hamiltonian Monte Carlo steps for the sites that have no conjugate full conditional."""

import math

import torch
from torch import Tensor

from pyrodyn.inference.vi.laplace import Objective, UnconstrainedSites
from pyrodyn.tracing.trace import Values

_N_LEAPS = 6
_TARGET_ACCEPTANCE = 0.8


class Hamiltonian:
    """A position in the sites' unconstrained coordinates, and a step size that warm-up tunes."""

    def __init__(self, free: UnconstrainedSites) -> None:
        self.free = free
        self.origin = free.vector()
        self.position = torch.zeros_like(self.origin)  # from the origin, in units of `free.scale`
        self.step_size = max(1, len(self.origin)) ** -0.25

    def values(self) -> Values:
        """The sites' current values."""
        return self.free.values(self.origin + self.free.scale * self.position)[0]

    def move(self, objective: Objective, adaptation_rate: float) -> None:
        """One trajectory, accepted or not. With a rate of zero it leaves the target invariant."""
        size = self.step_size * (0.5 + float(torch.rand(())))  # jittered against periodic orbits
        position, momentum = self.position, torch.randn_like(self.position)
        log_density, slope = self.free.slope(objective, self.origin, position)
        energy = float(momentum @ momentum) / 2 - log_density
        for _ in range(_N_LEAPS):
            momentum = momentum + size / 2 * slope
            position = position + size * momentum
            log_density, slope = self.free.slope(objective, self.origin, position)
            momentum = momentum + size / 2 * slope
            if log_density == -math.inf:
                break
        fall = energy - (float(momentum @ momentum) / 2 - log_density)
        acceptance = 0.0 if math.isnan(fall) else math.exp(min(0.0, fall))
        if float(torch.rand(())) < acceptance:
            self.position = position
        self.step_size *= math.exp(adaptation_rate * (acceptance - _TARGET_ACCEPTANCE))

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        step_size = torch.tensor(self.step_size, dtype=torch.float64)
        return {"position": self.position, "step_size": step_size, **self.free.state()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.position, self.step_size = state["position"], float(state["step_size"])
        self.free.restore(state)
