"""Whiten each subject's data by their own covariance, so that states do not separate subjects."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.data import Dataset
from pyrodyn.data.moments import rank
from pyrodyn.data.readers.participants import is_anonymous
from pyrodyn.prepare.signal import Signal, Step, Survey
from pyrodyn.prepare.units import ALONE, Balanced, UnitStep, require_label

_SHRINKAGE = 3  # extra samples for each channel; above 1 because samples are autocorrelated


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    """The symmetric matrix power. Unlike a Cholesky root, it does not rotate the channels."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * values**exponent) @ vectors.T


class AlignCovariances(UnitStep):
    """Centre and whiten each subject's data by their own covariance. Put it last, after any PCA.

    This removes every static difference between the units that it aligns, and with it a part of
    any difference in how long they spend in each state. With ``by="recording"``, that includes
    differences between conditions. What remains is how each unit's covariance varies over time. If a
    unit has fewer than about ten samples for each channel, whitening removes that variation as well.
    `observations.Individual` learns each person's map with the states, and keeps their occupancy.

    Each of a subject's recordings counts equally, whatever its length.

    Parameters
    ----------
    by : str
        ``"subject"``, ``"recording"`` or another label. A recording that has no subject is aligned
        by itself. A subject of the training data keeps their alignment, and a new one is aligned
        by all of their recordings that are given together.
    """

    def __init__(self, by: str = "subject") -> None:
        self.by = require_label(by)

    def _sums(self, signal: Signal) -> Balanced:
        own = signal.moments()
        return Balanced.of(own.count, own.mean, own.covariance)

    def _learn(self, survey: Survey) -> Self:
        units = self._units(survey)
        # Recordings without a subject are summed together, but each will be centred by itself.
        total = sum(unit.n_recordings * unit.spread(key != ALONE) for key, unit in units.items())
        pooled = np.asarray(total) / max(sum(unit.n_recordings for unit in units.values()), 1)
        if (found := rank(pooled)) < len(pooled):
            raise InputError(
                f"{self} cannot whiten {len(pooled)} channels of rank {found}. Put "
                f"prepare.PCA({found}), or fewer components, before it."
            )
        return self._knowing(pooled=pooled)._with_units(units)

    def _row(self, unit: Balanced) -> dict[str, np.ndarray]:
        """A unit's covariance is shrunk towards the group's, which counts as 3D extra samples."""
        pooled, own = self._learnt["pooled"], unit.spread()
        added = _SHRINKAGE * len(pooled)
        gain = np.trace(own) / np.trace(pooled) or 1.0
        shrunk = (unit.count * own + added * gain * pooled) / (unit.count + added)
        return {"means": unit.mean, "whiteners": _power(shrunk, -0.5)}

    def _apply(self, signal: Signal, reference: Signal) -> Signal:
        mean, whitener = self._learnt_for(reference, "means", "whiteners")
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
