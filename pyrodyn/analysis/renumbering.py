"""Give the states of any result other numbers."""

import copy
import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.lazy_list import Lazy
from pyrodyn._utils.parts import changed

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_STATE_AXIS = re.compile(r"state(_\d+)?")
_PATHS = ("state_path", "states")  # a fit's paths, and those in its export
_DIAGNOSTICS_BY_STATE = ("occupancy", "states", "follows")
_CONSENSUS_BY_STATE = ("support", "correlation")
_LISTS_OF_STATES = ("dead_states", "weak_modes")  # in diagnostics and in attributes
# How warnings name states: "State 2 is", "is in state 0, 3" and "Modes 0 and 1, 2 and 3 are".
_MENTION = re.compile(r"\b(?:State|Modes?|(?:is in|found) state) \d+(?:(?:,| and) \d+\b(?! more))*")


def relabel(results: Any, order: ArrayLike) -> Any:
    """Renumber the states of a fit, or of any result.

    Every axis of states is reordered, and every value that is a state's number is replaced. So
    the outcome is what the same analysis gives for relabelled input. A result that says nothing
    about states, such as a score, is returned as it is.

    Parameters
    ----------
    results : Fit, or a result
        A DataArray, Dataset or DataFrame; a (time,) path; a pipeline's results, a simulation, an
        ArviZ export or a fit's diagnostics; or a list or dictionary of those.
    order : array (state,)
        From `match_states`.

    Returns
    -------
    Fit, or a result
        Of the same kind and shape, with state ``order[k]`` as state k. The original is unchanged.
        A fit gives all its results in the new order, also after it is saved and loaded.

    Examples
    --------
    >>> truth = pyrodyn.simulate.markov(2000, n_states=2, n_channels=5)
    >>> fit = pyrodyn.fit(pyrodyn.HMM(2), truth.data)
    >>> fit = pyrodyn.analysis.relabel(fit, pyrodyn.analysis.match_states(truth.state_paths, fit))
    >>> pyrodyn.analysis.dice(truth.state_paths, fit.state_paths(), match=False) > 0.9
    True
    """
    order = np.asarray(order)
    is_numbers = order.ndim == 1 and order.dtype.kind in "iu" and order.min(initial=0) >= 0
    if not is_numbers or len(np.unique(order)) < len(order):
        raise InputError(f"order must name each state once, by its number; got {order.tolist()}.")
    return _relabelled(results, order.astype(int))


def require_whole(order: np.ndarray, n_states: int) -> None:
    """Raise unless the order names all of this many states, and no others."""
    if sorted(order.tolist()) != list(range(n_states)):
        raise InputError(
            f"order must name each of the {n_states} states once; got {order.tolist()}. Give "
            "match_states' order for this fit, and select states after relabelling."
        )


def _relabelled(item: Any, order: np.ndarray) -> Any:
    if hasattr(type(item), "relabelled"):  # a fit
        return item.relabelled(order)
    if isinstance(item, xr.DataArray):
        return _array(item, order)
    if isinstance(item, xr.Dataset):
        return _dataset(item, order)
    if isinstance(item, xr.DataTree):
        return item.map_over_datasets(lambda group: _dataset(group.copy(), order))
    if isinstance(item, pd.DataFrame | pd.Series):
        return _table(item, order)
    if isinstance(item, Mapping):
        return _mapping(item, order)
    if _is_dataclass(item):
        fields = {name: value for name, value in vars(item).items() if _may_hold_states(value)}
        return changed(item, **{name: _relabelled(value, order) for name, value in fields.items()})
    if isinstance(item, Lazy):
        return Lazy(len(item), lambda i: _relabelled(item[i], order))
    if isinstance(item, list | tuple) and not (item and np.isscalar(item[0])):
        members = [_relabelled(member, order) for member in item]
        return type(item)(*members) if hasattr(item, "_fields") else members
    if isinstance(item, np.ndarray | list | tuple) and _is_path(np.asarray(item)):
        return _numbers(np.asarray(item), order)
    raise InputError(
        f"Cannot tell where the states are in this {type(item).__name__}. Give a labelled array "
        "with a dimension named state, or relabel what it was made from and make it again."
    )


def _is_dataclass(item: object) -> bool:
    return dataclasses.is_dataclass(item) and not isinstance(item, type)


def _is_path(values: np.ndarray) -> bool:
    return values.ndim == 1 and values.dtype.kind in "iu"


def _may_hold_states(member: object) -> bool:
    """Whether a member of a larger result is relabelled. Its text and plain numbers are not."""
    if isinstance(member, list | tuple):
        return bool(member) and all(map(_may_hold_states, member))
    kinds = (xr.DataArray, xr.DataTree, pd.DataFrame, pd.Series, Mapping, Lazy)
    return isinstance(member, kinds) or _is_dataclass(member) or hasattr(type(member), "relabelled")


def _is_state_axis(name: Hashable) -> bool:
    return bool(_STATE_AXIS.fullmatch(str(name)))


def _holds_numbers(name: Hashable) -> bool:
    """Whether the values of a variable or a column of this name are states."""
    return name in _PATHS or _is_state_axis(name)


def _numbers(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The new number for each old one. Gaps, which are negative or NaN, stay."""
    is_state = values >= 0
    old = values[is_state].astype(int)
    require_whole(order, max(len(order), old.max(initial=0) + 1))
    new = values.copy()
    new[is_state] = np.argsort(order)[old]
    return new


def _listed(states: Sequence[int], order: np.ndarray) -> list[int]:
    """The new numbers of some states, in rising order."""
    return np.flatnonzero(np.isin(order, states)).tolist()


def _attributes(attrs: Mapping[Any, Any], order: np.ndarray) -> dict[str, list[int]]:
    return {name: _listed(attrs[name], order) for name in _LISTS_OF_STATES if name in attrs}


def _along_axes(results: Labelled, order: np.ndarray) -> Labelled:
    """Reorder the axes of states, and renumber the coordinates whose values are states."""
    axes = [dim for dim in results.dims if _is_state_axis(dim)]
    for axis in axes:
        if order.max(initial=0) >= results.sizes[axis]:
            require_whole(order, results.sizes[axis])
    coords = {axis: xr.Variable(axis, np.arange(len(order)), results[axis].attrs) for axis in axes}
    for name, coordinate in results.coords.items():
        if _is_state_axis(name) and name not in axes and coordinate.dtype.kind in "iu":
            coords[name] = coordinate.variable.copy(data=_numbers(coordinate.values, order))
    moved = results.isel(dict.fromkeys(axes, order)).assign_coords(coords)
    if "logits_dim_1" in moved.dims:  # M-DyNeMo's, which has the power modes first
        others = np.arange(len(order), moved.sizes["logits_dim_1"])
        moved = moved.isel(logits_dim_1=np.append(order, others))
        moved = moved.assign_coords(logits_dim_1=results["logits_dim_1"].variable)
    if "visit" in moved.dims and np.all(np.diff(_by_state(results)) > 0):
        moved = moved.isel(visit=_by_state(moved))  # they were grouped by state, and stay so
    return moved.assign_attrs(_attributes(results.attrs, order))


def _by_state(visits: Labelled) -> np.ndarray:
    """The rows in the order that `visits` gives: by recording, and within each by state."""
    keys = [visits.coords.get(name, 0) for name in ("state", "recording")]
    states, recordings = (np.broadcast_to(key, visits.sizes["visit"]) for key in keys)
    return np.lexsort((states, pd.factorize(recordings)[0]))


def _values(array: xr.DataArray, order: np.ndarray, is_alone: bool) -> np.ndarray:
    """The values of an array whose axes are already reordered.

    Whole numbers without any coordinate of states are a path if the array was given alone. In a
    Dataset they may be counts, so there its name must say so.
    """
    if "logit_weight" in array.dims:
        return _move_weights(array, order)
    if array.dtype.kind not in "iuf" or any(map(_is_state_axis, array.dims)):
        return array.data
    if array.name == "order" and array.dims == ("position",):  # a cycle, which starts at state 0
        cycle = _numbers(array.values, order)
        return np.roll(cycle, -cycle.argmin())
    is_of_one_state = any(map(_is_state_axis, array.coords))
    is_bare = (is_alone or "n_states" in array.attrs) and not is_of_one_state
    if _holds_numbers(array.name) or (is_bare and array.dtype.kind != "f"):
        if array.attrs.get("n_states", len(order)) > len(order):
            require_whole(order, array.attrs["n_states"])
        return _numbers(array.values, order)
    if is_bare and any(array.sizes[d] == len(order) for d in array.dims if str(d)[:4] == "dim_"):
        raise InputError("This array's dimensions have no names. Name its axis of states state.")
    return array.data


def _move_weights(array: xr.DataArray, order: np.ndarray) -> np.ndarray:
    """`dynamics.Driven`'s weights. Each state's row has a block for the move to each other state."""
    if "state" not in array.dims:
        raise InputError("Relabel logit_weights whole, and select a state afterwards.")
    require_whole(order, len(order))
    rows = array.transpose(..., "state", "logit_weight")
    blocks = rows.values.reshape(*rows.shape[:-1], len(order) - 1, -1)
    sources = np.empty((len(order), len(order) - 1), int)
    for new, old in enumerate(order):
        targets = np.delete(order, new)
        sources[new] = targets - (targets > old)  # a row has no block for staying
    moved = blocks[..., np.arange(len(order))[:, None], sources, :].reshape(rows.shape)
    return rows.copy(data=moved).transpose(*array.dims).values


def _array(array: xr.DataArray, order: np.ndarray) -> xr.DataArray:
    moved = _along_axes(array, order)
    if array.name in array.coords:  # a coordinate, whose values have been renumbered with it
        return moved[array.name]
    return moved.copy(deep=False, data=_values(moved, order, is_alone=True))


def _dataset(dataset: xr.Dataset, order: np.ndarray) -> xr.Dataset:
    moved = _along_axes(dataset, order)
    variables = {}
    for name, array in moved.items():
        attrs = array.attrs | _attributes(array.attrs, order)
        variables[name] = xr.Variable(array.dims, _values(array, order, is_alone=False), attrs)
    return moved.assign(variables)


def _index(index: pd.Index, order: np.ndarray) -> pd.Index:
    levels = index.to_frame(index=False)
    for name in filter(_is_state_axis, index.names):
        levels[name] = _numbers(levels[name].to_numpy(), order)
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_frame(levels, names=index.names)
    return pd.Index(levels[index.name])


def _table(table: pd.DataFrame | pd.Series, order: np.ndarray) -> pd.DataFrame | pd.Series:
    """States may be in the labels of the rows or of the columns, or be a column's values."""
    moved = table.copy()
    for axis, old in enumerate(table.axes):
        if any(map(_is_state_axis, old.names)):
            moved = moved.set_axis(new := _index(old, order), axis=axis)
            if old.is_unique and old.isin(new).all():  # the labels stay, and the values move
                moved = moved.take(new.get_indexer(old), axis=axis)
    if isinstance(moved, pd.Series):
        is_bare = moved.name is None and not any(map(_is_state_axis, moved.index.names))
        if _holds_numbers(moved.name) or (is_bare and moved.dtype.kind in "iu"):
            moved[:] = _numbers(moved.to_numpy(), order)
        return moved
    if table.columns.name is None and table.columns.equals(pd.RangeIndex(len(order))):
        raise InputError("If these columns are states, name them: table.columns.name = 'state'.")
    for name in filter(_holds_numbers, table.columns):
        if moved[name].dtype.kind in "iuf":
            moved[name] = _numbers(moved[name].to_numpy(), order)
    if "order" in moved and moved.index.names == ["position"]:
        moved["order"] = _array(moved["order"].to_xarray(), order).values
    return moved


def _mapping(results: Mapping[Any, Any], order: np.ndarray) -> Mapping[Any, Any]:
    if "dead_states" in results and "occupancy" in results:
        return _diagnostics(results, order)
    members = {
        name: _relabelled(member, order)
        for name, member in results.items()
        if _may_hold_states(member) or isinstance(member, np.ndarray)
    }
    if isinstance(results, dict):
        moved = copy.copy(results)  # of the same class
        moved.update(members)
        return moved
    # ArviZ's InferenceData keeps each group as an attribute.
    return changed(results, **members) if hasattr(results, "groups") else {**results, **members}


def _diagnostics(found: Mapping[str, Any], order: np.ndarray) -> dict[str, Any]:
    require_whole(order, len(found["occupancy"]))
    new = np.argsort(order)

    def renumbered(mention: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda old: str(new[int(old[0])]), mention[0])

    moved = {**found, **_attributes(found, order)}
    moved |= {
        name: [found[name][k] for k in order] for name in _DIAGNOSTICS_BY_STATE if name in found
    }
    if consensus := found.get("consensus"):
        by_state = {name: [consensus[name][k] for k in order] for name in _CONSENSUS_BY_STATE}
        moved["consensus"] = consensus | by_state
    if "warnings" in found:
        moved["warnings"] = [_MENTION.sub(renumbered, text) for text in found["warnings"]]
    return moved
