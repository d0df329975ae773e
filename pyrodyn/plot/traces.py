"""A recording's channels against time."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require, require_int
from pyrodyn.data import Recording
from pyrodyn.plot import style

_SPACING = 6  # standard deviations between two channels
_DEFAULT_SAMPLES = 1000


def signals(
    recording: Recording,
    path: xr.DataArray | None = None,
    start: float = 0,
    duration: float | None = None,
    n_channels: int = 6,
) -> Figure:
    """The first few channels, each scaled by its standard deviation over the whole recording.

    Parameters
    ----------
    recording : Recording
        One of a Dataset, such as ``data[0]``.
    path : DataArray (time,), optional
        The recording's states, which colour the background.
    start, duration : float
        In seconds, or samples where there is no rate. The default shows 1,000 samples.
    n_channels : int
        The most to show.

    Returns
    -------
    Figure
        A line per channel.
    """
    require(recording, Recording, "one recording, such as data[0]")
    time = recording.times
    if path is not None and np.shape(path) != time.shape:
        raise InputError(
            f"{recording.name} has {len(time)} samples, but the path has the shape {np.shape(path)}. "
            "Give this recording's own, such as fit.state_paths()[0]."
        )
    shown = np.flatnonzero((time >= start) & (time < start + (duration or np.inf)))
    shown = shown if duration else shown[:_DEFAULT_SAMPLES]
    if not len(shown):
        raise InputError(f"{recording.name} ends at {time[-1]:g}. Give an earlier start.")

    values = recording.values[:, : require_int("n_channels", n_channels)]
    spread = np.nanstd(values, axis=0)
    scaled = (values[shown] - np.nanmean(values, axis=0)) / np.where(spread > 0, spread, 1)
    heights = -_SPACING * np.arange(len(spread))
    figure, (axes,) = style.panels(1, size=(9, 1 + 0.4 * len(spread)))
    axes.plot(time[shown], scaled + heights, color="black", linewidth=0.6)
    axes.set_yticks(heights, [style.literal(name) for name in recording.channels[: len(spread)]])
    axes.set(xlabel="Time (s)" if recording.sampling_frequency else "Sample", xmargin=0)
    axes.set_title(style.literal(recording.name), loc="left", fontsize=10)

    if path is not None:
        states = np.asarray(path)[shown]
        present = np.unique(states[states >= 0])
        for state in present:
            axes.fill_between(
                time[shown],
                states == state,
                step="post",
                color=style.colour(state),
                alpha=0.35,
                linewidth=0,
                transform=axes.get_xaxis_transform(),
            )
        style.state_legend(figure, present, "State")
    return figure
