"""Figures of time courses and their statistics."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pyrodyn._utils.validation import require
from pyrodyn.analysis import inputs
from pyrodyn.plot import style


def time_courses(
    courses: Any, start: float = 0, duration: float | None = None, n_recordings: int = 4
) -> Any:
    """Stacked time courses or paths of the first few recordings; gaps are left blank.

    Parameters
    ----------
    courses : list of DataArray (time, state) or (time,)
        From `Fit.time_courses` or `Fit.state_paths`.
    start, duration : float
        In seconds, or samples where there is no rate. The default shows 2,000 samples.
    n_recordings : int
        The most to show.

    Returns
    -------
    Figure
        A panel per recording.
    """
    arrays = list(inputs.per_recording(courses)[:n_recordings])
    figure, panels = style.panels(len(arrays), 1, (9, 1.4 + 0.6 / len(arrays)), sharex=True)
    for array, axes in zip(arrays, panels):
        alpha, rate = inputs.weights(array), inputs.rate_of(array)
        time = array["time"].values
        shown = np.flatnonzero((time >= start) & (time < start + (duration or np.inf)))
        shown = shown if duration else shown[:2000]
        colours = [style.colour(k) for k in range(alpha.shape[1])]
        axes.stackplot(
            time[shown], np.nan_to_num(alpha[shown]).T, colors=colours, linewidth=0, step="post"
        )
        axes.set(ylim=(0, 1), yticks=[0, 1], ylabel="Share", xmargin=0)
        axes.set_title(style.literal(array["recording"].item()), loc="left", fontsize=10)
    panels[-1].set_xlabel("Time (s)" if rate else "Sample")
    style.state_legend(figure, range(alpha.shape[1]), style.noun(arrays[0]))
    return figure


def summary(statistics: xr.Dataset) -> Any:
    """A panel for each (recording, state) statistic: bars at the mean, and a dot per recording.

    Parameters
    ----------
    statistics : xarray.Dataset
        From `analysis.summarize` or `analysis.summarize_modes`.

    Returns
    -------
    Figure
        With a line for each credible interval, if there are any.
    """
    require(statistics, xr.Dataset, "a Dataset, as from analysis.summarize")
    names = [str(n) for n, v in statistics.items() if set(v.dims) == {"recording", "state"}]
    names = [name for name in names if not name.endswith(("_lower", "_upper"))]
    figure, panels = style.panels(len(names))
    states, count = statistics["state"].values, statistics.sizes["recording"]
    places = states + (np.linspace(-0.2, 0.2, count)[:, None] if count > 1 else np.zeros((1, 1)))
    for name, axes in zip(names, panels):
        values = statistics[name].transpose("recording", "state")
        axes.bar(states, style.group_mean(values), color=[style.colour(k) for k in states])
        if f"{name}_lower" in statistics:
            ends = [statistics[f"{name}_{end}"].values.ravel() for end in ("lower", "upper")]
            axes.vlines(places.ravel(), *ends, color="black", linewidth=0.8)
        axes.scatter(
            places,
            values,
            s=14 if count < 30 else 3,
            color="white",
            edgecolor="black",
            linewidth=0.6,
            zorder=3,
        )
        units = values.attrs.get("units", "fraction")
        title = name.replace("_", " ").capitalize() + ("" if units == "fraction" else f" ({units})")
        axes.set(xlabel=style.noun(statistics), xticks=states[:: 1 + len(states) // 13])
        axes.set_title(title, fontsize=10)
    return figure


def evoked(responses: xr.DataArray, test: xr.Dataset | None = None, alpha: float = 0.05) -> Any:
    """Mean responses with standard errors. Bars below mark where `test` has p under `alpha`.

    Parameters
    ----------
    responses : DataArray (recording, time, state) or (trial, time, state)
        From `analysis.evoked` or `analysis.epoch`.
    test : xarray.Dataset, optional
        From `analysis.evoked_test`.
    alpha : float
        The level of significance.

    Returns
    -------
    Figure
        A line per state, against seconds from the event.
    """
    figure, (axes,) = style.panels(1, size=(7, 3.2))
    dim = next((d for d in ("recording", "trial") if d in responses.dims), None)
    mean, time = style.group_mean(responses, "time"), responses["time"].values
    count = responses.sizes[dim] if dim else 1
    error = 0 * mean
    if count > 1:
        error = (responses.std(dim, ddof=1) / np.sqrt(count)).transpose(*mean.dims)
    low, span = float((mean - error).min()), float((mean + error).max() - (mean - error).min())
    for i, k in enumerate(mean["state"].values):
        axes.plot(time, mean[i], color=style.colour(k))
        lower, upper = mean[i] - error[i], mean[i] + error[i]
        axes.fill_between(time, lower, upper, color=style.colour(k), alpha=0.2, linewidth=0)
        if test is not None:
            marks = np.where(test["p"].sel(state=k) < alpha, low - 0.04 * span * (i + 1), np.nan)
            axes.plot(time, marks, color=style.colour(k), linewidth=4, marker="|", markersize=4)
    axes.axvline(0, color="grey", linestyle=":")
    axes.set(xlabel="Time from event (s)", ylabel="Time course", xmargin=0)
    style.state_legend(figure, mean["state"].values, style.noun(responses))
    return figure


def activation_mixtures(mixtures: xr.Dataset) -> Figure:
    """Each mode's logits with the two Gaussians of `analysis.activation_mixtures`, and its threshold.

    Parameters
    ----------
    mixtures : xarray.Dataset
        From `analysis.activation_mixtures`.

    Returns
    -------
    Figure
        A panel per mode.
    """
    figure, panels = style.panels(mixtures.sizes["state"])
    for k, (title, axes) in enumerate(zip(style.titles(mixtures["threshold"]), panels)):
        own = mixtures.isel(state=k)
        x, spread = own["logit"], own["standard_deviation"]
        curves = own["weight"] * np.exp(-(((x - own["mean"]) / spread) ** 2) / 2) / spread
        axes.fill_between(x, own["density"], step="mid", color="lightgrey")
        for curve, colour in zip(curves / np.sqrt(2 * np.pi), ("black", style.colour(k))):
            axes.plot(x, curve, color=colour)
        if np.isfinite(own["threshold"]):
            axes.axvline(float(own["threshold"]), color="grey", linestyle=":")
        axes.set(xlabel="Logit of the weight", ylabel="Density")
        axes.set_title(title, fontsize=10)
    return figure
