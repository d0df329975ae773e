"""Figures of statistical tests."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pyrodyn.plot import style


def null_test(gain: float, null: np.ndarray) -> Figure:
    """The data's held-out gain over one state, beside those of stationary surrogates.

    Parameters
    ----------
    gain : float
        In nats a sample, from `pyrodyn.null_test`.
    null : array (surrogate,)
        The same for the surrogates.

    Returns
    -------
    Figure
        A dot for each.
    """
    figure, (axes,) = style.panels(1, size=(6, 1.5))
    axes.scatter(null, np.linspace(-0.2, 0.2, len(null)), s=16, color="grey")
    axes.scatter(gain, 1, s=50, color=style.colour(5))
    axes.set(yticks=[0, 1], yticklabels=["Stationary surrogates", "The data"], ylim=(-0.6, 1.5))
    axes.set_xlabel("Held-out gain over one state (nats a sample)")
    return figure


def by_label(values: xr.DataArray, label: str, test: xr.Dataset | None = None) -> Figure:
    """A (recording, state) statistic for each value of a label, with a test's corrected p above.

    Parameters
    ----------
    values : DataArray (recording, state)
        Such as one variable of `analysis.summarize`.
    label : str
        A coordinate along ``recording``, such as ``"group"``.
    test : xarray.Dataset, optional
        From `analysis.group_test` or `analysis.paired_test`.

    Returns
    -------
    Figure
        Bars at the means, and a dot per recording.
    """
    states, groups = values["state"].values, values[label].values
    levels = sorted(set(groups.tolist()) - {"n/a"})
    figure, (axes,) = style.panels(1, size=(max(4, 2 + 0.45 * len(states) * len(levels)), 3))
    width = 0.8 / len(levels)
    for i, level in enumerate(levels):
        own = values.isel(recording=groups == level).transpose("recording", "state")
        places = np.arange(len(states)) + width * (i + 0.5) - 0.4
        colour = style.colour(8 + 5 * i)  # not those of the first states
        means = own.mean("recording")
        axes.bar(places, means, width, color=colour, alpha=0.6, label=style.literal(level))
        jitter = np.linspace(-0.3, 0.3, len(own))[:, None] * width
        axes.scatter(places + jitter, own, s=6, color="black", linewidth=0)
    if test is not None:
        top = axes.secondary_xaxis("top")
        top.set_ticks(range(len(states)), [f"p = {p:.2g}" for p in test["p"].values], fontsize=8)
        top.tick_params(length=0)
        top.spines["top"].set_visible(False)
    name = style.literal(values.name or "value").replace("_", " ").capitalize()
    axes.set(xticks=range(len(states)), xticklabels=states, xlabel=style.noun(values), ylabel=name)
    figure.legend(title=style.literal(label), loc="outside right upper", frameon=False)
    return figure
