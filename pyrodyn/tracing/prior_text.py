"""Priors in words, for ``print(model)`` and for error messages."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution

from pyrodyn.distributions.stock import unwrap

_MOST_SHOWN = 9  # entries of an array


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
    if isinstance(distribution, TransformedDistribution) and not names:
        names = [name for name in possible if hasattr(distribution, name)]
    names.sort(key=lambda name: name != "df")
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
