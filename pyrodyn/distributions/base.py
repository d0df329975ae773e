"""What pyrodyn's distributions have in common."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import is_shipped
from pyrodyn.data.batch import Batch
from pyrodyn.distributions import augmentation

Natural = tuple[Tensor, ...]
Shape = Sequence[int]


def natural_of(distribution: Distribution) -> Natural | None:
    """A distribution's natural parameters, if it offers them. See `expected.natural_parameters`."""
    if augmentation.is_active() and not is_shipped(type(distribution)):
        return None  # its density may be only convex in them, where a sampler needs it linear
    return getattr(distribution, "natural", None)


def name_statistics(distribution: object, slopes: Sequence[Tensor]) -> dict[str, Tensor]:
    """The sufficient statistics by name, from the gradient in a distribution's natural parameters."""
    return distribution.name_statistics(slopes) if hasattr(distribution, "name_statistics") else {}


class Statistics(list[Tensor]):
    """The gradients in the natural parameters, with the statistics that they give as attributes."""

    def __init__(self, slopes: Sequence[Tensor], named: Mapping[str, Tensor]) -> None:
        super().__init__(slopes)
        vars(self).update(named)

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(
            f"There is no statistic {name!r}. This program has {list(vars(self))}."
        )


class Unchecked(TorchDistribution):
    """A distribution that leaves its arguments unchecked, since `fit` checks the whole program."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(self, batch_shape: Shape, event_shape: Shape) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)


class SequenceDistribution(Unchecked):
    """A distribution whose one event is a (time, width) tensor that covers a whole batch.

    A subclass writes `draw` and `log_prob`, and `pointwise` if it is to be observed. A site that
    has such a distribution and is not observed is a latent sequence, which the guide must draw.

    Parameters
    ----------
    batch : core.Batch
        The sequences of prepared samples.
    width : int
        The values for each time point.
    """

    support = constraints.independent(constraints.real, 2)

    def __init__(self, batch: Batch, width: int) -> None:
        self.batch = batch
        super().__init__((), (batch.n_samples, width))

    def draw(self) -> Tensor:
        """Draw one event.

        Returns
        -------
        (time, width) tensor
            For the whole batch.
        """
        raise NotImplementedError

    def pointwise(self, value: Tensor) -> Tensor:
        """The log density of each row given the earlier rows of its sequence.

        Parameters
        ----------
        value : (time, width) tensor
            One event.

        Returns
        -------
        (time,) tensor
            In nats.
        """
        raise InputError(f"{type(self).__name__} must define pointwise(value) to be scored.")

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        with torch.no_grad():
            draws = [self.draw() for _ in range(math.prod(sample_shape))]
        return torch.stack(draws).reshape(*sample_shape, *draws[0].shape)
