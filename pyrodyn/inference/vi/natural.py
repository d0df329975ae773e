"""Natural-gradient SVI, read off the model's trace.

A step of size one on the full batch is coordinate ascent. For minibatches the sufficient statistics
are blended with a falling step size, which is the same as blending natural parameters.
"""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.prefixes import prefixed, strip_prefix
from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.batches import Batches, Local, Source
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.objective import Likelihood, Objective, Slopes, Tangent
from pyrodyn.inference.posteriors.mean_field import MeanField
from pyrodyn.inference.vi.laplace import UnconstrainedSites
from pyrodyn.inference.vi.mapped import MappedSites, is_creeping
from pyrodyn.inference.vi.momentum import Momentum
from pyrodyn.tracing.trace import Values

_MANY_SAMPLES = 20_000  # with fewer, passes are cheap, and stay the plain coordinate ascent
_FORGETTING = 0.6  # minibatch step t has size t ** -_FORGETTING


class CoordinateAscent:
    """Updates a mean-field guide: conjugate sites in closed form, the others by gradient."""

    def __init__(self, model: Model, structure: Structure, guide: MeanField, probe: Batch) -> None:
        self.model = model
        self.structure = structure
        self.guide = guide
        self.objective = Objective(model, probe, structure.linear)
        self.closed = guide.conjugate
        self.mapped = MappedSites.of(model, guide, probe.data) if structure.linear else None
        taken = self.mapped.factors if self.mapped else {}
        self.free = UnconstrainedSites(
            {name: factor for name, factor in guide.unconstrained.items() if name not in taken}
        )
        self._written = structure.written and bool(self.closed)
        blocks = ([name for name in block if name in self.closed] for block in structure.blocks)
        self._blocks = [] if self._written else [block for block in blocks if block]
        self._ready: tuple[Likelihood, Slopes] | None = None  # the first block's, from `elbo`

    def likelihood(self, source: Source, weights: Tensor | None = None) -> Likelihood:
        """The log likelihood as a function of the global sites, with q(states) fixed if possible."""
        return self.objective.likelihood(source, self.guide.expected(), weights)

    def _slopes(self, likelihood: Likelihood, block: list[str]) -> tuple[Tensor, Slopes]:
        return self.objective.slopes(likelihood, self.guide.expected(), block)

    def _free_objective(self, likelihood: Likelihood) -> Callable[[Values], Tensor]:
        """The log joint as a function of the sites that are not conjugate."""
        fixed = self.guide.expected()

        def objective(free: Values) -> Tensor:
            return self.objective.log_joint(likelihood, fixed | free)

        return objective

    def _trace(self) -> ModelTrace:
        return ModelTrace(self.model, self.objective.probe, self.guide.expected())

    def written_updates(self, statistics: Tangent) -> Mapping[str, Conjugate]:
        """The factors that the guide's own `updates` give."""
        trace = self._trace()
        priors = {site.name: unwrap(site.distribution).detached() for site in trace.of("global")}
        q = {name: factor.q for name, factor in self.closed.items()}
        return guide_class(self.model).updates(priors, q, trace.statistics(statistics.slopes))

    def update(self, likelihood: Likelihood, measure_curvature: bool = False) -> None:
        """One sweep over the sites. The gradient in a site's statistics is its natural parameter."""
        if self._written and isinstance(likelihood, Tangent):
            for name, q in self.written_updates(likelihood).items():
                self.closed[name].q = q
        ready, self._ready = self._ready, None
        if self.mapped and isinstance(likelihood, Tangent):
            self.mapped.update(likelihood, self._trace())
            ready = None
        for i, block in enumerate(self._blocks):
            if i == 0 and ready is not None and ready[0] is likelihood:
                slopes = ready[1]
            else:
                slopes = self._slopes(likelihood, block)[1]
            for name in block:
                self.closed[name].q = self.closed[name].q.from_gradient(slopes[name])
        if self.free.factors:
            objective = self._free_objective(likelihood)
            if measure_curvature:
                self.free.precondition(objective)
            self.free.climb(objective, 15 if self.structure.linear else 6)

    def elbo(self, likelihood: Likelihood) -> float:
        """The ELBO: exact if all sites are conjugate, and otherwise by Laplace's approximation."""
        if self.mapped:  # whose update comes first, so no slopes can be kept for the next
            joint = self._free_objective(likelihood)({}) + self.mapped.volume()
            return float(joint + self._entropy() + self.free.volume())
        joint, slopes = self._slopes(likelihood, self._blocks[0] if self._blocks else [])
        self._ready = (likelihood, slopes)
        return float(joint + self._entropy() + self.free.volume())

    def _entropy(self) -> Tensor | int:
        return sum(factor.entropy() for factor in self.closed.values())

    def finish(self, likelihood: Likelihood) -> tuple[float, float]:
        """Give the non-conjugate sites their spread; return the bound and its Monte Carlo error."""
        if self.guide.is_point:
            return float(self.objective.terms(likelihood, self.guide.centre())[1]), 0.0
        if not self.free.factors and not self.mapped:
            return self.elbo(likelihood), 0.0
        objective = self._free_objective(likelihood)
        estimate = at_centre = float(objective({}))
        error = 0.0
        if self.free.factors:
            estimate, error = self.free.spread(objective)
        if self.mapped:  # whose sites share no term with the others, so the two effects add
            own, own_error = self.mapped.bound(objective)
            estimate, error = estimate + own - at_centre, math.hypot(error, own_error)
        return float(estimate + self._entropy()), error


class NaturalTrainer:
    """Passes of natural-gradient SVI, on the full batch or on (size, length) minibatches.

    Unless it `is_patient`, it also stops where people's maps only creep.
    """

    def __init__(
        self,
        ascent: CoordinateAscent,
        batches: Batches,
        tolerance: float,
        minibatch: tuple[int, int] | None = None,
        is_patient: bool = False,
    ) -> None:
        self.ascent = ascent
        self.batches = batches
        self.tolerance = tolerance
        self.minibatch = minibatch
        self.model = ascent.model
        self.posterior = ascent.guide
        self.elbo_error = np.nan
        self._stops_creeping = ascent.mapped is not None and not is_patient
        self._weights = [w for w in self.model.networks.parameters() if w.requires_grad]
        is_direct = minibatch is None and not ascent.free.factors and not self._weights
        self.monotone = is_direct and not ascent.mapped
        self._likelihood: Likelihood | None = None
        self._average: Tangent | None = None
        self._momentum = Momentum()
        self._is_worth_hurrying = is_direct and batches.n_rows >= _MANY_SAMPLES

    def _current(self) -> Likelihood:
        self._likelihood = self._likelihood or self.ascent.likelihood(self.batches)
        return self._likelihood

    def step(self, epoch: int, rng: np.random.Generator) -> dict[str, float]:
        """Update, and then measure the ELBO on all the data."""
        rate = 1.0
        if self.minibatch is None:
            if self._is_worth_hurrying and (elbo := self._try_momentum()) is not None:
                return {"elbo": elbo, "step_size": rate}
            self._update(self._current(), is_first=epoch == 0)
        else:
            groups = self.batches.epoch(*self.minibatch, rng)
            for i, pieces in enumerate(groups):
                batch = self.batches.take(pieces, self.batches.weight(pieces))
                new = self.ascent.objective.measure(Local([batch]), self.posterior.expected())
                rate = (epoch * len(groups) + i + 1) ** -_FORGETTING
                if self._average is not None:
                    new = self._average * (1 - rate) + new * rate
                self._average = new
                self._update(new, is_first=epoch + i == 0)
        self._likelihood = None
        self._momentum.elbo = self.ascent.elbo(self._current())
        return {"elbo": self._momentum.elbo, "step_size": rate}

    def _update(self, likelihood: Likelihood, is_first: bool) -> None:
        """One sweep over the sites, and then some steps of L-BFGS in any networks' weights."""
        self.ascent.update(likelihood, measure_curvature=is_first)
        if not self._weights:
            return
        values, objective = self.posterior.expected(), self.ascent.objective
        optimiser = torch.optim.LBFGS(self._weights, line_search_fn="strong_wolfe")

        def loss() -> float:
            optimiser.zero_grad()
            per_sample = -objective.log_joint(likelihood, values) / self.batches.n_rows
            if per_sample.requires_grad:  # a program need not use the networks that it builds
                per_sample.backward(inputs=self._weights)
            return float(per_sample.detach())

        optimiser.step(loss)

    def _try_momentum(self) -> float | None:
        """The ELBO after a longer step; or None, with everything as it was, if that does not pay."""
        statistics, momentum = self._current(), self._momentum
        further = momentum.carried_on(statistics) if isinstance(statistics, Tangent) else None
        if further is None:
            return None
        earlier = {name: factor.q for name, factor in self.ascent.closed.items()}
        maps = [(f, f.state()) for f in self.posterior.unconstrained.values()]
        with suppress(torch.linalg.LinAlgError, InputError):  # a matrix or its df out of bounds
            self.ascent.update(further)
            if all(f.q.is_proper(earlier[name]) for name, f in self.ascent.closed.items()):
                self._likelihood = None
                elbo = self.ascent.elbo(self._current())
                if elbo > momentum.elbo + self.tolerance:  # only a plain step judges convergence
                    momentum.elbo = elbo
                    return elbo
        for name, q in earlier.items():
            self.ascent.closed[name].q = q
        for factor, state in maps:
            factor.restore(state)
        self._likelihood = statistics
        momentum.restart()
        return None

    def converged(self, elbos: list[float], finished: bool) -> bool:
        """Whether the last pass, or with minibatches the last ten, gained next to nothing."""
        span = 1 if self.minibatch is None else 10
        gain = abs(elbos[-1] - elbos[-1 - span]) if len(elbos) > span else np.inf
        return gain < self.tolerance * span or (self._stops_creeping and is_creeping(elbos))

    def retreat(self) -> bool:
        """False: there is no learning rate to lower, so a retry after divergence cannot help."""
        return False

    def finish(self) -> float:
        """The ELBO to report. Its standard error is left in `elbo_error`."""
        elbo, self.elbo_error = self.ascent.finish(self._current())
        return elbo

    @torch.no_grad()
    def expected_log_joint(self) -> float:
        """The expected log joint in the reported ELBO, for the check against plain Pyro."""
        return float(self.ascent.objective.log_joint(self._current(), self.posterior.expected()))

    def state(self) -> dict[str, Tensor]:
        """Everything needed to go on from here."""
        state = prefixed("guide/", self.posterior.state())
        state |= prefixed("free/", self.ascent.free.state())
        state |= prefixed("momentum/", self._momentum.state())
        state |= prefixed("networks/", copy.deepcopy(self.model.networks.state_dict()))
        if self._average is not None:
            state |= prefixed("average/", self._average.state())
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.posterior.restore(strip_prefix("guide/", state))
        self.ascent.free.restore(strip_prefix("free/", state))
        self._momentum.restore(strip_prefix("momentum/", state))
        self.model.networks.load_state_dict(strip_prefix("networks/", state))
        self._average = Tangent.from_state(strip_prefix("average/", state))
        self._likelihood = None
