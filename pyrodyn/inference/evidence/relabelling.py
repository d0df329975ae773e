"""Renumber the states in the global sites' values.

An *order* lists the old number of each new state. Renumbering only moves entries about, so it keeps
volumes, and a density needs no Jacobian for it.
"""

import numpy as np
import torch
from torch import Tensor

from pyrodyn.core import Model
from pyrodyn.distributions.chains.logit import with_stays
from pyrodyn.inference.evidence.charts import Transformed, rows
from pyrodyn.inference.posteriors.point_factor import transform_for
from pyrodyn.site_names import convention
from pyrodyn.tracing.trace import TracedSite, Values

Order = tuple[int, ...]
_N_PROBES = 16


def inverse_order(order: Order) -> Order:
    """The order that undoes this one."""
    return tuple(np.argsort(order).tolist())


def generators(n_states: int) -> list[Order]:
    """A swap and a cycle. Whatever both leave unchanged is unchanged by every order."""
    return [(1, 0, *range(2, n_states)), (*range(1, n_states), 0)] if n_states > 1 else []


def _state_axes(model: Model, name: str, value: Tensor) -> list[int]:
    axes = enumerate(zip(model.site_roles.dims.get(name, ()), value.shape))
    return [i for i, (axis, size) in axes if axis.startswith("state") and size == model.n_states]


def renumbered(model: Model, name: str, value: Tensor, order: Order) -> Tensor:
    """One value of a site, with each of its axes of states in this order."""
    index, axes = torch.tensor(order, device=value.device), _state_axes(model, name, value)
    lists_moves = convention(name).lists_moves and axes == [0] and value.dim() == 2
    if lists_moves and value.shape[1] % (len(order) - 1) == 0:
        return with_stays(value)[index][:, index][index[:, None] != index].reshape(value.shape)
    for axis in axes:
        value = value.index_select(axis, index)
    return value


class Relabelling:
    """The renumberings of a model's global sites.

    A site stays as it is under an order that would take it out of its support, as structural zeros
    can. The sites that every order moves give the `features`, by which states are recognised.
    """

    def __init__(self, model: Model, sites: dict[str, TracedSite]) -> None:
        self._model = model
        self._sites = {n: s for n, s in sites.items() if _state_axes(model, n, s.value)}
        self._probes = {name: _spread_over_support(site) for name, site in self._sites.items()}
        self._indices: dict[tuple[str, Order], Tensor] = {}
        swaps = generators(model.n_states)
        self._restricted = [n for n in self._sites if not all(self._keeps(n, o) for o in swaps)]
        self.is_unrestricted = not self._restricted
        # States that no feature tells apart cannot be put in an order.
        self.n_states = 1
        if swaps and len(self._restricted) < len(self._sites):
            probes = self._entries(self._probes)
            self._is_varying = (probes != probes[:, :1]).flatten(0, 1).any(0)
            self._is_positive = (probes > 0).flatten(0, 1).all(0)
            self.n_states = model.n_states if self._is_varying.any() else 1

    def _plain_index(self, name: str, order: Order) -> Tensor:
        value = self._sites[name].value
        entries = torch.arange(value.numel(), device=value.device).view(value.shape)
        return renumbered(self._model, name, entries, order).flatten()

    def _keeps(self, name: str, order: Order) -> bool:
        """Whether this order and its inverse keep a site within its support."""
        probes, support = self._probes[name], self._sites[name].distribution.support
        indices = (self._plain_index(name, each) for each in (order, inverse_order(order)))
        moved = torch.cat([rows(probes)[:, index].view_as(probes) for index in indices])
        return support is None or bool(support.check(moved).all())

    def _index(self, name: str, order: Order) -> Tensor:
        """Where each of a site's entries comes from."""
        if (name, order) not in self._indices:
            stays = name in self._restricted and not self._keeps(name, order)
            index = self._plain_index(name, tuple(sorted(order)) if stays else order)
            self._indices[name, order] = index
        return self._indices[name, order]

    def apply(self, points: Values, orders: list[Order]) -> Values:
        """(point, ...) values, each in an order of its own, or all in one."""
        moved = dict(points)
        for name in self._sites.keys() & points.keys() if self.n_states > 1 else ():
            index = torch.stack([self._index(name, order) for order in orders])
            moved[name] = rows(points[name]).take_along_dim(index, 1).view(points[name].shape)
        return moved

    def _entries(self, points: Values) -> Tensor:
        """(point, state, entry): the entries that belong to one state alone."""
        parts = []
        for name, site in self._sites.items():
            values = points[name]
            if name in self._restricted or convention(name).lists_moves:
                continue
            first, *others = (1 + axis for axis in _state_axes(self._model, name, site.value))
            for axis in reversed(others):
                values = values.diagonal(dim1=first, dim2=axis).movedim(-1, first)
            values = values.movedim(first, 1)
            if convention(name).rotates and values.dim() > 2:
                values = values.norm(dim=-1)
            parts.append(values.reshape(*values.shape[:2], -1))
        return torch.cat([values.new_zeros(len(values), self._model.n_states, 0), *parts], 2)

    def features(self, points: Values) -> Tensor:
        """(point, state, feature) numbers that go with their states, with positive ones as logs."""
        entries = self._entries(points)
        logs = entries.abs().clamp(min=1e-300).log()
        return torch.where(self._is_positive, logs, entries)[..., self._is_varying]


def _spread_over_support(site: TracedSite) -> Tensor:
    """(point, ...) values from all over a site's support."""
    chart = Transformed(transform_for(site), site.value.shape)
    noise = site.value.new_empty(_N_PROBES, chart.shape.numel()).normal_()
    # A matrix would be singular by rounding if its coordinates were far from zero.
    is_matrix = chart.shape.numel() < site.value.numel()
    return chart.values(noise * (0.1 if is_matrix else 4.0))
