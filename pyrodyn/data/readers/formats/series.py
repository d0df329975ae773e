"""Time series in text tables and DataFrames: find the header, and any time or index column."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyrodyn._utils.errors import InputError, listing
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers import paths
from pyrodyn.data.readers.formats import arrays, text
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

_TIME = re.compile(r"(times?|t|timestamp|onset)[ _]*[(\[]?(s|sec|seconds|ms|msec)?[)\]]?|(seconds)")
_INDEX = re.compile(
    r"|#|index|idx|row|n|no\.?|id|unnamed: 0|tr|(sample|volume|frame|scan|timepoint)s?"
)


def read_series(path: Path, options: Options) -> list[Recording]:
    """The recording in a CSV, TSV, FSL .txt, or AFNI .1D or .netts table.

    A .netts table has a row for each region, and the others have a row for each sample.
    """
    if paths.suffix(path) == ".netts":
        options = replace(options, transpose=True, header=False)
    cells = _without_spare_names(text.read_cells(path, options), options)
    names, start = _header(cells, path, options)
    rows, lines = _body(cells, names, start, path, options)
    mark = text.decimal_mark(
        [cell for row in rows for cell in row if "," in cell or "." in cell], path, options
    )
    labels = names or [str(i) for i in range(cells.width)]
    columns = [
        _column(list(column), lines, mark, i, name, path, options)
        for i, (name, column) in enumerate(zip(labels, zip(*rows)))
    ]
    frame = pd.DataFrame(dict(enumerate(columns)))
    if names:
        frame.columns = pd.Index(names)
    return [from_frame(frame, str(path), options)]


def _without_spare_names(cells: text.Cells, options: Options) -> text.Cells:
    """Drop a last column that the header names but only annotation rows fill, and those rows."""
    if cells.delimiter == " " and not options.header:  # any title could have that many words
        return cells
    width = cells.width
    start = next((i for i, row in enumerate(cells.rows) if len(row) == width), 0)
    if not start or not any(map(text.is_number, cells.rows[start])):
        return cells
    above = [i for i in range(start) if len(cells.rows[i]) > width and all(cells.rows[i][1:])]
    if not above or not all(map(text.is_text, cells.rows[above[0]][1:])):
        return cells
    header = above[0]
    # An annotation row has at most a time before its text.
    kept = [i for i, row in enumerate(cells.rows) if len(row) <= width or any(row[1:width])]
    rows = [cells.rows[i][:width] if i == header else cells.rows[i] for i in kept]
    return replace(cells, rows=rows, lines=[cells.lines[i] for i in kept])


def _header(cells: text.Cells, path: Path, options: Options) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the index of the first row of data."""

    def is_data(row: list[str]) -> bool:
        numbers, words = sum(map(text.is_number, row)), sum(map(text.is_text, row))
        missing = len(row) == cells.width and not words and any(row) and not numbers
        return missing or numbers > words or (numbers == words > 0 and len(row) == cells.width)

    start = next((i for i, row in enumerate(cells.rows) if is_data(row)), None)
    if start is None:
        raise InputError(f"{path} has no rows of numbers. Give a table with a row per sample.")
    least = max(cells.width - 1, 1)
    above = [i for i in range(start) if sum(map(bool, cells.rows[i])) >= least]
    above = [i for i in above if len(cells.rows[i]) <= cells.width]
    above = [i for i in above if len(cells.rows[i]) == cells.width or i == above[-1]]
    if len(above) > 1 and cells.width > 1:
        last = cells.rows[above[-1]]
        if len(set(last)) < len(last) or all(re.fullmatch(r"[(\[].*[)\]]|", c) for c in last):
            above.pop()  # a row of units
    if above:
        row = cells.rows[above[-1]]
        if any(map(text.is_number, row)) and len(row) == cells.width and options.header is None:
            _require_names(row, cells.lines[above[-1]], path)
        return [""] * (cells.width - len(row)) + row, start
    numbered = options.header
    if numbered is None:
        numbered = _numbers_are_names(cells, start, path, options)
    return (cells.rows[start], start + 1) if numbered else (cells.commented_header, start)


def _require_names(row: list[str], line: int, path: Path) -> None:
    if any(text.is_number(cell) and not cell.isdecimal() for cell in row):
        raise InputError(
            f"{path}, line {line} mixes numbers and text. Give header=True if it names the "
            "columns; otherwise write n/a for its missing values."
        )


def _numbers_are_names(cells: text.Cells, start: int, path: Path, options: Options) -> bool:
    """Whether a first row of numbers holds column names. Raises if that is ambiguous."""
    first = cells.rows[start]
    rest = [row for row in cells.rows[start + 1 : start + 50] if any(row)]
    cornered = (
        bool(rest) and not text.is_number(first[0]) and (not first[0] or not options.transpose)
    )
    labelled = cornered and any(r.fullmatch(first[0].lower()) for r in (_TIME, _INDEX))
    names = first[1:] if cornered else first
    if not names or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return labelled and bool(first[0])
    consecutive = len(names) > 1 and set(np.diff([int(name) for name in names])) == {1}
    fractional = not any(
        all(re.fullmatch(r"[-+]?\d+", c) for c in row[-len(names) :]) for row in rest
    )
    if (labelled and (first[0] or consecutive)) or (consecutive and fractional):
        return True
    if fractional or (consecutive and len(names) > 2):
        raise InputError(
            f"{path}, line {cells.lines[start]} ({listing(first, 4)}) could be column names or "
            "the first sample. Give header=True or header=False."
        )
    return False


def _body(
    cells: text.Cells, names: list[str] | None, start: int, path: Path, options: Options
) -> tuple[list[list[str]], list[int]]:
    """The rows of data and their line numbers, with blank rows skipped or made gaps."""
    indexed = bool(names) and any(r.fullmatch(names[0].lower()) for r in (_TIME, _INDEX) if names)
    rows, lines = [], []
    for line, row in zip(cells.lines[start:], cells.rows[start:]):
        if not any(row):
            if options.blank_rows == "skip" or indexed or (not row and not options.blank_rows):
                continue
            if options.blank_rows is None:
                raise InputError(
                    f"{path}, line {line} has only empty cells: a missing sample or a spacer? "
                    "Give blank_rows='gap' or blank_rows='skip'."
                )
            row = [""] * cells.width
        if len(row) != cells.width or (names and len(names) != cells.width):
            raise InputError(
                f"{path}, line {line} has {len(row)} cells where the table has "
                f"{len(names or ()) or cells.width} columns. Remove the line, write n/a for "
                "missing values, or give the delimiter=."
            )
        rows.append(row)
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Give a table with a row per sample.")
    return rows, lines


def _column(
    cells: list[str], lines: list[int], mark: str, i: int, name: str, path: Path, options: Options
) -> np.ndarray | list[str]:
    if i == 0 and all(map(text.is_text, cells)):
        return cells  # time stamps or row names
    try:
        if mark == "." and not any("_" in cell for cell in cells):
            return np.array(cells, float)
    except ValueError:
        pass
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            values[row] = text.to_number(cell, mark)
        except ValueError:
            if name not in options.exclude:
                raise InputError(
                    f"{path}, line {lines[row]}: {cell!r} in column {name or i} is not a number. "
                    f"Correct it, write n/a if it is missing, or read with exclude={[name]}."
                ) from None
    return values


def from_frame(frame: pd.DataFrame, name: str, options: Options) -> Recording:
    """A recording from a table's columns. An index or time column is not a channel."""
    named = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    if frame.index.dtype.kind in "fmM" or _TIME.fullmatch(str(frame.index.name).lower()):
        frame = frame.rename_axis(frame.index.name or "time").reset_index(allow_duplicates=True)
    if options.transpose:
        if frame.dtypes.iloc[0].kind not in "biuf" or str(frame.columns[0]) == "":
            frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0].tolist())
        elif _opens_with_labels(frame):
            frame = frame.iloc[:, 1:].set_axis([f"{label:.0f}" for label in frame.iloc[:, 0]])
        return from_frame(frame.T.reset_index(drop=True), name, replace(options, transpose=False))
    channels, columns, times = [], [], None
    for i, (label, column) in enumerate(frame.items()):
        role = _role(str(label), column, i, frame.shape[1], name)
        if role == "time":
            times = _seconds(str(label), column, name, options)
        elif role == "channel":
            if column.dtype.kind not in "biuf" and str(label) not in options.exclude:
                raise InputError(
                    f"{name}: column {label!r} holds text, such as {column.iloc[0]!r}. Read with "
                    f"exclude={[str(label)]}, or with transpose=True if the rows are channels."
                )
            channels.append(str(label))
            columns.append(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))
    if not columns:
        raise InputError(f"{name} has no column of data, only: {listing(frame.columns)}.")
    values, rate = np.column_stack(columns), None
    if times is not None:
        values, rate = _on_grid(values, *times, name)
    names = channels if named else None
    return arrays.from_array(values, name, options, channels=names, sampling_frequency=rate)


def _opens_with_labels(frame: pd.DataFrame) -> bool:
    """Whether the first column numbers the regions: distinct integers beside fractional data."""
    if min(frame.shape) < 2 or any(dtype.kind not in "iuf" for dtype in frame.dtypes.iloc[:5]):
        return False
    first, following = frame.iloc[:, 0], frame.iloc[:, 1:5].to_numpy(float)
    are_labels = first.is_unique and bool(((first % 1 == 0) & (first >= 0)).all())
    return are_labels and bool(np.mean(following % 1 > 0) > 0.5)


def _role(label: str, column: pd.Series, i: int, width: int, name: str) -> str:
    """Whether a column is "time", an "index" or a "channel"."""
    numeric = column.dtype.kind in "iuf"
    steps = np.diff(column.to_numpy(float, na_value=np.nan)) if numeric else np.ones(1)
    rising = len(steps) > 0 and bool(np.all(steps > 0))
    if _TIME.fullmatch(label.lower()) and (rising or label.lower() != "t"):
        return "time"
    if _INDEX.fullmatch(label.lower()) and (rising or label.lower() not in ("n", "tr")):
        if not numeric and not label:
            is_numbered = column.str.contains(r"\d$").all()
            return "index" if is_numbered and len(column) > width else "channel"
        return "index" if label or i == 0 else "channel"
    if numeric and rising and len(steps) > 3 and np.ptp(steps) <= 0.02 * steps[0] and width > 1:
        message = (
            f"{name}: column {label} rises in even steps, so it was taken for time or an index "
            "and left out."
        )
        tell(Note(name, "ramp", message, label))
        return "index"
    return "channel"


def _seconds(label: str, column: pd.Series, name: str, options: Options) -> tuple[np.ndarray, bool]:
    """A time column's values, and whether they can be taken for seconds."""
    if column.dtype.kind not in "iuf":
        try:
            stamps = (
                column if column.dtype.kind in "mM" else pd.to_datetime(column, format="ISO8601")
            )
        except ValueError as error:
            raise InputError(
                f"{name}: column {label} holds {column.iloc[0]!r}. Give times in seconds or as "
                "ISO 8601, or remove the column."
            ) from error
        return (stamps - stamps.iloc[0]).dt.total_seconds().to_numpy(), True
    times, match = column.to_numpy(float), _TIME.fullmatch(label.lower())
    if unit := match and (match[2] or match[3]):
        return times / (1000 if unit.startswith("m") else 1), True
    if options.sampling_frequency is None and np.all(times % 1 == 0):
        message = f"{name}: column {label} has no unit. Give sampling_frequency= to get seconds."
        tell(Note(name, "no unit", message))
    return times, options.sampling_frequency is None and bool(np.any(times % 1))


def _on_grid(
    values: np.ndarray, times: np.ndarray, in_seconds: bool, name: str
) -> tuple[np.ndarray, float | None]:
    """Put the rows on an even grid, with gaps where the times jump, and find the rate."""
    if len(times) < 2:
        return values, None
    steps = np.diff(times)
    ratio = steps / np.median(steps) if np.all(steps > 0) else np.full(len(steps), 0.5)
    jumps = np.round(ratio)
    uneven = (np.abs(ratio - jumps) > 0.3) | (jumps < 1) | ~(steps > 0)
    if uneven.any() or jumps.sum() > 100 * len(times):
        row = int(np.argmax(~(steps > 0)) if np.any(~(steps > 0)) else uneven.argmax())
        raise InputError(
            f"{name}: time goes from {times[row]:g} to {times[row + 1]:g}, off the sampling grid. "
            "Give evenly sampled rows in order, one recording per table."
        )
    step = steps[jumps == 1].mean()
    rows = np.concatenate([[0], np.cumsum(np.round(steps / step))]).astype(int)
    full = np.full((rows[-1] + 1, values.shape[1]), np.nan)
    full[rows] = values
    return full, float(f"{rows[-1] / (times[-1] - times[0]):.7g}") if in_seconds else None
