"""Find a program's `SiteRoles` by running it on two real batches, at two sets of parameter values."""

import copy
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from pyro.distributions import MaskedDistribution, Unit
from torch import Tensor
from torch.distributions import Categorical, constraints

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import changed
from pyrodyn.core import Amortised, Batch, Model, ModelTrace
from pyrodyn.distributions import Scatter, stock
from pyrodyn.inference.checks import validate
from pyrodyn.inference.posteriors.point_factor import PointFactor, typical
from pyrodyn.latents.marginalisation import by_unit
from pyrodyn.tracing.dims import find_axes
from pyrodyn.tracing.dry_run import has_users_code
from pyrodyn.tracing.simulation import joined
from pyrodyn.tracing.site_roles import ONE_HOT, Names, SiteRoles
from pyrodyn.tracing.trace import PartialTrace, TracedSite, Values

Point = dict[str, PointFactor]  # values of the global sites, with coordinates of order one
_DEEPEST_PLATES = 3
_NO_SUCH_RECORDING = 10**9


@dataclass(frozen=True)
class Probes:
    """Two small real batches that differ in their size, samples and recordings.

    `both` is the two as one batch; None if the program must not be given them together.
    """

    first: Batch
    second: Batch
    both: Batch | None


def with_roles(model: Model, **findings: object) -> Model:
    """The model with more of its site roles known."""
    return changed(model, site_roles=replace(model.site_roles, **findings))  # type: ignore[arg-type]


def values_of(point: Point) -> Values:
    """The sites' values, differentiable in their coordinates."""
    return {name: factor.constrain(factor.loc)[0] for name, factor in point.items()}


def centre_of(point: Point) -> Values:
    """The sites' values."""
    return {name: factor.centre() for name, factor in point.items()}


def random_point(model: Model, batch: Batch) -> Point:
    """Values near the priors' centres. Each is chosen given those before it."""
    point: Point = {}

    def fill(site: TracedSite) -> Tensor:
        point[site.name] = _shaken(PointFactor(site, typical(site)))
        return point[site.name].centre()

    ModelTrace(model, batch, {}, fill)
    return point


def _shaken(factor: PointFactor) -> PointFactor:
    """Perturb the factor at random, but so little that a large matrix stays well conditioned."""
    n_coordinates = factor.loc.shape[-1:].numel()
    width = min(0.3, (2 * max(1, n_coordinates)) ** -0.5)
    factor.loc.detach().add_(width * torch.randn_like(factor.loc))
    return factor


def latents_for(model: Model, batch: Batch, values: Values) -> Values:
    """A draw of the latent sequences from their priors, in the guides' precision."""
    if not model.site_roles.latent_sequences:
        return {}
    sites = ModelTrace(model, batch, values).of("local")
    return {site.name: site.distribution.sample().float() for site in sites}


def _any_value(site: TracedSite) -> Tensor:
    is_discrete = stock.support_of(site.distribution).is_discrete
    return site.distribution.sample() if is_discrete else typical(site)


def first_runs(model: Model, probes: Probes) -> tuple[Model, list[ModelTrace]]:
    """Run the program on both batches, with room for its plates. Its own errors are raised."""
    first_error: Exception | None = None
    for depth in range(1, _DEEPEST_PLATES + 1):
        model = with_roles(model, plate_depth=depth)
        trace = PartialTrace(model, probes.first, {}, _any_value)
        sites = trace.of("enumerated", "data")
        used = max((-(dim or 0) for site in sites for dim in site.plates.values()), default=0)
        if not trace.error and (used <= depth or not trace.of("enumerated")):
            validate.require_outline(model, trace)
            if not has_users_code(model):
                return model, [trace, trace]
            traces = [trace, ModelTrace(model, probes.second, {}, _any_value)]
            for each in traces:
                each.total("data")  # distributions do no work until they are asked
            return with_roles(model, plate_depth=max(depth, used)), traces
        first_error = first_error or trace.error
        if not trace.of("enumerated"):
            break
    raise first_error or InputError("The program's plates go too deep. Use at most three.")


def infer_roles(
    model: Model, probes: Probes, traces: list[ModelTrace], own_guide: bool
) -> tuple[Model, list[Point]]:
    """The model with its site roles, and two sets of values. Raises if the program cannot be right."""
    model = with_roles(model, latent_sequences=_latent_sequences(model, *traces))
    points = [random_point(model, probes.first)]
    if not has_users_code(model):  # whose supports are fixed, so one point's coordinates serve two
        points.append({name: _shaken(copy.deepcopy(factor)) for name, factor in points[0].items()})
        return _shipped(model, _run(model, probes.first, points[0])), points
    points.append(random_point(model, probes.first))
    runs = [_run(model, probes.first, point) for point in points]
    if (dependent := _with_other_limits(*runs)) and not own_guide:
        model = with_roles(model, dependent_support=dependent)
        points = [random_point(model, probes.first) for _ in range(2)]
        runs = [_run(model, probes.first, point) for point in points]
    one, other = runs[0], _run(model, probes.second, points[0])
    stand_ins_differ = [
        n for n in model.site_roles.dependent_support if not _same_value(one.sites[n], other)
    ]
    if names := [*_with_other_limits(one, other), *stand_ins_differ]:
        raise InputError(
            f"The support of {names[0]!r} depends on the batch. Take its limits from batch.data, "
            "which describes all the training data."
        )
    validate.require_fixed_data_support(*runs)
    for trace in runs:
        validate.require_normalised(trace)

    model = with_roles(
        model,
        global_sites=tuple(one.values("global", "derived")),
        constant_sites=tuple(s.name for s in one.of("data") if _is_constant(s, one, other)),
        derived_from_data=_derived_from_data(model, one, other),
        priors_read_batch=not all(_same_density(site, other) for site in one.of("global")),
    )
    values = centre_of(points[0]) | one.values("local")
    trace = ModelTrace(model, probes.first, values)
    model = with_roles(model, **_what_is_observed(trace))
    model = with_roles(
        model,
        bounded=_is_bounded(trace),
        caveat=_caveat(trace, model.site_roles),
        needs_recording=_needing_recording(model, trace, values),
        per_sequence=model.layout.has_sample_rows and _observes_per_sequence(model, trace, values),
        dims=find_axes(model, trace),
    )
    if model.latents.is_amortised:
        names = [s.name for s in trace.of("data") if by_unit(s, trace.batch.n_samples) is None]
        model = with_roles(model, batch_level_sites=tuple(names))
        model = with_roles(model, pointwise=_is_pointwise(model, trace.batch, values))
    validate.require_results(model, trace, values)
    return model, points


def _shipped(model: Model, trace: ModelTrace) -> Model:
    """Give a shipped model the default site roles. The later check fails if they are wrong."""
    validate.require_normalised(trace)
    return with_roles(
        model,
        global_sites=tuple(trace.values("global", "derived")),
        bounded=_is_bounded(trace),
        caveat=_caveat(trace, model.site_roles),
        dims=find_axes(model, trace),
    )


def _is_bounded(trace: ModelTrace) -> bool:
    return any(validate.data_support(site) is not constraints.real for site in trace.of("data"))


def _run(model: Model, batch: Batch, point: Point) -> ModelTrace:
    values = centre_of(point)
    return ModelTrace(model, batch, values | latents_for(model, batch, values))


def _latent_sequences(model: Model, one: ModelTrace, other: ModelTrace) -> Names:
    """The latent sites that grow with the batch. The model's guide must draw them."""
    names = []
    for trace, rest in ((one, other), (other, one)):
        for site in trace.of("local", "global"):
            twin = rest.sites.get(site.name)
            if site.role == "local" or twin is None or twin.value.shape != site.value.shape:
                is_integer = isinstance(stock.unwrap(site.distribution), Categorical)
                names.append(site.name + ONE_HOT if is_integer else site.name)
    kind = type(model).__name__
    if names and not model.latents.is_amortised:
        raise InputError(
            f"The site {names[0].removesuffix(ONE_HOT)!r} grows with the batch, and {kind}'s guide "
            "does not draw it. If it is discrete, give it infer={'enumerate': 'parallel'}. For an "
            "effect per recording, sample batch.data.n_recordings of them and index by "
            "batch.recording. For a latent sequence, write an amortised model."
        )
    if not names and model.latents.is_amortised:
        raise InputError(
            f"{kind}'s guide draws a latent sequence, but its program samples none. For states "
            "that are enumerated or summed out, subclass pyrodyn.Model."
        )
    return tuple(dict.fromkeys(names))


def _derived_from_data(model: Model, one: ModelTrace, other: ModelTrace) -> Names:
    """The derived sites that change with the batch, or with its discrete states."""
    others = [other]
    if one.of("enumerated") and one.of("derived"):
        states = {
            site.name: site.distribution.enumerate_support()[0] for site in one.of("enumerated")
        }
        others.append(PartialTrace(model, one.batch, one.values("global") | states))
    return tuple(s.name for s in one.of("derived") if not all(_same_value(s, t) for t in others))


def _with_other_limits(one: ModelTrace, other: ModelTrace) -> Names:
    """The global sites whose support differs between two runs."""
    return tuple(
        s.name for s in one.of("global") if not validate.same_limits(s, other.sites[s.name])
    )


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and torch.allclose(a.double(), b.double(), 1e-12, 0, equal_nan=True)


def _same_value(site: TracedSite, other: ModelTrace) -> bool:
    return site.name in other.sites and _equal(site.value, other.sites[site.name].value)


def _same_density(site: TracedSite, other: ModelTrace) -> bool:
    return site.name in other.sites and _equal(site.term(), other.sites[site.name].term())


def _holds_samples(site: TracedSite, batch: Batch) -> bool:
    """Whether every entry of an observed value is one of the batch's."""
    is_sample = torch.isin(site.value.float(), batch.observed.float())
    return site.value.numel() > 0 and bool(is_sample.all())


def _is_constant(site: TracedSite, own: ModelTrace, other: ModelTrace) -> bool:
    if not _same_value(site, other) or _holds_samples(site, own.batch):
        return False
    return _equal(site.log_prob(), other.sites[site.name].log_prob()) and _same_density(site, other)


def _what_is_observed(trace: ModelTrace) -> dict[str, object]:
    """Which sites observe each sample exactly once, and a digest if anything else is observed."""
    sites, x = trace.of("data"), trace.batch.observed
    holders = [site for site in sites if _holds_samples(site, trace.batch)]
    chosen: list[TracedSite] = []
    joined_by = None
    for group in (holders, *([site] for site in holders[:3])):
        for axis in ("time", "channel"):
            whole = joined(group, axis, len(x), x.shape[1:]) if group and not chosen else None
            if whole is not None and torch.equal(whole.float(), x.float()):
                chosen, joined_by = group, axis
    auxiliary = {site.name for site in sites} - {site.name for site in chosen}
    observes = "samples"
    if auxiliary or any(_is_masked(site) for site in sites):
        observes = _digest(sites)
    elif x.dim() > 2 and not all(isinstance(stock.unwrap(s.distribution), Scatter) for s in sites):
        # The density of a window's scatter matrix differs from that of its samples.
        observes = "scatter matrices"
    return {
        "auxiliary_sites": tuple(sorted(auxiliary)) if chosen else (),
        "joined_by": joined_by,
        "observes": observes,
    }


def _digest(sites: Iterable[TracedSite]) -> str:
    """A digest that is the same for programs that observe the same values under the same masks."""
    digest = hashlib.sha1()
    for site in sites:
        digest.update(site.value.detach().float().cpu().numpy().tobytes())
        mask = getattr(stock.unwrap(site.distribution), "_mask", site.mask)
        digest.update(repr(mask.tolist() if isinstance(mask, Tensor) else mask).encode())
    return digest.hexdigest()[:16]


def _is_masked(site: TracedSite) -> bool:
    return site.mask is not None or isinstance(stock.unwrap(site.distribution), MaskedDistribution)


def _caveat(trace: ModelTrace, site_roles: SiteRoles) -> str | None:
    """Why the log joint is not that of the samples and the latent sites."""
    for site in trace.of("data", "constant", "enumerated", "local", "global"):
        if isinstance(site.distribution, Unit):
            return f"the factor {site.name!r} is not a normalised density"
        if not torch.all(torch.as_tensor(site.scale) == trace.batch.scale):
            return f"the site {site.name!r} is scaled"
        if _is_masked(site):
            return f"the site {site.name!r} is masked"
        if site.role == "constant":
            return f"it includes the observation {site.name!r}, which is not part of the data"
        is_auxiliary = site.name in site_roles.auxiliary_sites
        if is_auxiliary and site.value.shape == trace.batch.observed.shape:
            return f"the site {site.name!r} observes the samples again"
    return (
        None if site_roles.joined_by else "the program does not observe each sample once, as it is"
    )


def _terms(model: Model, batch: Batch, values: Values) -> dict[str, Tensor]:
    """The log densities of the sites that read the batch, as far as the program gets."""
    terms = {}
    for site in PartialTrace(model, batch, values).of("data", "enumerated", "local"):
        try:
            terms[site.name] = site.term()
        except (LookupError, RuntimeError):
            continue
    return terms


def _needing_recording(model: Model, trace: ModelTrace, values: Values) -> Names:
    """The sites that read ``batch.recording``, and either fail at -1 or count it from the end."""

    def terms_for(index: int) -> dict[str, Tensor]:
        recording = np.full_like(trace.batch.recording, index)
        return _terms(model, replace(trace.batch, recording=recording), values)

    def agree(a: dict[str, Tensor], b: dict[str, Tensor], name: str) -> bool:
        return name in a and name in b and _equal(a[name], b[name])

    names = [site.name for site in trace.of("data", "enumerated", "local")]
    unknown, absurd = terms_for(-1), terms_for(_NO_SUCH_RECORDING)
    readers = [name for name in names if not agree(unknown, absurd, name)]
    if not readers:
        return ()
    # The absurd index stops the program, and so casts suspicion on every later site as well.
    first, last = terms_for(0), terms_for(trace.batch.data.n_recordings - 1)
    varying = [n for n in readers if not (agree(first, last, n) and agree(unknown, last, n))]
    readers = varying or readers
    return tuple(name for name in readers if name not in unknown or agree(unknown, last, name))


def _observes_per_sequence(model: Model, trace: ModelTrace, values: Values) -> bool:
    """Whether cutting the sequences in two changes how much is observed."""
    batch = trace.batch
    middles = (batch.bounds[:-1] + batch.bounds[1:]) // 2
    bounds = np.union1d(batch.bounds, middles)
    owner = np.searchsorted(batch.bounds, bounds[:-1], side="right") - 1
    halves = replace(
        batch,
        bounds=bounds,
        recording=batch.recording[owner],
        opens=batch.opens[owner],
        history=batch.history[owner],
    )
    cut = PartialTrace(model, halves, values)
    if cut.error:
        return True
    sizes = [sum(site.value.numel() for site in each.of("data")) for each in (trace, cut)]
    factors = [site for site in trace.of("data") if isinstance(site.distribution, Unit)]
    return sizes[0] != sizes[1] or any(
        site.name not in cut.sites or site.log_prob().shape != cut.sites[site.name].log_prob().shape
        for site in factors
    )


def _is_pointwise(model: Model, batch: Batch, values: Values) -> bool:
    latents = cast(Amortised, model.latents)
    has_one_sequence = len(model.site_roles.latent_sequences) == 1
    try:
        return has_one_sequence and latents.is_pointwise(model, values, batch)
    except (RuntimeError, ValueError, LookupError):  # it cannot run on single rows
        return False
