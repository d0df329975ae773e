"""Steps that learn something for each subject, or for each level of another label."""

import hashlib
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.prepare.signal import Signal, Step, Survey

ALONE = -1  # in place of a key, for recordings that are each a unit by themselves


@dataclass(frozen=True)
class Balanced:
    """Sums over recordings in which each counts once, however long it is.

    If they counted by their lengths, what is learnt would suit the longest best. A condition that
    merely lasted longer would then look different from the others.

    `second` sums the recordings' variances or covariances, and `between` holds the scatter of their
    means. `rarity` sums one over their numbers of samples.
    """

    n_recordings: int
    rarity: float
    mean: np.ndarray
    second: np.ndarray
    between: np.ndarray

    @classmethod
    def of(cls, count: float, mean: np.ndarray, second: np.ndarray) -> Self:
        """Those of one recording. If it has no samples, it does not count."""
        return cls(int(count > 0), 1 / count if count else 0.0, mean, second, 0 * second)

    def __add__(self, other: "Balanced") -> "Balanced":
        total, shift = self.n_recordings + other.n_recordings, other.mean - self.mean
        share = other.n_recordings / max(total, 1)
        square = np.outer(shift, shift) if self.second.ndim == 2 else shift**2
        return Balanced(
            total,
            self.rarity + other.rarity,
            self.mean + share * shift,
            self.second + other.second,
            self.between + other.between + self.n_recordings * share * square,
        )

    @property
    def count(self) -> float:
        """The number of samples whose plain mean would be as precise."""
        return self.n_recordings**2 / self.rarity if self.rarity else 0.0

    def spread(self, with_means: bool = True) -> np.ndarray:
        """The variance or covariance about the common mean, or else about each recording's own."""
        return (self.second + with_means * self.between) / max(self.n_recordings, 1)


class ByUnit(dict[int, Balanced]):
    """The sums of each unit, by its key. They add across recordings."""

    def __add__(self, other: "ByUnit") -> "ByUnit":
        for key, sums in other.items():
            self[key] = self[key] + sums if key in self else sums
        return self


class UnitStep(Step):
    """A step that keeps a row of each learnt array for every unit that it has met."""

    by: str | None = None

    def _sums(self, signal: Signal) -> Balanced:
        raise NotImplementedError

    def _row(self, unit: Balanced) -> dict[str, np.ndarray]:
        """What is learnt for one unit."""
        raise NotImplementedError

    def _key(self, labels: Mapping[str, object]) -> int:
        """An integer that identifies a recording's unit, since a saved step holds only numbers."""
        if self.by not in (*labels, "subject", "recording", None):
            raise InputError(f"{self} needs a label named {self.by}. Read the data with labels=.")
        if self.by is None or labels.get(self.by, "n/a") == "n/a":
            return ALONE
        return int(hashlib.sha1(str(labels[self.by]).encode()).hexdigest()[:12], 16)

    def _keyed(self, signal: Signal) -> ByUnit:
        return ByUnit({self._key(signal.timeline.labels): self._sums(signal)})

    def _units(self, survey: Survey) -> ByUnit:
        return reduce(operator.add, survey(self._keyed))

    def _is_new(self, labels: Mapping[str, object]) -> bool:
        key = self._key(labels)
        return key != ALONE and key not in self._learnt.get("keys", ())

    def _meet(self, survey: Survey) -> Self:
        return self._with_units(self._units(survey))

    def _with_units(self, units: ByUnit) -> Self:
        rows = {key: self._row(unit) for key, unit in units.items() if key != ALONE}
        if not rows:
            return self
        added = {"keys": np.array(list(rows), np.int64)}
        for name in next(iter(rows.values())):
            added[name] = np.stack([row[name] for row in rows.values()])
        for name in added.keys() & self._learnt.keys():
            added[name] = np.concatenate([self._learnt[name], added[name]])
        return self._knowing(**(self._learnt | added))

    def _learnt_for(self, reference: Signal, *names: str) -> list[np.ndarray]:
        """These arrays' rows for a recording's unit. A recording that has none is its own."""
        key = self._key(reference.timeline.labels)
        if key == ALONE:
            row = self._row(self._sums(reference))
            return [row[name] for name in names]
        index = np.flatnonzero(self._learnt["keys"] == key)[0]
        return [self._learnt[name][index] for name in names]


def require_label(by: object) -> str:
    """The name of a label, or an error."""
    if not isinstance(by, str):
        raise InputError(f"by must be 'subject', 'recording' or a label's name; got {by!r}.")
    return by
