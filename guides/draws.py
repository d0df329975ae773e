"""A posterior known only by its draws: from NUTS, an autoguide or a user's guide."""

import torch
from torch import Tensor

from pyrodyn._tracing import Values
from pyrodyn.distributions.expected import inverse


class Draws:
    """(chain, draw, ...) tensors for each global site."""

    def __init__(self, draws: Values) -> None:
        self.draws = draws
        self._flat = {name: tensor.flatten(0, 1) for name, tensor in draws.items()}
        self.is_point = all((tensor == tensor[0]).all() for tensor in self._flat.values())

    def centre(self) -> Values:
        """Posterior means; for a covariance matrix, the inverse of the mean precision."""
        means = {name: tensor.mean(0) for name, tensor in self._flat.items()}
        matrices = self._flat.get("covariance", torch.zeros(1, 2))
        if (
            matrices.dim() > 2
            and matrices.shape[-1] == matrices.shape[-2]
            and torch.allclose(matrices, matrices.mT)
        ):
            means["covariance"] = inverse(inverse(matrices).mean(0))
        return means

    def draw(self) -> Values:
        """One of the draws, at random."""
        index = int(torch.randint(len(next(iter(self._flat.values()))), ()))
        return {name: tensor[index] for name, tensor in self._flat.items()}

    def state(self) -> dict[str, Tensor]:
        """The draws."""
        return self.draws
