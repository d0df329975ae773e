"""Names for the axes of global and derived sites."""

from collections.abc import Mapping
from typing import cast

import torch
from torch import Tensor

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.parts import Part, changed, parts_of
from pyrodyn._utils.validation import one_of
from pyrodyn.data.batch import Summary
from pyrodyn.site_names import convention
from pyrodyn.tracing.dry_run import has_users_code, made_up_trace
from pyrodyn.tracing.program import Program
from pyrodyn.tracing.site_roles import Names
from pyrodyn.tracing.trace import ModelTrace, TracedSite

_RESERVED = ("chain", "draw")  # ArviZ's


def _kind(axis: str) -> str:
    """An axis's name without its number: state_2 gives "state", and channel_2 "channel"."""
    stem, _, number = axis.rpartition("_")
    return stem if number.isdecimal() and stem in ("state", "channel") else axis


def _sizes(n_states: int, data: Summary) -> dict[str, int]:
    return {"state": n_states, "channel": data.n_channels, "recording": data.n_recordings}


def guessed_axes(name: str, value: Tensor, n_states: int, data: Summary) -> Names:
    """The usual names for a site of this name and shape, or else a guess from its sizes."""
    sizes = _sizes(n_states, data)
    usual = convention(name).dims
    if convention(name).any_order:
        usual = ("state", *(f"state_{i + 1}" for i in range(1, value.dim())))
    if len(usual) == value.dim() and all(
        sizes.get(_kind(axis), size) == size for axis, size in zip(usual, value.shape)
    ):
        return usual
    is_square = value.shape == (data.n_channels, data.n_channels)
    shared_by_states = is_square and torch.allclose(value, value.T, atol=0)
    names: list[str] = []
    for i, size in enumerate(value.shape):
        options = ["state"] if size == n_states and i == 0 and not shared_by_states else []
        if size == data.n_channels:
            options += ["channel", "channel_2"]
        if size == n_states and names[:1] == ["state"]:
            options += ["state_2", "state_3", "state_4"]
        names.append(next((o for o in options if o not in names), f"{name}_dim_{i}"))
    return tuple(names)


def _stated(part: Part) -> Mapping[str, Names]:
    """The part's `dims`, unless a user's part uses that attribute for something else."""
    return part.dims if isinstance(part.dims, Mapping) else {}


def find_axes(model: Program, trace: ModelTrace) -> dict[str, Names]:
    """The user's own names for each site's axes, or else guesses checked by resizing the model."""
    data = trace.batch.data
    sites = {site.name: site for site in trace.of("global", "derived")}
    for name in _stated(cast(Part, model)):
        one_of(f"site in {type(model).__name__}.dims:", name, sites)
    growth = _growth(model, sites, data) if has_users_code(model) else {}
    stated = {n: dims for part in parts_of(model)[::-1] for n, dims in _stated(part).items()}
    axes = {}
    for name, site in sites.items():
        given = stated.get(name, site.infer.get("dims"))
        if given is None:
            guess = guessed_axes(name, site.value, model.n_states, data)
            axes[name] = _corrected(name, guess, growth)
        else:
            axes[name] = (given,) if isinstance(given, str) else tuple(given)
    sizes = _sizes(model.n_states, data)
    _require_consistent(axes, sites, sizes, model.site_roles.derived_from_data)
    return axes


Growth = dict[str, dict[str, set[int]]]  # kind of axis -> site -> the axes that grow with it


def _growth(model: Program, sites: dict[str, TracedSite], data: Summary) -> Growth:
    """Which axes grow with one more state, channel or recording."""
    channels, recordings, coding = data.n_channels, data.n_recordings, data.covariates
    counts = [name for name in ("n_states", "n_modes") if name in vars(model)]
    more_states = dict.fromkeys(counts, model.n_states + 1)
    traces = {
        "state": made_up_trace(changed(model, **more_states), channels, recordings, coding),
        "channel": made_up_trace(model, channels + 1, recordings, coding),
        "recording": made_up_trace(model, channels, recordings + 1, coding),
    }
    growth: Growth = {}
    for kind, trace in traces.items():
        grown = {}
        for name in sites.keys() & (trace.sites if trace else {}).keys():
            shapes = zip(sites[name].value.shape, trace.sites[name].value.shape)  # type: ignore[union-attr]
            grown[name] = {i for i, (before, after) in enumerate(shapes) if after == before + 1}
        # Resizing shows nothing if the sizes are hard-coded: the program fails, or no site grows.
        complete = trace is not None and trace.error is None and any(grown.values())
        growth[kind] = {name: axes for name, axes in grown.items() if axes or complete}
    return growth


def _corrected(name: str, guess: Names, growth: Growth) -> Names:
    """Replace a guess of state or channel that resizing shows to be a coincidence."""
    axes: list[str] = []
    for i, axis in enumerate(guess):
        kind = _kind(axis)
        grows_with = [other for other, sites in growth.items() if i in sites.get(name, ())]
        refuted = kind not in grows_with and (grows_with or name in growth.get(kind, {}))
        if kind in ("state", "channel") and refuted:
            kind = next((k for k in grows_with if k != "recording"), "")
            axis = kind or f"{name}_dim_{i}"
        if kind in ("state", "channel"):
            count = sum(_kind(earlier) == kind for earlier in axes)
            axis = f"{kind}_{count + 1}" if count else kind
        axes.append(axis)
    return tuple(axes)


def _require_consistent(
    axes: dict[str, Names], sites: dict[str, TracedSite], sizes: dict[str, int], from_data: Names
) -> None:
    for name, names in axes.items():
        shape = tuple(sites[name].value.shape)
        suits = len(names) == len(set(names)) == len(shape) and not {*names} & {*_RESERVED, *sites}
        if suits and name not in from_data:  # whose sizes change with the batch
            suits = all(sizes.setdefault(_kind(a), size) == size for a, size in zip(names, shape))
        if not suits:
            raise InputError(
                f"The dims {names} do not suit {name!r}, whose shape is {shape}. Give each axis a "
                "different name that is not a site's, and use one name for one size only."
            )
