"""Figures of spectra, matrices and values per channel."""

from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.validation import require
from pyrodyn.plot import style


def spectra(estimates: xr.Dataset, channels: Any = None) -> Any:
    """Each state's PSD and coherence, averaged over recordings and over these or all channels.

    Parameters
    ----------
    estimates : xarray.Dataset
        From `analysis.multitaper` or its like.
    channels : str or list of str, optional
        By default all.

    Returns
    -------
    Figure
        A line per state, against frequency in Hz.
    """
    require(estimates, xr.Dataset, "the whole Dataset of spectra")
    chosen = estimates if channels is None else estimates.sel(channel=np.atleast_1d(channels))
    curves = {f"PSD ({chosen['psd'].attrs.get('units', 'units² / Hz')})": chosen["psd"]}
    if "coherence" in chosen and chosen.sizes["channel_2"] > 1:
        off_diagonal = chosen["channel"] != chosen["channel_2"]
        curves["Mean coherence"] = chosen["coherence"].where(off_diagonal)
    figure, panels = style.panels(len(curves), size=(4.4, 3))
    for (label, values), axes in zip(curves.items(), panels):
        mean = style.group_mean(values, "frequency")
        for k, curve in zip(mean["state"].values, mean):
            axes.plot(mean["frequency"], curve, color=style.colour(k))
        axes.set(xlabel="Frequency (Hz)", ylabel=label, xmargin=0)
        if label.startswith("PSD") and 0 < 100 * mean.min() < mean.max():
            axes.set_yscale("log")
    if "state" in estimates.dims:
        style.state_legend(figure, estimates["state"].values, style.noun(estimates))
    return figure


def matrices(values: xr.DataArray, diagonal: bool = True) -> Any:
    """(channel, channel_2) matrices for each state on one scale, or one (state, state_2) matrix.

    Parameters
    ----------
    values : DataArray (..., state, channel, channel_2) or (state, state_2)
        Such as ``fit.covariances``. Other dimensions are averaged.
    diagonal : bool
        False blanks the diagonal, which would often set the scale.

    Returns
    -------
    Figure
        A panel per matrix.
    """
    if "state_2" in values.dims:
        stack = style.group_mean(values, "state_2").values[None]
        names = values["state"].values
        labels = [""]
    else:
        mean = style.group_mean(values, "channel", "channel_2")
        mean = style.levelled(
            mean if diagonal else mean.where(mean["channel"] != mean["channel_2"])
        )
        stack, names, labels = mean.values, mean["channel"].values, style.titles(mean)
    if not diagonal:
        stack = np.where(np.eye(stack.shape[1], stack.shape[2]) > 0, np.nan, stack)
    figure, panels = style.panels(len(stack), size=(2.6, 2.6) if len(stack) > 1 else (3.6, 3.2))
    for matrix, title, axes in zip(stack, labels, panels):
        image = axes.imshow(matrix, **style.scale(stack), interpolation="nearest")
        axes.set_title(title, fontsize=10)
        columns = values["state_2"].values if "state_2" in values.dims else names
        style.name_channels(axes.xaxis, columns, 12, rotation=90 * (len(str(columns[-1])) > 2))
        style.name_channels(axes.yaxis, names, 12)
    if "state_2" in values.dims:
        name = style.noun(values)
        moves = values.name in ("transition", "probability", "count")
        axes.set(ylabel="From state" if moves else name, xlabel="To state" if moves else name)
    label = style.literal(values.name or "").replace("_", " ")
    figure.colorbar(image, ax=panels, shrink=0.8, label=label)
    return figure


def relative_maps(values: xr.DataArray, relative: bool) -> tuple[xr.DataArray, str]:
    """(state, channel) maps and a label for them.

    If `relative` is true, the mean over states is subtracted. That mean is weighted by the states'
    time if the values have a ``weight`` coordinate.
    """
    maps, label = style.group_mean(values, "channel"), style.literal(values.name or "value")
    if not relative or len(maps) < 2:
        return style.levelled(maps), label
    weights = np.ones(len(maps))
    what = f"the mean over {style.noun(maps).lower()}s"
    if "weight" in values.coords:
        weights = values["weight"].transpose("state", ...).values.reshape(len(maps), -1).sum(axis=1)
        what = "the mean over time"
    mean = maps.weighted(xr.DataArray(weights, dims="state")).mean("state")
    return style.levelled(maps.copy(data=maps.values - mean.values)), f"{label}, less {what}"


def channel_maps(values: xr.DataArray, relative: bool = True) -> Any:
    """A value for each state and channel, for data without positions.

    Parameters
    ----------
    values : DataArray (..., state, channel)
        Such as `analysis.power_maps`. Other dimensions are averaged.
    relative : bool
        Subtract the mean over states, weighted by their time if the values have a ``weight``.

    Returns
    -------
    Figure
        An image with a row per state.
    """
    maps, label = relative_maps(values, relative)
    figure, (axes,) = style.panels(1, size=(8, 1.6 + 0.3 * len(maps)))
    image = axes.imshow(
        maps.values, aspect="auto", interpolation="nearest", **style.scale(maps.values)
    )
    names = maps["channel"].values
    style.name_channels(axes.xaxis, names, 64, rotation=90 * (len(str(names[-1])) > 2))
    axes.set(yticks=range(len(maps)), yticklabels=style.titles(maps), xlabel="Channel")
    figure.colorbar(image, ax=axes).set_label(label.replace(", ", ",\n"), fontsize=9)
    return figure
