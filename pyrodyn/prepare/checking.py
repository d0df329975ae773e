"""`check`: what was read and every problem with it, before any training."""

import operator
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, recorded_warnings
from pyrodyn.data import Dataset, Recording, access, checks, reading, spans
from pyrodyn.data.dataset import conform
from pyrodyn.prepare.signal import Signal


@dataclass
class Checked:
    """The result of `pyrodyn.check`. Print it.

    Attributes
    ----------
    recordings : DataFrame
    errors : list of str
        What would stop a fit of the data as they are.
    warnings : list of str
    """

    recordings: pd.DataFrame = field(default_factory=pd.DataFrame)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"), recorded_warnings(self.warnings):
                yield
        except InputError as error:
            self.errors.append(str(error))

    def __str__(self) -> str:
        lines = (
            [self.recordings.to_string(index=False, na_rep="none"), ""]
            if len(self.recordings)
            else []
        )
        lines += [f"Error: {text}" for text in self.errors] + [
            f"Warning: {text}" for text in self.warnings
        ]
        return "\n".join(lines + ["No problems found."] * (not self.errors + self.warnings))


def check(source: Any, **options: Any) -> Checked:
    """Read data as `pyrodyn.read` does, with its options, and list every problem instead of raising."""
    report, recordings = Checked(), list[Recording]()
    with report._noting():
        recordings = list(reading.read(source, **options))
    if not recordings:  # go through the sources one by one, to get past the first error
        alone = {k: v for k, v in options.items() if k not in ("labels", "events")}
        for item in source if isinstance(source, list | tuple | Dataset) else [source]:
            files: list[Any] = []
            with report._noting():
                files = list(reading.flatten(item))
            for file in files:
                with report._noting():
                    recordings += reading.read(file, **alone)
    rows, moments, amplitudes = [], [], {}
    for recording in recordings:
        first, values = recordings[0], recording.values
        segments = access.usable_segments(recording, values)
        rows.append(
            {
                "recording": recording.name,
                "samples": recording.n_samples,
                "channels": len(recording.channels),
                "Hz": recording.sampling_frequency or np.nan,
                "usable": spans.lengths(segments).sum(),
                "segments": len(segments),
                "events": len(recording.events),
                **recording.labels,
            }
        )
        report.warnings += checks.advice(recording, values)
        with report._noting():
            recording = conform(recording, first.channels, first.sampling_frequency, first.name)
        with report._noting():
            own = Signal.of(recording, recording.values, True, float).moments()
            amplitudes[recording.name] = np.sqrt(np.diag(own.covariance)).mean()
            moments += [own] * (recording.channels == first.channels)
    if moments:
        report.warnings += checks.amplitude_advice(
            list(amplitudes), np.array(list(amplitudes.values()))
        )
        with report._noting():
            checks.require_full_rank(reduce(operator.add, moments), recordings[0].channels)
    report.recordings, report.errors = pd.DataFrame(rows), list(dict.fromkeys(report.errors))
    report.warnings = [text for text in report.warnings if text not in report.errors]
    return report
