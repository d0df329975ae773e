"""Gradient steps for the sites that are not conjugate, between natural steps for the others.

L-BFGS finds the mode in unconstrained coordinates. Independent Gaussians around it take their
variances from the curvature, as the mean-field optimum does for a quadratic log joint.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from pyrodyn.inference.posteriors.point_factor import PointFactor
from pyrodyn.tracing.trace import Values

Objective = Callable[[Values], Tensor]


class UnconstrainedSites:
    """The coordinates of some factors as one vector, with a `scale` near their uncertainty."""

    def __init__(self, factors: Mapping[str, PointFactor]) -> None:
        self.factors = factors
        self._sizes = [factor.loc.numel() for factor in factors.values()]
        self._posterior = not all(factor.is_point for factor in factors.values())
        self.scale = torch.full_like(self.vector(), 0.03)

    def vector(self) -> Tensor:
        """The current coordinates."""
        parts = [factor.loc.detach().flatten() for factor in self.factors.values()]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)

    def vector_at(self, values: Values) -> Tensor:
        """The coordinates of these values of the sites."""
        parts = [
            factor.unconstrain(values[name]).flatten() for name, factor in self.factors.items()
        ]
        return torch.cat(parts) if parts else self.vector()

    def _split(self, vector: Tensor) -> list[tuple[str, PointFactor, Tensor]]:
        parts = zip(self.factors.items(), vector.split(self._sizes))
        return [(name, factor, part.view(factor.loc.shape)) for (name, factor), part in parts]

    def values(self, vector: Tensor) -> tuple[Values, Tensor | float]:
        """The sites' values at some coordinates, and the log Jacobian; zero for point estimates."""
        pairs = {name: factor.constrain(part) for name, factor, part in self._split(vector)}
        stretch = sum(pair[1] for pair in pairs.values()) if self._posterior else 0.0
        return {name: pair[0] for name, pair in pairs.items()}, stretch

    def log_density(self, objective: Objective, vector: Tensor) -> Tensor:
        """The objective in these coordinates."""
        values, stretch = self.values(vector)
        return objective(values) + stretch

    def slope(self, objective: Objective, origin: Tensor, step: Tensor) -> tuple[float, Tensor]:
        """The value and gradient at a step from the origin, in units of `scale`."""
        step = step.detach().requires_grad_()
        try:
            value = self.log_density(objective, origin + self.scale * step)
            slope = torch.autograd.grad(value, step, materialize_grads=True)[0]
        except torch.linalg.LinAlgError:
            return -math.inf, torch.zeros_like(step)
        sound = value.isfinite() and slope.isfinite().all()
        return (float(value.detach()), slope) if sound else (-math.inf, torch.zeros_like(step))

    def climb(self, objective: Objective, n_steps: int) -> None:
        """Take some steps of L-BFGS. The best point seen is kept, so the objective never falls."""
        origin = self.vector()
        step = torch.zeros_like(origin, requires_grad=True)
        seen: list[tuple[float, Tensor]] = []

        def loss() -> float:
            value, slope = self.slope(objective, origin, step)
            step.grad = -slope
            seen.append((value, step.detach().clone()))
            return min(seen[0][0] - value, 1e30)

        search = "strong_wolfe"
        lbfgs = torch.optim.LBFGS(
            [step], max_iter=n_steps, tolerance_change=1e-4, line_search_fn=search
        )
        lbfgs.step(loss)
        for _, factor, part in self._split(origin + self.scale * max(seen, key=lambda s: s[0])[1]):
            factor.loc.detach().copy_(part)
            factor.settle()

    def _bends(self, objective: Objective, n_pairs: int) -> tuple[Tensor, Tensor]:
        """Random signs, and minus the scaled Hessian times them, by central differences."""
        origin = self.vector()
        signs = torch.randint(2, (n_pairs, len(origin))).to(origin) * 2 - 1
        if len(origin) <= n_pairs:
            signs = torch.eye(len(origin)).to(origin)
        ends = [[self.slope(objective, origin, side * s)[1] for side in (-1, 1)] for s in signs]
        return signs, torch.stack([(below - above) / 2 for below, above in ends])

    def precondition(self, objective: Objective) -> None:
        """Scale the coordinates so that each row of the Hessian has about unit length."""
        for _ in range(2):
            signs, bends = self._bends(objective, 3)
            length = (bends.square().sum(0) / signs.square().sum(0)).sqrt()
            self.scale = (self.scale / length.clamp(0.1, 1e6).sqrt()).clamp(max=1.0)

    def volume(self) -> Tensor | float:
        """What the Gaussians add to the log joint at the mode, in Laplace's approximation."""
        if not self._posterior:
            return 0.0
        return self.values(self.vector())[1] + (self.scale.log() + math.log(2 * math.pi) / 2).sum()

    def spread(self, objective: Objective, n_pairs: int = 24) -> tuple[float, float]:
        """Set the Gaussians' variances; estimate E[objective] plus their entropy, with its error."""
        kept = self.scale
        self.precondition(objective)
        signs, bends = self._bends(objective, n_pairs)
        curvature = (signs * bends).sum(0) / signs.square().sum(0)
        scale, self.scale = self.scale / curvature.clamp(min=0.25).sqrt(), kept
        for _, factor, part in self._split(scale):
            factor.get_parameter("log_scale").detach().copy_(part.log())
        with torch.no_grad():
            origin, draws = self.vector(), []
            for noise in torch.randn(n_pairs // 2, len(scale)).to(scale):
                log_q = -(scale.log() + (noise**2 + math.log(2 * math.pi)) / 2).sum()
                draws += [
                    float(self.log_density(objective, origin + s * scale * noise) - log_q)
                    for s in (-1, 1)
                ]
        pairs = np.reshape(draws, (-1, 2)).mean(
            axis=1
        )  # only whole antithetic pairs are independent
        return float(np.mean(draws)), float(pairs.std(ddof=1) / math.sqrt(len(pairs)))

    def state(self) -> dict[str, Tensor]:
        """The scale; the factors hold the rest."""
        return {"scale": self.scale}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.scale = state["scale"]
