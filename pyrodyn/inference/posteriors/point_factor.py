"""q(site) for any prior: a point, or independent Gaussians, in unconstrained coordinates."""

import math
from contextlib import suppress

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import AffineTransform, Transform, biject_to, constraints

from pyrodyn._utils.errors import InputError
from pyrodyn.distributions.conjugate import Conjugate, Normal
from pyrodyn.distributions.expected import carry
from pyrodyn.distributions.stock import support_of, unwrap
from pyrodyn.distributions.supports import FramedMatrix, FramedVector, PositiveDefinite, triangle
from pyrodyn.inference.posteriors.conjugate_factor import by_row
from pyrodyn.tracing.trace import TracedSite

_FIRST_LOG_SCALE = -4.0  # narrow, so that early draws do not drown the gradient


def transform_for(site: TracedSite) -> Transform:
    """The map from unconstrained space to a site's support."""
    try:
        return biject_to(site.distribution.support)
    except NotImplementedError as error:
        raise InputError(
            f"The prior on {site.name!r} is discrete or has no smooth parametrisation. "
            "Give a global site a continuous prior, or fix its value."
        ) from error


def typical(site: TracedSite) -> Tensor:
    """A central value of a site's prior."""
    prior = unwrap(site.distribution)
    if isinstance(prior, Conjugate):
        return prior.centre().detach()
    transform = transform_for(site)
    try:
        draws = site.distribution.sample(torch.Size([15]))
    except NotImplementedError:  # an improper prior
        shape = transform.inverse_shape(site.distribution.event_shape)
        return transform(torch.zeros(shape, dtype=torch.float64))
    return transform(transform.inv(draws).nanmedian(0).values)


class PointFactor(nn.Module):
    """A point estimate. Its coordinates are of order one whatever the data's units.

    A matrix is (F A)(F A)' for a triangular A, where the frame F follows the estimate. A real
    vector is measured in the standard deviations of its prior, or of the precision `spread`.
    """

    frame: Tensor
    is_point = True

    def __init__(self, site: TracedSite, value: Tensor, spread: Tensor | None = None) -> None:
        super().__init__()
        prior, support = unwrap(site.distribution), support_of(site.distribution)
        value = value.detach()
        self._transform = transform_for(site)
        self._framed: type[PositiveDefinite | FramedVector | FramedMatrix] | None = None
        frame = value.new_ones(())
        if isinstance(support, PositiveDefinite):
            self._framed = PositiveDefinite
            frame = torch.linalg.cholesky(value)
        elif isinstance(support, FramedMatrix):
            self._framed = FramedMatrix
            frame = support.frame.expand(*value.shape[:-2], -1, -1, -1).clone()
        elif isinstance(prior, Normal):
            self._framed = FramedVector
            frame = (prior if spread is None else Normal(value, spread)).root().detach() / 4
        elif support is constraints.real:
            with suppress(NotImplementedError):  # an improper prior has no size
                frame = prior.sample((31,)).abs().median(0).values
        self.register_buffer("frame", frame)
        self.loc = nn.Parameter(self._map().inv(value).clamp(-1e6, 1e6).contiguous())

    def family(self) -> str:
        """The name under which this kind of factor is saved."""
        return type(self).__name__

    def chart(self) -> constraints.Constraint | None:
        """The site's support with this factor's frame, where it has one."""
        return None if self._framed is None else self._framed(self.frame)

    def _map(self) -> Transform:
        if self._framed:
            return biject_to(self.chart())
        return self._transform if self.frame.dim() == 0 else AffineTransform(0.0, self.frame)

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The site's value at these coordinates, and the log Jacobian."""
        transform = self._map()
        value = transform(free)
        return value, transform.log_abs_det_jacobian(free, value).sum()

    def unconstrain(self, value: Tensor) -> Tensor:
        """The coordinates of a value of the site."""
        return self._map().inv(value)

    def distribution(self) -> dist.Delta:
        """The distribution to draw the site from."""
        value = self.constrain(self.loc)[0]
        return dist.Delta(value, event_dim=value.dim())

    def place(self, value: Tensor, frame: Tensor) -> None:
        """Move to `value`, with the frame in whose coordinates the posterior is standard normal."""
        self.frame = frame
        self.loc.detach().copy_(self.unconstrain(value))

    def _spread(self) -> Tensor | float:
        """The standard deviation of each coordinate."""
        return 1.0

    def settle(self) -> None:
        """Move a matrix's frame to its estimate, so that later steps are relative to it."""
        if self._framed is PositiveDefinite:
            self.frame = self.frame @ triangle(self.loc.detach())
            self.loc.detach().zero_()

    def centre(self) -> Tensor:
        """The estimate."""
        return self.constrain(self.loc.detach())[0]

    def expected(self) -> Tensor:
        """The estimate. A map carries its variance, without which its prior would close in on it."""
        if self._framed is FramedMatrix:
            variance = FramedMatrix(self.frame).variance(self._spread())
            return carry(self.centre(), {"variance": variance})
        return self.centre()

    def draw(self) -> Tensor:
        """The estimate, every time."""
        return self.centre()

    def state(self) -> dict[str, Tensor]:
        """Copies of the frame and coordinates."""
        return {name: tensor.clone() for name, tensor in self.state_dict().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.frame = state["frame"].clone()
        self.load_state_dict(state)


class NormalFactor(PointFactor):
    """Independent Gaussians in the same coordinates, for a site that is not conjugate."""

    is_point = False

    def __init__(self, site: TracedSite, value: Tensor, spread: Tensor | None = None) -> None:
        super().__init__(site, value, spread)
        self.log_scale = nn.Parameter(torch.full_like(self.loc, _FIRST_LOG_SCALE))

    def distribution(self) -> dist.Delta:
        noise = torch.randn_like(self.loc)
        value, stretch = self.constrain(self.loc + self.log_scale.exp() * noise)
        log_q = -(self.log_scale + (noise**2 + math.log(2 * math.pi)) / 2).sum() - stretch
        return dist.Delta(value, log_q, event_dim=value.dim())

    def draw(self) -> Tensor:
        """A posterior draw."""
        return self.distribution().v.detach()

    def draw_by_row(self) -> tuple[Tensor, Tensor]:
        """A posterior draw, and the log density of each row of its first axis."""
        noise, transform = torch.randn_like(self.loc), self._map()
        free = self.loc.detach() + self._spread() * noise
        value = transform(free)
        each = -(self.log_scale.detach() + (noise**2 + math.log(2 * math.pi)) / 2)
        return value, by_row(each) - by_row(transform.log_abs_det_jacobian(free, value))

    def place(self, value: Tensor, frame: Tensor) -> None:
        super().place(value, frame)
        self.log_scale.detach().zero_()

    def _spread(self) -> Tensor:
        return self.log_scale.detach().exp()
