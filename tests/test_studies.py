"""A study's folder is read as its authors meant it: which files, which channels, which labels."""

import json
import warnings

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from files import brainvision, cell, edf, noise, raw_of, series, write
from helpers import quick

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, prepare, read
from pyrodyn.cli import main
from pyrodyn.data import limits

mne.set_log_level("error")
X = noise(40, 3).round(4)
SCALP = ["Fz", "Cz", "Pz", "Oz"]


def told(function, *args, **options):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*args, **options), [str(w.message) for w in caught]


@pytest.mark.parametrize("naming", ["bids", "neuromag"])
def test_a_split_fif_is_one_recording(naming, tmp_path):
    raw = raw_of(SCALP, n=150_000, rate=1000.0)
    raw.save(tmp_path / "sub-01_task-rest_meg.fif", split_size="2MB", split_naming=naming)
    parts = sorted(tmp_path.iterdir())
    assert len(parts) > 2
    for source in (tmp_path, tmp_path / "*.fif", parts):
        (recording,) = read(source)
        np.testing.assert_allclose(recording.values, raw.get_data().T, rtol=1e-6)


def test_split_epochs_are_one_recording_and_files_that_only_look_split_are_not(tmp_path):
    epochs = mne.make_fixed_length_epochs(raw_of(SCALP, n=150_000), 100, preload=True)
    (tmp_path / "epochs").mkdir()
    epochs.save(tmp_path / "epochs/a-epo.fif", split_size="2MB")
    assert len(list((tmp_path / "epochs").iterdir())) > 1
    assert [r.n_samples for r in read(tmp_path / "epochs")] == [150_000]
    for name in ("raw.fif", "raw-1.fif", "raw-2.fif"):
        raw_of(SCALP).save(tmp_path / name)
    assert len(read(tmp_path)) == 3


@pytest.mark.parametrize(
    ("recording", "others"),
    [
        ("ROISignals_01.txt", ["ROICorrelation_01.txt", "ROICorrelation_FisherZ_01.txt"]),
        ("sub-1/func/sub-1_timeseries.tsv", ["sub-1/func/sub-1_desc-confounds_timeseries.tsv"]),
        ("sub-1_stat-mean_timeseries.tsv", ["sub-1_stat-pearson_relmat.tsv", "sub-1_motion.tsv"]),
        (
            "sub-1_timeseries.tsv",
            ["sub-1_stat-coverage_bold.tsv", "sub-1_desc-preproc_bold.nii.gz"],
        ),
        ("sub-1/meg/sub-1_meg.tsv", ["sub-emptyroom/meg/sub-emptyroom_task-noise_meg.tsv"]),
    ],
)
def test_what_is_no_recording_is_skipped_and_listed(recording, others, tmp_path):
    for name in (recording, *others):
        series(tmp_path / name, X)
    data, said = told(read, tmp_path)
    assert len(data) == 1 and recording.endswith(data.names[0] + recording[-4:])
    assert all(other.split("/")[-1] in said[0] for other in others)
    assert len(read(tmp_path / f"**/*{recording[-4:]}")) == 1
    assert len(read(tmp_path / others[0])) == 1  # asked for by name


def test_a_ctf_folder_is_one_recording(tmp_path):
    (tmp_path / "sub-1/meg/sub-1_meg.ds/hz.ds").mkdir(parents=True)
    write(tmp_path / "sub-1/meg/sub-1_meg.ds/processing.txt", "")
    for source in (tmp_path, tmp_path / "**/*.ds"):
        found = pyrodyn.data.readers.read.sources_in(source).sources
        assert [path.name for path in found] == ["sub-1_meg.ds"]


@pytest.mark.parametrize(
    ("brain", "others"),
    [
        (["EEG Fp1", "EEG Cz"], ["EEG A2-A1", "ECG ECG", "EOG1", "Status", "EMG chin"]),
        (
            ["EEG FP1-REF", "EEG CZ-REF"],
            ["EEG EKG1-REF", "EEG LOC-REF", "EEG A1-REF", "PHOTIC-REF"],
        ),
        (["C3-M2", "O1-M2"], ["E1-M2", "Chin1-Chin2", "M1", "Resp", "Event marker"]),
        (["Fz", "Cz"], ["VEOG", "HEOGL", "lEOG", "REF", "TRIGGER", "EXG1"]),
        (["A1", "A2", "A3", "C3", "E1", "E2", "E3"], []),
        (["EMG1", "EMG2"], ["Trigger"]),
    ],
)
def test_channels_are_known_by_their_usual_names(brain, others):
    raw = raw_of(brain + others)
    data, said = told(read, raw)
    assert data.channels == brain
    assert all(name in said[0] and "picks='all'" in said[0] for name in others)
    assert read(raw, picks="all").channels == brain + others
    assert read(raw, channels=brain + others[:1]).channels == brain + others[:1]


def test_regions_keep_names_that_would_be_suspect_in_eeg():
    names = ["PreCG.L", "M1", "A1", "LOC", "Temporal_Sup", "Cz"]
    assert read(pd.DataFrame(noise(40, 7), columns=[*names, "ECG"])).channels == names


def test_channels_tsv_gives_types_and_status(tmp_path):
    names = [*SCALP, "X1", "X2"]
    brainvision(tmp_path / "sub-01/eeg/sub-01_task-x_eeg", x := noise(500, 6), names)
    rows = zip(names, ["EEG"] * 4 + ["ECG", "VEOG"], ["good", "bad"] + ["n/a"] * 4)
    text = "\n".join(map("\t".join, [("name", "type", "status"), *rows]))
    write(tmp_path / "sub-01/sub-01_channels.tsv", text)
    data = read(tmp_path)
    assert data.channels == ["Fz", "Pz", "Oz"]
    np.testing.assert_allclose(data[0].values, x[:, [0, 2, 3]] * 1e-6, rtol=1e-6)
    assert read(tmp_path, picks=["eeg", "ecg"]).channels == ["Fz", "Pz", "Oz", "X1"]


@pytest.mark.parametrize("resident", [10**9, 0])
def test_a_fit_that_used_the_ecg_still_applies_to_its_files(resident, tmp_path, monkeypatch):
    path = edf(tmp_path / "a.edf", 10 * noise(500, 4), ["Fz", "ECG", "Cz", "Pz"])
    quick(HMM(2), read(path, picks="all"), n_epochs=2, init="random").save(tmp_path / "fit.nc")
    monkeypatch.setattr(limits, "RESIDENT_BYTES", resident)
    fit = pyrodyn.load(tmp_path / "fit.nc")
    for source in (path, read(path)):
        np.testing.assert_allclose(fit.time_courses(source)[0], fit.time_courses()[0], atol=1e-5)


def test_parcels_beside_sensors_need_picks():
    raw = raw_of([f"region {i}" for i in range(5)] + ["EEG001"], ["misc"] * 5 + ["eeg"])
    with pytest.raises(InputError, match=r"misc \(5\), eeg \(1\).*picks="):
        read(raw)
    assert len(read(raw, picks="misc").channels) == 5
    assert read(raw_of([*SCALP, "MISC001"], ["eeg"] * 4 + ["misc"])).channels == SCALP


def test_pending_projectors_are_applied_to_a_copy():
    raw = raw_of(SCALP)
    raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1))
    expected = np.hstack(mne.make_fixed_length_epochs(raw, 2).get_data()).T
    np.testing.assert_allclose(read(raw)[0].values, expected, atol=1e-15)
    assert not raw.info["projs"][0]["active"]


def test_sidecars_are_inherited_and_derivatives_find_their_source(tmp_path):
    write(tmp_path / "task-a_bold.json", '{"RepetitionTime": 2}')
    write(tmp_path / "task-b_bold.json", '{"RepetitionTime": 9}')
    write(tmp_path / "task-a_events.tsv", "onset\tduration\ttrial_type\n4\t0\tshared\n")
    own = "onset\tduration\ttrial_type\tkeys\n6\t0\town\t1,2\n10\t4\tBAD_motion\t3\n"
    write(tmp_path / "sub-2/func/sub-2_task-a_run-1_events.tsv", own)
    derived = tmp_path / "derivatives/parcels"
    for s in (1, 2):
        series(derived / f"sub-{s}/func/sub-{s}_task-a_run-01_desc-x_timeseries.tsv", X)
    data = read(derived)
    assert data.sampling_frequency == 0.5
    assert [r.events["label"].tolist() for r in data] == [["shared"], ["own"]]
    assert data[1].events["keys"].tolist() == ["1,2"]
    assert data[1].segments.tolist() == [[0, 5], [7, 40]]
    write(derived / "timeseries.json", '{"RepetitionTime": 4}')
    write(derived / "sub-1/sub-1_timeseries.json", '{"RepetitionTime": 1}')
    assert [read(derived / f"sub-{s}/*/*").sampling_frequency for s in (1, 2)] == [1, 0.25]


def test_the_sidecar_beats_an_images_header_and_the_user_beats_both(tmp_path):
    import nibabel
    from nibabel.cifti2 import cifti2_axes as axes

    vertices = axes.BrainModelAxis.from_mask(np.ones(3, bool), name="cortex_left")
    parcels = axes.ParcelsAxis.from_brain_models([(f"p{i}", vertices[i : i + 1]) for i in range(3)])
    image = nibabel.Cifti2Image(X, (axes.SeriesAxis(0, 1, len(X)), parcels))
    image.to_filename(tmp_path / "sub-01_timeseries.ptseries.nii")
    write(tmp_path / "sub-01_timeseries.json", json.dumps({"RepetitionTime": 2}))
    with pytest.warns(DataWarning, match="1 Hz, but RepetitionTime .* 0.5 Hz"):
        assert read(tmp_path).sampling_frequency == 0.5
    assert read(tmp_path, 0.8).sampling_frequency == 0.8


@pytest.mark.parametrize("given", [None, 1000, 500])
def test_events_keep_their_samples_when_the_rate_changes(given):
    raws = [raw_of(SCALP, n=20_000, rate=rate) for rate in (1000.0, 1000.4)]
    for raw in raws:
        raw.set_annotations(mne.Annotations(19_000 / raw.info["sfreq"], 0, "go"))
    data = read(raws, given)
    assert data.sampling_frequency == (given or 1000)
    assert [round(r.events["onset"][0] * data.sampling_frequency) for r in data] == [19_000] * 2


@pytest.fixture
def people(tmp_path):
    for i in (1, 2, 3):
        np.save(tmp_path / f"sub-0{i}_rest.npy", X)
    return tmp_path / "*.npy"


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
        np.save(tmp_path / f"{name}.npy", X)
    table = pd.DataFrame(
        {"participant_id": "sub-1", "session_id": ["ses-02", "ses-01"], "dose": [2, 1]}
    )
    assert read(tmp_path, labels=table).labels["dose"].tolist() == [1, 2]


@pytest.mark.parametrize(
    "pattern", [None, "Subject{subject}_{run}", r"t(?P<subject>\d+)_(?P<run>.)"]
)
def test_subjects_in_plain_file_names(pattern, tmp_path):
    for name in ("Subject01_2", "Subject02_1"):
        np.save(tmp_path / f"{name}.npy", X)
    table = write(tmp_path / "people.csv", "Subject,age\nSubject02,22\nSubject01,11\n")
    labels = read(tmp_path, labels=table, pattern=pattern).labels
    assert labels["age"].tolist() == [11, 22]
    assert labels["subject"].tolist() == (["01", "02"] if pattern else ["Subject01", "Subject02"])
    assert not pattern or labels["run"].tolist() == ["2", "1"]
    with pytest.raises(InputError, match=r"Subject01_2\.npy does not fit"):
        read(tmp_path / "*.npy", pattern="Patient{subject}")


def test_rank_is_judged_at_the_precision_of_the_file(tmp_path):
    names = [f"c{j}" for j in range(6)]
    for i, limit in enumerate((200, 3200)):
        x = 10 * noise(1000, 6, seed=i)
        edf(tmp_path / f"referenced{i}.edf", x - x.mean(1, keepdims=True), names, limit)
        edf(tmp_path / f"whole{i}.edf", x, names, limit)
    with pytest.raises(InputError, match=r"rank 5 but 6 channels.*PCA\(5\)"):
        quick(HMM(1), tmp_path / "referenced*", prepare=[prepare.Standardize()])
    assert not told(quick, HMM(1), tmp_path / "referenced*", prepare=[prepare.PCA(5)])[1]
    assert "rank" not in str(pyrodyn.check(tmp_path / "whole*"))
    mixed = pyrodyn.check([tmp_path / "whole0.edf", tmp_path / "referenced1.edf"])
    assert not mixed.errors and "referenced1 has rank 5" in mixed.warnings[0]


def test_stuck_and_missing_channels_are_named():
    x = noise(1000, 3)
    x[200:300, 1], x[500:650, 2] = 0.7, np.nan
    text = str(pyrodyn.check(x, sampling_frequency=100, channel_names=list("abc")))
    assert "channel b is stuck at one value from 2.00 s to 3.00 s" in text
    assert "150 of 1000 samples are dropped for all channels, because channel c" in text
    assert "stuck" not in str(pyrodyn.check(np.round(noise(5000, 3) / 3)))  # merely coarse


def test_channel_types_that_pca_would_swamp_are_named():
    raw = raw_of("abcd", ["mag", "mag", "grad", "grad"])
    data = read(raw.apply_function(lambda x: x / 50, "mag"), picks="meg")
    with pytest.warns(DataWarning, match="mag channels are .* smaller than the grad"):
        quick(HMM(1), data, prepare=[prepare.PCA(2)])
    assert not told(quick, HMM(1), data, prepare=[prepare.Standardize(), prepare.PCA(2)])[1]


def test_conn_files_are_one_recording_of_regions(tmp_path):
    names = ["White Matter", "atlas.a", "atlas.b", "atlas.c", "Effect of rest"]
    data = cell(noise(40, 5), *X.T[:, :, None], np.ones((40, 1)))
    variables = {"data": data, "names": cell(*names), "data_sessions": np.repeat([1, 2], 20)}
    scipy.io.savemat(tmp_path / "ROI_Subject001_Condition000.mat", variables)
    (recording,) = read(tmp_path)
    np.testing.assert_array_equal(recording.values, X)
    assert recording.channels == names[1:4] and recording.segments.tolist() == [[0, 20], [20, 40]]


@pytest.mark.parametrize(
    ("name", "transpose"), [("a.netts", False), ("a.netts", True), ("a.txt", True)]
)
def test_rows_of_regions_with_or_without_their_labels(name, transpose, tmp_path):
    for labels, channels in (
        (np.c_[[3, 7, 40]], ["3", "7", "40"]),
        (np.zeros((3, 0)), list("012")),
    ):
        np.savetxt(tmp_path / name, np.hstack([labels, X.T]), "%g", "\t")
        (recording,) = read(tmp_path, transpose=transpose)
        np.testing.assert_array_equal(recording.values, X)
        assert recording.channels == channels


@pytest.mark.parametrize(
    ("header", "delimiter", "last"),
    [("#1\t#2\t#7", "\t", ""), ("#1 #2 #7", " ", ""), ("a,b,c,Elements", ",", ",,,/blink\n")],
)
def test_headers_with_marks_or_a_spare_name(header, delimiter, last, tmp_path):
    np.savetxt(tmp_path / "a.txt", X, "%g", delimiter, header=header, footer=last, comments="")
    (recording,) = read(tmp_path)
    np.testing.assert_array_equal(recording.values, X)
    assert recording.channels == (list("abc") if last else list("127"))


def test_a_label_image_with_one_volume_is_drawn_as_labels(tmp_path, monkeypatch):
    import nibabel

    from pyrodyn.plot.brain import require_parcellation

    labels = np.arange(64.0).reshape(4, 4, 4, 1) % 4
    nibabel.Nifti1Image(labels, np.eye(4)).to_filename(tmp_path / "atlas.nii")
    monkeypatch.setenv("HOME", str(tmp_path))
    require_parcellation("~/atlas.nii", 3)
    with pytest.raises(InputError, match="3 parcels for 1 channels"):
        require_parcellation("~/atlas.nii", 1)


def test_a_readers_error_keeps_its_cause(tmp_path):
    raw = raw_of(SCALP, "mag", n=150_000, rate=1000.0)
    raw.save(tmp_path / "a_raw.fif", split_size="2MB")
    (tmp_path / "a_raw-1.fif").unlink()
    with pytest.raises(InputError, match=r"a_raw-1\.fif"):
        read(tmp_path / "a_raw.fif")
    with raw.info._unlock():
        raw.info["maxshield"] = True
    raw.crop(0, 1).save(tmp_path / "b_raw.fif")
    with pytest.raises(InputError, match=r"Active Shielding.*MaxFilter"):
        read(tmp_path / "b_raw.fif")


def test_a_tilde_is_the_home_folder_everywhere(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save(tmp_path / "sub-1.npy", noise(200, 2))
    write(tmp_path / "p.csv", "participant_id,age\nsub-1,30\n")
    write(tmp_path / "e.csv", "onset,label\n1,go\n")
    data = read("~/sub-1.npy", 10, labels="~/p.csv", events="~/e.csv")
    quick(HMM(1), data, checkpoint="~/saved.npz").save("~/fit.nc")
    pyrodyn.report.write_csv("~/table.csv", pyrodyn.read_table("~/p.csv"))
    assert pyrodyn.load("~/fit.nc").model.n_states == 1
    assert (tmp_path / "fit.nc").exists() and (tmp_path / "table.csv").exists()
    assert not list((tmp_path / "elsewhere").iterdir())


def test_check_prints_the_study_and_warnings_merge(tmp_path, capsys):
    for i in range(8):
        x = 10 * noise(300, 3, seed=i)
        edf(tmp_path / f"Subject0{i}_1.edf", x, ["Fz", "Cz", "ECG"], annotations=[(1, 0, "go")])
    assert len(told(read, tmp_path)[1]) == 1
    assert main(["check", str(tmp_path), "--pattern", "Subject{subject}_{condition}"]) == 0
    printed = capsys.readouterr().out
    for part in (
        "kept: Fz, Cz (2)",
        "dropped: ECG (ecg by its name)",
        "go (8)",
        "condition",
        " 07 ",
    ):
        assert part in printed


def test_mistakes_are_raised_before_training_and_quiet_is_quiet(tmp_path, capsys, monkeypatch):
    np.save(path := tmp_path / "x.npy", noise(400, 2))
    common = [str(path), "--sampling-frequency", "100", "--out", str(tmp_path / "out"), "--quiet"]
    assert main(["sweep", *common, "--states", "1", "--folds", "2"]) == 0
    assert capsys.readouterr()[:2] == ("", "")
    monkeypatch.setattr(pyrodyn.pipelines.running, "fit", pytest.fail)
    assert main(["tde-hmm", *common, "--overwrite", "--parcellation", str(path)]) == 2
    assert "parcellation" in capsys.readouterr().err
    with pytest.raises(InputError, match="No frequency"):
        pyrodyn.pipelines.tde_hmm(read(path, 100), frequency_range=(60, 80))


def test_the_raw_studies(real_data):
    folder = real_data / "eegmat"
    table = pd.read_csv(folder / "subject-info.csv", index_col="Subject")
    eeg = read(folder, labels=folder / "subject-info.csv", pattern="Subject{subject}_{condition}")
    assert len(eeg) == 16 and len(eeg.channels) == 19
    assert eeg.labels["Age"].tolist() == [table["Age"][name[:9]] for name in eeg.names]
    path = real_data / "cni_adhd_info/phenotypic_training.csv"
    fmri = read(real_data / "cni_adhd", 1 / 2.5, transpose=True, labels=path)
    diagnoses = pd.read_csv(path, index_col="Subj")["DX"]
    assert len(fmri) == 66 and len(fmri.channels) == 116
    assert fmri.labels["DX"].tolist() == [diagnoses[name[:7]] for name in fmri.names]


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
        np.save(tmp_path / f"{name}.npy", X)
    table = pd.DataFrame({"Code": ids, "row": np.arange(len(ids)) + 0.5})
    if "ses" in files[0]:
        table = table.rename(columns={"Code": "participant_id"}).assign(session=[1, 2, 1])
    if expected is None:
        with pytest.raises(InputError, match="has no"):
            read(tmp_path, labels=table)
    else:
        assert (read(tmp_path, labels=table).labels["row"] - 0.5).tolist() == expected


def test_names_that_only_look_special(tmp_path):
    raw_of(SCALP).save(tmp_path / "S01_ica.fif")
    events = pd.DataFrame({"onset": [1, 4], "duration": 2, "label": ["good", "bad"]})
    (recording,) = read(tmp_path, labels={"subject": ["S01_ica"]}, events=events)
    assert recording.labels == {"subject": "S01_ica"}
    assert len(recording.events) == 2 and len(recording.segments) == 1


@pytest.mark.parametrize(
    ("first", "n_rows"), [(",rest", 3), ("-,rest", 3), ("(m/s),", 2), ("[m/s],name", 2)]
)
def test_a_first_row_with_a_missing_value_is_not_taken_for_units(first, n_rows, tmp_path):
    (tmp_path / "table.csv").write_text(f"speed,task\n{first}\n1.5,rest\n2.5,move\n")
    assert len(pyrodyn.read_table(tmp_path / "table.csv")) == n_rows
