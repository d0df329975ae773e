"""The training data as a model wants to see them."""

import copy
import operator
import uuid
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.models import Model
from pyrodyn.prepare.samples import Samples, Shard, after

_CACHE_VALUES = 64_000_000  # of collated batches kept between passes
_BATCH_VALUES = 40_000_000


def cut(pieces: np.ndarray, cutter: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function of spans to (shard, start, stop) pieces."""
    stride = int(pieces[:, 2].max()) + 1
    flat = cutter(pieces[:, 1:] + stride * pieces[:, :1])
    shard = flat[:, :1] // stride
    return np.hstack([shard, flat - stride * shard])


class OneBatch:
    """A source of data that is a single batch in this process."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def total(self, task: Callable[..., Any], *args: Any) -> Any:
        """`task(batch, *args)`."""
        return task(self.batch, *args)


class Batches:
    """All the training data. Tasks run where the shards are."""

    def __init__(self, samples: Samples, model: Model, summary: Summary) -> None:
        self.samples, self.summary, self.model = samples, summary, model
        self.segments = samples.segments(samples.lags)
        self.n_rows = int(spans.lengths(self.segments).sum())
        pieces = self.pieces(None)
        self._covered = float(spans.lengths(pieces).sum())
        fits = 0 < model._collated_size(summary.n_channels) * len(pieces) <= _CACHE_VALUES
        self._key = uuid.uuid4().hex if fits else None

    def pieces(self, length: int | None) -> np.ndarray:
        """The model's pieces of all the data."""
        return cut(self.segments, lambda segments: self.model._pieces(segments, length))

    def total(self, task: Callable[..., Any], *args: Any) -> Any:
        """The sum of `task(batch, *args)` over batches that cover the data once."""
        layout = (self.model, self.summary, self._key)
        parts = self.samples.map(_shard_total, layout, task, args)
        return reduce(operator.add, (part for part in parts if part is not None))

    def take(self, pieces: np.ndarray, scale: float = 1.0) -> Batch:
        """Some pieces as one batch in this process."""
        return self.model._collate(self.samples.batch(pieces, self.summary, scale))

    def subset(self, rng: np.random.Generator) -> tuple[Batch, bool]:
        """Enough data to initialise from, and whether that is all of it."""
        size = self.summary.n_channels
        wanted = min(max(20_000, 50 * self.model.n_states * size), 8_000_000 // size)
        most = 8_000_000 // max(1, self.model._collated_size(size))
        if self.n_rows <= wanted and len(pieces := self.pieces(None)) <= most:
            return self.take(pieces), True
        pieces = self.pieces(500)
        order = rng.permutation(len(pieces))[:most]
        order = order[
            np.cumsum(spans.lengths(pieces[order])) <= max(wanted, spans.lengths(pieces).max())
        ]
        return self.take(pieces[np.sort(order)]), False

    def one_recording(self, rng: np.random.Generator) -> "Batches":
        """Minibatches of a random recording, or of the first quarter of the only one."""
        part, lags = copy.copy(self), self.samples.lags
        owner = np.repeat(
            np.arange(self.summary.n_recordings),
            [np.sum(t.sizes > lags) for t in self.samples.timelines],
        )
        part.segments = self.segments[owner == rng.choice(np.unique(owner))]
        if owner[0] == owner[-1]:
            part.segments[:, 2] = part.segments[:, 1] - (-spans.lengths(part.segments) // 4)
        part._covered = part.n_rows = int(spans.lengths(part.segments).sum())
        return part

    def epoch(self, size: int, length: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The pieces of one pass, shuffled into groups of about `size`."""
        pieces = self.pieces(length)
        if not self.model._collated_size(1):
            pieces = self._shifted(pieces, length, rng)
        groups = np.array_split(rng.permutation(len(pieces)), max(1, round(len(pieces) / size)))
        return [pieces[np.sort(group)] for group in groups]

    def _shifted(self, pieces: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
        """Move the cuts, so that they fall elsewhere in each pass and sequences have full length."""
        sizes = spans.lengths(self.segments)
        owner = np.repeat(np.arange(len(sizes)), -(-sizes // length))
        low, high = self.segments[owner, 1], self.segments[owner, 2]
        inner = (pieces[:, 1] > low) & (pieces[:, 2] < high)
        start = (
            pieces[:, 1] + inner * rng.integers(-(length // 2), length // 2 + 1, len(sizes))[owner]
        )
        start = np.maximum(low, np.minimum(start, high - length))
        full = np.column_stack([pieces[:, 0], start, np.minimum(start + length, high)])
        # A short last piece has been lengthened, so it is kept only in proportion to its size.
        return full[rng.random(len(full)) * spans.lengths(full) < spans.lengths(pieces)]

    def weight(self, pieces: np.ndarray) -> float:
        """The scale at which these pieces stand for all the data."""
        return self._covered / float(spans.lengths(pieces).sum())


def _shard_batches(shard: Shard, model: Model, summary: Summary) -> Iterator[Batch]:
    lags = model.observation.lags
    pieces = model._pieces(after(shard.segments, lags))
    cost = np.full(len(pieces), model._collated_size(summary.n_channels))
    for group in spans.grouped(cost, _BATCH_VALUES) if len(pieces) else ():
        yield model._collate(shard.batch(pieces[group], lags, summary))


def _shard_total(shard: Shard, layout: Any, task: Callable[..., Any], args: Any) -> Any:
    model, summary, key = layout
    batches: Any = _shard_batches(shard, model, summary)
    if key is not None:
        if key not in shard.cache:
            shard.cache = {key: list(batches)}
        batches = shard.cache[key]
    total = None
    for batch in batches:
        total = task(batch, *args) if total is None else total + task(batch, *args)
    return total
