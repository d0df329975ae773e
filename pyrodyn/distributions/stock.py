"""Take in a user's torch or Pyro distribution: cast it, and recognise the conjugate families."""

import copy
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as stock
from torch.distributions import constraints

from pyrodyn.distributions import conjugate
from pyrodyn.distributions.expected import inverse
from pyrodyn.distributions.supports import PositiveDefinite


def cast(item: Any, device: Any) -> Any:
    """A copy of a distribution, transform or tensor, in double precision on `device`."""
    if isinstance(item, Tensor):
        return item.to(device, torch.float64 if item.is_floating_point() else None)
    if type(item) in (list, tuple):
        return type(item)(cast(part, device) for part in item)
    if not isinstance(item, stock.Distribution | stock.Transform):
        return item
    other = copy.copy(item)
    for name, part in vars(item).items():
        vars(other)[name] = (
            None if name == "_inv" and not hasattr(part, "inv") else cast(part, device)
        )
    return other


def core(prior: Any) -> Any:
    """The distribution inside any `to_event` wrappers."""
    while isinstance(prior, stock.Independent):
        prior = prior.base_dist
    return prior


def _is(prior: Any, name: str) -> bool:
    """Whether `prior` is exactly this class of torch or Pyro; a subclass could be anything."""
    return type(prior) in (getattr(stock, name, None), getattr(dist, name, None))


def adopt(prior: Any, shape: torch.Size, device: Any) -> Any:
    """`prior` as the distribution of one whole site of this shape."""
    prior = cast(core(prior), device)
    prior = prior.expand(shape[: len(shape) - len(prior.event_shape)])
    if prior.batch_shape + prior.event_shape != shape:
        raise ValueError(f"its draws have shape {tuple(prior.batch_shape + prior.event_shape)}")
    if _is(prior, "Dirichlet"):
        prior = conjugate.Dirichlet(prior.concentration)
    elif _is(prior, "Gamma"):
        prior = conjugate.Gamma(prior.concentration, prior.rate)
    elif _is(prior, "Exponential"):
        prior = conjugate.Gamma(torch.ones_like(prior.rate), prior.rate)
    elif _is(prior, "InverseGamma"):
        prior = conjugate.InverseGamma(prior.concentration, prior.rate)
    elif _is(prior, "Wishart"):
        prior = conjugate.Wishart(prior.df, inverse(prior.covariance_matrix))
    elif _is(prior, "MultivariateNormal"):
        prior = conjugate.Normal(prior.loc, torch.cholesky_inverse(prior.scale_tril))
    elif _is(prior, "Normal") and len(shape) == 2:
        prior = conjugate.Normal(prior.loc, (prior.scale**-2).diag_embed())
    return _Whole(prior)


class _Whole(dist.Independent):
    """All batch dimensions as one event, with a support that can be made unconstrained."""

    chart: Any = None  # the same support, with better coordinates

    def __init__(self, base: Any) -> None:
        super().__init__(base, len(base.batch_shape), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        return dist.TorchDistribution.expand(self, batch_shape)

    @property
    def support(self) -> Any:
        support = self.chart or self.base_dist.support
        if support is constraints.positive_definite:
            support = PositiveDefinite(torch.eye(self.event_shape[-1], dtype=torch.float64))
        spare = len(self.event_shape) - support.event_dim
        return constraints.independent(support, spare) if spare else support
