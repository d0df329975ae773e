"""The map from prepared rows back to a recording's own time axis."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn.data import spans


@dataclass(frozen=True)
class Timeline:
    """Where one recording's prepared rows came from.

    Segment s has `sizes[s]` rows, `step` original samples apart, starting at original sample
    `first[s]`. Their results are assigned to the original samples in the span `covers[s]`.
    """

    name: str
    identity: str
    labels: dict[str, Any]
    n_samples: int
    sampling_frequency: float | None
    epochs: np.ndarray | None
    epoch_start: float | list[float]
    covers: np.ndarray
    first: np.ndarray
    sizes: np.ndarray
    step: float = 1.0

    @property
    def rate(self) -> float | None:
        """The prepared rows' sampling rate."""
        return self.sampling_frequency and self.sampling_frequency / self.step

    def trimmed(self, before: int, after: int) -> "Timeline":
        """A copy without the first and last rows of each segment. Emptied segments are dropped."""
        if not before + after:
            return self
        keep = self.sizes > before + after
        margins = np.round(np.array([before, -after]) * self.step).astype(int)
        covers = self.covers[keep] + margins
        covers[:, 1] = np.maximum(covers[:, 1], covers[:, 0])
        first, sizes = self.first[keep] + before * self.step, self.sizes[keep] - before - after
        return replace(self, covers=covers, first=first, sizes=sizes)

    def origins(self) -> np.ndarray:
        """The original sample that each prepared row came from."""
        return np.repeat(self.first, self.sizes) + spans.offsets(self.sizes) * self.step

    def label(self, rows: np.ndarray, name: str, **attrs: Any) -> xr.DataArray:
        """Put (row,) or (row, state) results on the recording's own time axis.

        Samples that no row covers get NaN, or -1 if the results are integers.
        """
        samples = spans.indices(self.covers)
        owner = np.repeat(np.arange(len(self.covers)), spans.lengths(self.covers))
        nearest = np.floor((samples - self.first[owner]) / self.step + 0.5).astype(int)
        source = spans.bounds(self.sizes)[owner] + np.clip(nearest, 0, self.sizes[owner] - 1)
        blank = np.nan if rows.dtype.kind == "f" else -1
        values = np.full((self.n_samples, *rows.shape[1:]), blank, rows.dtype)
        values[samples] = rows[source]
        segment = np.full(self.n_samples, -1, np.int32)
        segment[samples] = owner

        rate = self.sampling_frequency
        time = np.arange(self.n_samples) / rate if rate else np.arange(self.n_samples)
        coords: dict[str, Any] = {
            "time": ("time", time, {"units": "s" if rate else "samples"}),
            "segment": ("time", segment),
            "recording": self.name,
            **self.labels,
        }
        if self.epochs is not None:
            sizes = np.diff(self.epochs)
            coords["epoch"] = ("time", np.repeat(np.arange(len(sizes)), sizes))
            starts = np.repeat(np.broadcast_to(self.epoch_start, len(sizes)), sizes)
            coords["epoch_time"] = ("time", starts + spans.offsets(sizes) / (rate or 1))
        if rows.ndim == 2:
            coords["state"] = np.arange(rows.shape[1])
        attrs["source"] = self.identity
        if rate:
            attrs["sampling_frequency"] = rate
        return xr.DataArray(values, coords, ("time", "state")[: rows.ndim], name, attrs)

    def to_json(self) -> dict[str, Any]:
        """The fields as plain lists and numbers, for saving."""
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in asdict(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Timeline":
        """The inverse of `to_json`."""
        arrays = {
            "covers": np.array(fields["covers"], int).reshape(-1, 2),
            "first": np.array(fields["first"], float),
            "sizes": np.array(fields["sizes"], int),
            "epochs": None if fields["epochs"] is None else np.array(fields["epochs"], int),
        }
        return cls(**{**fields, **arrays})
