"""q(site) in the family of its conjugate prior."""

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor, nn

from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.expected import carry


def by_row(log_densities: Tensor) -> Tensor:
    """Their sum within each row of the first axis."""
    return log_densities.reshape(len(log_densities), -1).sum(1)


class ConjugateFactor(nn.Module):
    """A factor `q`, which natural-gradient steps replace. Ordinary gradients train offsets from it."""

    is_point = False

    def __init__(self, q: Conjugate) -> None:
        super().__init__()
        self.q = q
        like = q.parameters()[0]
        self.offsets = nn.ParameterList(like.new_zeros(shape) for shape in q.offset_shapes())
        self._known: tuple[Conjugate, Tensor, dict[str, Tensor]] | None = None

    def family(self) -> str:
        """The name under which this kind of factor is saved."""
        return type(self.q).__name__

    def distribution(self) -> TorchDistribution:
        """The distribution to draw the site from."""
        q = self.q.moved(*self.offsets)
        return q.to_event(len(q.batch_shape))

    def settle(self) -> None:
        """Fold the offsets into `q`."""
        with torch.no_grad():
            self.q = self.q.moved(*self.offsets).detached()
            for offset in self.offsets:
                offset.zero_()

    def expected(self) -> Tensor:
        """The site's centre, carrying its expected statistics."""
        if self._known is None or self._known[0] is not self.q:
            statistics = self.q.expectations()
            centre = statistics["value"] if "value" in statistics else self.q.centre()
            self._known = (self.q, centre, statistics)
        return carry(self._known[1].detach(), self._known[2])

    def centre(self) -> Tensor:
        """The posterior mean."""
        return self.expected().detach()

    def draw(self) -> Tensor:
        """A posterior draw."""
        return self.q.sample()

    def draw_by_row(self) -> tuple[Tensor, Tensor]:
        """A posterior draw, and the log density of each row of its first axis."""
        value = self.q.sample()
        return value, by_row(self.q.log_prob(value))

    def entropy(self) -> Tensor:
        """The entropy of `q`."""
        return -self.q.log_prob(self.expected()).sum()

    def state(self) -> dict[str, Tensor]:
        """The parameters of `q`."""
        return dict(zip(self.q.fields, self.q.parameters()))

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `state`."""
        self.q = type(self.q)(*(state[name] for name in self.q.fields))
        for offset in self.offsets:
            offset.detach().zero_()
