"""Choose the fastest way to train a program that agrees with plain Pyro."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import changed, is_shipped
from pyrodyn.core import Batch, Guide, Model, ModelTrace
from pyrodyn.core.guide import guide_class
from pyrodyn.data import limits
from pyrodyn.inference.batches import Batches, Local, Source
from pyrodyn.inference.checks import infer_roles, validate
from pyrodyn.inference.checks.infer_roles import Point, Probes, with_roles
from pyrodyn.inference.checks.verify import Check
from pyrodyn.inference.conjugacy import Structure, nearby
from pyrodyn.inference.objective import Objective, Tangent
from pyrodyn.inference.posteriors.point_factor import PointFactor, typical
from pyrodyn.inference.vi.natural import CoordinateAscent
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import Values

_BYTES_PER_VALUE = 40  # of all the data in one batch, with what autograd keeps
_CHEAP_PASS = 1e9  # samples x states x channels^2
_AT_ONCE = {"all": "all the data at once", "recording": "one recording at a time"}


@dataclass(frozen=True)
class Request:
    """What the user's options say about how the program will be run.

    `own_guide` means that the user's guide draws the global sites by name, so none is replaced by
    an unconstrained site. `by_hand` means that the user will train the program, so no method is
    chosen. `failed_at` is a site at which the fast path failed the check after training.
    """

    point: bool = False
    own_guide: bool = False
    one_at_a_time: bool = False
    by_hand: bool = False
    failed_at: str | None = None


@dataclass
class Plan:
    """A model with its site roles, and a way to train it that has passed the check."""

    model: Model
    check: Check
    notes: list[str] = field(default_factory=list)

    @property
    def probe(self) -> Batch:
        """The batch on which priors and natural parameters are evaluated."""
        return self.check.probes.first

    @property
    def linear(self) -> bool:
        """Whether one pass over the data gives sufficient statistics."""
        return self.check.structure.linear

    @property
    def path(self) -> str:
        """The way of training, for the diagnostics."""
        grouping = self.model.site_roles.grouping
        if grouping != "any":
            return f"general, on {_AT_ONCE[grouping]}"
        return "sufficient statistics" if self.linear else "general"

    def structure(self) -> Structure:
        """The checked structure, with typical values drawn from the caller's random numbers."""
        checked = self.check.structure
        trace = ModelTrace(self.model, self.probe, {}, typical)
        return replace(checked, sites={site.name: site for site in trace.of("global")})

    def recheck(
        self, model: Model, batches: Batches, values: Values, claimed: float | None
    ) -> str | None:
        """After training: the site at which the fitted objective differs from plain Pyro's.

        `claimed` is the log joint behind the ELBO, where the trainer knows it.
        """
        check = copy.copy(self.check)
        check.model = model  # with its trained networks
        with isolated():
            centre = {name: value.detach() for name, value in values.items()}
            latents = infer_roles.latents_for(model, self.probe, centre)
            trace = ModelTrace(model, self.probe, centre | latents)
            validate.require_normalised(trace)
            if claimed is None:
                point = {site.name: PointFactor(site, site.value) for site in trace.of("global")}
                return check.disagreement([point])
            source: Source = batches
            work = batches.n_rows * model.n_states * batches.summary.n_channels**2
            if work > _CHEAP_PASS and not has_users_code(model) and check.probes.both:
                # Only a user's code could tell a large batch from a small one, so spare the pass.
                source = Local([check.probes.both])
                objective = Objective(model, self.probe, self.linear)
                claimed = float(objective.log_joint(objective.likelihood(source, values), values))
            return check.of_total(source, values, claimed)


def plan(model: Model, batches: Batches, request: Request) -> Plan:
    """Try the ways of training in order of speed. Raises if none can be right."""
    model = changed(model, site_roles=SiteRoles(jacobian=not request.point))
    with isolated():
        probes = Probes(*batches.probes())
        try:
            model, traces = infer_roles.first_runs(model, probes)
        except Exception as error:  # it may need its own data, whole; or the error will recur
            return _general(model, batches, request, None, error)
        examined, points = infer_roles.infer_roles(model, probes, traces, request.own_guide)
        _require_support(examined, batches, points[0])
        if request.by_hand and not examined.site_roles.priors_read_batch:
            structure = Structure.of(examined, probes.first, linear=False, trusted=False)
            return Plan(examined, Check(examined, structure, probes))
        site = request.failed_at
        for structure in _structures(examined, probes.first, request):
            check = Check(examined, structure, probes)
            if (found := check.disagreement(points)) is None:
                return _finished(Plan(examined, check, _notes(site, "")))
            site = site or found
        return _general(examined, batches, request, site, None)


def _structures(model: Model, probe: Batch, request: Request) -> Iterator[Structure]:
    """The methods to try: sufficient statistics, then running the program for every evaluation."""
    if request.failed_at or request.by_hand:
        return
    trusted = not has_users_code(model)
    structure = Structure.of(model, probe, trusted=trusted)
    yield structure
    if structure.linear:
        yield Structure.of(model, probe, linear=False, trusted=trusted)


def _notes(site: str | None, how: str) -> list[str]:
    if site is None:
        return []
    return [
        f"The fast path disagrees with a plain Pyro trace at the site {site!r}, so training takes "
        f"the slower general path{how}."
    ]


def _general(
    model: Model, batches: Batches, request: Request, site: str | None, error: Exception | None
) -> Plan:
    """The plan for a program whose log density depends on how the data are batched."""
    kind = type(model).__name__
    if model.latents.is_amortised and not (request.by_hand and error is None):
        if error is not None:
            raise error
        raise InputError(
            f"{kind} trains on minibatches, but at the site {site!r} their sum disagrees with a "
            "plain Pyro trace. Priors must not read the batch: batch.data describes all the "
            "training data. Nothing may reach from one sequence of a batch into the next."
        )
    by_recording = request.one_at_a_time and not model.site_roles.priors_read_batch
    grouping = "recording" if by_recording and batches.has_whole_recordings else "all"
    model = with_roles(model, grouping=grouping)
    probes = _large_probes(batches, grouping, site, error)
    if error is None:
        points = [infer_roles.random_point(model, probes.first) for _ in range(2)]
    else:
        model, traces = infer_roles.first_runs(model, probes)
        model, points = infer_roles.infer_roles(model, probes, traces, request.own_guide)
    values = infer_roles.centre_of(points[0])
    validate.require_inside(validate.outside_support(probes.first, model, values))
    check = Check(model, Structure.of(model, probes.first, linear=False, trusted=False), probes)
    if request.by_hand:
        return Plan(model, check)
    if found := check.disagreement(points[:1] if grouping == "all" else points):
        raise InputError(
            f"{kind} cannot be trained: at the site {found!r} no way of training agrees with a plain "
            "Pyro trace. The program must not draw random numbers or subsample outside "
            "pyro.sample. pyrodyn.build gives a pair to train yourself."
        )
    how = f", on {_AT_ONCE[grouping]} and without minibatches"
    notes = _notes(site, how)
    if error is not None:
        notes = [
            f"{kind} cannot run on part of the data ({error!r:.80}), so it trains by the general path{how}."
        ]
    return Plan(model, check, notes)


def _large_probes(
    batches: Batches, grouping: str, site: str | None, error: Exception | None
) -> Probes:
    if grouping == "recording":
        return Probes(batches.take(batches.segments[:1]), batches.take(batches.segments[-1:]), None)
    n_values = batches.n_rows * (batches.summary.n_channels + batches.model.n_states**2)
    if error is not None and _BYTES_PER_VALUE * n_values > limits.available_bytes():
        raise error
    limits.require_memory(
        _BYTES_PER_VALUE * n_values,
        f"The site {site!r} makes the program depend on how the data are batched. One batch of all",
        "Let priors read batch.data rather than the batch, and keep each sequence's terms apart.",
    )
    whole = batches.take(batches.pieces(None))
    rows = torch.as_tensor(np.arange(len(whole.observed)) // 2)
    return Probes(whole, replace(whole, x=whole.observed[rows]), None)


def _require_support(model: Model, batches: Batches, point: Point) -> None:
    values = infer_roles.centre_of(point)
    if model.site_roles.bounded:
        validate.require_inside(batches.total(validate.outside_support, model, values))
    elif model.site_roles.constant_sites:
        validate.require_inside(validate.outside_support(batches.probes()[0], model, values))


def _finished(chosen: Plan) -> Plan:
    """Use the guide's own `updates` if they agree with the updates derived from the trace."""
    model, structure = chosen.model, chosen.check.structure
    guide = guide_class(model)
    all_conjugate = structure.linear and len(structure.conjugate) == len(structure.sites)
    if guide.updates is Guide.updates or not all_conjugate:
        return chosen
    factors = structure.guide()
    for factor in factors.conjugate.values():
        factor.q = nearby(factor.q)
    with torch.enable_grad():
        ascent = CoordinateAscent(model, structure, factors, chosen.probe)
        structure.written = _updates_agree(ascent, chosen.check)
    author = next(cls for cls in guide.__mro__ if "updates" in vars(cls))
    if not structure.written and not is_shipped(author):
        chosen.notes.append(
            f"{author.__name__}.updates is not coordinate ascent for this program, so the updates "
            "were derived from the program instead."
        )
    return chosen


def _updates_agree(ascent: CoordinateAscent, check: Check) -> bool:
    statistics = ascent.likelihood(Local([check.probes.second]))
    assert isinstance(statistics, Tangent)
    try:
        written = ascent.written_updates(statistics)
        ascent.update(statistics)
        pairs = [
            pair
            for name, factor in ascent.closed.items()
            for pair in zip(factor.q.parameters(), written[name].parameters(), strict=True)
        ]
    except (ValueError, RuntimeError, LookupError, AttributeError):  # written for other sites
        return False
    families = {name: type(factor.q) for name, factor in ascent.closed.items()}
    same_families = families == {name: type(q) for name, q in written.items()}
    return same_families and all(
        a.shape == b.shape and bool((a - b).norm() <= 1e-8 * a.norm()) for a, b in pairs
    )
