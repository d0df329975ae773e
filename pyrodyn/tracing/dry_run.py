"""What can be learnt about a program without data, by running it on made-up samples."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch

from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import Part, changed, covariates_of, is_shipped, parts_of, settings_of
from pyrodyn._utils.validation import one_of
from pyrodyn.data.batch import Summary
from pyrodyn.data.covariates import Covariate
from pyrodyn.site_names import replacement
from pyrodyn.tracing.program import Program
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import PartialTrace, TracedSite

_STOCK = ("pyro.distributions.", "torch.distributions.")


def made_up_trace(
    model: Program,
    n_channels: int,
    n_recordings: int = 2,
    coding: tuple[Covariate, ...] | None = None,
    fill: Callable[[TracedSite], torch.Tensor] | None = None,
) -> PartialTrace | None:
    """A run on made-up data of this size; None if the model cannot even be bound to them.

    `fill` gives the global sites their values, which autograd then follows.
    """
    size = n_channels * (1 + model.observation.lags)
    covariance = n_channels * torch.eye(size, dtype=torch.float64) + 0.5
    now, past = slice(n_channels), slice(n_channels, None)
    data = Summary(
        100, n_recordings, covariance[0, now], covariance[now, now], covariance[past, past]
    )
    made_up = tuple(Covariate(name, (0.0, 1.0)) for name in covariates_of(model))
    coding = made_up if coding is None else coding
    data = replace(data, covariates=coding, maximum=data.mean.ceil())
    with isolated(gradients=fill is not None):
        try:
            bound = model.bind(data)
            batch = bound.layout.placeholder(data, model.observation.lags)
        except Exception:  # a network may insist on the real number of channels
            return None
        return PartialTrace(bound, batch, {}, fill)


def default_sites(model: Program, n_channels: int = 3) -> list[TracedSite] | None:
    """The global sites with their default priors; None if the program needs real data."""
    trace = made_up_trace(changed(model, priors={}, site_roles=SiteRoles()), n_channels)
    return None if trace is None or trace.error else trace.of("global")


def require_sites(model: Program, names: Iterable[str]) -> None:
    """Raise if a prior of the model is for none of these sites."""
    names = list(names)
    names += [other for name in names if (other := replacement(name)) and other not in names]
    for name in model.priors:
        one_of(f"site of {type(model).__name__} in priors:", name, names)


def is_function(prior: object) -> bool:
    """Whether a prior is called to make a distribution, and so may sample sites of its own."""
    return callable(prior) and not hasattr(prior, "log_prob")


def check_prior_names(model: Program) -> None:
    """Raise now if a prior's name is certainly not a site. Fitting checks the other cases."""
    given = model.priors.values()
    may_add_sites = any(map(is_function, given))
    if not given or (may_add_sites and len(given) > 1):
        return
    sites = default_sites(model)
    if sites is not None:
        require_sites(model, [site.name for site in sites])


def has_users_code(model: Program) -> bool:
    """Whether the program runs anything that pyrodyn does not ship, other than stock priors."""
    inner = [value for part in parts_of(model) for value in settings_of(part).values()]
    parts = [model, *inner, *model.priors.values()]
    code = [part for part in parts if callable(part) or isinstance(part, Part)]
    stock_prior = [part for part in code if type(part).__module__.startswith(_STOCK)]
    shipped = [part for part in code if is_shipped(type(part))]
    return len(stock_prior) + len(shipped) < len(code) or "model" in vars(model)
