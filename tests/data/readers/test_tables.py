"""Tables of samples, as people save them."""

import numpy as np
import pytest

import pyrodyn
from pyrodyn import InputError, read
from tests.support.files import noise
from tests.support.tables import VALUES, table


def with_first(header, first):
    lines = table("").splitlines()
    return "\n".join(
        [header] * bool(header) + [f"{first(i)},{line}" for i, line in enumerate(lines)]
    )


TABLES = {
    "clean": table().encode(),
    "bom": table().encode("utf-8-sig"),
    "utf16": table().encode("utf-16"),
    "utf16 without mark": table().encode("utf-16-le"),
    "legacy": table("é,b,c").encode("cp1252"),
    "crlf": table(between="\r\n").encode(),
    "semicolons": table("a;b;c", lambda r: ";".join(r).replace(".", ",")).encode(),
    "spaces and decimal commas": table("", lambda r: "  ".join(r).replace(".", ",")).encode(),
    "quoted": table('"a","b","c"', lambda r: ",".join(f'"{v}"' for v in r)).encode(),
    "title": table(before="Resting state, run 1\n\n").encode(),
    "padded title": table(before="Resting state,,\n,,\n").encode(),
    "comments": table(before="# made by hand\n", between="\n# note\n").encode(),
    "blank lines": table(between="\n\n").encode(),
    "trailing delimiter": table("a,b,c,", lambda r: ",".join(r) + ",").encode(),
    "numeric header": table("1,2,3").encode(),
    "units row": table("a,b,c\nuV,uV,uV").encode(),
    "unicode minus": table().replace("-", "\u2212").encode(),
    "pandas index": with_first(",a,b,c", str).encode(),
    "pandas default": with_first(",0,1,2", str).encode(),
    "r row names": with_first("a,b,c", lambda i: f'"{i + 1}"').encode(),
    "time": with_first("Time (s),a,b,c", lambda i: i * 0.72).encode(),
    "unnamed ramp": with_first("", lambda i: i * 0.5).encode(),
    "afni": table("", " ".join, before="# <matrix\n#  ni_type = 3*double\n# >\n").encode(),
}
SERIES = noise(40, 3).round(4)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_people_save_it_gives_the_same_numbers(name, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(TABLES[name])
    np.testing.assert_array_equal(read(path)[0].values, VALUES)


@pytest.mark.parametrize(
    ("text", "message", "option"),
    [
        (table("17,4,1001"), "header=True", {"header": True}),
        (table().replace("\n", "\n,,\n", 3), "blank_rows=", {"blank_rows": "skip"}),
        (with_first("site,a,b,c", lambda i: "Oxford"), "exclude=", {"exclude": "site"}),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(text, message, option, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)
    np.testing.assert_array_equal(read(path, **option)[0].values, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;5,678\n", "decimals or thousands"),
        ("1,5\n2,25\n", "two columns or one"),
        ("", "empty"),
        (table() + "1,2\n", "line 14"),
        (table() + "1,x,2\n", "line 14: 'x'"),
        (table() + "#DIV/0!,1,2\n3,4,5\n", "line 14: '#DIV/0!'"),
        (table() + "#####,1,2\n3,4,5\n", "line 14: '#####'"),
    ],
)
def test_a_broken_table_is_refused(text, message, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_time_column_gives_the_rate_and_its_jumps_are_gaps(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        with_first("time_ms,a,b,c", lambda i: 4 * (i + 2 * (i > 5))).replace(
            f"{VALUES[1, 1]:.4f}", "n/a"
        )
    )
    recording = read(path)[0]
    assert recording.sampling_frequency == 250 and recording.channels == ["a", "b", "c"]
    assert recording.segments.tolist() == [[0, 1], [2, 6], [8, 14]]
    with pytest.warns(pyrodyn.DataWarning, match="250 Hz, but was read at the 100"):
        assert read(path, 100).sampling_frequency == 100


@pytest.mark.parametrize(
    ("name", "transpose"), [("a.netts", False), ("a.netts", True), ("a.txt", True)]
)
def test_rows_of_regions_with_or_without_their_labels(name, transpose, tmp_path):
    for labels, channels in (
        (np.c_[[3, 7, 40]], ["3", "7", "40"]),
        (np.zeros((3, 0)), list("012")),
    ):
        np.savetxt(tmp_path / name, np.hstack([labels, SERIES.T]), "%g", "\t")
        (recording,) = read(tmp_path, transpose=transpose)
        np.testing.assert_array_equal(recording.values, SERIES)
        assert recording.channels == channels


@pytest.mark.parametrize(
    ("header", "delimiter", "last"),
    [("#1\t#2\t#7", "\t", ""), ("#1 #2 #7", " ", ""), ("a,b,c,Elements", ",", ",,,/blink\n")],
)
def test_headers_with_marks_or_a_spare_name(header, delimiter, last, tmp_path):
    np.savetxt(tmp_path / "a.txt", SERIES, "%g", delimiter, header=header, footer=last, comments="")
    (recording,) = read(tmp_path)
    np.testing.assert_array_equal(recording.values, SERIES)
    assert recording.channels == (list("abc") if last else list("127"))


@pytest.mark.parametrize(
    ("first", "n_rows"), [(",rest", 3), ("-,rest", 3), ("(m/s),", 2), ("[m/s],name", 2)]
)
def test_a_first_row_with_a_missing_value_is_not_taken_for_units(first, n_rows, tmp_path):
    (tmp_path / "table.csv").write_text(f"speed,task\n{first}\n1.5,rest\n2.5,move\n")
    assert len(pyrodyn.read_table(tmp_path / "table.csv")) == n_rows
