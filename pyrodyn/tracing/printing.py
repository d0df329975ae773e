"""The priors and hyperpriors in force in a model, as ``print(model)`` lists them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyrodyn._utils.parts import changed, is_shipped
from pyrodyn.tracing.dry_run import is_function, made_up_trace
from pyrodyn.tracing.prior_text import arguments_of, describe
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import TracedSite

if TYPE_CHECKING:
    from pyrodyn.core.model import Model


def priors_in_force(model: "Model") -> dict[str, str]:
    """Each global site's prior in words, hyperpriors included."""
    # A user's function may sample sites of its own, which only running it can show.
    functions = {name: prior for name, prior in model.priors.items() if _is_users_function(prior)}
    traced = _described(model, functions) if functions else {}
    defaults = _described(model, {})
    shown = traced | {name: text for name, text in defaults.items() if name not in traced}
    if "covariance" in model.priors:
        shown.pop("precision", None)
    for name, prior in model.priors.items():
        if name in functions and name in traced:
            shown[name] = f"{traced[name]}  [yours: {describe(prior)}]"
        else:
            shown[name] = f"{describe(prior)}  [yours]"
    return shown


def _is_users_function(prior: object) -> bool:
    return is_function(prior) and not is_shipped(type(prior))


def _described(model: "Model", priors: Mapping[str, object]) -> dict[str, str]:
    """The sites that the program reaches on made-up data, under these priors."""
    model = changed(model, priors=priors, site_roles=SiteRoles())
    # Two sizes of data show which of a prior's arguments follow the data.
    with torch.enable_grad():
        small, large = (made_up_trace(model, size, fill=_tracked_draw) for size in (3, 4))
        if small is None or large is None:
            return {}
        values = {name: v for name, v in small.values("global").items() if v.requires_grad}
        return {
            site.name: describe(site.distribution, other.distribution, _parents(site, values))
            for site, other in zip(small.of("global"), large.of("global"))
        }


def _tracked_draw(site: TracedSite) -> Tensor:
    draw = site.distribution.sample().detach()
    return draw.requires_grad_(draw.is_floating_point())


def _parents(site: TracedSite, values: Mapping[str, Tensor]) -> dict[str, list[str]]:
    """For each argument of a site's prior, the other sites from which it is computed."""
    parents = {}
    for name, argument in arguments_of(site.distribution).items():
        if values and isinstance(argument, Tensor) and argument.requires_grad:
            slopes = torch.autograd.grad(
                argument.sum(), list(values.values()), retain_graph=True, allow_unused=True
            )
            parents[name] = [parent for parent, slope in zip(values, slopes) if slope is not None]
    return parents
