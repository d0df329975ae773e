"""Divide the training data into the units that get a weight each: people, or blocks of time."""

from dataclasses import dataclass

import numpy as np

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.validation import one_of
from pyrodyn.core import Model
from pyrodyn.data import spans
from pyrodyn.data.timeline import Timeline
from pyrodyn.inference.batches import Batches
from pyrodyn.inference.bootstrap.weights import effective_count

ENOUGH = 8  # units, below which the intervals come with a warning
FEWEST = 4  # and below which they are refused
_BLOCKS = 30  # by default. More would narrow the intervals by 3% at most, and risk dependence.
_BLOCKS_EACH = 10  # in a recording that has parameters of its own
_TIMES_DEPENDENCE = 10  # a block this much longer loses about 5% of the variance
_PEOPLE = ("subject", "recording")


@dataclass(frozen=True)
class Units:
    """Stretches of the training rows, none of which crosses a recording's end, and their units.

    Attributes
    ----------
    kind
        "block", "recording" or the name of a label.
    starts : (stretch,) array
        The first row of each, among the rows of all the segments laid end to end.
    owners : (stretch,) array
        The unit that each belongs to.
    n_rows
        In all the stretches.
    """

    kind: str
    starts: np.ndarray
    owners: np.ndarray
    n_rows: int

    @property
    def sizes(self) -> np.ndarray:
        """The rows in each unit."""
        return np.bincount(self.owners, np.diff(self.starts, append=self.n_rows))

    @property
    def effective(self) -> float:
        """The number of equal units that these are worth."""
        return float(effective_count(self.sizes))

    def number(self, wanted: int) -> bool:
        """Whether they are worth this many equal units, to the nearest one."""
        return round(self.effective) >= wanted

    def __str__(self) -> str:
        count = len(self.sizes)
        name = self.kind if self.kind in (*_PEOPLE, "block") else f"{self.kind} level"
        text = f"{count} {name}{'s' * (count != 1)}"
        return text if self.number(count) else f"{text} (worth {self.effective:.1f} of equal size)"


def _recordings(batches: Batches) -> tuple[list[Timeline], np.ndarray]:
    """The recordings that have any rows, and the edges of their rows."""
    trimmed = (timeline.trimmed(batches.samples.lags, 0) for timeline in batches.samples.timelines)
    timelines = [timeline for timeline in trimmed if len(timeline.sizes)]
    return timelines, spans.bounds(np.array([timeline.sizes.sum() for timeline in timelines]))


def by_label(batches: Batches, label: str | None) -> Units:
    """A unit for each value of a label; by default for each subject, or else each recording."""
    timelines, edges = _recordings(batches)
    known = list(dict.fromkeys(name for timeline in timelines for name in timeline.labels))
    label = label or ("subject" if "subject" in known else "recording")
    if label == "subject" and label not in known:
        raise InputError(
            "Bootstrap(by='subject') needs a subject label, which these data lack. Read them with "
            "labels=, or use by='recording'."
        )
    one_of("value of Bootstrap's by", label, ["block", "recording", *known])
    seen: dict[object, int] = {}
    owners = []
    for index, timeline in enumerate(timelines):
        value = str(timeline.labels.get(label, "n/a"))
        key = index if value == "n/a" else value  # without the label, a recording stands alone
        owners.append(seen.setdefault(key, len(seen)))
    return Units(label, edges[:-1], np.array(owners), batches.n_rows)


def blocks(batches: Batches, length: float) -> Units:
    """Each recording in equal blocks of about `length` rows."""
    edges, length = _recordings(batches)[1], max(length, 1)
    sizes = np.diff(edges)
    counts = np.maximum(1, np.round(sizes / length)).astype(int)
    shares = spans.offsets(counts) / np.repeat(counts, counts)
    starts = np.repeat(edges[:-1], counts) + (shares * np.repeat(sizes, counts)).astype(int)
    # A cut that is near the edge of a segment moves there, so that epochs stay whole.
    joins = spans.bounds(spans.lengths(batches.segments))
    nearest = joins[np.searchsorted((joins[1:] + joins[:-1]) / 2, starts)]
    starts = np.unique(np.where(np.abs(nearest - starts) <= length / 4, nearest, starts))
    starts = starts[starts < batches.n_rows]
    return Units("block", starts, np.arange(len(starts)), batches.n_rows)


def default_length(batches: Batches, dependence: float, has_personal_sites: bool) -> float:
    """A block's rows: long beside the `dependence` time, as far as enough blocks remain."""
    length = batches.n_rows / _BLOCKS
    longest = batches.n_rows / ENOUGH
    if has_personal_sites:
        typical = float(np.median(np.diff(_recordings(batches)[1])))
        length, longest = min(length, typical / _BLOCKS_EACH), typical / ENOUGH
    return min(max(length, _TIMES_DEPENDENCE * dependence), longest)


def personal_sites(model: Model, sites: list[str], label: str) -> list[str]:
    """The sites that have separate values for each subject, recording or level of this label."""
    axes = {*_PEOPLE, label}
    return [name for name in sites if axes & set(model.site_roles.dims.get(name, ()))]


def require_enough(units: Units) -> None:
    """Raise if there are too few units to tell how much they vary."""
    if units.number(FEWEST):
        return
    remedy = "Shorten block_length" if units.kind == "block" else "Use by='block'"
    raise InputError(
        f"Bootstrap cannot give intervals from {units}: it needs {FEWEST} units, and {ENOUGH} to "
        f"be reliable. {remedy}, or add data."
    )


def advice(units: Units, people: Units, dependence: float, occupancy: np.ndarray) -> list[str]:
    """Reasons to doubt the intervals. `occupancy` is (unit, state), in rows."""
    notes = []
    if not units.number(ENOUGH):
        notes.append(
            f"The bootstrap has only {units}, so its intervals are rough and tend to be too narrow."
            + " A smaller block_length, which is in seconds, gives more." * (units.kind == "block")
        )
    if units.kind == "block" and len(people.sizes) > 1:
        notes.append(
            f"The bootstrap reweights blocks of time, so its intervals describe these {people}, and "
            f"not a population. That takes at least {ENOUGH} people, who share all the parameters."
        )
    typical = float(np.median(units.sizes))
    if units.kind == "block" and typical < _TIMES_DEPENDENCE / 2 * dependence:
        notes.append(
            f"The bootstrap's blocks have {typical:.0f} samples, and the data stay correlated over "
            f"about {dependence:.0f}. So its intervals are too narrow. They need longer blocks."
        )
    is_rare = (effective_count(occupancy) < FEWEST - 0.5) | (occupancy.sum(0) < len(occupancy))
    if rare := np.flatnonzero(is_rare).tolist():
        notes.append(
            f"Fewer than {FEWEST} of the bootstrap's units hold most of state "
            f"{listing(map(str, rare))}. Do not rely on the intervals of such a state."
        )
    return notes
