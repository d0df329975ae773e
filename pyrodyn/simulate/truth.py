"""What a simulation returns, and the state sequences that several share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.printing import ShownAsText
from pyrodyn._utils.validation import require_int
from pyrodyn.data import Dataset, Recording


@dataclass(frozen=True)
class Simulation(ShownAsText):
    """Simulated data and the truth behind them, labelled like a fit's results.

    Attributes
    ----------
    data : Dataset
        The recordings.
    time_courses : list of DataArray (time, state)
        One-hot states, or mixing coefficients.
    state_paths : list of DataArray (time,)
        The state, or the largest mode.
    parameters : xarray.Dataset
        Such as ``covariance`` (state, channel, channel_2).
    """

    data: Dataset
    time_courses: list[xr.DataArray]
    state_paths: list[xr.DataArray]
    parameters: xr.Dataset

    @property
    def covariances(self) -> xr.DataArray:
        """The states' (state, channel, channel_2) covariances."""
        return self.parameters["covariance"]

    def __str__(self) -> str:
        known = ", ".join(map(str, self.parameters))
        return f"Simulated data: {self.data}\nThe truth: time_courses, state_paths, and parameters ({known})"


def require_sizes(**sizes: int) -> None:
    """Raise unless each is a whole number of at least one."""
    for name, size in sizes.items():
        require_int(name, size)


def assemble(
    one: Callable[[], tuple[np.ndarray, np.ndarray]], count: int, rate: float | None, **truth: Any
) -> Simulation:
    """Build a `Simulation`. `one` returns a recording's samples and (time, state) courses."""
    recordings, courses, paths = [], [], []
    for i in range(count):
        x, alpha = one()
        recordings.append(Recording(x, sampling_frequency=rate, name=f"recording-{i}"))
        timeline = recordings[-1].timeline(np.array([[0, len(x)]]))
        courses.append(timeline.label(alpha, "time_course", n_states=alpha.shape[1]))
        paths.append(timeline.label(alpha.argmax(1), "state_path", n_states=alpha.shape[1]))
    parameters, channels = xr.Dataset(truth), recordings[0].channels
    names = {
        d: channels if str(d).startswith("channel") else range(n)
        for d, n in parameters.sizes.items()
    }
    return Simulation(Dataset(recordings), courses, paths, parameters.assign_coords(names))


def visits(
    n_samples: int, jumps: np.ndarray, lifetime: Callable[[int], float], rng: np.random.Generator
) -> np.ndarray:
    """A path that stays `lifetime(state)` samples, and then moves by the matrix `jumps`."""
    path, start, state = np.empty(n_samples, int), 0, int(rng.integers(len(jumps)))
    while start < n_samples:
        stop = start + max(1, round(min(lifetime(state), n_samples)))
        path[start:stop], start = state, stop
        state = min(int(np.searchsorted(np.cumsum(jumps[state]), rng.random())), len(jumps) - 1)
    return path


def any_other(n_states: int) -> np.ndarray:
    """The transition matrix that jumps to each of the other states with equal probability."""
    return (1 - np.eye(n_states)) / (n_states - 1) if n_states > 1 else np.ones((1, 1))
