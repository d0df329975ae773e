"""Put the slots of every draw in one order, although their number in use varies.

The reference is a typical draw with the most probable number of occupied states, largest first.
Occupied slots are matched to occupied ones, slight ones to slight ones, and empty to empty.
"""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from pyrodyn.inference.mcmc import chains, counting
from pyrodyn.inference.restarts import Job
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import Values

_CANDIDATES = 9  # draws that are tried as the reference
_MISMATCH = np.array([[0, 1e3, 1e6], [1e3, 0, 1e6], [1e6, 1e6, 0]])  # empty, slight, occupied


class _Slots:
    """The (draw, slot) shares of the samples, and what tells the slots apart."""

    def __init__(self, job: Job, draws: Values, shares: np.ndarray) -> None:
        self.shares = shares
        self.tiers = (shares > 0).astype(int) + (shares > counting.OCCUPIED)
        parts = [np.zeros((*shares.shape, 0))]
        for name, tensor in draws.items():
            if len(axes := chains.state_axes(job, name, tensor.shape[1:])) == 1:
                tensor = tensor @ tensor.mT if convention(name).rotates else tensor
                parts.append(
                    tensor.movedim(1 + axes[0], 1).reshape(*shares.shape, -1).cpu().numpy()
                )
        features = np.concatenate(parts, 2)
        # The unit is an occupied slot's usual change from draw to draw, so it is a posterior spread.
        draw, slot = np.nonzero((self.tiers[1:] == 2) & (self.tiers[:-1] == 2))
        changes = np.abs(features[draw + 1, slot] - features[draw, slot])
        unit = np.quantile(changes, 0.75, axis=0) if len(changes) else features.std((0, 1))
        centre = features[self.tiers > 0].mean(0)
        self.features = (features - centre) / np.where(unit > 0, unit, np.inf)

    def match(self, draw: int, reference: int) -> tuple[np.ndarray, bool]:
        """The draw's slot for each of the reference's, and whether they hold the same states.

        They do if the same slots are occupied, and each is nearer its match than any other is.
        """
        own, wanted = self.features[draw], self.features[reference]
        squares = (wanted**2).sum(1)[:, None] + (own**2).sum(1) - 2 * wanted @ own.T
        distances = np.log1p(squares.clip(min=0))
        tiers, wanted_tiers = self.tiers[draw], self.tiers[reference]
        # Left-over slots go by size: the largest takes the first place that the reference has free.
        places = np.argsort(np.argsort(-self.shares[reference], kind="stable"))
        by_size = places[:, None] * (self.shares[draw] > 0) * (1 + self.shares[draw])
        both = (wanted_tiers[:, None] > 0) & (tiers > 0)
        costs = np.where(both, distances, by_size) + _MISMATCH[wanted_tiers[:, None], tiers]
        order = linear_sum_assignment(costs)[1]
        occupied = wanted_tiers == 2
        if not np.array_equal(tiers[order] == 2, occupied):
            return order, False
        among = distances[np.ix_(occupied, order[occupied])]
        return order, bool(np.all(among.diagonal() <= among.min(0, initial=np.inf)))


@torch.no_grad()
def align(
    job: Job, draws: Values, shares: np.ndarray, describing: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Relabel (chain, draw, ...) draws in place, by the sites `describing` the states' samples.

    Returns the (chain, draw) mask of those that hold the reference's states, and its occupied slots.
    """
    flat = {name: tensor.flatten(0, 1) for name, tensor in draws.items()}
    slots = _Slots(
        job, {name: flat[name] for name in describing}, shares.reshape(-1, shares.shape[2])
    )
    counts = counting.count(slots.shares)
    modal = np.flatnonzero(counts == np.bincount(counts).argmax())
    candidates = modal[np.linspace(0, len(modal) - 1, _CANDIDATES).astype(int)]
    reference = max(candidates, key=lambda one: sum(slots.match(i, one)[1] for i in candidates))
    wanted = {name: tensor[reference].clone() for name, tensor in flat.items()}

    shifted = chains.permuted(job, wanted, np.roll(np.arange(job.model.n_states), 1))
    if chains.if_equivalent(job, wanted, shifted) is wanted:  # the priors give the labels a meaning
        occupied = slots.tiers == 2
        alike = (occupied == occupied[reference]).all(1)
        return alike.reshape(shares.shape[:2]), np.flatnonzero(occupied[reference])

    matches = [slots.match(index, reference) for index in range(len(counts))]
    orders, alike = (np.array(column) for column in zip(*matches))
    mean_shares = np.take_along_axis(slots.shares, orders, 1)[alike].mean(0)
    by_size = np.lexsort((-mean_shares, -slots.tiers[reference]))
    wanted = chains.permuted(job, wanted, by_size)
    for index, order in enumerate(orders[:, by_size]):
        draw = chains.permuted(job, {name: tensor[index] for name, tensor in flat.items()}, order)
        for name, value in chains.rotated(job, draw, wanted).items():
            flat[name][index] = value
    return alike.reshape(shares.shape[:2]), np.arange(counts[reference])
