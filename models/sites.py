"""The handler that puts a user's priors into any model function, and names for sites' axes."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from pyrodyn._errors import InputError
from pyrodyn._tracing import kind
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import stock
from pyrodyn.distributions.expected import inverse
from pyrodyn.priors import Site

_AXES = {
    "initial": ("state",),
    "transition": ("state", "state_2"),
    "weights": ("state",),
    "mean": ("state", "channel"),
    "loadings": ("state", "channel", "factor"),
    "coefficients": ("state", "channel", "lagged_channel"),
    "recording_precision": ("recording", "state", "channel", "channel_2"),
}
_MATRICES = ("covariance", "precision")


class Sites(Messenger):
    """Swaps priors, makes each global site one float64 event, and scales minibatches."""

    def __init__(self, priors: Mapping[str, Any], batch: Batch) -> None:
        super().__init__()
        self.priors, self.batch, self.has_covariance = priors, batch, False
        self._mid_site = False  # a guide that is a handler asks for its parameters meanwhile

    def _pyro_post_sample(self, site: Any) -> None:
        self._mid_site = False

    def _pyro_sample(self, site: Any) -> None:
        self._rewrite(site)
        self._mid_site = True

    def _pyro_param(self, site: Any) -> None:
        if not site["kwargs"].get("own") and not self._mid_site:
            raise InputError(
                f"The model calls pyro.param({site['name']!r}). Give it a prior with pyro.sample; "
                "fit(guide='point') then makes a point estimate."
            )

    def _rewrite(self, site: Any) -> None:
        which, name, default = kind(site), site["name"], site["fn"]
        if which in ("data", "local", "enumerated"):
            site["scale"] = self.batch.scale * site["scale"]
        if which != "global":
            return
        shape, device = default.batch_shape + default.event_shape, self.batch.data.mean.device
        site["cond_indep_stack"], site["infer"] = (), dict(site["infer"] or {})
        self.has_covariance |= name == "covariance"
        if name == "precision" and "covariance" in self.priors and not self.has_covariance:
            covariance, whole = pyro.sample("covariance", default), stock.core(default).event_shape
            _derive(site, inverse(covariance) if len(whole) == 2 else 1 / covariance)
            return
        prior = self.priors.get(name, default)
        if prior is not default:
            site["infer"]["default"] = default
        if callable(prior) and not isinstance(prior, torch.distributions.Distribution):
            arguments = inspect.signature(prior).parameters.values()
            needs_site = any(a.default is a.empty for a in arguments)
            prior = prior(Site(name, shape, self.batch.data)) if needs_site else prior()
        support = getattr(stock.core(prior), "support", None)
        if name in _MATRICES and support in (constraints.corr_cholesky, constraints.lower_cholesky):
            raise InputError(
                f"The prior for {name!r} draws Cholesky factors, not the matrix. Use "
                "priors.LKJ(), or a function that samples a factor and returns the matrix."
            )
        try:
            if isinstance(prior, torch.distributions.Distribution):
                site["fn"] = stock.adopt(prior, shape, device)
            else:
                value = prior if isinstance(prior, Tensor) else torch.tensor(np.array(prior, float))
                value = stock.cast(value, device).expand(shape)
                if (
                    name in _MATRICES
                    and len(stock.core(default).event_shape) == 2
                    and not callable(self.priors[name])
                ):
                    torch.linalg.cholesky(value)  # it must be positive definite
                _derive(site, value)
        except (ValueError, RuntimeError, TypeError) as error:
            raise InputError(
                f"The prior for {name!r} must be a distribution or a value that fits the shape "
                f"{tuple(shape)}; got {describe(prior)} ({error})."
            ) from error


def _derive(site: Any, value: Tensor) -> None:
    """Turn a site into what `pyro.deterministic` would record."""
    site["fn"] = dist.Delta(value, event_dim=value.dim(), validate_args=False).mask(False)
    site["value"], site["is_observed"], site["infer"]["_deterministic"] = value, True, True


def describe(prior: Any, other: Any = None) -> str:
    """A prior in a few words. `other` is the same site's prior for other data."""
    prior = stock.core(prior)
    if not isinstance(prior, torch.distributions.Distribution):
        if callable(prior):
            return getattr(prior, "__name__", None) or repr(prior)
        return f"fixed at {_number(prior)}"
    names = [n for n in getattr(prior, "fields", prior.arg_constraints) if n in vars(prior)]
    names.sort(key=lambda name: name != "df")
    if not names:
        return repr(prior)
    parts = []
    for name in names:
        own, again = (_number(getattr(stock.core(p), name)) for p in (prior, other or prior))
        parts.append(f"{name}={own}" if own == again else f"{name} from the data")
    return f"{type(prior).__name__}({', '.join(parts)})"


def _number(value: Any) -> str:
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "biuf":
        return repr(value)
    if np.all(array == array.flat[0]):
        return f"{array.flat[0]:.4g}"
    if array.size <= 9:
        return " ".join(np.array2string(array, precision=4, separator=", ").split())
    return f"<{' x '.join(map(str, array.shape))} values>"


def axes(name: str, value: Tensor, n_states: int, n_channels: int) -> tuple[str, ...]:
    """Dimension names for a global site: from the table above, or else from its sizes."""
    sizes = {"state": n_states, "state_2": n_states, "channel": n_channels, "channel_2": n_channels}
    known = _AXES.get(name, ())
    if name == "transition":  # of any order
        known = ("state", *(f"state_{i + 1}" for i in range(1, value.dim())))
    if len(known) == value.dim() and all(sizes.get(a, n) == n for a, n in zip(known, value.shape)):
        return known
    shared = value.shape == (n_channels, n_channels) and torch.allclose(value, value.T, atol=0)
    names: list[str] = []
    for i, size in enumerate(value.shape):
        options = ["state"] if size == n_states and i == 0 and not shared else []
        options += ["channel", "channel_2"] if size == n_channels else []
        options += (
            [f"state_{n}" for n in (2, 3, 4)] if size == n_states and names[:1] == ["state"] else []
        )
        names.append(next((o for o in options if o not in names), f"{name}_dim_{i}"))
    return tuple(names)
