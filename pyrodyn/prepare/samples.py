"""Prepared data, in shards that stay in memory, on disk or on a cluster's workers."""

import operator
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.progress import progress_bar
from pyrodyn._utils.spill import Spilled, opened
from pyrodyn.data import Recording, checks, covariate_coding, limits, rank, scatter, spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.covariates import Covariates
from pyrodyn.data.moments import Moments, moments
from pyrodyn.data.notes import Note, pass_on
from pyrodyn.data.rank import Resolved
from pyrodyn.data.timeline import Timeline
from pyrodyn.prepare.preparation import Groups, Preparation


@dataclass
class ShardContents:
    """What a shard holds, small enough to send back from a worker."""

    timelines: list[Timeline]
    channels: list[str]
    moments: Moments
    lag_moments: Moments
    amplitudes: list[float]
    counts_only: bool
    maximum: np.ndarray
    checksums: list[int]
    notes: list[Note]
    ranks: dict[str, int]  # of the unprepared recordings, in training data
    resolved: Resolved | None


class Shard:
    """The prepared rows of a few recordings. `owners` gives each segment's training recording, or -1."""

    def __init__(
        self,
        x: np.ndarray,
        owners: np.ndarray,
        covariates: Covariates,
        contents: ShardContents,
        number: int,
    ) -> None:
        self.number = number
        self._covariates = covariates
        self._x: np.ndarray | Spilled = x
        self.nbytes, self.owners, self.contents = x.nbytes, owners, contents
        sizes = np.concatenate([timeline.sizes for timeline in contents.timelines])
        self.segments = spans.from_bounds(spans.bounds(sizes))
        self.cache: dict[Any, Any] = {}  # for batches that are costly to collate

    def __sizeof__(self) -> int:
        return self.nbytes

    def covariate_checksum(self) -> int:
        """A digest of the covariates' values."""
        return zlib.crc32(self._covariates.table.tobytes())

    def spill(self) -> None:
        """Move the rows to disk."""
        self._x = Spilled(opened(self._x))

    def take(self, pieces: np.ndarray, lags: int) -> tuple[Any, ...]:
        """Rows, history, owner, whether it opens a segment, and covariates, for (start, stop) pieces."""
        x = opened(self._x)
        joined = np.array_equal(pieces[1:, 0], pieces[:-1, 1])
        index = slice(pieces[0, 0], pieces[-1, 1]) if joined else spans.indices(pieces)
        segment = np.searchsorted(self.segments[:, 1], pieces[:, 0], side="right")
        opens = pieces[:, 0] == self.segments[segment, 0] + lags
        history = x[pieces[:, :1] + np.arange(-lags, 0)]
        return x[index], history, self.owners[segment], opens, self._covariates.rows(index)

    def whole(self, skip: int, lags: int, summary: Summary) -> Batch | None:
        """Every segment from row `skip` on, as one batch; None if nothing is left."""
        if not len(pieces := after(self.segments, skip)):
            return None
        return replace(self.batch(pieces, lags, summary), opens=np.ones(len(pieces), bool))

    def batch(self, pieces: np.ndarray, lags: int, summary: Summary) -> Batch:
        """The pieces as a batch on the summary's device."""
        return _batch(self.take(pieces, lags), pieces, summary)


def _batch(parts: Any, pieces: np.ndarray, summary: Summary) -> Batch:
    rows, history, owners, opens, covariates = parts
    x, past = (torch.from_numpy(a).to(summary.mean.device) for a in (rows, history))
    covariates = replace(covariates, device=str(x.device))
    bounds = spans.bounds(spans.lengths(pieces))
    return Batch(x, bounds, summary, owners, opens, past, covariates=covariates)


def _prepare(
    recordings: list[Recording],
    steps: Preparation,
    dtype: Any,
    lags: int,
    known: Mapping[str, int],
    with_ranks: bool,
    number: int,
) -> Shard:
    arrays, timelines, notes, checksums, amplitudes = [], [], [], [], []
    ranks, resolved, covariates = {}, None, []
    for recording in recordings:
        values = recording.values
        complete, of_filling = steps.completed(recording, values)
        signal = steps.run_completed(recording, complete, dtype)
        limits.require_at_most(
            len(signal.channels), limits.MAX_CHANNELS, "prepared channels", "Add prepare.PCA."
        )
        signal = signal.dense()
        own_covariates, new_levels = covariate_coding.on_rows(
            recording, signal.timeline, steps.covariates
        )
        if steps.keeps_incomplete:
            missing = np.isnan(values[signal.timeline.origins().astype(int)])
            own_covariates = replace(own_covariates, missing=missing)
        covariates.append(own_covariates)
        notes += new_levels + of_filling
        for step in steps.resampling(recording):
            rate = f"{recording.sampling_frequency:g} Hz"
            text = (
                f"{recording.name} was resampled from {rate} to the study's "
                f"{step.sampling_frequency:g} Hz for the model. Its results keep its own time axis."
            )
            notes.append(Note(recording.name, "resampled", text, rate))
        if steps.continuous and not recording.is_scatter:
            notes += checks.advice(recording, complete)
            if with_ranks and (own := rank.resolved(complete)):
                ranks[recording.name] = own.rank
                resolved = own + resolved if resolved else own
        if not np.any(signal.timeline.sizes > lags):
            text = (
                f"{recording.name} has too few samples in a row for the lags, so it has no results."
            )
            notes.append(Note(recording.name, "too short", text))
        some = signal.values[:: max(1, len(signal.values) // 256)].astype(float)
        spread = some.std(axis=0) if len(some) > 1 else np.zeros(1)
        exact = len(some) > 1 and bool(np.any(np.abs(some[0]) > 1e3 * spread))  # a large offset
        exact = exact or not 1e-30 < spread.max() < 1e30
        arrays.append(signal.values.astype(np.float64 if exact else dtype, copy=False))
        timelines.append(signal.timeline)
        amplitudes.append(0.0 if recording.is_scatter else float(spread.mean()))
        checksums.append(zlib.crc32(np.ascontiguousarray(values).data))
    x = np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)
    segments = spans.from_bounds(spans.bounds(np.concatenate([t.sizes for t in timelines])))
    past = Moments(0, np.zeros(0), np.zeros((0, 0)))
    if recordings[0].is_scatter:
        matrices, dof = scatter.unpack(x)
        pooled = Moments(dof.sum(), np.zeros(matrices.shape[1]), matrices.sum(axis=0))
    else:
        pooled, past = moments(x, segments), moments(x, segments, lags) if lags else past
    counts = not steps.continuous and bool(np.all((x >= 0) & (x % 1 == 0)))
    owners = np.repeat(
        [known.get(t.identity, -1) for t in timelines], [len(t.sizes) for t in timelines]
    )
    maximum = x.max(axis=0, initial=0) if counts else np.full(x.shape[1], np.nan)
    contents = ShardContents(
        timelines,
        signal.channels,
        pooled,
        past,
        amplitudes,
        counts,
        maximum,
        checksums,
        notes,
        ranks,
        resolved,
    )
    return Shard(x, owners, Covariates.joined(covariates), contents, number)


class Samples:
    """A prepared dataset. A *piece* is a row (shard, start, stop) that lies within a segment."""

    def __init__(
        self,
        groups: Groups,
        preparation: Preparation,
        lags: int,
        training: list[str],
        show: bool = False,
        with_ranks: bool = False,
    ) -> None:
        self.executor, self.lags, self.from_scatter = groups.executor, lags, groups.from_scatter
        self._coding = preparation.covariates
        known = {key: i for i, key in enumerate(training)}
        arguments = (preparation.meeting(groups), groups.dtype, lags, known, with_ranks)
        self.shards: list[Any] = []  # or a cluster's handles for them
        held = 0
        for handle in progress_bar(groups.handles, "Preparing", show):
            shard = self.executor.submit(_prepare, handle, *arguments, len(self.shards))
            self.shards.append(shard)
            if not self.executor.remote and (held := held + shard.nbytes) > limits.RESIDENT_BYTES:
                shard.spill()
        self.contents: list[ShardContents] = list(self.map(operator.attrgetter("contents")))
        self.timelines = [timeline for part in self.contents for timeline in part.timelines]
        self.channels = self.contents[0].channels
        self.moments: Moments = reduce(operator.add, (part.moments for part in self.contents))
        self.fingerprint = zlib.crc32(np.concatenate([c.checksums for c in self.contents]).data)
        pass_on(note for part in self.contents for note in part.notes)
        if not len(self.segments(lags)):
            raise InputError(
                "Too few samples: no stretch of data outlasts the lags. Use fewer lags or longer "
                "recordings; if the rows are channels, read with transpose=True."
            )
        if not preparation.continuous and not all(part.counts_only for part in self.contents):
            raise InputError(
                "This observation model needs counts: whole numbers, none negative. "
                "Leave out prepare=, or choose a continuous model."
            )

    def rank_advice(self, n_lags: int) -> list[str]:
        """See `pyrodyn.data.rank.rank_advice`."""
        ranks = {name: rank for part in self.contents for name, rank in part.ranks.items()}
        parts = [part.resolved for part in self.contents if part.resolved]
        pooled = reduce(operator.add, parts) if parts else None
        return rank.rank_advice(ranks, pooled, n_lags, len(self.channels))

    def map(self, task: Callable[..., Any], *args: Any) -> Iterator[Any]:
        """`task(shard, *args)` for every shard, where the shard is."""
        return self.executor.map(task, self.shards, *args)

    def summary(self, device: Any = "cpu") -> Summary:
        """The pooled statistics, for training data."""
        past = reduce(operator.add, (part.lag_moments for part in self.contents)).covariance
        size = len(self.channels)
        newest_first = np.arange(len(past)).reshape(-1, size)[::-1].ravel()
        past = past[np.ix_(newest_first, newest_first)]
        arrays = (self.moments.mean, self.moments.covariance, past)
        mean, covariance, lagged = (torch.as_tensor(array, device=device) for array in arrays)
        sizes = (round(self.moments.count), len(self.timelines))
        maximum = mean.new_tensor(np.max([part.maximum for part in self.contents], axis=0))
        return Summary(*sizes, mean, covariance, lagged, self.from_scatter, self._coding, maximum)

    def segments(self, skip: int) -> np.ndarray:
        """Every segment as a piece, without its first `skip` rows."""
        pieces = []
        for index, part in enumerate(self.contents):
            sizes = np.concatenate([timeline.sizes for timeline in part.timelines])
            own = after(spans.from_bounds(spans.bounds(sizes)), skip)
            pieces.append(np.column_stack([np.full(len(own), index), own]))
        return np.concatenate(pieces)

    def batch(self, pieces: np.ndarray, summary: Summary, scale: float = 1.0) -> Batch:
        """Pieces from any shards, in their order, as one batch in this process."""
        parts: list[Any] = []
        for run in np.split(pieces, np.flatnonzero(np.diff(pieces[:, 0])) + 1):
            parts += self.executor.map(Shard.take, [self.shards[run[0, 0]]], run[:, 1:], self.lags)
        joined = parts[0]
        if len(parts) > 1:
            *arrays, covariates = zip(*parts)
            joined = [*map(np.concatenate, arrays), Covariates.joined(covariates)]
        return replace(_batch(joined, pieces, summary), scale=scale)


def after(segments: np.ndarray, skip: int) -> np.ndarray:
    """The segments without their first `skip` rows, and without those left empty."""
    return segments[spans.lengths(segments) > skip] + [skip, 0]
