"""Fewer passes of coordinate ascent, by extrapolating the sufficient statistics with momentum.

Where states overlap, each pass moves the statistics a little further the same way. So the update
is given this pass's statistics plus a growing share of their last change, as in Nesterov's method.
Whatever it is given, the result is a guide whose ELBO the next pass measures. If that has fallen,
the trainer takes the plain step instead, and the share starts again from nothing.
"""

import torch
from torch import Tensor

from pyrodyn.inference.objective import Tangent

_PLAIN_PASSES = 3  # at first, while the direction still changes


class Momentum:
    """The previous pass's statistics and ELBO, and for how many passes the ELBO has risen."""

    def __init__(self) -> None:
        self.before: Tangent | None = None
        self.elbo = -torch.inf
        self.streak = 1 - _PLAIN_PASSES

    def carried_on(self, statistics: Tangent) -> Tangent | None:
        """The extrapolated statistics; None if this pass should take a plain step."""
        before, self.before = self.before, statistics
        self.streak += 1
        if before is None or self.streak < 2:
            return None
        share = (self.streak - 1) / (self.streak + 2)
        return statistics * (1 + share) + before * -share

    def restart(self) -> None:
        """Reset the momentum, after an extrapolated step that did not raise the ELBO."""
        self.streak = 1

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        counters = torch.tensor([self.elbo, self.streak], dtype=torch.float64)
        return {"counters": counters} | (self.before.state() if self.before else {})

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        if "counters" in state:
            self.elbo, self.streak = float(state["counters"][0]), int(state["counters"][1])
            self.before = Tangent.from_state(state)
