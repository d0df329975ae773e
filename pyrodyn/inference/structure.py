"""Find out from a model's trace which sites are conjugate and which can be updated together."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyrodyn._errors import InputError
from pyrodyn._tracing import Run, Values
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.distributions.conjugate import Conjugate, Normal
from pyrodyn.distributions.expected import carried, carry
from pyrodyn.distributions.stock import adopt, core
from pyrodyn.guides.conjugate import ConjugateFactor
from pyrodyn.guides.mean_field import MeanField
from pyrodyn.guides.point import NormalFactor, PointFactor, transform_for
from pyrodyn.models import Model


def typical(site: Any) -> Tensor:
    """A central value of a site's prior."""
    prior = core(site["fn"])
    if isinstance(prior, Conjugate):
        return prior.centre().detach()
    transform = transform_for(site)
    return transform(transform.inv(site["fn"].sample((15,))).nanmedian(0).values)


def as_leaves(values: Values, names: Any = None) -> Values:
    """Copies in which the named values, and the statistics they carry, are autograd leaves."""
    leaves = dict(values)
    for name in values if names is None else names:
        statistics = {k: v.detach().requires_grad_() for k, v in carried(values[name]).items()}
        leaves[name] = carry(values[name].detach().requires_grad_(), statistics)
    return leaves


def flatten(values: Values) -> list[Tensor]:
    """Each value followed by its statistics."""
    return [tensor for value in values.values() for tensor in (value, *carried(value).values())]


def _reached(term: Tensor, inputs: list[Tensor]) -> list[bool]:
    if not term.requires_grad:
        return [False] * len(inputs)
    slopes = torch.autograd.grad(term.sum(), inputs, retain_graph=True, allow_unused=True)
    return [slope is not None for slope in slopes]


@dataclass
class Structure:
    """What inference needs to know about a model on some data.

    Attributes
    ----------
    sites
        The global sites, in the order drawn, at typical values.
    blocks
        The conjugate sites in update order, children first. No term of the log joint holds two
        sites of one block, so updating a block at once is still coordinate ascent.
    linear
        Whether the likelihood has natural parameters, so that one pass over the data is enough.
    summed
        Whether the latent states are summed out in the model or by a single enumeration.
    """

    sites: dict[str, Any]
    derived: dict[str, Any]
    blocks: list[list[str]]
    linear: bool
    summed: bool
    enumerated: bool

    @classmethod
    def of(cls, model: Model, data: Summary) -> "Structure":
        """Trace the model on a blank batch, and check it."""
        blank = model._blank(data)
        run = Run(model, blank, {}, typical)
        _check(model, run, blank)
        sites = {site["name"]: site for site in run.of("global")}
        priors = {name: core(site["fn"]) for name, site in sites.items()}
        values = run.values("global")
        values |= {
            name: ConjugateFactor(prior.detached()).expected()
            for name, prior in priors.items()
            if isinstance(prior, Conjugate)
        }
        enumerated = run.of("enumerated")
        summed = not run.of("local") and all(len(s["cond_indep_stack"]) == 1 for s in enumerated)
        found = cls(
            sites,
            run.values("derived"),
            [],
            False,
            summed and len(enumerated) < 2,
            bool(enumerated),
        )
        if not found.summed:
            found.blocks = [[name] for name, value in values.items() if carried(value)]
            return found
        with torch.enable_grad():
            leaves = as_leaves(values)
            run = Run(model, blank, leaves)
            natural = run.natural()
            terms = run.prior_terms() + (natural or [run.log_likelihood()])
            owners = [name for name, value in leaves.items() for _ in (value, *carried(value))]
            plain = [i == 0 for value in leaves.values() for i in range(1 + len(carried(value)))]
            hits = [_reached(term, flatten(leaves)) for term in terms] if leaves else []
        together = [{name for name, hit in zip(owners, row) if hit} for row in hits]
        raw = {
            name
            for row in hits
            for name, hit, is_plain in zip(owners, row, plain)
            if hit and is_plain
        }
        for name in reversed([name for name in sites if carried(values[name]) and name not in raw]):
            related = set().union(*(names for names in together if name in names))
            block = next((block for block in found.blocks if related.isdisjoint(block)), None)
            found.blocks.append([name]) if block is None else block.append(name)
        found.linear = natural is not None
        return found

    @property
    def conjugate(self) -> list[str]:
        """The sites with closed-form updates."""
        return [name for block in self.blocks for name in block]

    def guide(self, point: bool = False, start: Values | None = None, count: int = 0) -> MeanField:
        """A guide at the priors, or at `start` with the certainty of `count` samples."""
        factors: dict[str, Any] = {}
        for name, site in self.sites.items():
            value = (start or {}).get(name, site["value"])
            spread = (start or {}).get("precision") if name == "mean" else None
            spread = spread if spread is not None and spread.dim() == 3 else None
            if point or name not in self.conjugate:
                factors[name] = (PointFactor if point else NormalFactor)(site, value, spread)
                if name not in (start or {}):  # a prior's centre can be a saddle point
                    factors[name].loc.detach().add_(0.05 * torch.randn_like(factors[name].loc))
            else:
                prior = core(site["fn"]).detached()
                if spread is not None and isinstance(prior, Normal):
                    prior = Normal(prior.loc, spread)
                factors[name] = ConjugateFactor(
                    prior.around(value, count) if name in (start or {}) else prior
                )
        return MeanField(factors)

    def matching(self, values: Values) -> Values:
        """Those of another fit's values that suit this model's sites."""
        values = dict(values)
        for name, other in (("covariance", "precision"), ("precision", "covariance")):
            if name not in values and other in values and name in self.sites:
                whole = len(core(self.sites[name]["fn"]).event_shape) == 2
                square = values[other].shape[-2:] == values[other].shape[-1:] * 2
                values[name] = values[other].inverse() if whole and square else 1 / values[other]
        return {
            name: values[name].to(site["value"])
            for name, site in self.sites.items()
            if name in values and values[name].shape == site["value"].shape
            if site["fn"].support.check(values[name].to(site["value"])).all()
        }


def _check(model: Model, run: Run, blank: Batch) -> None:
    if not run.of("data"):
        raise InputError(f'{type(model).__name__}.model must observe batch.x at a site named "x".')
    derived = [site for site in run.of("derived") if site["name"] in ("precision", *model.priors)]
    model._check_priors(
        run.of("global")
        + [s for s in derived if "default" in s["infer"] or s["name"] == "precision"]
    )
    for site in run.of("global", "derived"):
        default, value = site["infer"].get("default"), site["value"].detach()
        if default is None:
            continue
        support = adopt(default, value.shape, value.device).support
        tries = [value] if site["is_observed"] else [value, *site["fn"].sample((10,))]
        matrix = len(core(default).event_shape) == 2  # a wild draw can be singular by rounding
        if not all(support.check(v).all() for v in tries[: 1 if matrix else None]):
            raise InputError(
                f"The prior for {site['name']!r} gives values that the site cannot take. "
                f"Give one with the same support as {type(core(default)).__name__}."
            )
    if run.of("factor"):
        other = Run(model, replace(blank, x=blank.observed * 2 + 1), run.values("global"))
        if not torch.allclose(other.log_prior(), run.log_prior()):
            raise InputError('Sites that depend on the data must be named "x" or "x_...".')
