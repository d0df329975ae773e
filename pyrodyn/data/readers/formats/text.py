"""Decode a text table, split it into cells, and read numbers in their regional formats."""

import codecs
import csv
import gzip
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyrodyn._utils.errors import InputError
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers.options import Options

MISSING = {"", "n/a", "na", "nan", "-nan", "null", "none", "#n/a"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?((\d{1,3}([.,'\u00a0\u202f]\d{3})+|\d*)[.,]?\d*([eEdD][-+]?\d+)?|inf)")
# A spreadsheet's #N/A, #DIV/0! or ##### is a cell, and dropping its row would shift later samples.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])|%|//)")
_QUOTED = re.compile(r'(?<![^\r\n,;\t])"(?:[^"]|"")*+"(?![^\r\n,;\t])')


@dataclass
class Cells:
    """A table's rows of text. `lines` are their line numbers; blank rows have no cells."""

    rows: list[list[str]]
    lines: list[int]
    width: int
    commented_header: list[str] | None
    delimiter: str


def is_number(cell: str) -> bool:
    """Whether the text is a number in some convention."""
    return bool(_NUMBER.fullmatch(cell)) and ("inf" in cell or any(c.isdigit() for c in cell[:3]))


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor a missing value."""
    return cell.lower() not in MISSING and not is_number(cell)


def _decode(path: Path, encoding: str | None) -> str:
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 10 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{path} is not {encoding} text. Give its encoding=.") from error
    message = (
        f"{path} is not UTF-8 and was read as Windows-1252. Numbers are unaffected; "
        "if names look wrong, give its encoding=."
    )
    tell(Note(path.name, "encoding", message))
    return raw.decode("cp1252", errors="replace")


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"[ \t]+", " ", line.strip(" \t")) if delimiter == " " else line
    quoted = '"' in line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if quoted else None
    return [
        cell.rstrip("\0").strip().replace("\u2212", "-") for cell in cells or line.split(delimiter)
    ]


def _delimiter(lines: list[str], path: Path, options: Options) -> str:
    """The delimiter that gives a steady number of columns and leaves the fewest odd cells."""
    sample, scores = lines[-30:], {}
    for delimiter in "\t;|, ":
        rows = [_split(line, delimiter) for line in sample]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        if width > 1:
            cells = [cell for row in rows for cell in row]
            odd = [c for c in cells if is_text(c) and re.search(r"\d[\s;,|]+[-\d]|[\t;]", c)]
            quality = round(count / len(rows) - len(odd) / len(cells), 1)
            scores[delimiter] = (quality, delimiter != " ")  # a space loses a tie
    best = max(scores, key=scores.__getitem__, default="\t")
    if best == "," and all(re.fullmatch(r"\s*-?\d+,\d+\s*", line) for line in lines[1:]):
        if options.decimal == "," or (is_text(lines[0].strip()) and "," not in lines[0]):
            return "\t"
        if options.decimal is None and is_number(lines[0].strip()):
            raise InputError(
                f"{path}: {lines[-1].strip()!r} could be two columns or one number. "
                "Give decimal=',' for one column, or delimiter=',' for two."
            )
    return best


def read_cells(path: Path, options: Options) -> Cells:
    """Decode and split a table, dropping comment lines and empty columns at the right."""
    if not path.is_file():
        raise InputError(f"No file matches {path}. Check the path and the working folder.")
    whole = _decode(path, options.encoding).strip("\x1a")
    if '"' in whole:  # a quoted cell may run over several lines
        whole = _QUOTED.sub(lambda cell: re.sub(r"[\r\n]+", " ", cell[0]), whole)
    numbered = list(enumerate(re.split(r"\r*\n|\r", whole), 1))
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?', numbered[0][1].strip(" ")):
        delimiter, numbered = delimiter or declared[1], numbered[1:]
    kept = [(number, line) for number, line in numbered if not _COMMENT.match(line)]
    filled = [(number, line) for number, line in kept if line.strip(' \t,;|"')]
    if not filled:
        raise InputError(f"{path} is empty. Give a table with a row per sample.")
    delimiter = delimiter or _delimiter([line for _, line in filled], path, options)
    kept = [(number, line) for number, line in kept if filled[0][0] <= number <= filled[-1][0]]
    rows = [_split(line, delimiter) if line.strip(" ") else [] for _, line in kept]
    width = Counter(len(row) for row in rows[-200:] if any(row)).most_common(1)[0][0]
    while width > 1 and not any(any(row[width - 1 :]) for row in rows):
        width -= 1
    rows = [row if any(row[width:]) else row[:width] for row in rows]
    above = [line for number, line in numbered if number < kept[0][0] and line.strip()]
    names = _split(_COMMENT.sub("", above[-1], count=1), delimiter) if above else []
    is_numbered = len(names) > 1 and all(name.startswith("#") for name in names[1:])
    if is_numbered:  # as in "#1 #2 #3"
        names = [name.lstrip("#") for name in names]
    is_prose = delimiter == " " and not is_numbered and bool(names) and names[0].lower() != "time"
    plausible = len(names) == width > 1 and not is_prose
    lines = [number for number, _ in kept]
    return Cells(rows, lines, width, names if plausible else None, delimiter)


def decimal_mark(cells: list[str], path: Path, options: Options) -> str:
    """Whether these numbers use a decimal point or a decimal comma."""
    commas = [cell for cell in cells if "," in cell and is_number(cell)]
    if options.decimal or not commas:
        return options.decimal or "."
    grouped = r"[-+]?[1-9]\d{0,2}(,\d{3})+"
    if any(not re.fullmatch(grouped + r"(\.\d*)?", cell) for cell in commas):
        return ","
    if any("." in cell and is_number(cell) for cell in cells):
        return "."
    raise InputError(
        f"{path}: the comma in {commas[0]!r} could mark decimals or thousands. "
        "Give decimal=',' or decimal='.'."
    )


def to_number(cell: str, mark: str) -> float:
    """The value of a cell; NaN if it is missing. Raises ValueError if it is not a number."""
    if cell.lower() in MISSING:
        return np.nan
    thousands = "[" + ("," if mark == "." else ".") + "' \u00a0\u202f]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{mark}]\d*)?", cell):
        cell = re.sub(thousands, "", cell)
    if "_" in cell or (mark == "," and "." in cell):
        raise ValueError(cell)
    return float(re.sub(r"(?<=\d)[dD]", "e", cell.replace(mark, ".")))
