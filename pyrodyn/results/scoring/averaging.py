"""The density of new data with the parameters integrated out over their posterior.

Where new data are informative, nearly all of that integral lies in a corner of the posterior that
its draws never visit. Such a span gets draws of its own, from the posterior updated with that span,
and importance weights undo the update.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.data import spans
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.inference.batches import Local
from pyrodyn.inference.objective import Objective, as_leaves, slopes_of
from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.draws import Posterior
from pyrodyn.latents.particle_filter import N_SMALL
from pyrodyn.tracing.trace import Values

_PILOT_DRAWS = 12
_WIDE = 2.0  # a variance of the log weights above which plain averaging is poor
_UPDATES = 4
_OWN_DRAWS = 48


class Estimates(NamedTuple):
    """(estimate, time) log densities as in `Latents.pointwise`, and their total's estimated bias."""

    rows: np.ndarray
    shortfall: float = 0.0


def shortfall(log_weights: np.ndarray) -> np.ndarray:
    """How far below the truth the log of the mean is, if (draw, span) weights are log-normal."""
    variance = log_weights.var(axis=0, ddof=1)
    found = logsumexp(log_weights, axis=0) - np.log(len(log_weights))
    return np.maximum(log_weights.mean(axis=0) + variance / 2 - found, 0) * (variance > _WIDE)


def log_means(log_weights: np.ndarray) -> np.ndarray:
    """The log of the mean weight along the first axis: of all, and then of each quarter."""
    groups = [log_weights, *(log_weights[i::N_SMALL] for i in range(N_SMALL))]
    return np.stack([logsumexp(group, axis=0) - np.log(len(group)) for group in groups])


@dataclass
class Averaged:
    """An estimator of log E[p(span | parameters)] for each independent span of a batch.

    The draws' mean density of each sample says how a span's total is shared among its samples.
    """

    model: Model
    posterior: Posterior
    draws: list[Values]
    n_particles: int

    def __call__(self, batch: Batch) -> Estimates:
        pieces = self.model.layout.independent_spans(spans.from_bounds(batch.bounds))
        sizes = spans.lengths(pieces)
        typical, log_weights = self._densities(batch, pieces[:, 0], self.draws[:_PILOT_DRAWS])
        is_wide = (log_weights.var(axis=0, ddof=1) > _WIDE) & self._can_update(batch)
        if not is_wide.all() and (rest := self.draws[_PILOT_DRAWS:]):
            log_weights = np.vstack([log_weights, self._densities(batch, pieces[:, 0], rest)[1]])
        totals, shortfalls = log_means(log_weights), shortfall(log_weights)
        for index in np.flatnonzero(is_wide):
            own = self._importance_weights(batch.span(*pieces[index]))
            totals[:, index], shortfalls[index] = log_means(own), shortfall(own[:, None])[0]
        left_over = (totals - np.add.reduceat(typical, pieces[:, 0])) / sizes
        return Estimates(typical + np.repeat(left_over, sizes, axis=1), float(shortfalls.sum()))

    def _densities(
        self, batch: Batch, starts: np.ndarray, draws: list[Values]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's mean log density, and the (draw, span) totals."""
        mean, totals = np.zeros(batch.n_samples), []
        for values in draws:
            each = self.model.latents.pointwise(self.model, values, batch, self.n_particles)[0]
            mean += each / len(draws)
            totals.append(np.add.reduceat(each, starts))
        return mean, np.array(totals)

    def _conjugate(self) -> dict[str, Conjugate]:
        return {name: factor.q for name, factor in self.posterior.conjugate.items()}

    def _can_update(self, batch: Batch) -> bool:
        """Whether a span, by itself, gives sufficient statistics for some of the factors."""
        model = self.model
        takes_any_batch = model.site_roles.grouping == "any"
        if not (self._conjugate() and model.latents.is_exact and takes_any_batch):
            return False
        few = model.layout.collate_segments(batch.span(0, min(8, batch.bounds[1])))
        return model.latents.trace(model, self.draws[0], few).natural() is not None

    def _updated(self, span: Batch) -> dict[str, Conjugate]:
        """The factors after coordinate ascent on the span, with the posterior as their prior."""
        model, before = self.model.latents.equivalent(self.model), self._conjugate()
        seen = model.layout.collate_segments(span)
        objective, after = Objective(model, seen, linear=True), dict(before)
        values = self.posterior.expected()
        for _ in range(_UPDATES):
            likelihood = objective.measure(Local([seen]), values)
            for name in reversed(before):
                with torch.enable_grad():
                    leaves = as_leaves(values, [name])
                    total = likelihood(ModelTrace(model, seen, leaves), leaves)
                    total = total + before[name].log_prob(leaves[name]).sum()
                    slopes = slopes_of(total, {name: leaves[name]})[name]
                after[name] = before[name].from_gradient(slopes)
                values[name] = ConjugateFactor(after[name]).expected()
        return after

    def _importance_weights(self, span: Batch) -> np.ndarray:
        before, after = self._conjugate(), self._updated(span)
        drawn = [{name: q.sample() for name, q in after.items()} for _ in self.draws[:_OWN_DRAWS]]
        corrections = [
            sum(float((before[n].log_prob(v) - after[n].log_prob(v)).sum()) for n, v in own.items())
            for own in drawn
        ]
        draws = [values | own for values, own in zip(self.draws, drawn)]
        return self._densities(span, np.array([0]), draws)[1][:, 0] + corrections
