"""Results with a row per prepared sample, kept by shard and labelled by recording on demand."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.lazy_list import Lazy
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.spill import Spilled, opened
from pyrodyn.data import limits, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.timeline import Timeline
from pyrodyn.prepare.samples import Samples, Shard


def on_shard(
    shard: Shard, task: Callable[[Batch], Any], skip: int, lags: int, data: Summary, seed: int
) -> Any:
    """`task` on a shard's whole segments, with random numbers of the shard's own; or None."""
    batch = shard.whole(skip, lags, data)
    with isolated(seed * 2**32 + shard.contents.checksums[0]):
        return None if batch is None else task(batch)


class Decoded:
    """Results for each sample, in parts: tuples of arrays that cover consecutive recordings."""

    def __init__(self, timelines: list[Timeline], parts: Iterable[Any]) -> None:
        self.timelines, self.parts, held = timelines, [], 0
        for arrays in parts:
            if arrays is not None:
                held += sum(array.nbytes for array in arrays)
                spill = held > limits.RESIDENT_BYTES / 4
                self.parts.append(tuple(Spilled(a) if spill else a for a in arrays))
        self._edges = spans.bounds(np.array([len(opened(part[0])) for part in self.parts], int))
        self.rows = spans.bounds(np.array([timeline.sizes.sum() for timeline in timelines], int))

    @classmethod
    def of(
        cls, samples: Samples, task: Callable[[Batch], Any], data: Summary, seed: int, show: bool
    ) -> "Decoded":
        """Apply a task that returns a tuple of (time, ...) arrays to all the samples."""
        parts = samples.map(on_shard, task, samples.lags, samples.lags, data, seed)
        timelines = [timeline.trimmed(samples.lags, 0) for timeline in samples.timelines]
        return cls(timelines, progress_bar(parts, "Decoding", show, 3, total=len(samples.shards)))

    def array(self, recording: int, which: int) -> np.ndarray:
        """One recording's rows of one of the arrays."""
        start, stop = self.rows[recording : recording + 2]
        part = min(int(np.searchsorted(self._edges, start, side="right")), len(self.parts)) - 1
        rows = opened(self.parts[part][which])[start - self._edges[part] : stop - self._edges[part]]
        return rows.copy()  # a view would keep a mapping of the whole file resident

    def labelled(
        self, label: Callable[[Timeline, np.ndarray], Any], which: int
    ) -> Sequence[xr.DataArray]:
        """A labelled array per recording: a list, or for a large study one filled on demand."""
        if not self.timelines:
            raise InputError("An imported fit has no training data. Pass the data.")
        arrays = Lazy(len(self.timelines), lambda i: label(self.timelines[i], self.array(i, which)))
        width = opened(self.parts[0][which])[:1].nbytes + 16
        size = sum(width * timeline.n_samples + 10_000 for timeline in self.timelines)
        return list(arrays) if size <= limits.RESIDENT_BYTES / 2 else arrays
