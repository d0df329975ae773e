"""Refuse a program whose results could not be right, and name the site."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import torch
from pyro.distributions import DiscreteHMM
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrodyn._utils.errors import InputError
from pyrodyn.core import Amortised, Batch, Model, ModelTrace
from pyrodyn.distributions import stock
from pyrodyn.latents.marginalisation import states_of
from pyrodyn.site_names import replacement
from pyrodyn.tracing.dry_run import require_sites
from pyrodyn.tracing.site_roles import ONE_HOT
from pyrodyn.tracing.trace import TracedSite, Values

_ROUNDING = 1e-4  # in a sum of probabilities that may have been given in single precision


def require_outline(model: Model, trace: ModelTrace) -> None:
    """Raise unless the program observes something, and the user's priors suit its sites."""
    if not trace.of("data"):
        raise InputError(f"{type(model).__name__}.model must observe batch.x, with obs=batch.x.")
    replaced = [s for s in trace.of("derived") if "default" in s.infer or replacement(s.name)]
    require_sites(model, [site.name for site in trace.of("global") + replaced])
    for site in trace.of("global", "derived"):
        default, value = site.infer.get("default"), site.value.detach()
        if default is None:
            continue
        support = stock.as_site_prior(default, value.shape, value.device).support
        is_matrix = len(stock.unwrap(default).event_shape) == 2  # wild draws round to singular
        tries = [value]
        if site.role == "global" and not is_matrix:
            with suppress(NotImplementedError):  # an improper prior
                tries += site.distribution.sample(torch.Size([10])).unbind()
        if not all(support.check(each).all() for each in tries):
            raise InputError(
                f"The prior for {site.name!r} gives values that the site cannot take. "
                f"Give one with the same support as {type(stock.unwrap(default)).__name__}."
            )


def _sample_distribution(site: TracedSite) -> Distribution:
    """The distribution of single samples at a site."""
    distribution = stock.unwrap(site.distribution)
    if isinstance(distribution, DiscreteHMM):
        return distribution.observation_dist
    emission = getattr(distribution, "emission", None)
    return distribution if emission is None else emission.distribution


def data_support(site: TracedSite) -> constraints.Constraint:
    """The support of the single values that a data site observes."""
    return stock.support_of(_sample_distribution(site))


def same_limits(one: TracedSite, other: TracedSite) -> bool:
    """Whether a site's support is the same in two runs."""
    limits = (stock.limits_of(_sample_distribution(site)) for site in (one, other))
    return all(torch.equal(a, b) for a, b in zip(*limits))


def require_fixed_data_support(one: ModelTrace, other: ModelTrace) -> None:
    """Raise if what may be observed changes with the parameters, which gradients cannot follow."""
    for site in one.of("data"):
        if not same_limits(site, other.sites[site.name]):
            raise InputError(
                f"The support of the observed site {site.name!r} depends on parameters, so the "
                "likelihood has edges that training cannot see. Fix its limits, or use a "
                "distribution with soft tails."
            )


def outside_support(batch: Batch, model: Model, values: Values) -> list[tuple[str, str, float]]:
    """The site, the support and the value of each site's first observation that is impossible."""
    found = []
    with torch.no_grad():
        trace = model.latents.trace(model, values, batch)
    for site in trace.of("data", "constant"):
        support, value = data_support(site), site.value
        if support is constraints.real or not value.numel():
            continue
        by_state = _sample_distribution(site) is not stock.unwrap(site.distribution)
        n_event = len(_sample_distribution(site).event_shape)
        entries = value.unsqueeze(-1 - n_event) if by_state else value
        inside = support.check(entries)
        if site.mask is not None and not by_state:
            hidden = ~torch.as_tensor(site.mask)
            event_axes = [1] * len(site.distribution.event_shape)
            inside = inside | hidden.reshape(*hidden.shape, *event_axes)
        if not inside.all():
            bad = entries.min() if support.event_dim else entries.expand(inside.shape)[~inside][0]
            found.append((site.name, str(support), float(bad)))
    return found


def require_inside(found: list[tuple[str, str, float]]) -> None:
    """Raise for what `outside_support` found."""
    if found:
        name, support, value = found[0]
        raise InputError(
            f"The site {name!r} observes {value:.4g}, which is outside its distribution's support, "
            f"{support}. Check the preparation (Standardize, PCA and filters give negative "
            "values), or choose another distribution."
        )


def require_normalised(trace: ModelTrace) -> None:
    """Raise if probabilities that the program gives to a distribution do not sum to one."""
    for site in trace.of("enumerated", "data"):
        for totals in getattr(site.distribution, "totals", list)():
            wrong = ~((totals - 1).abs() < _ROUNDING)
            if wrong.any():
                raise InputError(
                    f"The probabilities at the site {site.name!r} are not normalised: one set sums "
                    f"to {float(totals[wrong][0]):.4g}. A Chain takes log probabilities, so apply "
                    "log_softmax(-1) to logits. Choice takes probabilities, and StateWeighted "
                    "one-hot states."
                )


def require_results(model: Model, trace: ModelTrace, values: Values) -> None:
    """Raise now, rather than after training, if the states cannot be read from the program."""
    kind, batch = type(model).__name__, trace.batch
    if not trace.of("data"):
        raise InputError(f"{kind}.model must observe batch.x, with obs=batch.x.")
    if model.latents.is_amortised:
        _require_guide(model, trace, values)
        _require_time_course(model, cast(Amortised, model.latents), trace)
        _require_order(model, batch, values)
        return
    equivalent = model.latents.trace(model, values, batch)
    found = states_of(equivalent).decode()[0].shape
    wanted = (len(batch.observed), model.n_states)
    if found != wanted:
        name = equivalent.of("enumerated", "data")[0].name
        raise InputError(
            f"{kind} has n_states={model.n_states}, but for {wanted[0]} {model.layout.unit}s the "
            f"site {name!r} gives {found[1]} states to each of {found[0]}. Each must have one of "
            "self.n_states states: enumerate them in a plate, or use HiddenChain or DiscreteHMM."
        )
    _require_order(model, batch, values)


def _require_order(model: Model, batch: Batch, values: Values) -> None:
    """Results are put on the time axis row by row, so each row's density must follow that row."""
    if model.site_roles.joined_by or not model.layout.has_sample_rows or batch.n_samples < 8:
        return

    def densities(x: Tensor) -> Tensor:
        return states_of(ModelTrace(model, replace(batch, x=x), values)).pointwise()

    before, misplaced = densities(batch.observed), 0
    for row in (0, 1, 2):
        x = batch.observed.clone()
        x[row] = x[(x - x[row]).abs().sum(1).argmax()]
        moved = ~torch.isclose(densities(x), before, rtol=1e-9, equal_nan=True)
        misplaced += bool(moved.any() and not moved[row])
    if misplaced > 1:
        name = ModelTrace(model, batch, values).of("data")[0].name
        raise InputError(
            f"The site {name!r} observes the samples in another order, so its states cannot be put "
            "on the time axis. Keep the rows of batch.x in place, or reorder the data beforehand."
        )


def _require_guide(model: Model, trace: ModelTrace, values: Values) -> None:
    if trace.of("enumerated"):
        raise InputError(
            f"The site {trace.of('enumerated')[0].name!r} is enumerated beside a latent sequence. "
            "Sum it out in the likelihood, as MixtureSameFamily does."
        )
    drawn = model.trace_guide(trace.values("global"), trace.batch)
    for site in trace.of("local"):
        shape = tuple(site.value.shape)
        if site.name not in drawn or drawn[site.name].value.shape != shape:
            offer = ", ".join(f"{name!r} {tuple(s.value.shape)}" for name, s in drawn.items())
            raise InputError(
                f"The site {site.name.removesuffix(ONE_HOT)!r} grows with the batch, with shape "
                f"{shape}, but the guide draws only {offer or 'the global sites'}. Match that "
                "shape, or give the model a Guide whose sample_latents draws it."
            )
        if shape[:1] != (trace.batch.n_samples,):
            raise InputError(f"The latent sequence {site.name!r} must have a row for each sample.")
        own = stock.support_of(site.distribution)
        offered = stock.support_of(drawn[site.name].distribution)
        if own is not constraints.real and offered is constraints.real and not own.is_discrete:
            raise InputError(
                f"The guide draws real values for {site.name!r}, whose support is {own}. Sample "
                "real values, and transform them in the program."
            )


def _require_time_course(model: Model, latents: Amortised, trace: ModelTrace) -> None:
    """Raise if the program records no mixing coefficients and its likelihood uses other ones."""
    overridden = type(latents).time_course is not Amortised.time_course
    if overridden or latents.stated_time_course(model, trace) is not None:
        return
    alpha = latents.time_course(model, trace).double()
    for site in trace.of("data"):
        distribution = stock.unwrap(site.distribution)
        for name in ("loc", "scale", "variance", "covariance_matrix", "precision_matrix", "rate"):
            table = getattr(distribution, name, None)
            if isinstance(table, Tensor) and table.shape[:1] == alpha.shape[:1]:
                table = table.reshape(len(alpha), -1).double()
                residual = table - alpha @ torch.linalg.pinv(alpha) @ table
                if residual.norm() < 1e-3 * (table - table.mean(0)).norm():
                    return
    raise InputError(
        f"The mixing coefficients that {trace.of('local')[0].name!r} gives cannot be read from the "
        "program. Record them with pyro.deterministic, as a (time, mode) tensor."
    )
