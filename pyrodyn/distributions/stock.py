"""Take in a user's torch or Pyro distribution: cast it, and recognise the conjugate families."""

import copy
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as stock
from torch.distributions import constraints

from pyrodyn.distributions import conjugate
from pyrodyn.distributions.base import Shape, Unchecked
from pyrodyn.distributions.expected import inverse
from pyrodyn.distributions.supports import PositiveDefinite

N_MOMENT_DRAWS = 20_000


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
        is_weak_inverse = name == "_inv" and not hasattr(part, "inv")
        vars(other)[name] = None if is_weak_inverse else cast(part, device)
    return other


def unwrap(prior: Any) -> Any:
    """The distribution inside any `to_event` wrappers."""
    while isinstance(prior, stock.Independent):
        prior = prior.base_dist
    return prior


def _is(prior: Any, name: str) -> bool:
    """Whether `prior` is exactly this class of torch or Pyro; a subclass could be anything."""
    return type(prior) in (getattr(stock, name, None), getattr(dist, name, None))


def as_site_prior(prior: Any, shape: torch.Size, device: Any) -> Any:
    """`prior` as the distribution of one whole site of this shape."""
    prior = cast(unwrap(prior), device)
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


def innermost(support: constraints.Constraint) -> constraints.Constraint:
    """A support without the wrappers that make an event of several values."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def support_of(distribution: stock.Distribution) -> constraints.Constraint:
    """The innermost support; all reals if the distribution does not state one."""
    try:
        return innermost(distribution.support or constraints.real)
    except NotImplementedError:
        return constraints.real


def limits_of(distribution: stock.Distribution) -> Iterator[Tensor]:
    """The lower and upper limits of the support, where it has them."""
    support = support_of(distribution)
    for name in ("lower_bound", "upper_bound"):
        if hasattr(support, name):
            yield torch.as_tensor(getattr(support, name)).detach()


class Unconstrained(Unchecked):
    """The distribution of u, where ``transform(u)`` follows `prior`.

    Without the `jacobian` it is the prior's own density, whose mode a point estimate wants.
    """

    def __init__(
        self, prior: stock.Distribution, transform: stock.Transform, jacobian: bool
    ) -> None:
        self.prior = prior
        self.transform = transform
        self.jacobian = jacobian
        super().__init__((), transform.inverse_shape(prior.event_shape))

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return self.transform.inv(self.prior.sample(torch.Size(sample_shape))).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        constrained = self.transform(value)
        density = self.prior.log_prob(constrained)
        if not self.jacobian:
            return density
        return density + self.transform.log_abs_det_jacobian(value, constrained)


def state_moments(states: stock.Distribution) -> tuple[Tensor, Tensor]:
    """(state, channel) means and (state, channel, channel) covariances: exact, or from draws.

    The last batch dimension is the state. Along any others, such as time, the first is taken.
    """
    if hasattr(states, "moments"):
        return states.moments()
    n_states, size = states.batch_shape[-1], states.event_shape.numel()
    exact = exact_moments(states)
    if exact is not None:
        means, covariances = exact
        return means.reshape(-1, size)[:n_states], covariances.reshape(-1, size, size)[:n_states]
    draws = states.sample(torch.Size([N_MOMENT_DRAWS])).double()
    return moments_of_draws(draws.reshape(N_MOMENT_DRAWS, -1, n_states, size)[:, 0])


def exact_moments(distribution: stock.Distribution) -> tuple[Tensor, Tensor] | None:
    """Means and covariances along the last axis, for the stock families whose moments are known."""
    base = unwrap(distribution)
    if _is(base, "MultivariateNormal"):
        return base.mean.double(), base.covariance_matrix.double()
    if (_is(base, "Normal") or _is(base, "Poisson")) and distribution.event_shape:
        return base.mean.double(), base.variance.double().diag_embed()
    if _is(base, "Categorical") and distribution.event_shape:
        codes = torch.arange(base.probs.shape[-1]).to(base.probs)
        mean = base.probs @ codes
        return mean, (base.probs @ codes**2 - mean**2).diag_embed()
    return None


def moments_of_draws(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's mean and covariance, from (draw, state, channel) samples."""
    centred = (draws - draws.mean(0)).movedim(0, 1)
    return draws.mean(0), centred.mT @ centred / (len(draws) - 1)
