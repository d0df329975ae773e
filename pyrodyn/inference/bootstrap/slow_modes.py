"""The directions in which coordinate ascent is slow, found once for all the refits.

A pass maps sufficient statistics s to F(s), those expected under the parameters that s gives. Near
the fit, F(s + v) = F(s) + J v, where J is the share of the information that the unknown states hide.
Reweighting adds some b to the statistics, so the refit lies at b + J b + J J b + ..., and each term
costs a pass. J is the same for all weights to first order. Lanczos's method finds its largest
eigenvalues, and along their eigenvectors the series is summed in closed form.

J is symmetric in the product <u, v> = u . H v, where H v is the change in the natural parameters that
v causes. That product does not depend on the data's units or offset, and <v, v> is in nats.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

MOST_PASSES = 64
_STARTS = 4  # directions that are followed side by side
_STEP = 0.5  # of the finite differences, in standard errors given the states
_NEGLIGIBLE = 0.05  # a direction that J has shrunk to this share is not followed
_SLOWEST = 0.98  # slower directions are too flat for a linear prediction


@dataclass
class SlowModes:
    """(mode, statistic) arrays: how much of a change lies in each mode, and what follows from it."""

    readers: Tensor
    effects: Tensor

    def further(self, change: Tensor) -> Tensor:
        """What all later passes add to this change in the statistics."""
        return (self.readers @ change) @ self.effects

    @classmethod
    def of(
        cls, changes: Tensor, move: Callable[[Tensor], Tensor | None], respond: Callable[[], Tensor]
    ) -> "SlowModes":
        """The modes that some (draw, statistic) changes excite.

        `move(v)` updates the parameters for the change v, and gives H v, or None if v is invalid.
        `respond()` then makes a pass, and gives J v.
        """
        basis, duals, images = (changes.new_zeros(MOST_PASSES, changes.shape[1]) for _ in range(3))
        count = 0
        waiting = deque(changes[:_STARTS] / 4)  # short enough to be valid, and nearly linear
        while waiting and count < MOST_PASSES:
            vector = waiting.popleft()
            for _ in range(2):  # twice, as H is known only through finite differences
                vector = vector - (duals @ vector) @ basis
            length = _length(vector, move(_STEP * vector))
            if not length > _NEGLIGIBLE:
                continue
            vector = vector / length
            dual = move(_STEP * vector)
            if dual is None or not 0.5 < _length(vector, dual) < 2:  # far from linear
                continue
            basis[count], duals[count] = vector, dual / _STEP
            images[count] = respond() / _STEP
            waiting.append(images[count])
            count += 1
        return cls._within(basis[:count], duals[:count], images[:count])

    @classmethod
    def _within(cls, basis: Tensor, duals: Tensor, images: Tensor) -> "SlowModes":
        """The eigenvectors of J in the span of the basis, by the method of Rayleigh and Ritz."""
        gram, projected = duals @ basis.T, duals @ images.T
        squares, axes = torch.linalg.eigh((gram + gram.T) / 2)
        orthonormal = axes[:, squares > 0.1] / squares[squares > 0.1].sqrt()
        projected = orthonormal.T @ projected @ orthonormal
        rates, vectors = torch.linalg.eigh((projected + projected.T) / 2)
        modes = (orthonormal @ vectors).T
        series = 1 / (1 - rates.clamp(0, _SLOWEST))
        return cls(modes @ duals, series[:, None] * modes @ images)


def _length(vector: Tensor, dual: Tensor | None) -> float:
    """The root of <v, v>, from H applied to a step along v; zero if that step was invalid."""
    return 0.0 if dual is None else float((vector @ dual / _STEP).clamp(min=0).sqrt())
