"""Exponential families that serve as conjugate priors and as the guide's factors.

Each `log_prob` is linear in the statistics that `expectations` names, and reads them from a value
that carries them (see `expected`).
"""

import copy
import math
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch import distributions as stock
from torch.distributions import constraints

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions import expected as e
from pyrodyn.distributions.base import Shape
from pyrodyn.distributions.supports import PositiveDefinite, SparseSimplex, square, triangle


class Conjugate(TorchDistribution):
    """A family with closed-form updates. `fields` gives each parameter's event dimensions."""

    has_rsample = True
    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    fields: ClassVar[dict[str, int]]

    def __init__(self, *parameters: Tensor) -> None:
        raise NotImplementedError

    def _shape(self, event_shape: Any, batch_shape: Any) -> None:
        shapes = [p.shape[: p.dim() - n] for p, n in zip(self.parameters(), self.fields.values())]
        own = max((*shapes, batch_shape), key=len)
        if any(shape != own[len(own) - len(shape) :] for shape in (*shapes, batch_shape)):
            own = torch.broadcast_shapes(*shapes, batch_shape)
        super().__init__(torch.Size(own), torch.Size(event_shape), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """Parameters are left unexpanded, so that they keep their attached expectations."""
        other = copy.copy(self)
        other._shape(self.event_shape, tuple(batch_shape))
        if other.batch_shape != tuple(batch_shape):
            raise ValueError(f"cannot expand {self.batch_shape} to {batch_shape}")
        return other

    def parameters(self) -> list[Tensor]:
        """The constructor's arguments."""
        return [getattr(self, name) for name in self.fields]

    def detached(self) -> Self:
        """A copy with full-size parameters, outside the autograd graph."""
        pairs = zip(map(e.expect, self.parameters()), self.fields.values())
        expanded = (p.detach().expand(self.batch_shape + p.shape[p.dim() - n :]) for p, n in pairs)
        return type(self)(*(parameter.clone() for parameter in expanded))

    def centre(self) -> Tensor:
        """The value that stands for this distribution when one is plugged in."""
        return self.mean

    def expectations(self) -> dict[str, Tensor]:
        """The expected sufficient statistics.

        Returns
        -------
        dict
            By name, each with the batch's shape first.
        """
        raise NotImplementedError

    def from_gradient(self, gradient: dict[str, Tensor]) -> Self:
        """The member whose natural parameters are this gradient.

        Parameters
        ----------
        gradient : dict
            Of the log joint, in each of the `expectations`.

        Returns
        -------
        Conjugate
            Of the same family.
        """
        raise NotImplementedError

    def around(self, value: Tensor, count: float) -> Self:
        """A member centred on `value`, about as narrow as after `count` samples.

        Parameters
        ----------
        value : tensor
            Of one draw's shape, (*batch, *event).
        count : float
            In samples.

        Returns
        -------
        Conjugate
            Of the same family.
        """
        raise NotImplementedError

    def is_proper(self, earlier: Self) -> bool:
        """Provisional: whether an extrapolation from `earlier` has left the counts positive."""
        return True  # the families of matrices raise an error by themselves

    def offset_shapes(self) -> list[Any]:
        """The shapes of the arguments of `moved`.

        Returns
        -------
        list of tuple
            One for each.
        """
        return [parameter.shape for parameter in self.parameters()]

    def moved(self, *offsets: Tensor) -> Self:
        """This distribution moved by unconstrained offsets, which gradient steps can train.

        Parameters
        ----------
        *offsets : tensor
            Each (...) as `offset_shapes` says. Zeros change nothing.

        Returns
        -------
        Conjugate
            Of the same family.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.fields)})"


class Dirichlet(Conjugate):
    """A Dirichlet distribution in which a concentration of zero makes that entry exactly zero.

    Parameters
    ----------
    concentration : (..., category) tensor
        Prior counts.
    """

    fields = {"concentration": 1}

    def __init__(self, concentration: Tensor) -> None:
        self.concentration = concentration
        self._allowed = concentration > 0
        self._safe = torch.where(self._allowed, concentration, 1.0)
        self._shape(concentration.shape[-1:], ())

    @property
    def support(self) -> Any:
        if self._allowed.all():
            return constraints.simplex
        return SparseSimplex(self._allowed.expand(self.shape()))

    @property
    def mean(self) -> Tensor:
        return (self.concentration / self.concentration.sum(-1, keepdim=True)).expand(self.shape())

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        draws = stock.Gamma(self._safe.expand(self.shape()), 1.0).rsample(torch.Size(sample_shape))
        draws = draws * self._allowed
        return draws / draws.sum(-1, keepdim=True)

    def log_prob(self, value: Tensor) -> Tensor:
        inside = (self._safe - 1) * e.expect_log(value) - self._safe.lgamma()
        return inside.sum(-1) + self.concentration.sum(-1).lgamma()

    def expectations(self) -> dict[str, Tensor]:
        log = self._safe.digamma() - self.concentration.sum(-1, keepdim=True).digamma()
        return {"log": torch.where(self._allowed, log, e.LOG_ZERO)}

    def from_gradient(self, gradient: dict[str, Tensor]) -> Self:
        return type(self)((gradient["log"] + 1) * self._allowed)

    def around(self, value: Tensor, count: float) -> Self:
        return type(self)(self.concentration + count * value * self._allowed)

    def is_proper(self, earlier: Self) -> bool:
        return torch.equal(self._allowed, earlier._allowed)

    def moved(self, *offsets: Tensor) -> Self:
        return type(self)(self.concentration * offsets[0].exp())


class Gamma(Conjugate):
    """The Gamma distribution, by shape and rate."""

    fields = {"concentration": 0, "rate": 0}
    support = constraints.positive
    _sign, _linear = 1, "value"  # value ** _sign is Gamma-distributed

    def __init__(self, concentration: Tensor, rate: Tensor) -> None:
        self.concentration, self.rate = concentration, rate
        self._shape((), ())

    @property
    def mean(self) -> Tensor:
        return (self.concentration / self.rate).expand(self.shape())

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        gamma = stock.Gamma(self.concentration.expand(self.shape()), self.rate)
        return gamma.rsample(torch.Size(sample_shape)) ** self._sign

    def log_prob(self, value: Tensor) -> Tensor:
        a, b = self.concentration, self.rate
        linear = e.expect(value) if self._sign > 0 else e.expect_reciprocal(value)
        power = (self._sign * a - 1) * e.expect_log(value)
        return a * e.expect_log(b) - a.lgamma() + power - e.expect(b) * linear

    def expectations(self) -> dict[str, Tensor]:
        log = self._sign * (self.concentration.digamma() - self.rate.log())
        return {self._linear: self.concentration / self.rate, "log": log}

    def from_gradient(self, gradient: dict[str, Tensor]) -> Self:
        return type(self)(self._sign * (gradient["log"] + 1), -gradient[self._linear])

    def around(self, value: Tensor, count: float) -> Self:
        concentration = self.concentration + count / 2
        return type(self)(concentration, concentration / value**self._sign)

    def is_proper(self, earlier: Self) -> bool:
        return bool((self.concentration > 0).all() and (self.rate > 0).all())

    def moved(self, *offsets: Tensor) -> Self:
        sharper, shift = offsets
        return type(self)(self.concentration * sharper.exp(), self.rate * (sharper - shift).exp())


class InverseGamma(Gamma):
    """The distribution of the reciprocal of a Gamma variable.

    Parameters
    ----------
    concentration, rate : (...) tensors
        The shape and the rate of that Gamma.
    """

    _sign, _linear = -1, "reciprocal"

    @property
    def mean(self) -> Tensor:
        excess = self.concentration - 1
        return torch.where(excess > 0, self.rate / excess, math.inf).expand(self.shape())

    def centre(self) -> Tensor:
        return torch.where(self.concentration > 1, self.mean, self.rate / self.concentration)


class Wishart(Conjugate):
    """The Wishart distribution, with mean ``df * inverse(rate)``.

    Unlike torch's, it works with autoguides and NUTS and samples without false warnings.

    Parameters
    ----------
    df : float or (...) tensor
        Degrees of freedom, above the number of channels less one.
    rate : (..., channel, channel) tensor
        The inverse of the scale matrix. For a prior on a precision, a sum of squares.
    """

    fields = {"df": 0, "rate": 2}

    def __init__(self, df: Any, rate: Tensor) -> None:
        self.df, self.rate = torch.as_tensor(df, dtype=rate.dtype, device=rate.device), rate
        self._size = rate.shape[-1]
        if (self.df <= self._size - 1).any():
            raise InputError(f"A Wishart on {self._size} channels needs df above {self._size - 1}.")
        self._shape(rate.shape[-2:], ())

    def _halves(self) -> Tensor:
        return (self.df[..., None] - torch.arange(self._size, device=self.df.device)) / 2

    @cached_property
    def support(self) -> Any:
        rate = self.rate.detach().reshape(-1, self._size, self._size).mean(0)
        return PositiveDefinite(torch.linalg.cholesky(self.df.detach().mean() * e.inverse(rate)))

    @property
    def mean(self) -> Tensor:
        return (self.df[..., None, None] * e.inverse(self.rate)).expand(self.shape())

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        chi_square = stock.Gamma(self._halves().expand(shape[:-1]), 0.5).rsample()
        bartlett = self.rate.new_empty(shape).normal_().tril(-1) + chi_square.sqrt().diag_embed()
        upper = torch.linalg.cholesky(self.rate).mT
        return square(torch.linalg.solve_triangular(upper, bartlett, upper=True))

    def log_prob(self, value: Tensor) -> Tensor:
        df, size = self.df, self._size
        log_gamma = self._halves().lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)
        normaliser = df / 2 * (e.expect_log_det(self.rate) - size * math.log(2)) - log_gamma
        trace = (e.expect(self.rate) * e.expect(value)).sum((-2, -1))
        return normaliser + (df - size - 1) / 2 * e.expect_log_det(value) - trace / 2

    def expectations(self) -> dict[str, Tensor]:
        factor = torch.linalg.cholesky(self.rate)
        log_det = self._halves().digamma().sum(-1) + self._size * math.log(2) - e.log_det(factor)
        mean = self.df[..., None, None] * torch.cholesky_inverse(factor)
        return {"value": mean, "log_det": log_det}

    def from_gradient(self, gradient: dict[str, Tensor]) -> Self:
        slope = gradient["value"]
        return type(self)(2 * gradient["log_det"] + self._size + 1, -(slope + slope.mT))

    def around(self, value: Tensor, count: float) -> Self:
        df = self.df + count
        return type(self)(df, df[..., None, None] * e.inverse(value))

    def offset_shapes(self) -> list[Any]:
        return [self.batch_shape, (*self.batch_shape, self._size * (self._size + 1) // 2)]

    def moved(self, *offsets: Tensor) -> Self:
        df = self._size - 1 + (self.df - self._size + 1) * offsets[0].exp()
        rate = square(torch.linalg.cholesky(self.rate) @ triangle(offsets[1]))
        return type(self)(df, rate * (df / self.df)[..., None, None])


class Normal(Conjugate):
    """A multivariate normal distribution, by its precision.

    Parameters
    ----------
    loc : (..., channel) tensor
        The mean.
    precision : (..., channel, channel) tensor
        The inverse of the covariance.
    """

    fields = {"loc": 1, "precision": 2}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, precision: Tensor) -> None:
        self.loc, self.precision = loc, precision
        self._shape(loc.shape[-1:], ())

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self.shape())

    def root(self) -> Tensor:
        """A triangular R with R R' the covariance.

        Returns
        -------
        (..., channel, channel) tensor
            Upper triangular.
        """
        upper = torch.linalg.cholesky(self.precision).mT
        eye = torch.eye(upper.shape[-1]).to(upper)
        return torch.linalg.solve_triangular(upper, eye, upper=True)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        noise = self.loc.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        return self.loc + (self.root() @ noise[..., None])[..., 0]

    def log_prob(self, value: Tensor) -> Tensor:
        precision, gap = e.expect(self.precision), e.expect(value) - e.expect(self.loc)
        distance = ((gap[..., None, :] @ precision)[..., 0, :] * gap).sum(-1)
        for vector in (value, self.loc):
            if "outer" in e.carried(vector):
                spread = e.expect_outer(vector) - e.expect_outer(e.expect(vector))
                distance = distance + (precision * spread).sum((-2, -1))
        constant = gap.shape[-1] * math.log(2 * math.pi)
        return (e.expect_log_det(self.precision) - constant - distance) / 2

    def expectations(self) -> dict[str, Tensor]:
        return {"value": self.loc, "outer": e.inverse(self.precision) + e.expect_outer(self.loc)}

    def from_gradient(self, gradient: dict[str, Tensor]) -> Self:
        precision = -(gradient["outer"] + gradient["outer"].mT)
        factor = torch.linalg.cholesky(precision)
        loc = torch.cholesky_solve(gradient["value"][..., None], factor)[..., 0]
        return type(self)(loc, precision)

    def around(self, value: Tensor, count: float) -> Self:
        return type(self)(value, self.precision * (1 + count))

    def offset_shapes(self) -> list[Any]:
        size = self.event_shape[0]
        return [self.shape(), (*self.batch_shape, size * (size + 1) // 2)]

    def moved(self, *offsets: Tensor) -> Self:
        step = 10 * (self.root() @ offsets[0][..., None])[..., 0]  # in tens of standard deviations
        precision = square(torch.linalg.cholesky(self.precision) @ triangle(offsets[1]))
        return type(self)(self.loc + step, precision)


FAMILIES = {family.__name__: family for family in (Dirichlet, Gamma, InverseGamma, Wishart, Normal)}
