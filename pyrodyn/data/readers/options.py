"""The choices that `read` passes to every reader."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """See `pyrodyn.read` for the meaning of each field."""

    sampling_frequency: float | None = None
    channel_names: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    picks: str | Sequence[str] | None = None
    key: str | None = None
    transpose: bool = False
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    blank_rows: str | None = None
