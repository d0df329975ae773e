"""A trained posterior, together with the effects of people whom it was not trained on."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from pyrodyn.inference.posteriors.conjugate_factor import ConjugateFactor
from pyrodyn.inference.posteriors.draws import Draws, Posterior
from pyrodyn.inference.posteriors.point_factor import NormalFactor
from pyrodyn.tracing.trace import Values

RowFactor = ConjugateFactor | NormalFactor


@dataclass
class Adapted:
    """The sites in `rows` have a row for each person in some new data, and the rest are as trained.

    `rows` gives each such person's row in the trained site, or -1 for a newcomer. `factors` hold the
    newcomers' posteriors. Their rows for the other people are ignored.
    """

    trained: Posterior
    rows: dict[str, Tensor]
    factors: dict[str, RowFactor]
    is_point = False

    def merged(self, trained: Values, own: Values) -> Values:
        """Values of the trained sites, with the newcomers' `own` in place."""
        values = dict(trained)
        for name, rows in self.rows.items():
            is_new = (rows < 0).reshape(-1, *[1] * (trained[name].dim() - 1))
            values[name] = torch.where(is_new, own[name], trained[name][rows])
        return values

    def _centres(self) -> Values:
        return {name: factor.centre() for name, factor in self.factors.items()}

    def centre(self) -> Values:
        """The values that results plug in."""
        return self.merged(self.trained.centre(), self._centres())

    def expected(self) -> Values:
        """The centre, in which the shared sites carry any statistics."""
        return self.merged(self.trained.expected(), self._centres())

    def draw(self) -> Values:
        """A posterior draw."""
        return self.merged(self.trained.draw(), {n: f.draw() for n, f in self.factors.items()})

    def spaced(self, count: int) -> list[Values]:
        """Some of a sampler's draws, each with the newcomers at their centres."""
        draws = cast(Draws, self.trained).spaced(count)
        return [self.merged(draw, self._centres()) for draw in draws]
