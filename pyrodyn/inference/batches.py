"""The training data, cut into the batches and minibatches that a model's layout needs."""

import copy
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol, TypeVar

import numpy as np
import torch

from pyrodyn._utils.isolation import reseed
from pyrodyn.core import Model
from pyrodyn.data import spans
from pyrodyn.data.batch import Batch, Summary
from pyrodyn.data.layout import Layout
from pyrodyn.prepare.samples import Samples, Shard, after

_CACHE_VALUES = 64_000_000  # of collated batches kept between passes
_BATCH_VALUES = 40_000_000
_LONGEST_PIECE = 10_000  # samples from which a layout may take a probe's piece
_SUBSET_VALUES = 8_000_000
_PROBE_LENGTHS = (6, 8, 4, 4, 6, 4, 6)  # the first three make one batch, and the rest another
Result = TypeVar("Result")


def cut(pieces: np.ndarray, cutter: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply a function of spans to (shard, start, stop) pieces."""
    stride = int(pieces[:, 2].max()) + 1
    flat = cutter(pieces[:, 1:] + stride * pieces[:, :1])
    shard = flat[:, :1] // stride
    return np.hstack([shard, flat - stride * shard])


def shard_edges(samples: Samples) -> np.ndarray:
    """Where each shard's rows begin, and the last one's end, with all the segments end to end."""
    segments = samples.segments(samples.lags)
    return spans.bounds(np.bincount(segments[:, 0], spans.lengths(segments), len(samples.shards)))


@dataclass(frozen=True)
class Division:
    """The data in stretches that each belong to a unit.

    `stretches` has the (shard, first row, unit) of each. If `apart`, no batch holds two units.
    """

    stretches: np.ndarray
    apart: bool

    def pieces(self, shard: int, segments: np.ndarray, layout: Layout) -> tuple[np.ndarray, ...]:
        """A shard's pieces and their units. Sequences of samples end with their stretch."""
        _, firsts, units = self.stretches[self.stretches[:, 0] == shard].T
        if layout.has_sample_rows:
            starts = np.union1d(segments[:, 0], firsts)
            ends = np.union1d(segments[:, 1], firsts)
            segments = np.column_stack([starts, ends[np.searchsorted(ends, starts, side="right")]])
        pieces = layout.pieces(segments)
        return pieces, units[np.searchsorted(firsts, pieces[:, 0], side="right") - 1]


class Source(Protocol):
    """Data over which a function of a batch can be summed, in this process or on a cluster."""

    def total(self, task: Callable[..., Result], *args: object) -> Result:
        """The sum of ``task(batch, *args)`` over batches that cover the data once."""


class Local:
    """A source that is a few batches in this process."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.batches = batches

    def total(self, task: Callable[..., Result], *args: object) -> Result:
        """See `Source`."""
        return reduce(operator.add, (task(batch, *args) for batch in self.batches))


class Batches:
    """All the training data. Tasks run where the shards are."""

    def __init__(self, samples: Samples, model: Model, summary: Summary) -> None:
        self.samples = samples
        self.summary = summary
        self.model = model
        self.segments = samples.segments(samples.lags)
        self.n_rows = int(spans.lengths(self.segments).sum())
        pieces = self.pieces(None)
        self._covered = float(spans.lengths(pieces).sum())
        fits = 0 < model.layout.values_per_piece(summary.n_channels) * len(pieces) <= _CACHE_VALUES
        self._key = uuid.uuid4().hex if fits else None
        self._division: Division | None = None
        self._view: Callable[[Batch], Batch] | None = None

    def of(self, samples: Samples, model: Model) -> "Batches":
        """The same data for a model whose site roles are known, in these shards."""
        if samples is not self.samples:
            return Batches(samples, model, self.summary)
        other = copy.copy(self)
        other.model = model
        return other

    def seen_through(self, view: Callable[[Batch], Batch], model: Model) -> "Batches":
        """The data for another model's start, whose subsets have passed through `view`."""
        other = self.of(self.samples, model)
        other._view = view
        return other

    def divided(self, starts: np.ndarray, units: np.ndarray, apart: bool) -> "Batches":
        """The same data in batches whose ``extras["unit"]`` gives the unit of each sequence.

        Stretches of these `units` begin at `starts`, among the rows of all segments end to end.
        """
        edges = spans.bounds(spans.lengths(self.segments))
        index = np.searchsorted(edges, starts, side="right") - 1
        shards, rows = self.segments[index, 0], self.segments[index, 1] + starts - edges[index]
        other = copy.copy(self)
        other._division = Division(np.column_stack([shards, rows, units]), apart)
        other._key = self._key and uuid.uuid4().hex
        return other

    def pieces(self, length: int | None) -> np.ndarray:
        """All the data as (shard, start, stop) pieces, cut by the model's layout."""
        return cut(self.segments, lambda segments: self.model.layout.pieces(segments, length))

    def total(self, task: Callable[..., Result], *args: object, seed: int | None = None) -> Result:
        """See `Source`. With a `seed`, each shard has random numbers of its own, wherever it is."""
        layout = (self.model, self.summary, self._division, self._key)
        parts = self.samples.map(_shard_total, layout, task, args, seed)
        return reduce(operator.add, (part for part in parts if part is not None))

    def take(self, pieces: np.ndarray, scale: float = 1.0) -> Batch:
        """Some pieces as one batch in this process."""
        batch = self.samples.batch(pieces, self.summary, scale)
        return self.model.layout.collate(self._view(batch) if self._view else batch)

    @property
    def has_whole_recordings(self) -> bool:
        """Whether each recording is a single sequence of samples."""
        return len(self.segments) == self.summary.n_recordings and self.model.layout.has_sample_rows

    def probes(self) -> tuple[Batch, Batch, Batch]:
        """Two small batches from all over the data, and their union. Each piece opens a segment."""
        count, sizes = len(_PROBE_LENGTHS), spans.lengths(self.segments)
        # A program may reshape sequences of one length, if that is what the data have.
        lengths = np.array(_PROBE_LENGTHS) if np.ptp(sizes) else np.full(count, _PROBE_LENGTHS[0])
        order = np.array([0, 2, 4, 6, 5, 3, 1])  # the second batch begins in the last segment
        chosen = np.round(order / (count - 1) * (len(sizes) - 1)).astype(int)
        pieces = []
        for (shard, start, stop), length, place in zip(self.segments[chosen], lengths, order):
            start += place * max(0, stop - start - length) // (2 * count)
            span = np.array([[start, min(stop, start + _LONGEST_PIECE)]])
            pieces.append([shard, *self.model.layout.pieces(span, length)[0]])
        groups = (pieces[:3], pieces[3:], pieces)
        first, second, both = (self.take(np.array(group)) for group in groups)
        return _opened(first), _opened(second), _opened(both)

    def subset(self, rng: np.random.Generator, wanted: int | None = None) -> tuple[Batch, bool]:
        """Enough data to initialise from, or `wanted` samples, and whether that is all of it."""
        size, grouping = self.summary.n_channels, self.model.site_roles.grouping
        if grouping != "any":
            pieces = self.pieces(None)
            return self.take(pieces if grouping == "all" else pieces[:1]), grouping == "all"
        wanted = wanted or min(max(20_000, 50 * self.model.n_states * size), _SUBSET_VALUES // size)
        most = _SUBSET_VALUES // max(1, self.model.layout.values_per_piece(size))
        if self.n_rows <= wanted and len(pieces := self.pieces(None)) <= most:
            return self.take(pieces), True
        pieces = self.pieces(None if self.model.site_roles.per_sequence else 500)
        sizes = spans.lengths(pieces)
        count = int(np.clip(wanted / sizes.mean(), 1, min(most, len(pieces))))
        # One piece from each stretch of the study, so that no recording is passed over by chance.
        edges = np.arange(count + 1) * len(pieces) // count
        return self.take(pieces[rng.integers(edges[:-1], edges[1:])]), False

    def one_recording(self, rng: np.random.Generator) -> "Batches":
        """Minibatches of a random recording, or of the first quarter of the only one."""
        part, lags = copy.copy(self), self.samples.lags
        owner = np.repeat(
            np.arange(self.summary.n_recordings),
            [np.sum(t.sizes > lags) for t in self.samples.timelines],
        )
        part.segments = self.segments[owner == rng.choice(np.unique(owner))]
        if owner[0] == owner[-1]:
            quarters = np.ceil(spans.lengths(part.segments) / 4).astype(int)
            part.segments[:, 2] = part.segments[:, 1] + quarters
        part._covered = part.n_rows = int(spans.lengths(part.segments).sum())
        return part

    def epoch(self, size: int, length: int, rng: np.random.Generator) -> list[np.ndarray]:
        """The pieces of one pass, shuffled into groups of about `size`."""
        site_roles = self.model.site_roles
        if site_roles.grouping == "all":
            return [self.pieces(None)]
        keeps_whole = site_roles.per_sequence or site_roles.grouping == "recording"
        pieces = self.pieces(None if keeps_whole else length)
        if self.model.layout.has_sample_rows and not keeps_whole:
            pieces = self._shifted(pieces, length, rng)
        groups = np.array_split(rng.permutation(len(pieces)), max(1, round(len(pieces) / size)))
        return [pieces[np.sort(group)] for group in groups]

    def _shifted(self, pieces: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
        """Move the cuts, so that they fall elsewhere in each pass and sequences have full length."""
        sizes = spans.lengths(self.segments)
        owner = np.repeat(np.arange(len(sizes)), np.ceil(sizes / length).astype(int))
        low, high = self.segments[owner, 1], self.segments[owner, 2]
        inner = (pieces[:, 1] > low) & (pieces[:, 2] < high)
        shifts = rng.integers(-(length // 2), length // 2 + 1, len(sizes))
        start = pieces[:, 1] + inner * shifts[owner]
        start = np.maximum(low, np.minimum(start, high - length))
        full = np.column_stack([pieces[:, 0], start, np.minimum(start + length, high)])
        # A short last piece has been lengthened, so it is kept only in proportion to its size.
        return full[rng.random(len(full)) * spans.lengths(full) < spans.lengths(pieces)]

    def weight(self, pieces: np.ndarray) -> float:
        """The scale at which these pieces stand for all the data."""
        if self.model.site_roles.per_sequence:  # each whole segment is as likely to be chosen
            return len(self.segments) / len(pieces)
        return self._covered / float(spans.lengths(pieces).sum())


@dataclass(frozen=True)
class Reweighted:
    """A source in which each unit of some `divided` batches counts as often as its weight says.

    It serves tasks that heed ``extras["unit_weight"]``, as `objective.tangent` does.
    """

    batches: Batches
    weights: np.ndarray

    def total(self, task: Callable[..., Result], *args: object) -> Result:
        """See `Source`."""
        return self.batches.total(partial(_with_weights, task, self.weights), *args)


def _with_weights(
    task: Callable[..., Result], weights: np.ndarray, batch: Batch, *args: object
) -> Result:
    extras = batch.extras | {"unit_weight": weights[batch.extras["unit"]]}
    return task(replace(batch, extras=extras), *args)


def _shard_batches(
    shard: Shard, model: Model, summary: Summary, division: Division | None
) -> Iterator[Batch]:
    lags, layout = model.observation.lags, model.layout
    segments = after(shard.segments, lags)
    if division:
        pieces, units = division.pieces(shard.number, segments, layout)
    else:
        pieces = layout.pieces(segments)
    cost = np.full(len(pieces), layout.values_per_piece(summary.n_channels))
    if not len(pieces):
        return
    groups = spans.grouped(cost * (model.site_roles.grouping == "any"), _BATCH_VALUES)
    if division and division.apart:
        groups = [run for g in groups for run in np.split(g, np.flatnonzero(np.diff(units[g])) + 1)]
    for group in groups:
        batch = layout.collate(shard.batch(pieces[group], lags, summary))
        yield replace(batch, extras=batch.extras | {"unit": units[group]}) if division else batch


def _shard_total(
    shard: Shard,
    layout: tuple[Model, Summary, Division | None, str | None],
    task: Callable[..., Result],
    args: tuple[object, ...],
    seed: int | None,
) -> Result | None:
    if seed is not None:
        with torch.random.fork_rng([]):
            reseed(seed, shard.number)
            return _shard_total(shard, layout, task, args, None)
    model, summary, division, key = layout
    if not len(after(shard.segments, model.observation.lags)):
        return None
    if key is None:
        return Local(_shard_batches(shard, model, summary, division)).total(task, *args)
    if key not in shard.cache:
        shard.cache = {key: list(_shard_batches(shard, model, summary, division))}
    return Local(shard.cache[key]).total(task, *args)


def _opened(batch: Batch) -> Batch:
    return replace(batch, opens=np.ones_like(batch.opens))
