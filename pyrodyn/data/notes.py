"""Remarks about single recordings, merged so that a study gives one warning of each kind."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pyrodyn._utils.errors import listing, warn_about_data


@dataclass(frozen=True)
class Note:
    """A remark about one recording.

    `text` is the whole message. Notes of the same `kind` are merged into one warning, in which each
    later note appears only as its recording and its `detail`.
    """

    recording: str
    kind: str
    text: str
    detail: str = ""


_collector: ContextVar[list[Note] | None] = ContextVar("collector", default=None)


def tell(note: Note) -> None:
    """Add a note to the enclosing `collecting` block, or warn at once if there is none."""
    pass_on([note])


def pass_on(notes: Iterable[Note]) -> None:
    """Add notes to the enclosing `collecting` block, or else give one warning for each kind."""
    collected = _collector.get()
    if collected is not None:
        collected += notes
        return
    for message in merged(notes):
        warn_about_data(message)


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Collect in a list the notes that are given inside the block, instead of warning."""
    collected: list[Note] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def merged(notes: Iterable[Note], most: int = 6) -> list[str]:
    """One message for each kind: the first note in full, and up to `most` others in brief."""
    by_kind: dict[str, list[Note]] = {}
    for note in dict.fromkeys(notes):
        by_kind.setdefault(note.kind, []).append(note)
    messages = []
    for first, *rest in by_kind.values():
        if len({note.detail for note in (first, *rest)}) > 1:
            others = [f"{note.recording} ({note.detail})" for note in rest]
        else:
            others = [note.recording for note in rest]
        messages.append(first.text + (f" Likewise: {listing(others, most)}." if rest else ""))
    return messages
