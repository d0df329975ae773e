"""Tables with a header and mixed columns, such as participants and events."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.files import user_path
from pyrodyn._utils.validation import known_options
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers.formats import text
from pyrodyn.data.readers.options import Options

Source: TypeAlias = Mapping[str, Sequence[object]] | pd.DataFrame | str | Path
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average|overall)\b.*", re.IGNORECASE)
_ID_NAME = re.compile(
    r"(subj?|subjects?|participants?|patient|recording|file|case)[ _.-]?(id|no|nr|num|number|code|name)?"
    r"|(.*[ _.-])?id|[a-z]id",
    re.IGNORECASE,
)


@known_options
def read_table(
    path: str | Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a participants or events table by the rules that `read` uses for recordings.

    Columns of numbers become numbers, except identifiers with leading zeros. ``n/a`` is missing,
    and a last row of totals is left out. Stray text in a column of numbers is named in a warning.

    Parameters
    ----------
    path : path
        A text file with a row of column names.
    delimiter, decimal, encoding : str, optional
        Settle what the file leaves ambiguous. The error message says which is needed.

    Returns
    -------
    DataFrame
        A row for each participant or event.
    """
    table = typed_table(path, Options(delimiter=delimiter, decimal=decimal, encoding=encoding))
    if "onset" not in table:  # the codes of events often mix numbers and words
        with_numbers(table, str(path), None, "so the column stays text")
    return table


def table_of(source: Source, options: Options) -> pd.DataFrame:
    """A file, a DataFrame or a mapping of lists, as a table."""
    if isinstance(source, str | Path):
        return typed_table(source, replace(options, delimiter=None))
    try:
        table = pd.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"Expected a table, its path, or lists of one length ({error})."
        ) from error
    return table.rename(columns=str)


def name_of(source: Source, otherwise: str) -> str:
    """What to call a table in a message."""
    return str(source) if isinstance(source, str | Path) else otherwise


def text_table(source: str | Path, options: Options) -> dict[str, list[str]]:
    """The cells under each column's name."""
    path = user_path(source)
    cells = text.read_cells(path, options)
    rows = [(line, row) for line, row in zip(cells.lines, cells.rows) if any(row)]
    while len(rows) > 1 and _is_title(rows[0][1], cells.width):
        rows = rows[1:]
    names, body = rows[0][1], [(line, row) for line, row in rows[1:] if row != rows[0][1]]
    if body and _is_units([row for _, row in body]):
        body = body[1:]
    while len(body) > 1 and _is_totals(body[-1][1]):
        body = body[:-1]
    for line, row in body:
        if len(row) != len(names):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(names)} column names. "
                "Write n/a for missing values, and quote text that holds the delimiter."
            )
    if len(set(names)) < len(names) or all(map(text.is_number, names)):
        raise InputError(f"{path}, line {rows[0][0]}: expected a different name for each column.")
    columns = {name: [row[i] for _, row in body] for i, name in enumerate(names)}
    # pandas and R write row names under an empty heading. Unless they count rows, they are IDs.
    row_names = columns.pop("", [])
    if any(map(text.is_text, row_names)) and not names[0] and "id" not in columns:
        columns = {"id": row_names} | columns
    return columns


def _is_units(rows: list[list[str]]) -> bool:
    """Whether the first row gives units, and is not data whose first value is missing."""
    first, *others = rows
    if not re.fullmatch(r"|-|[(\[].*[)\]]", first[0]):
        return False
    if any(text.is_number(cell.strip("()[]")) for cell in first):
        return False
    words = [(cell, below) for cell, *below in zip(first, *others) if cell not in ("", "-")]
    is_bracketed = any(cell.startswith(("(", "[")) for cell, _ in words)
    heads_numbers = any(any(map(text.is_number, below)) for _, below in words)
    return is_bracketed or heads_numbers or not words


def _is_title(row: list[str], width: int) -> bool:
    """Whether a row fills too few cells to be the header. Its first cell may be empty."""
    names_the_rest = len(row) == width and all(row[1:])
    return not names_the_rest and sum(map(bool, row)) < max(min(2, width), width - 1)


def typed_table(source: str | Path, options: Options) -> pd.DataFrame:
    """A file's table, with numbers in the columns that hold nothing else."""
    columns = text_table(source, options)
    cells = [cell for column in columns.values() for cell in column]
    # If any cell clearly uses a decimal point, then "1,2" is a list and not a number.
    has_points = any(re.fullmatch(r"[-+]?(\d*\.(\d{1,2}|\d{4,})|0\.\d+)", cell) for cell in cells)
    if "onset" in columns:  # in a table of events, the times alone decide the decimal mark
        times = columns["onset"] + columns.get("duration", [])
        has_points = not any("," in cell for cell in times)
    if has_points and options.decimal is None:
        options = replace(options, decimal=".")
    mark = text.decimal_mark(cells, user_path(source), options)
    return pd.DataFrame({name: _column(column, mark) for name, column in columns.items()})


def _column(cells: list[str], mark: str) -> np.ndarray | list[str | None]:
    if not any(re.fullmatch(r"0\d+", cell) for cell in cells):
        try:
            numbers = np.array([text.to_number(cell, mark) for cell in cells], float)
            are_whole = np.all(numbers == np.trunc(numbers)) and np.isfinite(numbers).all()
            return numbers.astype(int) if are_whole else numbers
        except ValueError:
            pass
    return [None if is_missing(cell) else cell for cell in cells]


def is_missing(cell: object) -> bool:
    """Whether a cell says that there is no value. "None" may be a value, as of medication."""
    if isinstance(cell, str):
        return cell.lower() in text.MISSING and cell.lower() != "none"
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def as_text(column: pd.Series) -> list[str]:
    """Each cell as text, and n/a where it is missing."""
    return ["n/a" if pd.isna(cell) else str(cell) for cell in column.tolist()]


def is_id_name(name: str) -> bool:
    """Whether a column's name says that it holds identifiers."""
    return bool(_ID_NAME.fullmatch(name.strip()))


def _is_totals(row: Iterable[object]) -> bool:
    first = next((cell for cell in row if not is_missing(cell)), "")
    return isinstance(first, str) and bool(_TOTALS.fullmatch(first))


def without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """The table without any rows of totals or means at its foot."""
    while len(table) > 1 and _is_totals(table.iloc[-1]):
        table = table.iloc[:-1].infer_objects()
    return table


def with_numbers(
    table: pd.DataFrame, where: str, key: str | None, outcome: str = "and was read as missing"
) -> pd.DataFrame:
    """Convert the columns that mostly hold numbers, and give a note that names the other cells.

    Those other cells become NaN. The column `key` and other columns of identifiers are left as they
    are.
    """
    table = table.copy()
    row_names = as_text(table[key or table.columns[0]]) if len(table.columns) else []
    for name in table.columns:
        if name == key or is_id_name(name) or table[name].dtype.kind in "biufmM":
            continue
        cells = ["" if is_missing(cell) else str(cell) for cell in table[name]]
        numbers = [cell for cell in cells if text.is_number(cell)]
        words = [(row, cell) for row, cell in zip(row_names, cells) if text.is_text(cell)]
        are_codes = any(re.fullmatch(r"0\d+", cell) for cell in numbers)
        if not words or len(numbers) <= len(words) or are_codes:
            continue
        mark = "," if any("," in cell for cell in numbers) else "."
        try:
            table[name] = [text.to_number(c, mark) if text.is_number(c) else np.nan for c in cells]
        except ValueError:  # they are lists, not numbers
            continue
        strays = listing((f"{cell!r} in the row of {row}" for row, cell in words), 3)
        message = (
            f"{where}: in the numeric column {name!r}, {strays} is not a number, {outcome}. "
            "Correct it, or write n/a."
        )
        tell(Note(name, "stray text", message, strays))
    return table
