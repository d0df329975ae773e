"""Colours, panels and labels shared by all figures. matplotlib's global settings are not touched."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

# Okabe and Ito's palette, and then Paul Tol's muted one
_COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#333333"),
    *("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#882255", "#AA4499"),
)
_DWARFS = 3  # times the median state's largest value
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"


def colour(index: Any) -> str:
    """A state's colour, the same in every figure."""
    return _COLOURS[int(index) % len(_COLOURS)]


def literal(text: Any) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (2.6, 2.4), **options: Any
) -> tuple[Any, list[Any]]:
    """A figure with `count` axes, in rows."""
    columns = min(count, columns)
    rows = -(-count // columns)
    shape = (size[0] * columns + 0.6, size[1] * rows + 0.3)
    figure, grid = plt.subplots(
        rows, columns, figsize=shape, squeeze=False, layout="constrained", **options
    )
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def noun(array: xr.DataArray | xr.Dataset) -> str:
    """The word for a result's states: "Mode" if it is marked as being of modes, or else "State"."""
    marked = array["state"].attrs if "state" in array.coords else {}
    return str(marked.get("long_name", "state")).capitalize()


def state_legend(figure: Any, states: Any, name: str) -> None:
    """A key to the states' colours, beside the panels. `name` is their `noun`."""
    handles = [plt.Rectangle((0, 0), 1, 1, color=colour(k)) for k in states]
    labels = [f"{name} {int(k)}" for k in states]
    figure.legend(
        handles, labels, loc="outside right upper", frameon=False, ncols=1 + len(labels) // 11
    )


def group_mean(array: xr.DataArray, *keep: str) -> xr.DataArray:
    """The mean over every dimension but ``state`` and those in `keep`.

    If the array has a ``weight`` coordinate, as spectra do, the mean is weighted by each state's
    time.
    """
    weights = xr.DataArray(1.0)
    if "weight" in array.coords and "state" in array["weight"].dims:
        weights = array["weight"].reset_coords(drop=True)
    array = array if "state" in array.dims else array.expand_dims("state")
    others = [d for d in array.dims if d not in ("state", *keep)]
    mean = array.weighted(weights).mean(others).rename(array.name).transpose("state", *keep)
    return mean.assign_coords(state=array["state"].variable) if "state" in array.coords else mean


def titles(array: xr.DataArray) -> list[str]:
    """A title for each state's panel; none for a static result."""
    if "state" not in array.coords:
        return [""] * array.sizes["state"]
    names = [
        literal(k) if isinstance(k, str) else f"{noun(array)} {k}" for k in array["state"].values
    ]
    divisors = array["divisor"].values if "divisor" in array.coords else np.ones(len(names))
    return [name + (f" (\u00f7 {d:g})" if d > 1 else "") for name, d in zip(names, divisors)]


def levelled(array: xr.DataArray) -> xr.DataArray:
    """Scale down any state whose values dwarf the others', so that one colour scale suits all.

    The factors go in the coordinate ``divisor``, which `titles` shows.
    """
    if len(array) < 3 or "state" not in array.coords:
        return array
    peaks = np.nan_to_num(np.abs(array.values)).reshape(len(array), -1).max(axis=1)
    limit = _DWARFS * np.median(peaks)
    if not limit:
        return array
    divisors = np.where(peaks > limit, np.ceil(peaks / peaks[peaks <= limit].max()), 1)
    scaled = array.copy(data=array.values / divisors.reshape(-1, *[1] * (array.ndim - 1)))
    return scaled.assign_coords(divisor=("state", divisors))


def scale(values: np.ndarray) -> dict[str, Any]:
    """One colour scale for some values: diverging if they have both signs."""
    finite = values[np.isfinite(values)]
    top = float(np.abs(finite).max(initial=0)) or 1.0
    signed = finite.min(initial=0) < 0
    return {"cmap": DIVERGING if signed else SEQUENTIAL, "vmin": -top if signed else 0, "vmax": top}


def name_channels(axis: Any, names: Any, most: int = 20, **options: Any) -> None:
    """Label an axis with the channels' names, evenly thinned to at most `most`."""
    shown = np.arange(0, len(names), -(-len(names) // most))
    axis.set_ticks(shown, [literal(names[i])[:14] for i in shown], fontsize=7, **options)
