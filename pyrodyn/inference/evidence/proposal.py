"""A normalised density that imitates the posterior, fitted to the early draws of one chain.

Every point has a *canonical order*: the one that best matches its states to the chain's typical
states. The density is r(that order) g(the point in that order), where g is confined to the points
that are in order already. So it covers all K! relabellings without a sum over them.

Half of g is a Gaussian in unconstrained coordinates. The other half is a mixture of the conjugate
sites' full conditionals given drawn paths (Fruehwirth-Schnatter 2004), which follows skewed
posteriors and empty states.
"""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.distributions import MultivariateNormal

from pyrodyn.distributions.conjugate import Conjugate
from pyrodyn.distributions.expected import at_point
from pyrodyn.inference.conjugacy import Structure
from pyrodyn.inference.evidence.charts import charts_for, rows
from pyrodyn.inference.evidence.relabelling import Order, Relabelling, inverse_order
from pyrodyn.tracing.trace import Values

Conditionals = Mapping[str, Conjugate]
_ALIGNMENTS = 4
_SHRINKAGES = (0.03, 0.1, 0.25, 0.5, 0.75, 1.0)  # of the correlations
_LEAST_UNIFORM = 0.1  # of r, for the orders that the chain has not visited
_AT_ONCE = 1000  # points drawn from g, which also measure how much of it is in order
_MOST_ROUNDS = 30


def joined(parts: list[Values]) -> Values:
    """Several sets of (point, ...) values as one."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def taken(points: Values, index: int | slice | Tensor | None) -> Values:
    """One or some of the points. None makes a single point into a set of one."""
    return {name: values[index] for name, values in points.items()}


def _gaussian(vectors: Tensor, shrinkage: float) -> MultivariateNormal:
    """The Gaussian of these (point, coordinate) vectors, with its correlations shrunk."""
    centred = vectors - vectors.mean(0)
    covariance = centred.T @ centred / (len(vectors) - 1)
    variance = covariance.diagonal().clamp(min=1e-100)  # a chain may have rejected every move
    shrunk = (1 - shrinkage) * covariance + shrinkage * variance.diag_embed()
    return MultivariateNormal(vectors.mean(0), shrunk, validate_args=False)


def _fitted_gaussian(vectors: Tensor) -> MultivariateNormal:
    """`_gaussian`, with the shrinkage under which the early vectors best predict the late ones."""
    early, late = vectors.tensor_split([2 * len(vectors) // 3])
    best = max(_SHRINKAGES, key=lambda s: float(_gaussian(early, s).log_prob(late).mean()))
    return _gaussian(vectors, best)


class CanonicalOrder:
    """Matches a point's states to the typical states of some draws."""

    def __init__(self, relabelling: Relabelling, draws: Values) -> None:
        self._relabelling = relabelling
        if relabelling.n_states == 1:
            return
        features = relabelling.features(draws)
        overall = features.flatten(0, 1).var(0)
        self._mean, self._variance = features[-1], overall.expand_as(features[-1])
        for _ in range(_ALIGNMENTS):
            aligned = features.take_along_dim(torch.tensor(self(draws))[..., None], 1)
            self._mean, self._variance = aligned.mean(0), aligned.var(0) + 1e-9 * overall

    def __call__(self, points: Values) -> list[Order]:
        """Each point's canonical order."""
        if self._relabelling.n_states == 1:
            return [(0,)] * len(next(iter(points.values())))
        features = self._relabelling.features(points)
        pairs = zip(self._mean, self._variance)
        costs = torch.stack([((features - m).square() / v).sum(2) for m, v in pairs], 1)
        finite = costs.nan_to_num(1e100).clamp(max=1e100).cpu().numpy()
        return [tuple(linear_sum_assignment(cost)[1].tolist()) for cost in finite]


class Proposal:
    """A density for bridge sampling, from one chain's (point, ...) `draws`.

    `conditionals` are the conjugate sites' full conditionals at some of the draws, by their index.
    If the states are `exchangeable`, r is uniform.
    """

    def __init__(
        self,
        structure: Structure,
        relabelling: Relabelling,
        exchangeable: bool,
        draws: Values,
        conditionals: Mapping[int, Conditionals],
    ) -> None:
        self._relabelling = relabelling
        self._exchangeable = exchangeable
        self._order_of = CanonicalOrder(relabelling, draws)
        self._visited = orders = self._order_of(draws)
        # The share of orders seen only once estimates the chance of a new one (Good and Turing).
        once = sum(count == 1 for count in Counter(orders).values())
        self._uniform = 1.0 if exchangeable else max(_LEAST_UNIFORM, once / len(orders))
        self._components: dict[Order, list[Conditionals]] = {}
        for index, own in conditionals.items():
            self._components.setdefault(orders[index], []).append(own)
        self._n_components = len(conditionals)
        first = next(iter(conditionals.values()), {})
        self._statistics = {name: list(q.expectations()) for name, q in first.items()}

        in_order = relabelling.apply(draws, orders)
        self._charts = charts_for(structure, in_order)
        vectors = {n: chart.coordinates(in_order[n])[0] for n, chart in self._charts.items()}
        self._sizes = [vector.shape[1] for vector in vectors.values()]
        self._whole = _fitted_gaussian(torch.cat(list(vectors.values()), 1))
        # In the mixture, the sites without a conditional keep a Gaussian of their own.
        self._free = [name for name in vectors if name not in first] if first else []
        if self._free:
            self._rest = _fitted_gaussian(torch.cat([vectors[name] for name in self._free], 1))
        self._log_in_order = 0.0  # the log of the share of g that is in order; see `sample`

    def _from_gaussian(self, gaussian: MultivariateNormal, names: list[str], count: int) -> Values:
        sizes = [size for name, size in zip(self._charts, self._sizes) if name in names]
        parts = gaussian.sample(torch.Size([count])).split(sizes, 1)
        return {name: self._charts[name].values(part) for name, part in zip(names, parts)}

    def _gaussian_density(self, gaussian: MultivariateNormal, located: list[tuple]) -> Tensor:
        vectors, log_volumes = zip(*located)
        found = gaussian.log_prob(torch.cat(vectors, 1)) - sum(log_volumes)
        return torch.where(found.isfinite(), found, -math.inf)

    def _unconfined(self, rng: np.random.Generator) -> Values:
        """Independent draws from g before it is confined."""
        n_mixed = int(rng.binomial(_AT_ONCE, 0.5)) if self._components else 0
        parts = [self._from_gaussian(self._whole, list(self._charts), _AT_ONCE - n_mixed)]
        owners = Counter(rng.integers(max(1, self._n_components), size=n_mixed).tolist())
        components = [(order, own) for order, group in self._components.items() for own in group]
        for index, count in owners.items():
            order, own = components[index]
            drawn = {name: q.sample(torch.Size([count])) for name, q in own.items()}
            free = self._from_gaussian(self._rest, self._free, count) if self._free else {}
            parts.append(self._relabelling.apply(drawn, [order]) | free)
        return taken(joined(parts), torch.randperm(_AT_ONCE))

    def sample(self, count: int, rng: np.random.Generator) -> Values | None:
        """Draws; None if too few fall in order. It also normalises g, so call it before `log_prob`."""
        parts: list[Values] = []
        n_kept, unchanged = 0, tuple(range(self._relabelling.n_states))
        while n_kept < max(count, _AT_ONCE / 4) and len(parts) < _MOST_ROUNDS * (1 + count // 200):
            points = self._unconfined(rng)
            is_in_order = torch.tensor([order == unchanged for order in self._order_of(points)])
            parts.append(taken(points, is_in_order))
            n_kept += int(is_in_order.sum())
        if n_kept < count:
            return None
        self._log_in_order = math.log(n_kept / (len(parts) * _AT_ONCE))
        points = taken(joined(parts), slice(count))
        if self._exchangeable:  # every density is the same in any order
            return points
        orders = [
            tuple(rng.permutation(len(unchanged)).tolist())
            if rng.random() < self._uniform
            else self._visited[rng.integers(len(self._visited))]
            for _ in range(count)
        ]
        return self._relabelling.apply(points, [inverse_order(order) for order in orders])

    def log_prob(self, points: Values) -> np.ndarray:
        """The log density at each point."""
        orders = self._order_of(points)
        in_order = self._relabelling.apply(points, orders)
        located = {name: chart.coordinates(in_order[name]) for name, chart in self._charts.items()}
        log_g = self._gaussian_density(self._whole, list(located.values()))
        if self._components:
            mixture = self._mixture_density(in_order)
            if self._free:
                mixture += self._gaussian_density(self._rest, [located[n] for n in self._free])
            log_g = torch.logaddexp(log_g, mixture) - math.log(2)
        visits = Counter(self._visited)
        seen = np.array([visits[order] for order in orders]) / len(self._visited)
        r = self._uniform / math.factorial(len(orders[0])) + (1 - self._uniform) * seen
        return log_g.cpu().numpy() - self._log_in_order + np.log(r)

    def _mixture_density(self, in_order: Values) -> Tensor:
        """The log of the mean over components, each of which has the order of its own draw."""
        each = []
        for order, group in self._components.items():
            moved = self._relabelling.apply(in_order, [inverse_order(order)])
            known = {name: at_point(moved[name], names) for name, names in self._statistics.items()}
            for own in group:
                terms = [rows(q.log_prob(known[name])).sum(1) for name, q in own.items()]
                each.append(torch.stack(terms).sum(0))
        return torch.stack(each).logsumexp(0) - math.log(self._n_components)
