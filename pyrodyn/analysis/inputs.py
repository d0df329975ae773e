"""Take in time courses and data, line them up, and stack the results by recording."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError, warn_about_data
from pyrodyn._utils.executor import executor_for
from pyrodyn._utils.lazy_list import Lazy
from pyrodyn._utils.progress import progress_bar
from pyrodyn.data import Dataset, Recording, spans
from pyrodyn.data.readers.read import as_dataset
from pyrodyn.data.recording import flat_stretches
from pyrodyn.data.retiming import slowed


def _labelled(item: Any, index: int, n_states: int) -> xr.DataArray:
    item = item["time_course"] if isinstance(item, xr.Dataset) and "time_course" in item else item
    if not isinstance(item, xr.DataArray):
        values = np.asarray(item)
        if values.dtype.kind not in "biuf" or values.ndim not in (1, 2):
            raise InputError(
                "Expected paths (time,) or time courses (time, state), as a Fit gives them."
            )
        item = xr.DataArray(values, dims=("time", "state")[: values.ndim])
    if "time" not in item.dims:
        raise InputError(f"Expected a dimension named time; got {item.dims}.")
    if "recording" not in item.coords:
        item = item.assign_coords(recording=f"recording-{index}")
    if "state" not in item.dims and "n_states" not in item.attrs:
        item = item.assign_attrs(n_states=n_states)
    return item


def per_recording(arrays: Any) -> Sequence[xr.DataArray]:
    """A labelled array for each recording, from one array or a sequence of them."""
    if isinstance(arrays, Lazy):
        return arrays
    if not isinstance(arrays, list | tuple) or (len(arrays) and np.isscalar(arrays[0])):
        arrays = [arrays]
    if not len(arrays):
        raise InputError("There are no time courses. Give at least one recording's.")
    bare = [a for a in arrays if np.ndim(a) == 1 and "n_states" not in getattr(a, "attrs", {})]
    n_states = int(max((np.nanmax(a) for a in bare), default=0)) + 1
    return [_labelled(item, i, n_states) for i, item in enumerate(arrays)]


def weights(array: xr.DataArray) -> np.ndarray:
    """(time, state) floats: the time courses, or a path as ones and zeros. Gaps are NaN."""
    if "draw" in array.dims:
        raise InputError("Give one path per recording here, such as fit.state_paths().")
    if "state" in array.dims:
        return array.transpose("time", "state").values.astype(float)
    path = np.nan_to_num(array.values, nan=-1)
    if np.any(path % 1):
        raise InputError(
            "A path must hold whole state numbers. Give time courses as (time, state)."
        )
    return np.where(path[:, None] < 0, np.nan, path[:, None] == np.arange(array.attrs["n_states"]))


def states_of(array: xr.DataArray) -> np.ndarray:
    """The states' numbers, which after a selection need not count from zero."""
    return array["state"].values if "state" in array.dims else np.arange(array.attrs["n_states"])


def segments(array: xr.DataArray, usable: np.ndarray) -> np.ndarray:
    """The usable spans, cut at segment edges and wherever indexing has left a jump in time."""
    edge = np.zeros(len(usable), bool)
    if "segment" in array.coords:
        edge[1:] = np.diff(array["segment"].values) != 0
    if "time" in array.coords and len(usable) > 2:
        steps = np.diff(array["time"].values)
        edge[1:] |= np.abs(steps) > 1.5 * np.abs(steps).min()
    return spans.runs(usable, np.flatnonzero(edge))


def rate_of(array: xr.DataArray) -> float | None:
    """The sampling rate of an array's time axis, if it is in seconds."""
    in_seconds = "time" in array.coords and array["time"].attrs.get("units") == "s"
    if in_seconds and array.sizes["time"] > 1:
        found = 1 / float(np.abs(np.diff(array["time"].values[:100])).min())
        stated = array.attrs.get("sampling_frequency", found)
        return stated if np.isclose(stated, found) else found
    return array.attrs.get("sampling_frequency")


def labels_of(item: xr.DataArray | Recording) -> dict[str, Any]:
    """A recording's name and labels; for a result, also its states."""
    if isinstance(item, Recording):
        return {"recording": item.name, **item.labels}
    labels = {str(name): c.item() for name, c in item.coords.items() if not c.ndim}
    # The coordinate's attributes say whether the states are modes.
    attrs = item["state"].attrs if "state" in item.dims else {}
    return labels | {"state": xr.Variable("state", states_of(item), attrs)}


def by_recording(
    results: Iterable[tuple[dict[str, Any], dict[str, np.ndarray]]],
    dims: Mapping[str, tuple[str, ...]],
    **coords: Any,
) -> xr.Dataset:
    """Stack each recording's (labels, arrays). `dims` names each array's dimensions."""
    labels, arrays = zip(*results)
    if states := [own.pop("state") for own in labels if "state" in own]:
        coords["state"] = states[0]
    dataset = xr.Dataset(
        {n: (("recording", *dims[n]), np.stack([a[n] for a in arrays])) for n in arrays[0]}
    )
    for key in dict.fromkeys(key for own in labels for key in own):
        values = [own.get(key) for own in labels]
        blank = "n/a" if any(isinstance(value, str) for value in values) else np.nan
        if key not in dataset:
            dataset.coords[key] = ("recording", [blank if v is None else v for v in values])
    for dim, size in dataset.sizes.items():
        if dim != "recording":
            own = coords.get(str(dim).removesuffix("_2"), range(size))
            dataset.coords[dim] = (dim, np.asarray(own), getattr(own, "attrs", {}))
    return dataset


@dataclass
class Aligned:
    """One recording's samples and state weights, and the spans in which both are known."""

    labels: dict[str, Any]
    values: np.ndarray
    weights: np.ndarray
    segments: np.ndarray
    own_segments: np.ndarray  # the recording's segments, whether or not the weights are known


class Pairs:
    """Recordings matched with their time courses. Without time courses, one state covers all."""

    def __init__(self, data: Any, courses: Any = None) -> None:
        if isinstance(courses, Dataset | Recording | str):
            raise InputError("The data come first here, and then the time courses.")
        self.data: Dataset = as_dataset(data)
        self.courses = None if courses is None else per_recording(courses)
        self.channels, self._rate = self.data.channels, self.data.sampling_frequency
        if self.courses is not None:
            self._rate = self._rate or rate_of(self.courses[0])
        self._by_source = {r.identity: r for r in self.data}

    def __len__(self) -> int:
        return len(self.data if self.courses is None else self.courses)

    @property
    def rate(self) -> float:
        """The sampling rate. Raises if neither the data nor the time courses have one."""
        if self._rate is None:
            raise InputError("This needs a sampling rate. Read the data with sampling_frequency=.")
        return self._rate

    def pair(self, i: int) -> tuple[Recording, xr.DataArray | None]:
        """The i-th recording and its time courses, both at the study's rate."""
        recording, array = self._matched(i)
        if recording.sampling_frequency in (None, self._rate):
            return recording, array
        recording, sources = slowed(recording, self.rate)
        if array is not None:
            time = ("time", recording.times, {"units": "s"})
            array = array.isel(time=sources).assign_coords(time=time)
            array = array.assign_attrs(sampling_frequency=self.rate)
        return recording, array

    def _matched(self, i: int) -> tuple[Recording, xr.DataArray | None]:
        """The i-th time courses and their recording: matched by source, else by name or order."""
        if self.courses is None:
            return self.data[i], None
        array, same_count = self.courses[i], len(self.courses) == len(self.data)
        name, source = array["recording"].item(), array.attrs.get("source")
        if same_count and self.data[i].identity == source:
            recording = self.data[i]
        elif source in self._by_source:
            recording = self._by_source[source]
        elif not name.startswith("recording-") and name in self.data.names:
            recording = self.data[name]
        elif same_count and any(n.startswith("recording-") for n in (name, self.data[i].name)):
            recording = self.data[i]
            if source is not None:
                warn_about_data(
                    "These are not the data that the time courses came from, so the two were "
                    "paired by their order. Check that it is the same."
                )
        else:
            raise InputError(
                f"The data have no recording for the time courses of {name}. Give the data they "
                "came from, or name the other with array.assign_coords(recording=name)."
            )
        rates = recording.sampling_frequency, rate_of(array)
        if rates[0] and rates[1] and not np.isclose(rates[0], rates[1], rtol=1e-3):
            raise InputError(
                f"{recording.name} is sampled at {rates[0]:g} Hz but its time courses at "
                f"{rates[1]:g} Hz. Give the unprepared data that they came from."
            )
        if recording.n_samples != array.sizes["time"]:
            raise InputError(
                f"{recording.name} has {recording.n_samples} samples but its time courses have "
                f"{array.sizes['time']}. Give the unprepared data that they came from."
            )
        return recording, array

    def map(
        self, task: Callable[..., dict[str, np.ndarray]], *args: Any, client: Any = None
    ) -> Iterator[Any]:
        """(labels, task(aligned, *args)) for each recording, here or on a cluster."""
        executor = executor_for(client)
        for start in progress_bar(range(0, len(self), 64), "Analysing", len(self) > 64, 3):
            pairs = Lazy(len(self), self.pair)[start : start + 64]
            results = executor.map(
                _on_pair, executor.put(pairs) if executor.remote else pairs, task, args
            )
            yield from progress_bar(results, "Analysing", len(self) <= 64, 3, total=len(pairs))


def _on_pair(pair: tuple[Recording, Any], task: Any, args: Any) -> Any:
    recording, array = pair
    values = recording.values
    own = recording.usable_segments(values)
    if array is None:
        aligned = Aligned(labels_of(recording), values, np.ones((len(values), 1)), own, own)
    else:
        alpha, usable = weights(array), np.zeros(len(values), bool)
        if not np.isnan(alpha[spans.indices(flat_stretches(values)), 0]).all():
            own = recording.segments  # the fit treated flat stretches as data, as for counts
        usable[spans.indices(own)] = True
        both = segments(array, usable & ~np.isnan(alpha[:, 0]))
        alpha[:, np.isin(states_of(array), array.attrs.get("dead_states", []))] = 0
        aligned = Aligned(labels_of(recording) | labels_of(array), values, alpha, both, own)
    with np.errstate(divide="ignore", invalid="ignore"):
        return aligned.labels, task(aligned, *args)


def regression_matrix(design: np.ndarray) -> np.ndarray:
    """The matrix that gives least-squares coefficients; NaN for a state that is never present."""
    present = design.sum(axis=0) >= 1
    matrix = np.full(design.T.shape, np.nan)
    matrix[present] = np.linalg.pinv(design[:, present], rcond=1e-7)
    return matrix
