"""Compare what training optimises with a plain Pyro trace, in value and in gradient.

The fast path assumes much about a program: which tensor it observes, that its priors do not read
the batch, that its likelihood adds over batches and is a function of natural parameters. None of
that is tested on its own. If any of it is false, the two objectives differ.
"""

import itertools
import math
import warnings
from dataclasses import dataclass

import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn._utils.errors import InputError
from pyrodyn.core import Batch, Model, ModelTrace, Summary
from pyrodyn.distributions import backend
from pyrodyn.inference.batches import Local, Source
from pyrodyn.inference.checks.infer_roles import Point, Probes, latents_for, values_of
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.objective import Objective, Portable, arrived, portable
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.site_roles import UNCONSTRAINED
from pyrodyn.tracing.trace import Message, Values, role_of

_DOUBLE_TOLERANCE = 2e-5  # relative; a program may hold single-precision constants
_SINGLE_TOLERANCE = 3e-3  # where networks and mixing run in single precision
_IMPOSSIBLE = -300  # a log probability
_MOST_PLAIN_SAMPLES = 2000  # for the chain's recursion in plain torch


class _DoubleDensity(TorchDistribution):
    """A distribution whose log density is in double precision."""

    def __init__(self, base: Distribution) -> None:
        self.base = base
        self.has_enumerate_support = base.has_enumerate_support
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.base.enumerate_support(expand)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value).double()


class _InDouble(Messenger):
    """Pyro's sums over enumerated sites fail if a program mixes precisions."""

    def _pyro_sample(self, message: Message) -> None:
        if role_of(message) in ("data", "constant", "derived", "enumerated"):
            message["fn"] = _DoubleDensity(message["fn"])


def plain_log_joint(model: Model, batch: Batch, values: Values, enumerated: bool) -> Tensor:
    """log p(data, values) by stock Pyro alone."""
    conditioned = poutine.condition(model, values)  # type: ignore[arg-type]
    with poutine.block():
        if not enumerated:
            try:
                return torch.as_tensor(poutine.trace(conditioned).get_trace(batch).log_prob_sum())
            except ValueError as error:  # Pyro wraps these in a table of shapes
                if isinstance(error.__cause__, InputError):
                    raise error.__cause__ from None
                raise
        trace = ModelTrace(model, batch, values)
        if any(site.log_prob().min() < _IMPOSSIBLE for site in trace.of("enumerated")):
            # Pyro's sums underflow where the state that fits best has probability zero.
            return trace.log_prior() + states_of(trace).log_likelihood()
        elbo = TraceEnum_ELBO(max_plate_nesting=model.site_roles.plate_depth)
        elbo.strict_enumeration_warning = False
        conditioned = _InDouble()(conditioned)
        try:
            with warnings.catch_warnings(action="ignore"):  # of NaN, which the caller reports
                if torch.is_grad_enabled() and any(v.requires_grad for v in values.values()):
                    return -elbo.differentiable_loss(conditioned, lambda batch: None, batch)
                return batch.data.mean.new_tensor(-elbo.loss(conditioned, lambda _: None, batch))
        except ValueError as error:
            name = trace.of("enumerated")[0].name
            raise InputError(f"Pyro cannot sum out the site {name!r}: {error}") from error


def tolerance(data: Summary, single: bool) -> float:
    """The relative difference that rounding can explain. It grows for ill-conditioned data."""
    moment = data.second_moment(centred=False)
    scale = moment.diagonal().sqrt().clamp(min=1e-150)
    spectrum = torch.linalg.eigvalsh(moment / scale / scale[:, None])
    # Counts may be collinear; but then no matrix of theirs is inverted.
    rounding = 1e-14 * float(spectrum[-1] / spectrum[spectrum > 1e-15 * spectrum[-1]].min())
    return min(0.5, rounding + (_SINGLE_TOLERANCE if single else _DOUBLE_TOLERANCE))


@dataclass
class Check:
    """Compares one way of training a model with plain Pyro. `seen` collects Pyro's answers."""

    model: Model
    structure: Structure
    probes: Probes

    def __post_init__(self) -> None:
        self.seen: list[float] = []
        is_single = bool(self.model.site_roles.latent_sequences or len(self.model.networks))
        self.tolerance = tolerance(self.probes.first.data, is_single)

    def disagreement(self, points: list[Point]) -> str | None:
        """The site at which training and plain Pyro differ, on the probes at any of these values."""
        first, second, both = self.probes.first, self.probes.second, self.probes.both
        if both is not None:  # trained in parts, and so compared with the parts joined
            trials = [([second], second), ([first, second], both)]
        elif self.model.site_roles.grouping == "recording":
            trials = [([first], first), ([second], second)]
        else:
            trials = [([first], first)]
        # An edited program is tried in every combination, and a shipped one with each value once.
        pairs = itertools.product if has_users_code(self.model) else zip
        for point, (parts, whole) in pairs(points, trials[::-1]):
            if site := self._compare(point, parts, whole):
                return site.removesuffix(UNCONSTRAINED)
        return None

    def _compare(self, point: Point, parts: list[Batch], whole: Batch) -> str | None:
        with torch.enable_grad():
            values = values_of(point)
            latents = latents_for(self.model, whole, values)
            leaves: dict[str, list[Tensor]] = {name: [factor.loc] for name, factor in point.items()}
            if self.model.latents.mixes:  # a one-hot sequence has no gradient to speak of
                leaves |= {name: [value.requires_grad_()] for name, value in latents.items()}
            leaves |= {name: list(net.parameters()) for name, net in self.model.networks.items()}
            known = values | latents
            with backend.using("plain" if whole.n_samples <= _MOST_PLAIN_SAMPLES else "double"):
                plain = plain_log_joint(self.model, whole, known, self.structure.enumerated)
            self._require_finite(plain, whole, known)
            try:
                with backend.using("double"):
                    fast = self._fast(values, latents, parts)
            except (RuntimeError, ValueError):  # the batches' statistics do not even match in shape
                return self._blame(values, whole)
            wanted, found = _gradients(plain, leaves), _gradients(fast, leaves)
        self.seen.append(float(plain.detach()))
        size = whole.n_samples
        for name in leaves:
            error = (found[name] - wanted[name]).norm()
            if not error <= self.tolerance * (wanted[name].norm() + math.sqrt(size)):
                return self._blame(values, whole) if self._prior_moved(values, whole) else name
        agrees = abs(fast - plain) <= self.tolerance * (abs(plain) + size)
        return None if agrees else self._blame(values, whole)

    def _fast(self, values: Values, latents: Values, parts: list[Batch]) -> Tensor:
        """The log joint just as a trainer computes it."""
        model = self.model
        if self.structure.summed:
            objective = Objective(model, self.probes.first, self.structure.linear)
            return objective.log_joint(objective.likelihood(Local(parts), values), values)
        total, start = model.latents.trace(model, values, self.probes.first).log_prior(), 0
        for batch in parts:
            own = {name: rows[start : start + batch.n_samples] for name, rows in latents.items()}
            trace = model.latents.trace(model, values | own, batch)
            total = total + trace.total("local") + model.latents.log_likelihood(model, trace)
            start += batch.n_samples
        return total

    def _require_finite(self, total: Tensor, batch: Batch, values: Values) -> None:
        if not total.isfinite():
            sites = ModelTrace(self.model, batch, values).sites.values()
            name = next((s.name for s in sites if not s.log_prob().max().isfinite()), None)
            raise InputError(
                f"The log density at the site {name or self._blame(values, batch)!r} is not finite "
                "for these data, near the priors' centres. Check that its parameters stay valid "
                "(scales positive, probabilities between 0 and 1), and that the data suit it."
            )

    def _prior_moved(self, values: Values, batch: Batch) -> str | None:
        """A site that should count once, but has another density on another batch."""
        here, there = (ModelTrace(self.model, b, values) for b in (self.probes.first, batch))
        for site in here.of("global", "constant"):
            if not torch.isclose(site.term(), there.sites[site.name].term()):
                return site.name
        return None

    def _blame(self, values: Values, batch: Batch) -> str:
        last_observed = ModelTrace(self.model, batch, values).of("data")[-1]
        return self._prior_moved(values, batch) or last_observed.name

    @torch.no_grad()
    def of_total(self, source: Source, values: Values, claimed: float) -> str | None:
        """As `disagreement`, for the value of the log joint on which the reported ELBO rests."""
        total, count = source.total(
            _plain_and_one, self.model, portable(values), self.structure.enumerated
        )
        # Each batch's trace has the priors, which count only once.
        total -= (count - 1) * ModelTrace(self.model, self.probes.first, values).log_prior()
        allowed = self.tolerance * (abs(claimed) + self.probes.first.n_samples)
        agrees = abs(float(total) - claimed) <= allowed
        return None if agrees else self._blame(values, self.probes.second)


@torch.no_grad()
def _plain_and_one(batch: Batch, model: Model, sent: Portable, enumerated: bool) -> Tensor:
    total = plain_log_joint(model, batch, arrived(sent), enumerated).double()
    return torch.stack([total, torch.ones_like(total)])


def _gradients(total: Tensor, leaves: dict[str, list[Tensor]]) -> dict[str, Tensor]:
    """The gradient in each group of leaves, as one vector."""
    groups = {
        name: [leaf for leaf in group if leaf.requires_grad] for name, group in leaves.items()
    }
    flat = [leaf for group in groups.values() for leaf in group]
    slopes = [torch.zeros_like(leaf) for leaf in flat]
    if flat and total.requires_grad:
        slopes = list(torch.autograd.grad(total, flat, retain_graph=True, materialize_grads=True))
    found = iter(slopes)
    return {
        name: torch.cat([total.new_zeros(0), *(next(found).flatten() for _ in group)])
        for name, group in groups.items()
    }
