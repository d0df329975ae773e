"""The clock of a discontinuous EDF+ or BDF+ file, which MNE reads as if it had no pauses."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Byte positions and widths in the header, from the EDF+ specification (Kemp and Olivan, 2003).
_FIXED_BYTES = 256
_KIND = slice(192, 197)
_RECORD_SECONDS = slice(244, 252)
_N_SIGNALS = slice(252, 256)
_LABEL_BYTES = 16
_BYTES_BEFORE_COUNTS = 216  # for each signal
_COUNT_BYTES = 8
_SAMPLE_BYTES = {b"EDF+D": 2, b"BDF+D": 3}
_RECORD_START = re.compile(rb"[+-]\d+(\.\d*)?")


@dataclass(frozen=True)
class Clock:
    """When each data record began, in seconds after the first, and how long a record is."""

    starts: np.ndarray
    record_seconds: float

    def pauses(self, rate: float) -> np.ndarray:
        """The first sample after each pause."""
        is_late = np.diff(self.starts) > self.record_seconds + 0.5 / rate
        return np.round((np.flatnonzero(is_late) + 1) * self.record_seconds * rate).astype(int)

    def _record_at(self, times: np.ndarray) -> np.ndarray:
        """The last record that had begun by each time."""
        return np.maximum(np.searchsorted(self.starts, times + 1e-9, side="right") - 1, 0)

    def recorded(self, times: np.ndarray) -> np.ndarray:
        """Convert clock times to seconds of recorded signal. A time in a pause maps to its end."""
        record = self._record_at(times)
        return record * self.record_seconds + np.minimum(
            times - self.starts[record], self.record_seconds
        )

    def is_paused(self, times: np.ndarray) -> np.ndarray:
        """Whether nothing was being recorded at these times."""
        record = self._record_at(times)
        return times - self.starts[record] >= self.record_seconds


def clock_of(path: Path) -> Clock | None:
    """The file's clock, if its header says that it is discontinuous."""
    if path.suffix.lower() not in (".edf", ".bdf"):
        return None
    with path.open("rb") as file:
        fixed = file.read(_FIXED_BYTES)
        if fixed[_KIND] not in _SAMPLE_BYTES:
            return None
        n_signals = int(fixed[_N_SIGNALS])
        header = file.read(_FIXED_BYTES * n_signals)
    labels = np.frombuffer(header, f"S{_LABEL_BYTES}", n_signals)
    counts = np.frombuffer(header, f"S{_COUNT_BYTES}", n_signals, _BYTES_BEFORE_COUNTS * n_signals)
    edges = np.cumsum([0, *map(int, counts)]) * _SAMPLE_BYTES[fixed[_KIND]]
    signal = next((i for i, label in enumerate(labels) if b"Annotations" in label), None)
    if signal is None:
        raise ValueError("it is discontinuous, but has no annotations that time its records")
    body = np.memmap(path, np.uint8, "r", _FIXED_BYTES * (n_signals + 1))
    records = body[: len(body) // edges[-1] * edges[-1]].reshape(-1, edges[-1])
    # The annotations of each record open with the time at which it began.
    stamps = [_RECORD_START.match(bytes(r)) for r in records[:, edges[signal] : edges[signal + 1]]]
    starts = np.array([float(stamp[0]) for stamp in stamps if stamp])
    if len(starts) < len(records):
        raise ValueError("it is discontinuous, but some of its records have no start time")
    return Clock(starts - starts[0], float(fixed[_RECORD_SECONDS]))
