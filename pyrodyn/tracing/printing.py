"""The priors and hyperpriors in force in a model, as ``print(model)`` lists them."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from pyrodyn._utils.parts import changed, is_shipped
from pyrodyn.distributions.stock import unwrap
from pyrodyn.site_names import replacement
from pyrodyn.tracing.dry_run import is_function, made_up_trace
from pyrodyn.tracing.program import Program
from pyrodyn.tracing.site_roles import SiteRoles
from pyrodyn.tracing.trace import TracedSite

_SHOWN_FIRST = ("df",)  # among the arguments of a distribution
_MOST_SHOWN = 9  # entries of an array


def priors_in_force(model: Program) -> dict[str, str]:
    """Each global site's prior in words, hyperpriors included."""
    # A user's function may sample sites of its own, which only running it can show.
    functions = {name: prior for name, prior in model.priors.items() if _is_users_function(prior)}
    traced = _described(model, functions) if functions else {}
    defaults = _described(model, {})
    shown = traced | {name: text for name, text in defaults.items() if name not in traced}
    shown = {name: text for name, text in shown.items() if replacement(name) not in model.priors}
    for name, prior in model.priors.items():
        if name in functions and name in traced:
            shown[name] = f"{traced[name]}  [yours: {describe(prior)}]"
        else:
            shown[name] = f"{describe(prior)}  [yours]"
    return shown


def _is_users_function(prior: object) -> bool:
    return is_function(prior) and not is_shipped(type(prior))


def _described(model: Program, priors: Mapping[str, object]) -> dict[str, str]:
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


def describe(
    prior: object,
    other: Distribution | None = None,
    parents: Mapping[str, list[str]] | None = None,
) -> str:
    """A prior in a few words.

    `other` is the same site's prior for other data. `parents` names the sites behind each argument.
    """
    prior = unwrap(prior)
    if not isinstance(prior, Distribution):
        if callable(prior):
            return getattr(prior, "__name__", None) or repr(prior)
        return f"fixed at {_number(prior)}"
    parts = []
    for name, argument in arguments_of(prior).items():
        own = _number(argument)
        if parents and parents.get(name):
            parts.append(f"{name} from {' and '.join(parents[name])}")
        elif other is not None and own != _number(getattr(unwrap(other), name)):
            parts.append(f"{name} from the data")
        else:
            parts.append(f"{name}={own}")
    return f"{type(prior).__name__}({', '.join(parts)})" if parts else repr(prior)


def arguments_of(distribution: Distribution) -> dict[str, object]:
    """The arguments that a distribution was made with, degrees of freedom first."""
    distribution = unwrap(distribution)
    possible = getattr(distribution, "fields", distribution.arg_constraints)
    names = [name for name in possible if name in vars(distribution)]
    # A log-normal, for instance, leaves its arguments with the normal that it is made from.
    if isinstance(distribution, TransformedDistribution | torch.distributions.Beta) and not names:
        names = [name for name in possible if hasattr(distribution, name)]
    names.sort(key=lambda name: name not in _SHOWN_FIRST)
    return {name: getattr(distribution, name) for name in names}


def _number(value: object) -> str:
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "biuf":
        return repr(value)
    if np.all(array == array.flat[0]):
        return f"{array.flat[0]:.4g}"
    if array.size <= _MOST_SHOWN:
        return " ".join(np.array2string(array, precision=4, separator=", ").split())
    return f"<{' x '.join(map(str, array.shape))} values>"
