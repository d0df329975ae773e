"""Coordinate ascent on reweighted data, starting from the fit."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.data import limits
from pyrodyn.inference.batches import Batches, Reweighted
from pyrodyn.inference.bootstrap import slow_modes
from pyrodyn.inference.bootstrap.slow_modes import SlowModes
from pyrodyn.inference.bootstrap.units import Units
from pyrodyn.inference.objective import Likelihood, Portable, portable, takes_weights, tangent
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.tracing.trace import Values

_MOST_PASSES = 30
# A refit stops at a sweep that gains less than this share of all it has gained. Gains are squared
# distances, so that sweep is about a tenth of the way from the fit.
_SETTLED = 0.01
_SETTLED_UNAIDED = 0.002  # where no prediction has covered the slow directions


@dataclass
class Refit:
    """The parameters for one set of weights, and the work that they took."""

    values: Values
    n_passes: int
    converged: bool


class Refitter:
    """Refits for each row of (draw, unit) `weights`. They overwrite the guide until `reset`.

    If the model has sufficient statistics, each starts at a linear prediction of its optimum.
    """

    def __init__(
        self, ascent: CoordinateAscent, batches: Batches, units: Units, weights: np.ndarray
    ) -> None:
        self.ascent, self.weights = ascent, weights
        self._fitted = ascent.guide.state()
        self._apart = batches.divided(units.starts, units.owners, apart=True)
        probe = ModelTrace(ascent.model, ascent.objective.probe, ascent.guide.expected())
        self._batches = batches.divided(units.starts, units.owners, not takes_weights(probe))
        self._modes: SlowModes | None = None
        self.n_shared_passes = 0
        if ascent.free.factors:  # the curvature scales the steps of sites that are not conjugate
            ascent.update(ascent.likelihood(self._batches), measure_curvature=True)
            self.reset()
        if ascent.structure.linear:
            self._linearise()

    def reset(self) -> None:
        """Put the guide back at the fit."""
        self.ascent.guide.restore(self._fitted)

    def _linearise(self) -> None:
        """Find every draw's statistics at the fit, in one pass, and then the slow modes."""
        ascent, values = self.ascent, self.ascent.guide.expected()
        self._form = ascent.objective.measure(self._batches, values)
        unweighted = self._form.vector()
        n_vectors = 3 * len(self.weights) + 5 * slow_modes.MOST_PASSES
        needed = 8.0 * n_vectors * len(unweighted)
        limits.require_memory(needed, "The bootstrap", "Lower n_draws, or use fewer channels.")
        self._weighted = self._apart.total(_shares, ascent.model, portable(values), self.weights)
        self._never_negative = (self._weighted >= 0).all(0)
        changes = self._weighted - unweighted
        self._elbos_at_fit = ascent.elbo(self._form) + changes @ self._natural()

        if not self._update(unweighted):
            return
        natural, response = self._natural(), self._pass()

        def move(change: Tensor) -> Tensor | None:
            return self._natural() - natural if self._update(unweighted + change) else None

        self._modes = SlowModes.of(changes, move, lambda: self._pass() - response)
        # The fit stopped a little short of its optimum, so all the refits drift the same way too.
        self._unweighted, self._drift = unweighted, response - unweighted

    def _pass(self) -> Tensor:
        """The unweighted statistics at the guide's present values."""
        self.n_shared_passes += 1
        return self.ascent.objective.measure(self._batches, self.ascent.guide.expected()).vector()

    def _update(self, statistics: Tensor) -> bool:
        """One sweep from the fit with these statistics, and whether the result is a distribution."""
        self.reset()
        earlier = {name: factor.q for name, factor in self.ascent.closed.items()}
        try:
            self.ascent.update(self._form.with_vector(statistics))
            self.ascent.guide.expected()
        except (torch.linalg.LinAlgError, InputError):  # a matrix or its df out of bounds
            return False
        return all(factor.q.is_proper(earlier[n]) for n, factor in self.ascent.closed.items())

    def _natural(self) -> Tensor:
        """The natural parameters at the guide's present values, laid out as the statistics are."""
        ascent = self.ascent
        trace = ModelTrace(ascent.model, ascent.objective.probe, ascent.guide.expected())
        return self._form.inputs_vector(trace.natural() or ())

    def _start(self, draw: int, source: Reweighted) -> tuple[Likelihood, float, float, int]:
        """Move to a draw's start. Gives the likelihood and ELBO there, the fit's, and the passes."""
        ascent, n_passes = self.ascent, 0
        self.reset()
        if self._modes is None:
            likelihood = ascent.likelihood(source)
            at_fit = ascent.elbo(likelihood)
            return likelihood, at_fit, at_fit, 1
        weighted, at_fit = self._weighted[draw], float(self._elbos_at_fit[draw])
        further = self._drift + self._modes.further(weighted - self._unweighted + self._drift)
        for share in (1.0, 0.5, 0.25):
            guess = weighted + share * further
            # A linear prediction can take a rare event's count below zero.
            if self._update(torch.where(self._never_negative, guess.clamp(min=0), guess)):
                measured, n_passes = ascent.likelihood(source), n_passes + 1
                if (elbo := ascent.elbo(measured)) > at_fit:
                    return measured, elbo, at_fit, n_passes
        self.reset()
        return self._form.with_vector(weighted), at_fit, at_fit, n_passes

    def refit(self, draw: int) -> Refit:
        """Weighted passes until the parameters have settled."""
        ascent, source = self.ascent, Reweighted(self._batches, self.weights[draw])
        likelihood, before, at_fit, n_passes = self._start(draw, source)
        share = _SETTLED if before > at_fit else _SETTLED_UNAIDED
        while True:
            ascent.update(likelihood)
            after = ascent.elbo(likelihood)
            # The first sweep from the fit says nothing of the states' uncertainty.
            converged = before > at_fit and after - before < share * (after - at_fit)
            converged = converged or after - at_fit < _SETTLED_UNAIDED
            if converged or n_passes >= _MOST_PASSES:
                return Refit(ascent.guide.centre(), n_passes, converged)
            likelihood, n_passes = ascent.likelihood(source), n_passes + 1
            before = ascent.elbo(likelihood)


def _shares(batch: Batch, model: Model, sent: Portable, weights: np.ndarray) -> Tensor:
    """(draw, statistic): what a batch from one unit adds to the statistics of each draw."""
    own = tangent(batch, model, sent, True, None).vector()
    return torch.outer(torch.as_tensor(weights[:, batch.extras["unit"][0]]).to(own), own)
