"""A fit whose states have other numbers than they were trained with.

The model and its posterior are never permuted, since priors, guides and networks need not treat all
states alike. The trained fit computes every result, and `analysis.relabel` renumbers it.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyrodyn._utils.errors import listing, warn_about_fit
from pyrodyn._utils.spill import opened
from pyrodyn.analysis.renumbering import relabel, require_whole
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.fit import Fit
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.record import Record
from pyrodyn.tracing.site_roles import UNCONSTRAINED
from pyrodyn.tracing.trace import Values

_ORDER = "state_order"  # among the facts: for each state, its number in the trained model
# These give what the shown record and the export hold, which is in the new order already.
_INHERITED = ("relabelled", "save", "to_inference_data")


class RelabelledFit(Fit):
    """A `Fit` that gives all its results in a new order. `model` keeps the trained numbering."""

    def __init__(self, trained: Fit, shown: Record) -> None:
        super().__init__(shown, trained._fitted)
        self._trained = trained
        self._order = np.array(shown.facts[_ORDER])
        # Whatever computes with the model and the record together needs them in one order.
        self._record = trained._record

    def _export(self, *args: Any, **options: Any) -> dict[str, xr.Dataset]:
        return relabel(self._trained._export(*args, **options), self._order)


def _renumbering(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method as the trained fit answers it, with the result relabelled."""

    @functools.wraps(method)
    def renumbered(fit: RelabelledFit, *args: Any, **options: Any) -> Any:
        result = getattr(fit._trained, method.__name__)(*args, **options)
        kind = inspect.signature(method).bind(fit, *args, **options).arguments.get("kind")
        # A second set of modes has a numbering of its own.
        return result if fit._is_second(kind) else relabel(result, fit._order)

    return renumbered


# Every public method is covered, so none can give the trained order by oversight.
for _name, _method in inspect.getmembers(Fit, inspect.isfunction):
    if not _name.startswith("_") and _name not in _INHERITED:
        setattr(RelabelledFit, _name, _renumbering(_method))


def _reordered(record: Record, order: np.ndarray) -> Record:
    """A record in which state ``order[k]`` is state k."""

    def moved(part: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
        courses, path, *second = map(opened, part)
        return courses.take(order, axis=1), np.argsort(order).astype(path.dtype)[path], *second

    facts = {name: value for name, value in record.facts.items() if name != _ORDER}
    facts["diagnostics"] = relabel(record.diagnostics, order)
    groups = relabel(record.groups | record.exported, order)
    decoded = Decoded(record.decoded.timelines, map(moved, record.decoded.parts))
    other = Record(facts, groups, decoded)
    other.arrays = record.arrays  # they belong with the model, whose order never changes
    return other


def in_order(fit: Fit, order: np.ndarray) -> Fit:
    """See `analysis.relabel`."""
    require_whole(order, fit.model.n_states)
    if isinstance(fit, RelabelledFit):
        order, fit = fit._order[order], fit._trained
    if np.array_equal(order, np.arange(len(order))):
        return fit
    _warn_of_unnamed_axes(fit.parameters, len(order))
    record = _reordered(fit._record, order)
    record.facts[_ORDER] = order.tolist()
    return RelabelledFit(fit, record)


def _warn_of_unnamed_axes(parameters: xr.Dataset, n_states: int) -> None:
    """A user's site may run over pairs of states, or all but one, along an axis without a name."""
    doubtful = [
        name
        for name, site in parameters.items()
        for axis, size in site.sizes.items()
        if str(axis).startswith(f"{name}_dim_") and size > 1
        if size % n_states == 0 or size == n_states - 1
    ]
    if doubtful:
        warn_about_fit(
            f"In the parameters, {listing(dict.fromkeys(doubtful))} has an axis without a name, "
            "which keeps its order. If it runs over the states, name it state in the model's dims."
        )


def as_saved(record: Record, fitted: FittedModel) -> Fit:
    """The fit of a saved record, which is in the order that the fit had when it was saved."""
    if _ORDER not in record.facts:
        return Fit(record, fitted)
    trained = _reordered(record, np.argsort(record.facts[_ORDER]))
    return RelabelledFit(Fit(trained, fitted), record)


def start_in_order(fit: Fit, values: Values, networks: Values) -> tuple[Values, Values]:
    """A trained model's sites and network weights, as a start in the order that `fit` shows."""
    if not isinstance(fit, RelabelledFit):
        return values, networks
    if networks:
        warn_about_fit(
            "init= is a relabelled fit, whose networks know the states by their trained numbers, "
            "so the networks start afresh. To keep them, start from the original fit and relabel "
            "the result."
        )
    start = {}
    for name, value in values.items():
        # An unconstrained value need not have an entry for each state. Its site is there as well.
        if not name.endswith(UNCONSTRAINED):
            site = relabel(fit._labeller.sites([{name: value}], {}), fit._order)[name]
            start[name] = torch.tensor(site.values).to(value)
    return start, {}
