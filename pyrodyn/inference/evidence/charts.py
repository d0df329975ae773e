"""Unconstrained coordinates in which a site's posterior is nearly Gaussian, for many values at once."""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.nn.functional import logsigmoid, pad

from pyrodyn.distributions.stock import support_of
from pyrodyn.distributions.supports import triangle
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.posteriors.point_factor import transform_for
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import Values


class Chart(Protocol):
    """A map between a site's (point, ...) values and (point, coordinate) vectors."""

    def coordinates(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors, and the log of the volume of values per volume of vectors."""

    def values(self, vectors: Tensor) -> Tensor:
        """Values that have these coordinates."""


def rows(tensor: Tensor) -> Tensor:
    """A (point, ...) tensor as (point, entry), even if there are no entries."""
    return tensor.reshape(len(tensor), tensor.shape[1:].numel())


class Transformed:
    """The chart that a bijection from unconstrained space gives, for a site of this shape."""

    def __init__(self, transform: Transform, shape: torch.Size) -> None:
        self._transform = transform
        self.shape = torch.Size(transform.inverse_shape(shape))

    def coordinates(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """See `Chart`."""
        free = self._transform.inv(values)
        return rows(free), rows(self._transform.log_abs_det_jacobian(free, values)).sum(1)

    def values(self, vectors: Tensor) -> Tensor:
        """See `Chart`."""
        return self._transform(vectors.reshape(len(vectors), *self.shape))


class _Sticks:
    """Each probability's log odds against the later ones, which are independent under a Dirichlet.

    Torch's own stick breaking subtracts from one, and so loses the smallest probabilities.
    """

    def __init__(self, shape: torch.Size) -> None:
        self._shape = (*shape[:-1], shape[-1] - 1)

    def coordinates(self, values: Tensor) -> tuple[Tensor, Tensor]:
        later = values.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return rows(values[..., :-1].log() - later.log()), rows(values.log()).sum(1)

    def values(self, vectors: Tensor) -> Tensor:
        odds = vectors.reshape(len(vectors), *self._shape)
        return (pad(logsigmoid(odds), (0, 1)) + pad(logsigmoid(-odds).cumsum(-1), (1, 0))).exp()


class _Unrotated:
    """(..., row, factor) matrices, without the rotation of the factors that the data cannot show.

    In the basis of `centre`'s singular vectors, a matrix is [T; C] Q, with T lower triangular and Q
    orthogonal. The coordinates are those of T and C, and Q is uniform.
    """

    def __init__(self, centre: Tensor) -> None:
        self._basis = torch.linalg.svd(centre)[0]
        self._shape, self._rank = centre.shape, centre.shape[-1]

    def coordinates(self, values: Tensor) -> tuple[Tensor, Tensor]:
        rank, turned = self._rank, self._basis.mT @ values
        rotation = _rotation(turned[..., :rank, :].mT)
        top, rest = (turned @ rotation).tensor_split([rank], -2)
        log_diagonal = top.diagonal(dim1=-2, dim2=-1).log()
        lower = (top.tril(-1) + log_diagonal.diag_embed())[..., *torch.tril_indices(rank, rank)]
        log_gamma = torch.mvlgamma(values.new_tensor(rank / 2), rank)
        log_rotations = rank * math.log(2) + rank**2 / 2 * math.log(math.pi) - log_gamma
        log_volume = log_diagonal @ torch.arange(rank, 0, -1).to(values) + log_rotations
        return rows(torch.cat([lower, rest.flatten(-2)], -1)), rows(log_volume).sum(1)

    def values(self, vectors: Tensor) -> Tensor:
        rank, lead = self._rank, (len(vectors), *self._shape[:-2])
        lower, rest = vectors.reshape(*lead, -1).tensor_split([rank * (rank + 1) // 2], -1)
        top = triangle(lower)
        unrotated = torch.cat([top, rest.reshape(*lead, self._shape[-2] - rank, rank)], -2)
        return self._basis @ unrotated @ _rotation(torch.randn_like(top))


def _rotation(matrix: Tensor) -> Tensor:
    """The orthogonal factor of the QR decomposition whose R has a positive diagonal."""
    orthogonal, upper = torch.linalg.qr(matrix)
    return orthogonal * upper.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]


def charts_for(structure: Structure, draws: Values) -> dict[str, Chart]:
    """A chart for each global site, whose frame suits these (point, ...) draws."""
    centre = {name: values.mean(0) for name, values in draws.items()}
    factors = structure.guide(point=True, start=centre).unconstrained
    charts: dict[str, Chart] = {}
    for name, site in structure.sites.items():
        shape, support = site.value.shape, support_of(site.distribution)
        is_tall = len(shape) > 1 and shape[-2] >= shape[-1]
        if support is constraints.simplex:
            charts[name] = _Sticks(shape)
        elif convention(name).rotates and is_tall and support is constraints.real:
            charts[name] = _Unrotated(draws[name][-1])  # a mean over rotations would vanish
        else:
            framed = factors[name].chart()
            charts[name] = Transformed(biject_to(framed) if framed else transform_for(site), shape)
    return charts
