"""Tables with a header and mixed columns, such as participants and events."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import known_options
from pyrodyn.data.readers import text
from pyrodyn.data.readers.options import Options


@known_options
def read_table(
    path: str | Path,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a participants or events table by the rules that `read` uses for recordings.

    Columns of numbers become numbers, except identifiers with leading zeros. ``n/a`` is missing.
    """
    path, options = Path(path), Options(delimiter=delimiter, decimal=decimal, encoding=encoding)
    cells = text.read_cells(path, options)
    rows = [(line, row) for line, row in zip(cells.lines, cells.rows) if any(row)]
    while len(rows) > 1 and sum(map(bool, rows[0][1])) < max(min(2, cells.width), cells.width - 1):
        rows = rows[1:]  # a title
    names, body = rows[0][1], [(line, row) for line, row in rows[1:] if row != rows[0][1]]
    if (
        body
        and re.fullmatch(r"|-|[(\[].*[)\]]", body[0][1][0])
        and not any(map(text.is_number, body[0][1]))
    ):
        body = body[1:]  # a row of units
    for line, row in body:
        if len(row) != len(names):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(names)} column names. "
                "Write n/a for missing values, and quote text that holds the delimiter."
            )
    if len(set(names)) < len(names) or all(map(text.is_number, names)):
        raise InputError(f"{path}, line {rows[0][0]}: expected a different name for each column.")
    mark = text.decimal_mark([cell for _, row in body for cell in row], path, options)
    columns = {name: [row[i] for _, row in body] for i, name in enumerate(names) if name}
    return pd.DataFrame({name: _column(column, mark) for name, column in columns.items()})


def _column(cells: list[str], mark: str) -> Any:
    if not any(re.fullmatch(r"0\d+", cell) for cell in cells):
        try:
            numbers = pd.Series([text.to_number(cell, mark) for cell in cells], dtype=float)
            return numbers.astype(int) if (numbers % 1 == 0).all() else numbers
        except ValueError:
            pass
    return [None if cell.lower() in text.MISSING - {"none"} else cell for cell in cells]
