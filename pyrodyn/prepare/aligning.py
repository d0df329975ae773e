"""Whiten each subject's data by their own covariance, so that states do not separate subjects."""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.data import Dataset
from pyrodyn.data.moments import Moments, rank
from pyrodyn.data.readers.participants import is_anonymous
from pyrodyn.prepare.signal import Signal, Step, Survey

_SHRINKAGE = 3  # extra samples for each channel; above 1 because samples are autocorrelated
_ALONE = -1  # in place of a key, for recordings that are aligned each by itself


class _ByUnit(dict[int, Moments]):
    """The moments of each unit of alignment, such as a subject. They add across recordings."""

    def __add__(self, other: "_ByUnit") -> "_ByUnit":
        for key, moments in other.items():
            self[key] = self[key] + moments if key in self else moments
        return self


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    """The symmetric matrix power. Unlike a Cholesky root, it does not rotate the channels."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * values**exponent) @ vectors.T


class AlignCovariances(Step):
    """Centre and whiten each subject's data by their own covariance. Put it last, after any PCA.

    This removes every static difference between the units that it aligns. With ``by="recording"``,
    that includes differences between conditions. What remains is how each unit's covariance varies
    over time. If a unit has fewer than about ten samples for each channel, whitening removes that
    variation as well.

    Parameters
    ----------
    by : str
        ``"subject"``, ``"recording"`` or another label. A recording that has no subject is aligned
        by itself. A subject of the training data keeps their alignment, and a new one is aligned
        by all of their recordings that are given together.
    """

    def __init__(self, by: str = "subject") -> None:
        if not isinstance(by, str):
            raise InputError(f"by must be 'subject', 'recording' or a label's name; got {by!r}.")
        self.by = by

    def _key(self, labels: Mapping[str, object]) -> int:
        """An integer that identifies a recording's unit, since a saved step holds only numbers."""
        if self.by not in (*labels, "subject", "recording"):
            raise InputError(f"{self} needs a label named {self.by}. Read the data with labels=.")
        if labels.get(self.by, "n/a") == "n/a":
            return _ALONE
        return int(hashlib.sha1(str(labels[self.by]).encode()).hexdigest()[:12], 16)

    def _moments(self, signal: Signal) -> _ByUnit:
        key, own = self._key(signal.timeline.labels), signal.moments()
        if key == _ALONE:  # zero the mean, so that pooling ignores differences between recordings
            own = Moments(own.count, 0 * own.mean, own.scatter)
        return _ByUnit({key: own})

    def _learn(self, survey: Survey) -> Self:
        units = reduce(operator.add, survey(self._moments))
        count = sum(moments.count for moments in units.values())
        pooled = np.sum([moments.scatter for moments in units.values()], axis=0) / max(count, 1)
        if (found := rank(pooled)) < len(pooled):
            raise InputError(
                f"{self} cannot whiten {len(pooled)} channels of rank {found}. Put "
                f"prepare.PCA({found}), or fewer components, before it."
            )
        return self._knowing(pooled=pooled)._with_units(units)

    def _is_new(self, labels: Mapping[str, object]) -> bool:
        key = self._key(labels)
        return key != _ALONE and key not in self._learnt.get("keys", ())

    def _meet(self, survey: Survey) -> Self:
        return self._with_units(reduce(operator.add, survey(self._moments)))

    def _with_units(self, units: _ByUnit) -> Self:
        known = {key: moments for key, moments in units.items() if key != _ALONE}
        if not known:
            return self
        added = {
            "keys": np.array(list(known), np.int64),
            "means": np.stack([moments.mean for moments in known.values()]),
            "whiteners": np.stack([self._whitener(moments) for moments in known.values()]),
        }
        for name in added.keys() & self._learnt.keys():
            added[name] = np.concatenate([self._learnt[name], added[name]])
        return self._knowing(**(self._learnt | added))

    def _whitener(self, own: Moments) -> np.ndarray:
        """The whitening matrix of one unit, whose covariance is shrunk towards the group's.

        The group's covariance counts as 3D extra samples, for D channels.
        """
        pooled = self._learnt["pooled"]
        added = _SHRINKAGE * len(pooled)
        gain = np.trace(own.covariance) / np.trace(pooled) or 1.0
        return _power((own.scatter + added * gain * pooled) / (own.count + added), -0.5)

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        key = self._key(signal.timeline.labels)
        if key == _ALONE:
            own = reference.moments()
            return signal.project(own.mean, self._whitener(own), signal.channels)
        row = np.flatnonzero(self._learnt["keys"] == key)[0]
        mean, whitener = self._learnt["means"][row], self._learnt["whiteners"][row]
        return signal.project(mean, whitener, signal.channels)

    def _colouring(self) -> np.ndarray:
        """The matrix that gives aligned data the covariance of an average unit."""
        return _power(self._learnt["pooled"], 0.5)


def advice_on_subjects(steps: Sequence[Step], data: Dataset) -> list[str]:
    """A warning if files are to be aligned by subject, but none has a subject label."""
    is_asked = any(isinstance(step, AlignCovariances) and step.by == "subject" for step in steps)
    if not is_asked or len(data) < 2 or any("subject" in r.labels or is_anonymous(r) for r in data):
        return []
    return [
        "The files have no subject label, so each was aligned by itself, which removes static "
        "differences between a person's conditions too. Give the subjects with pattern= or labels=."
    ]
