"""The choices that `read` passes to every reader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """See `pyrodyn.read` for the meaning of each field.

    `stated_types` and `stated_bad` are what a file's channels.tsv says.
    """

    sampling_frequency: float | None = None
    channels: Sequence[str] | None = None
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
    stated_types: Mapping[str, str] = field(default_factory=dict)
    stated_bad: Sequence[str] = ()
