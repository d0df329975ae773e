"""Find out from a model's trace which sites are conjugate and which can be updated together."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import constraints

from pyrodyn.core import Batch, Model, ModelTrace
from pyrodyn.distributions.base import natural_of
from pyrodyn.distributions.conjugate import Conjugate, Normal
from pyrodyn.distributions.expected import carried, carry
from pyrodyn.distributions.stock import unwrap
from pyrodyn.inference.objective import as_leaves
from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.mean_field import Factor, MeanField
from pyrodyn.inference.posteriors.point_factor import NormalFactor, PointFactor, typical
from pyrodyn.latents.marginalisation import is_mixture, states_of
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import TracedSite, Values

_JITTER = 0.05  # of a start at a prior's centre, which can be a saddle point


@dataclass
class Structure:
    """What inference needs to know about a model on some data.

    Attributes
    ----------
    sites
        The global sites, in the order drawn, at typical values.
    derived
        The values of the fixed and derived sites.
    summed
        Whether the latent states are summed out in the model or enumerated in one plate.
    linear
        Whether the likelihood is taken to depend on the sites through natural parameters alone.
    blocks
        The conjugate sites in update order, children first. No term of the log joint holds two
        sites of one block, so updating a block at once is still coordinate ascent.
    written
        Whether the guide's own `updates` have been found to be those of this program.
    """

    sites: dict[str, TracedSite]
    derived: Values
    summed: bool
    enumerated: bool
    linear: bool = False
    blocks: list[list[str]] = field(default_factory=list)
    written: bool = False

    @classmethod
    def of(
        cls, model: Model, probe: Batch, linear: bool = True, trusted: bool = True
    ) -> "Structure":
        """Trace the model on a small batch. `linear` only counts where it has natural parameters.

        Unless `trusted`, the program is tested for a use of expected statistics that is not linear.
        """
        trace = ModelTrace(model, probe, {}, typical)
        sites = {site.name: site for site in trace.of("global")}
        enumerated = bool(trace.of("enumerated"))
        summed = not trace.of("local") and (is_mixture(trace) or not enumerated)
        found = cls(sites, trace.values("derived"), summed, enumerated)
        priors = {name: unwrap(site.distribution) for name, site in sites.items()}
        families = {n: p.detached() for n, p in priors.items() if isinstance(p, Conjugate)}
        if not summed:
            found.blocks = [[name] for name in families]
            return found
        found.linear = linear and trace.natural() is not None
        values = trace.values("global")
        values |= {name: ConjugateFactor(q).expected() for name, q in families.items()}
        found.blocks = _blocks(model, probe, values, found.linear)
        if not trusted:
            is_linear = _linearity_test(model, probe, values, families)
            blocks = [b if is_linear(b) else [n for n in b if is_linear([n])] for b in found.blocks]
            found.blocks = [block for block in blocks if block]
        return found

    @property
    def conjugate(self) -> list[str]:
        """The sites with closed-form updates."""
        return [name for block in self.blocks for name in block]

    def guide(self, point: bool = False, start: Values | None = None, count: int = 0) -> MeanField:
        """A guide at the priors, or at `start` with the certainty of `count` samples."""
        start = start or {}
        factors: dict[str, Factor] = {}
        for name, site in self.sites.items():
            value = start.get(name, site.value)
            # A state's mean is best measured in that state's own standard deviations.
            spread = start.get(convention(name).metric or "")
            if spread is not None and spread.shape != (*value.shape, value.shape[-1]):
                spread = None
            if point or name not in self.conjugate:
                factor = (PointFactor if point else NormalFactor)(site, value, spread)
                if name not in start:
                    factor.loc.detach().add_(_JITTER * torch.randn_like(factor.loc))
                factors[name] = factor
                continue
            prior = unwrap(site.distribution).detached()
            if spread is not None and isinstance(prior, Normal):
                prior = Normal(prior.loc, spread)
            factors[name] = ConjugateFactor(prior.around(value, count) if name in start else prior)
        return MeanField(factors)

    def matching(self, values: Values) -> Values:
        """Those of another fit's values that suit this model's sites."""
        values = dict(values)
        for name, site in self.sites.items():
            other = values.get(convention(name).inverse or "")
            if name not in values and other is not None:
                is_matrix = len(unwrap(site.distribution).event_shape) == 2
                is_square = other.shape[-2:] == other.shape[-1:] * 2
                values[name] = other.inverse() if is_matrix and is_square else 1 / other
        suitable = {}
        for name, site in self.sites.items():
            if name in values and values[name].shape == site.value.shape:
                value = values[name].to(site.value)
                if (site.distribution.support or constraints.real).check(value).all():
                    suitable[name] = value
        return suitable


def _blocks(model: Model, probe: Batch, values: Values, linear: bool) -> list[list[str]]:
    """Group the conjugate sites into blocks, by autograd on each term of the log joint."""
    together: list[set[str]] = []  # the sites in each term
    plainly_used: set[str] = set()  # those whose value, and not only its statistics, is read
    with torch.enable_grad():
        leaves = as_leaves(values)
        trace = ModelTrace(model, probe, leaves)
        terms = [site.term() for site in trace.of("global", "constant")]
        terms += (trace.natural() or ()) if linear else [states_of(trace).log_likelihood()]
        statistics = [(name, s) for name, value in leaves.items() for s in carried(value).values()]
        inputs = [*leaves.values(), *(tensor for _, tensor in statistics)]
        owners = [*leaves, *(name for name, _ in statistics)]
        for term in terms:
            if term.requires_grad:
                slopes = torch.autograd.grad(
                    term.sum(), inputs, retain_graph=True, allow_unused=True
                )
                together.append({name for name, slope in zip(owners, slopes) if slope is not None})
                plainly_used |= {name for name, slope in zip(leaves, slopes) if slope is not None}
    blocks: list[list[str]] = []
    for name in reversed(values):
        if not carried(values[name]) or name in plainly_used:
            continue
        related = set().union(*(names for names in together if name in names))
        home = next((block for block in blocks if related.isdisjoint(block)), None)
        if home is None:
            blocks.append([name])
        else:
            home.append(name)
    return blocks


def nearby(q: Conjugate) -> Conjugate:
    """Another member of the family, which differs in every parameter. No random numbers are used."""
    like = q.parameters()[0]
    offsets = []
    for shape in q.offset_shapes():
        wave = torch.arange(1, torch.Size(shape).numel() + 1).to(like).sin().reshape(shape)
        offsets.append(wave * min(0.3, 1 / q.event_shape.numel() ** 0.5))
    return q.moved(*offsets)


def _linear_parts(trace: ModelTrace) -> list[Tensor]:
    """Everything that must be linear in a conjugate site's statistics."""
    parts = [site.log_prob() for site in trace.of("global", "constant")]
    for site in trace.of("enumerated", "data"):
        distribution = site.distribution
        if (natural := natural_of(distribution)) is not None:
            parts += natural
        elif hasattr(distribution, "linear_terms"):
            parts += distribution.linear_terms(site.value)
        else:
            parts.append(site.log_prob())
    return parts


def _linearity_test(
    model: Model, probe: Batch, values: Values, families: dict[str, Conjugate]
) -> Callable[[list[str]], bool]:
    """A test of some sites: halfway between two sets of statistics, every term must be halfway."""
    start = _linear_parts(ModelTrace(model, probe, values))

    def is_linear(names: list[str]) -> bool:
        there = {name: nearby(families[name]).expectations() for name in names}
        parts = []
        for share in (0.5, 1.0):
            moved = dict(values)
            for name in names:
                here = carried(values[name])
                between = {key: here[key].lerp(there[name][key], share) for key in here}
                moved[name] = carry(values[name].detach(), between)
            parts.append(_linear_parts(ModelTrace(model, probe, moved)))
        return all(_is_midpoint(*three) for three in zip(start, *parts))

    return is_linear


def _is_midpoint(start: Tensor, middle: Tensor, end: Tensor) -> bool:
    bend = (start + end - 2 * middle).abs().nan_to_num(0.0)
    largest_change = (end - start).abs().nan_to_num(0.0).max()
    return bool((bend <= 1e-4 * largest_change + 1e-6 * start.abs()).all())
