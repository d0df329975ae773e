"""Ready-made priors, for a model's ``priors={site: prior}``.

A prior is a torch or Pyro distribution, a number or array that fixes the site, or a callable that
returns one of those. A callable takes nothing or a `Site`, and may call ``pyro.sample`` for
hyperparameters of its own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part
from pyrodyn._utils.validation import positive
from pyrodyn.data.batch import Summary
from pyrodyn.distributions.conjugate import Dirichlet
from pyrodyn.distributions.matrices import ScaledLKJ, ShrunkCholesky

__all__ = ["LKJ", "Shrinkage", "Site", "Sticky", "StructuralZeros", "Summary"]


@dataclass(frozen=True)
class Site:
    """What a callable prior is told.

    Attributes
    ----------
    name : str
        As in ``pyro.sample``.
    shape : torch.Size
        Of the whole site, such as (state, channel, channel).
    data : core.Summary
        The prepared training data's ``mean``, ``variance``, ``covariance``, ``n_channels``,
        ``n_samples`` and ``n_recordings``.
    """

    name: str
    shape: torch.Size
    data: Summary


def _require(prior: Part, site: Site, *names: str) -> None:
    if site.name not in names:
        raise InputError(f"{prior} is a prior for {' or '.join(names)}, not for {site.name}.")


class Sticky(Part):
    """A conjugate prior on transitions that favours staying.

    Parameters
    ----------
    stickiness : float
        Added to the diagonal. It counts as that many transitions.
    concentration : float
        Of every entry in the Dirichlet rows.
    """

    def __init__(self, stickiness: float = 10.0, concentration: float = 1.0) -> None:
        self.stickiness = positive("stickiness", stickiness)
        self.concentration = positive("concentration", concentration)

    def __call__(self, site: Site) -> Any:
        _require(self, site, "transition")
        eye = torch.eye(site.shape[-1], dtype=torch.float64)
        return Dirichlet(self.concentration + self.stickiness * eye)


class StructuralZeros(Part):
    """Probabilities that are exactly zero in some places, and Dirichlet elsewhere. Conjugate.

    Parameters
    ----------
    allowed : array (state, state) or (state,)
        False where ``transition`` or ``initial`` is zero. ``np.triu(np.ones((3, 3)))`` gives a
        left-to-right chain.
    concentration : float
        Of the other entries.
    """

    def __init__(self, allowed: Any, concentration: float = 1.0) -> None:
        self.allowed = np.asarray(allowed, bool)
        self.concentration = positive("concentration", concentration)
        if not self.allowed.ndim or not self.allowed.any(axis=-1).all():
            raise InputError("Each row of `allowed` needs at least one true entry.")

    def __call__(self, site: Site) -> Any:
        return Dirichlet(self.concentration * torch.tensor(self.allowed, dtype=torch.float64))


class LKJ(Part):
    """A ``covariance`` from an LKJ correlation matrix and log-normal standard deviations.

    Parameters
    ----------
    concentration : float
        1 is uniform over correlation matrices, and more favours small ones.
    spread : float
        The deviation of the standard deviations' logarithms, which centre on the data's.
    """

    def __init__(self, concentration: float = 1.0, spread: float = 1.0) -> None:
        self.concentration = positive("concentration", concentration)
        self.spread = positive("spread", spread)

    def __call__(self, site: Site) -> Any:
        _require(self, site, "covariance")
        return ScaledLKJ(site.data.variance.sqrt(), self.concentration, self.spread)


class Shrinkage(Part):
    """A ``precision`` pulled towards a diagonal one, while a few strong connections survive.

    Entries below the diagonal of its Cholesky factor are Student-t with 3 degrees of freedom. The
    channels' order matters a little.

    Parameters
    ----------
    scale : float
        Of those entries, in standardised units. Smaller is sparser.
    """

    def __init__(self, scale: float = 0.05) -> None:
        self.scale = positive("scale", scale)

    def __call__(self, site: Site) -> Any:
        _require(self, site, "precision")
        return ShrunkCholesky(site.data.variance.rsqrt(), self.scale, 1.0)
