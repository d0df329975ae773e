"""Find which row of a participants table belongs to each recording."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers import paths
from pyrodyn.data.readers.formats import tables
from pyrodyn.data.recording import Recording

STANDARD_KEYS = ("recording", "participant_id", "subject")
Id = tuple[str, ...]
_PREFIXES = ("sub", "subj", "subject", "participant", "s")
_MOST = 0.75  # the share of the subjects that a column of numbers must hold to pass for their IDs
_OTHER_ENTITIES = re.compile(r"(?<![^_/])(?!sub-)[a-z]+-[A-Za-z0-9]+")


@dataclass(frozen=True)
class Match:
    """The table rows that match each recording, when `column` is used as the identifier.

    `names_subjects` is true if the column identifies subjects, and false if it identifies files.
    """

    column: str
    rows: list[list[int]]
    names_subjects: bool

    @property
    def n_found(self) -> int:
        """The number of recordings that match at least one row."""
        return sum(map(bool, self.rows))


def _words(value: object) -> Id:
    """Split an identifier into runs of letters or digits, ignoring case and leading zeros."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    words = re.findall(r"[^\W\d_]+|\d+", str(value).lower())
    return tuple(str(int(word)) if word.isdecimal() else word for word in words)


def _subject(value: object) -> Id:
    """A subject's identifier without its prefix, so that sub-06, Subject06 and 6 are equal."""
    words = _words(value)
    while len(words) > 1 and words[0] in _PREFIXES:
        words = words[1:]
    return words


def _rows_by(key: Callable[[object], object], cells: pd.Series) -> dict[object, list[int]]:
    rows: dict[object, list[int]] = {}
    for row, cell in enumerate(cells):
        if not tables.is_missing(cell):
            rows.setdefault(key(cell), []).append(row)
    return rows


def is_anonymous(recording: Recording) -> bool:
    """Whether a recording has neither a subject nor a name of its own, as is so for an array."""
    return "subject" not in recording.labels and bool(
        re.fullmatch(r"recording(-\d+)?(#\d+)?", recording.name)
    )


def _within_name(
    name: str, by_words: dict[object, list[int]], by_subject: dict[object, list[int]]
) -> list[int]:
    """The table rows whose ID occurs in a recording's name, such as Subject06_1 or day1_S06."""
    words = _words(_OTHER_ENTITIES.sub("", name) if "_" in name else name)
    numbers = [i for i, word in enumerate(words) if word.isdecimal()]
    # First look for an ID as the table writes it. A number that follows a word belongs to the ID,
    # since "control" without its number names a group.
    for start in range(len(words)):
        for stop in range(len(words), start, -1):
            is_cut = stop in numbers and stop - 1 not in numbers
            is_bare = stop - start == 1 and start in numbers
            if not is_cut and not is_bare and (rows := by_words.get(words[start:stop])):
                return rows
    if marked := [i for i in numbers if i and words[i - 1] in _PREFIXES]:
        return by_subject.get((words[marked[0]],), [])
    if len(numbers) != 1 and numbers[:1] != [0]:  # any of them could be a day or a run
        return []
    number = words[numbers[0]]
    return by_words.get((number,)) or by_words.get(("sub", number), [])


def _match(column: str, cells: pd.Series, recordings: Sequence[Recording]) -> Match:
    """Match a column to the recordings' names or to their subjects, whichever finds more rows."""
    by_name = _rows_by(str, cells)
    by_file = _rows_by(lambda cell: paths.stem(PurePath(str(cell))), cells)
    by_words, by_subject = _rows_by(_words, cells), _rows_by(_subject, cells)
    named = Match(
        column, [by_name.get(r.name) or by_file.get(r.name, []) for r in recordings], False
    )

    def own_rows(recording: Recording) -> list[int]:
        if "subject" in recording.labels:
            subject = recording.labels["subject"]
            exact = by_name.get(f"sub-{subject}") or by_name.get(str(subject))
            return exact or by_subject.get(_subject(subject), [])
        return [] if is_anonymous(recording) else _within_name(recording.name, by_words, by_subject)

    if column == "recording" or named.n_found == len(recordings):
        return named
    of_subjects = Match(column, [own_rows(r) for r in recordings], True)
    return max(named, of_subjects, key=lambda m: m.n_found)


def _narrowed(match: Match, table: pd.DataFrame, recordings: Sequence[Recording]) -> Match:
    """Among a subject's several rows, keep those that agree with the recording's other labels."""
    if table[match.column].dropna().is_unique:
        return match
    rows = []
    for recording, own in zip(recordings, match.rows):
        for label, value in recording.labels.items():
            for column in (label, f"{label}_id"):
                if column in table and column != match.column:
                    wanted = (_words(value), (label[:3], *_words(value)))  # 01 or ses-01
                    own = [row for row in own if _words(table[column].iloc[row]) in wanted]
        rows.append(own)
    return Match(match.column, rows, match.names_subjects)


def _holds_ids(name: str, cells: pd.Series) -> bool:
    """Whether a column clearly holds IDs, judging by its name or by values like ctl01, pat01."""
    if tables.is_id_name(name):
        return True
    texts = [cell for cell in cells if isinstance(cell, str)]
    numbered = all(re.fullmatch(r"[^\W\d]+[-_ ]?\d+\w*", text) for text in texts)
    return len(set(texts)) == len(cells) > 1 and numbered


def find(
    table: pd.DataFrame, recordings: Sequence[Recording], where: str, in_order: bool
) -> Match | None:
    """Match each recording to one row of the table.

    The result is None if the table has no IDs, and its rows are then taken in the recordings'
    order. If `in_order` is true, as for values given in a dictionary, rows are matched only when a
    column of IDs fits every recording.
    """
    matches = [_narrowed(_match(c, table[c], recordings), table, recordings) for c in table]
    whole = [m for m in matches if all(len(rows) == 1 for rows in m.rows)]
    evident = [m for m in matches if _holds_ids(m.column, table[m.column])]
    required = [m for m in matches if m.column in STANDARD_KEYS[:2]]
    if required:
        return _complete(min(required, key=_rank), table, recordings, where)
    if fitting := [m for m in whole if m in evident]:
        return _agreed(fitting, where)
    if in_order or all(map(is_anonymous, recordings)):
        return None
    # A column of groups also matches if the group is part of each name, so require unique values.
    distinct = [m for m in whole if table[m.column].dropna().is_unique]
    text = [m for m in matches if table[m.column].dtype.kind not in "iufb" and m.n_found]
    if fitting := [m for m in distinct if m in text]:
        return _agreed(fitting, where)
    if suspects := evident + [m for m in text if table[m.column].is_unique]:
        return _complete(max(suspects, key=lambda m: m.n_found), table, recordings, where)
    if distinct:
        match = _agreed(distinct, where)
        message = (
            f"{where} was joined on its column {match.column!r}, whose numbers are the subjects'. "
            "If they are not IDs, add a column named participant_id."
        )
        tell(Note(where, "numeric IDs", message))
        return match
    numbered = [m for m in matches if table[m.column].is_unique and m.names_subjects]
    if nearly := [m for m in numbered if m.n_found >= _MOST * len(recordings)]:
        return _complete(max(nearly, key=lambda m: m.n_found), table, recordings, where)
    return None


def _rank(match: Match) -> int:
    known = match.column in STANDARD_KEYS
    return STANDARD_KEYS.index(match.column) if known else len(STANDARD_KEYS)


def _agreed(matches: list[Match], where: str) -> Match:
    """The preferred match. Raises if none has a standard column name and they disagree."""
    best = min(matches, key=_rank)
    if best.column not in STANDARD_KEYS and any(m.rows != best.rows for m in matches):
        raise InputError(
            f"{where}: the columns {listing(repr(m.column) for m in matches)} could each identify "
            "the recordings, and disagree. Rename the right one to participant_id."
        )
    return best


def _complete(
    match: Match, table: pd.DataFrame, recordings: Sequence[Recording], where: str
) -> Match:
    """Return the match, or raise unless it gives each recording exactly one row."""
    cells = table[match.column]
    if repeated := Counter(cells.iloc[rows[0]] for rows in match.rows if len(rows) > 1):
        raise InputError(
            f"{where} lists {listing(repeated)} more than once. Keep one row each, or add a column "
            "such as session that tells them apart."
        )
    if missing := [r.name for r, rows in zip(recordings, match.rows) if not rows]:
        remedy = (
            "Add the missing rows"
            if match.n_found
            else f"That column holds {listing(cells, 3)}. Say where the names hold the subject "
            "with pattern=, or add a column named recording"
        )
        raise InputError(f"{where} has no {match.column} for {listing(missing)}. {remedy}.")
    return match
