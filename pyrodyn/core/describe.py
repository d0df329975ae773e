"""Priors in words, for ``print(model)`` and for error messages."""

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from pyrodyn.distributions.stock import unwrap

_MOST_SHOWN = 9  # entries of an array


def describe(prior: object, other: Distribution | None = None) -> str:
    """A prior in a few words. `other` is the same site's prior for other data."""
    prior = unwrap(prior)
    if not isinstance(prior, Distribution):
        if callable(prior):
            return getattr(prior, "__name__", None) or repr(prior)
        return f"fixed at {_number(prior)}"
    arguments = getattr(prior, "fields", prior.arg_constraints)
    names = sorted((n for n in arguments if n in vars(prior)), key=lambda name: name != "df")
    if not names:
        return repr(prior)
    parts = []
    for name in names:
        own = _number(getattr(prior, name))
        follows_data = other is not None and own != _number(getattr(unwrap(other), name))
        parts.append(f"{name} from the data" if follows_data else f"{name}={own}")
    return f"{type(prior).__name__}({', '.join(parts)})"


def _number(value: object) -> str:
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "biuf":
        return repr(value)
    if np.all(array == array.flat[0]):
        return f"{array.flat[0]:.4g}"
    if array.size <= _MOST_SHOWN:
        return " ".join(np.array2string(array, precision=4, separator=", ").split())
    return f"<{' x '.join(map(str, array.shape))} values>"
