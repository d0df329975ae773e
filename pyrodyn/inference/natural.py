"""Natural-gradient SVI, read off the model's trace.

A step of size one on the full batch is coordinate ascent. For minibatches the sufficient statistics
are blended with a falling step size, which is the same as blending natural parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyrodyn._torch import prefixed, under
from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Summary
from pyrodyn.distributions.expected import carried
from pyrodyn.guides.conjugate import ConjugateFactor
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.inference.batches import OneBatch
from pyrodyn.inference.free import FreeSites
from pyrodyn.inference.likelihood import Tangent, portable, tangent
from pyrodyn.inference.structure import Structure, as_leaves, flatten
from pyrodyn.models import Model

Likelihood = Callable[[Run, Values], Tensor]


class Ascent:
    """Updates a mean-field guide: conjugate sites in closed form, the others by gradient."""

    def __init__(self, model: Model, structure: Structure, guide: MeanField, data: Summary) -> None:
        self.model, self.structure, self.guide = model, structure, guide
        self._blank = model._blank(data)
        self.closed = {n: f for n, f in guide.factors.items() if isinstance(f, ConjugateFactor)}
        self.free = FreeSites({n: f for n, f in guide.factors.items() if n not in self.closed})
        self._blocks = structure.blocks if self.closed else []
        self._ready: tuple[Any, Any] | None = None  # the first block's gradient, from `elbo`

    def measure(self, source: Any, weights: Tensor | None = None, values: Any = None) -> Tangent:
        """A pass over the data at the guide's current expectations."""
        sent = portable(values or self.guide.expected())
        return source.total(tangent, self.model, sent, self.structure.linear, weights)

    def likelihood(self, source: Any, weights: Tensor | None = None) -> Likelihood:
        """The log likelihood as a function of the global sites, with q(states) fixed if possible."""
        if self.structure.linear:
            return through(self.measure(source, weights))
        return lambda run, values: self.measure(source, weights, values).at(flatten(values))

    def log_joint(self, likelihood: Likelihood, values: Values) -> tuple[Tensor, Tensor]:
        """The expected log prior and log likelihood."""
        run = Run(self.model, self._blank, values)
        return run.log_prior(), likelihood(run, values)

    def _slopes(self, likelihood: Likelihood, block: list[str]) -> tuple[Tensor, dict[str, Any]]:
        values = as_leaves(self.guide.expected(), block)
        prior, fit = self.log_joint(likelihood, values)
        leaves = [leaf for name in block for leaf in carried(values[name]).values()]
        found = iter(
            torch.autograd.grad(prior + fit, leaves, materialize_grads=True) if block else ()
        )
        return (prior + fit).detach(), {
            n: {k: next(found) for k in carried(values[n])} for n in block
        }

    def _objective(self, likelihood: Likelihood) -> Callable[[Values], Tensor]:
        fixed = {name: factor.expected() for name, factor in self.closed.items()}
        order = list(self.guide.factors)
        return lambda free: sum(self.log_joint(likelihood, {n: (fixed | free)[n] for n in order}))  # type: ignore

    def update(self, likelihood: Likelihood, measure_curvature: bool = False) -> None:
        """One sweep over the sites. The gradient in a site's statistics is its natural parameter."""
        for i, block in enumerate(self._blocks):
            reuse = i == 0 and self._ready is not None and self._ready[0] is likelihood
            slopes = self._ready[1] if reuse and self._ready else self._slopes(likelihood, block)[1]
            for name in block:
                self.closed[name].q = self.closed[name].q.from_gradient(slopes[name])
        self._ready = None
        if self.free.factors:
            objective = self._objective(likelihood)
            if measure_curvature:
                self.free.precondition(objective)
            self.free.climb(objective, 15 if self.structure.linear else 6)

    def elbo(self, likelihood: Likelihood) -> float:
        """The ELBO: exact if all sites are conjugate, and otherwise by Laplace's approximation."""
        joint, slopes = self._slopes(likelihood, self._blocks[0] if self._blocks else [])
        self._ready = (likelihood, slopes)
        return float(joint + self._entropy() + self.free.volume())

    def _entropy(self) -> Any:
        return sum(factor.entropy() for factor in self.closed.values())

    def finish(self, likelihood: Likelihood) -> float:
        """Give the non-conjugate sites their spread, and return the bound to report."""
        if self.guide.is_point:
            return float(self.log_joint(likelihood, self.guide.centre())[1])
        if not self.free.factors:
            return self.elbo(likelihood)
        return float(self.free.spread(self._objective(likelihood)) + self._entropy())


def through(statistics: Tangent) -> Likelihood:
    """The likelihood that these sufficient statistics give."""
    return lambda run, values: statistics.at(run.natural())


class NaturalTrainer:
    """Passes of natural-gradient SVI, on the full batch or on minibatches."""

    def __init__(
        self, ascent: Ascent, batches: Any, tolerance: float, minibatch: Any = None
    ) -> None:
        self.ascent, self.batches, self.minibatch = ascent, batches, minibatch
        self.model, self.posterior = ascent.model, ascent.guide
        self.tolerance = tolerance
        self.monotone = minibatch is None and not ascent.free.factors
        self._likelihood: Likelihood | None = None
        self._average: Tangent | None = None

    def _current(self) -> Likelihood:
        self._likelihood = self._likelihood or self.ascent.likelihood(self.batches)
        return self._likelihood

    def step(self, epoch: int, rng: np.random.Generator) -> dict[str, float]:
        """Update, and then measure the ELBO on all the data."""
        rate = 1.0
        if self.minibatch is None:
            self.ascent.update(self._current(), measure_curvature=epoch == 0)
        else:
            groups = self.batches.epoch(*self.minibatch, rng)
            for i, pieces in enumerate(groups):
                batch = self.batches.take(pieces, self.batches.weight(pieces))
                new, rate = (
                    self.ascent.measure(OneBatch(batch)),
                    (epoch * len(groups) + i + 1) ** -0.6,
                )
                self._average = (
                    new if self._average is None else self._average * (1 - rate) + new * rate
                )
                self.ascent.update(through(self._average), measure_curvature=epoch + i == 0)
        self._likelihood = None
        return {"elbo": self.ascent.elbo(self._current()), "step_size": rate}

    def converged(self, elbos: list[float], finished: bool) -> bool:
        """Whether the last pass, or with minibatches the last ten, gained next to nothing."""
        span = 1 if self.minibatch is None else 10
        gain = abs(elbos[-1] - elbos[-1 - span]) if len(elbos) > span else np.inf
        return gain < self.tolerance * span

    def retreat(self) -> bool:
        """Whether another try could go differently: it cannot."""
        return False

    def finish(self) -> float:
        """The ELBO to report."""
        return self.ascent.finish(self._current())

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        state = prefixed("guide/", self.posterior.state()) | prefixed(
            "free/", self.ascent.free.state()
        )
        if self._average is not None:
            state |= {
                f"average/{i}": t
                for i, t in enumerate([self._average.constant, *self._average.slopes])
            }
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.posterior.restore(under("guide/", state))
        self.ascent.free.restore(under("free/", state))
        average = [state[f"average/{i}"] for i in range(len(under("average/", state)))]
        self._average, self._likelihood = (
            Tangent(average[0], average[1:]) if average else None,
            None,
        )
