"""Labels are joined to the right recordings."""

import numpy as np
import pandas as pd
import pytest

import pyrodyn
from pyrodyn import DataWarning, InputError, read
from tests.support.files import noise, write

SERIES = noise(40, 3).round(4)


@pytest.fixture
def people(tmp_path):
    for i in (1, 2, 3):
        np.save(tmp_path / f"sub-0{i}_rest.npy", SERIES)
    return tmp_path / "*.npy"


@pytest.mark.parametrize(
    "body",
    [",years,\nsub-1,25,a b\n", 'sub-1,25,"a\r\nb"\n', "sub-1\0,25,a b\n"],
    ids=["units", "wrapped", "nul"],
)
def test_a_participants_table_as_people_save_it(body, tmp_path):
    (tmp_path / "p.csv").write_bytes(f"participant_id,age,note\n{body}sub-2,31,c\n".encode())
    assert pyrodyn.read_table(tmp_path / "p.csv").values.tolist() == [
        ["sub-1", 25, "a b"],
        ["sub-2", 31, "c"],
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Subj,age\nsub-03,33\nsub-01,11\nsub-02,22\n",
        "age,Proband\n33,3\n11,1\n22,2\n",
        ",age\nS03,33\nS01,11\nS02,22\n",
        "row,who,age\n1,Subject03,33\n2,Subject01,11\n3,Subject02,22\n4,Subject09,99\n",
        "scan,age\nsub-03_rest.npy,33\nsub-01_rest.npy,11\nsub-02_rest.npy,22\n",
        "ID,age\n3,33\n1,11\n2,22\nTotal,66\n",
    ],
)
def test_labels_join_by_identity(text, people, tmp_path):
    table = write(tmp_path / "table.csv", text)
    for source in (table, pd.read_csv(table), pd.read_csv(table, index_col=0).reset_index()):
        assert read(people, labels=source).labels["age"].tolist() == [11, 22, 33]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n,Subj,age\n1,sub-03,33\n2,sub-01,11\n3,sub-07,22\n", "no Subj for sub-02_rest"),
        ("who,age\nAB17,33\nAB18,11\nAB19,22\n", "no who for"),
        ("Subj,age\nsub-01,1\nsub-01,2\nsub-02,3\nsub-03,4\n", "sub-01 more than once"),
        ("first,second\n1,2\n2,3\n3,1\n", "could each identify"),
    ],
)
def test_ids_that_do_not_fit_are_refused(text, message, people, tmp_path):
    with pytest.raises(InputError, match=message):
        read(people, labels=write(tmp_path / "table.csv", text))


def test_values_without_ids_go_in_order_and_stray_text_is_named(people, tmp_path):
    given = {"group": ["b", "a", "a"], "rank": [3, 1, 2]}
    assert read(people, labels=given).labels[["group", "rank"]].to_dict("list") == given
    table = write(tmp_path / "table.csv", "Subj,age\nsub-01,11\nsub-02,2O\nsub-03,33\n")
    with pytest.warns(DataWarning, match="'age', '2O' in the row of sub-02"):
        np.testing.assert_array_equal(read(people, labels=table).labels["age"], [11, np.nan, 33])


def test_sessions_have_rows_of_their_own(tmp_path):
    for name in ("sub-1_ses-01", "sub-1_ses-02"):
        np.save(tmp_path / f"{name}.npy", SERIES)
    table = pd.DataFrame(
        {"participant_id": "sub-1", "session_id": ["ses-02", "ses-01"], "dose": [2, 1]}
    )
    assert read(tmp_path, labels=table).labels["dose"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "pattern", [None, "Subject{subject}_{run}", r"t(?P<subject>\d+)_(?P<run>.)"]
)
def test_subjects_in_plain_file_names(pattern, tmp_path):
    for name in ("Subject01_2", "Subject02_1"):
        np.save(tmp_path / f"{name}.npy", SERIES)
    table = write(tmp_path / "people.csv", "Subject,age\nSubject02,22\nSubject01,11\n")
    labels = read(tmp_path, labels=table, pattern=pattern).labels
    assert labels["age"].tolist() == [11, 22]
    assert labels["subject"].tolist() == (["01", "02"] if pattern else ["Subject01", "Subject02"])
    assert not pattern or labels["run"].tolist() == ["2", "1"]
    with pytest.raises(InputError, match=r"Subject01_2\.npy does not fit"):
        read(tmp_path / "*.npy", pattern="Patient{subject}")


@pytest.mark.parametrize(
    ("files", "ids", "expected"),
    [
        (["day1_S02", "day2_S01"], ["S01", "S02"], [1, 0]),
        (["exp1_subject02", "exp2_subject01"], [1, 2], [1, 0]),
        (["ROISignals_0010002", "ROISignals_0010003"], [10003, 10002], [1, 0]),
        (["C01", "P01"], ["P01", "C01"], [1, 0]),
        (["C01", "C02", "P02"], ["C01", "P02", "P03"], None),
        (["sub-1_ses-1", "sub-1_ses-2", "sub-2_ses-2"], ["sub-1", "sub-1", "sub-2"], None),
        ([f"sub-{i}" for i in (101, 102, 103, 104)], [104, 103, 102, 191], None),
    ],
)
def test_no_recording_takes_anothers_row(files, ids, expected, tmp_path):
    for name in files:
        np.save(tmp_path / f"{name}.npy", SERIES)
    table = pd.DataFrame({"Code": ids, "row": np.arange(len(ids)) + 0.5})
    if "ses" in files[0]:
        table = table.rename(columns={"Code": "participant_id"}).assign(session=[1, 2, 1])
    if expected is None:
        with pytest.raises(InputError, match="has no"):
            read(tmp_path, labels=table)
    else:
        assert (read(tmp_path, labels=table).labels["row"] - 0.5).tolist() == expected
