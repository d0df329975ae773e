import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import pyrodyn
from pyrodyn import InputError, analysis, read
from pyrodyn.data import limits

mne = pytest.importorskip("mne")
X = np.round(np.random.default_rng(0).normal(size=(12, 3)), 4)


def table(header="a,b,c", row=",".join, before="", between="\n"):
    lines = [row([f"{v:.4f}" for v in values]) for values in X]
    return before + between.join([header] * bool(header) + lines) + "\n"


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


@pytest.mark.parametrize("name", TABLES)
def test_a_table_as_people_save_it_gives_the_same_numbers(name, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(TABLES[name])
    np.testing.assert_array_equal(read(path)[0].values, X)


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
    np.testing.assert_array_equal(read(path, **option)[0].values, X)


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
            f"{X[1, 1]:.4f}", "n/a"
        )
    )
    recording = read(path)[0]
    assert recording.sampling_frequency == 250 and recording.channels == ["a", "b", "c"]
    assert recording.segments.tolist() == [[0, 1], [2, 6], [8, 14]]
    with pytest.warns(pyrodyn.DataWarning, match="250 Hz, but was read at the 100"):
        assert read(path, 100).sampling_frequency == 100


def test_a_bids_folder(tmp_path):
    for subject in (10, 2):
        (folder := tmp_path / f"sub-{subject}" / "func").mkdir(parents=True)
        stem = f"sub-{subject}_task-rest_run-1"
        (folder / f"{stem}_timeseries.tsv").write_text(table().replace(",", "\t"))
        (folder / f"{stem}_timeseries.json").write_text(json.dumps({"RepetitionTime": 2}))
        (folder / f"{stem}_events.tsv").write_text("onset\tduration\ttrial_type\n4.5\tn/a\tcue\n")
    (people := tmp_path / "participants.csv").write_bytes(
        "Study\nparticipant_id;age;group\nsub-10;30,5;é\nsub-02;41;n/a\n".encode("utf-16")
    )
    data = read(tmp_path, labels=people)
    assert data.labels.to_dict("list") == {
        "subject": ["2", "10"],
        "task": ["rest"] * 2,
        "run": ["1"] * 2,
        "age": [41, 30.5],
        "group": ["n/a", "é"],
    }
    assert data.sampling_frequency == 0.5 and data[0].events[
        ["onset", "label"]
    ].values.tolist() == [[4.5, "cue"]]


def test_arrays_in_files_and_objects(tmp_path):
    np.save(tmp_path / "x.npy", X.T)
    np.savez(tmp_path / "one.npz", signal=X.T, sfreq=50, ch_names=["a", "b", "c"])
    np.savez(tmp_path / "two.npz", rest=X, task=2 * X)
    frame = pd.DataFrame(X, pd.Index(np.arange(12) / 50, name="time"), ["a", "b", "c"])
    labelled = xr.DataArray(X.T, {"channel": ["a", "b", "c"], "time": np.arange(12) / 50})
    for recording in read([tmp_path / "one.npz", frame, labelled]):
        np.testing.assert_array_equal(recording.values, X)
        assert recording.channels == [
            "a",
            "b",
            "c",
        ] and recording.sampling_frequency == pytest.approx(50)
    np.testing.assert_array_equal(read(tmp_path / "x.npy", transpose=True)[0].values, X)
    np.testing.assert_array_equal(read(tmp_path / "two.npz", key="task")[0].values, 2 * X)
    with pytest.raises(InputError, match=r"rest \(12, 3\), task \(12, 3\).*key="):
        read(tmp_path / "two.npz")


def test_matlab_layouts(tmp_path):
    def cell(*items):
        array = np.empty(len(items), object)
        for i, item in enumerate(items):
            array[i] = item
        return array

    trials = {
        "trial": cell(X[:5].T, X[5:].T),
        "label": cell("a", "b", "c"),
        "time": cell(np.arange(5) / 10, np.arange(7) / 10),
    }
    for i, variables in enumerate(
        [
            {"X": X, "T": [5, 7]},
            {"X": X.T, "T": [5, 7]},
            {"data": trials},
            {"X": cell(X, X[:6]), "T": cell([5, 7], 6)},
        ]
    ):
        scipy.io.savemat(tmp_path / f"{i}.mat", variables)
        data = read(tmp_path / f"{i}.mat")
        np.testing.assert_array_equal(data[0].values, X)
        assert data[0].segments.tolist() == [[0, 5], [5, 12]] and len(data) == 1 + (i == 3)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a reader unpickled its file",)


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


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".fif", ".edf", ".nii", ".set", ".pkl"])
def test_a_damaged_or_pickled_file_is_refused_by_name(suffix, tmp_path):
    (path := tmp_path / f"bad{suffix}").write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "objects.npy", np.array([Trap()]))
    for file in (path, tmp_path / "objects.npy"):
        with pytest.raises(InputError, match=file.name):
            read(file)


@pytest.fixture
def raw():
    info = mne.create_info(["Fz", "Cz", "Pz", "Oz", "EOG"], 100, ["eeg"] * 4 + ["eog"])
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(size=(5, 1000)) * 1e-5,
        info,
        first_samp=300,
        verbose="error",
    )
    return raw.set_annotations(mne.Annotations([2, 6], [1, 0], ["BAD_move", "cue"]))


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf", "a.set"])
def test_files_through_mne(raw, name, tmp_path):
    raw.pick("eeg")
    raw.save(tmp_path / name, verbose="error") if name.endswith("fif") else raw.export(
        tmp_path / name, verbose="error"
    )
    recording = read(tmp_path / name)[0]
    assert recording.segments.tolist() == [[0, 200], [300, 1000]] and recording.events[
        "onset"
    ].tolist() == [6]
    np.testing.assert_allclose(recording.values[:200], raw.get_data().T[:200], atol=1e-8)


def test_epochs_and_channel_types(raw, tmp_path):
    epochs = mne.Epochs(
        raw, np.array([[700, 0, 1], [900, 0, 2]]), {"a": 1, "b": 2}, -0.1, 0.5, verbose="error"
    )
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    for recording in read([epochs, tmp_path / "a-epo.fif"]):
        assert recording.segments.tolist() == [[0, 61], [61, 122]] and len(recording.channels) == 4
        np.testing.assert_allclose(recording.events["onset"], [0.1, 0.71])
    raw.set_channel_types({"Fz": "ecog"})
    with pytest.raises(InputError, match=r"ecog \(1\), eeg \(3\).*picks="):
        read(raw)
    assert read(raw, picks="ecog").channels == ["Fz"]


@pytest.mark.parametrize("date", [None, 0])
def test_annotations_join_the_recordings_own_and_epochs_are_refused(raw, date):
    fit = pyrodyn.fit(pyrodyn.HMM(1), raw.set_meas_date(date), progress=False)
    notes = raw.set_annotations(analysis.to_mne_annotations(fit.state_paths()[0], raw)).annotations
    found = set(zip(notes.description, (notes.onset - raw.first_time).round(6)))
    assert found == {("state 0", 0), ("BAD_move", 2), ("state 0", 3), ("cue", 6)}
    epochs = mne.make_fixed_length_epochs(raw, 1, preload=True, verbose="error")
    with pytest.raises(InputError, match="continuous Raw"):
        analysis.to_mne_annotations(fit.state_paths(epochs)[0])


def test_results_go_back_to_mne(raw):
    fit = pyrodyn.fit(pyrodyn.HMM(2), raw, init="random", n_epochs=2, progress=False)
    joined = analysis.to_mne_raw(fit.time_courses()[0], raw)
    np.testing.assert_array_equal(
        joined.get_data("state 1")[0, 300:], fit.time_courses()[0][300:, 1]
    )
    assert read(joined, picks="misc")[0].segments.tolist() == [[0, 200], [300, 1000]]
    events = read(raw.set_annotations(analysis.to_mne_annotations(fit.state_paths()[0])))[0].events
    path = fit.state_paths()[0].values[np.round(events["onset"] * 100).astype(int)]
    assert events["label"].tolist() == [f"state {k}" for k in path]


def test_a_missing_extra_gives_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "mne", None)
    (tmp_path / "a.edf").touch()
    with pytest.raises(InputError, match="pip install mne"):
        read(tmp_path / "a.edf")


def test_files_past_the_budget_are_read_again_on_demand(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    np.save(tmp_path / "x.npy", X)
    data = read(tmp_path, channels=[2, 0])
    np.testing.assert_array_equal(data[0].values, X[:, [2, 0]])
    (tmp_path / "x.npy").unlink()
    with pytest.raises(InputError, match="changed or gone"):
        data[0].values.sum()


def test_the_sample_files(real_data):
    import nibabel

    folder = real_data / "formats"
    for name, options, shape, rate in [
        ("fieldtrip_bti_raw_v7.mat", {"picks": "all"}, (1018, 191), 508.63),
        ("brainvision/test.vhdr", {"picks": "all"}, (7900, 32), 1000),
        ("test_ctf_comp_raw.fif", {"picks": "all"}, (241, 340), 480),
        ("ciftijl_test.ptseries.nii", {}, (5, 281), 1.25),
        ("eegmmidb_badsegments_raw.fif", {}, (8800, 63), 160),
        ("dr_stage1_subject00000.txt", {}, (518, 17), None),
        ("sub-01_*_timeseries.tsv", {}, (518, 17), None),
        ("myconnectome_54.ptseries.nii", {}, (518, 54), 1 / 1.16),
    ]:
        recording, path = read(folder / name, **options)[0], next(folder.glob(name))
        assert recording.values.shape == shape
        assert recording.sampling_frequency == (rate and pytest.approx(rate, rel=1e-4))
        wanted = {
            ".mat": lambda p=path: scipy.io.loadmat(p, simplify_cells=True)["data"]["trial"].T,
            ".nii": lambda p=path: nibabel.load(p).get_fdata(),
            ".txt": lambda p=path: np.loadtxt(p),
            ".tsv": lambda p=path: pd.read_csv(p, sep="\t").values,
        }.get(
            path.suffix,
            lambda p=path, r=recording: (
                mne.io.read_raw(p, verbose="error")
                .get_data(r.channels, reject_by_annotation="NaN")
                .T
            ),
        )
        np.testing.assert_allclose(recording.values, wanted(), rtol=1e-12)
    np.testing.assert_array_equal(
        *(read(folder / f"fieldtrip_bti_raw_{v}.mat")[0].values for v in ("v7", "v73"))
    )
    assert np.diff(read(folder / "eegmmidb_badsegments_raw.fif")[0].segments).sum() == 7920
