"""A study's folder is read as its authors meant it."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, read
from pyrodyn.data import limits
from tests.support.files import noise, raw_of, series, write
from tests.support.helpers import quick
from tests.support.studies import told
from tests.support.tables import VALUES, table

mne.set_log_level("error")
SERIES = noise(40, 3).round(4)
SCALP = ["Fz", "Cz", "Pz", "Oz"]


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


def test_files_past_the_budget_are_read_again_on_demand(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    np.save(tmp_path / "x.npy", VALUES)
    data = read(tmp_path, channels=[2, 0])
    np.testing.assert_array_equal(data[0].values, VALUES[:, [2, 0]])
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
        series(tmp_path / name, SERIES)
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


def test_sidecars_are_inherited_and_derivatives_find_their_source(tmp_path):
    write(tmp_path / "task-a_bold.json", '{"RepetitionTime": 2}')
    write(tmp_path / "task-b_bold.json", '{"RepetitionTime": 9}')
    write(tmp_path / "task-a_events.tsv", "onset\tduration\ttrial_type\n4\t0\tshared\n")
    own = "onset\tduration\ttrial_type\tkeys\n6\t0\town\t1,2\n10\t4\tBAD_motion\t3\n"
    write(tmp_path / "sub-2/func/sub-2_task-a_run-1_events.tsv", own)
    derived = tmp_path / "derivatives/parcels"
    for s in (1, 2):
        series(derived / f"sub-{s}/func/sub-{s}_task-a_run-01_desc-x_timeseries.tsv", SERIES)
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
    image = nibabel.Cifti2Image(SERIES, (axes.SeriesAxis(0, 1, len(SERIES)), parcels))
    image.to_filename(tmp_path / "sub-01_timeseries.ptseries.nii")
    write(tmp_path / "sub-01_timeseries.json", json.dumps({"RepetitionTime": 2}))
    with pytest.warns(DataWarning, match="1 Hz, but RepetitionTime .* 0.5 Hz"):
        assert read(tmp_path).sampling_frequency == 0.5
    assert read(tmp_path, 0.8).sampling_frequency == 0.8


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


def test_names_that_only_look_special(tmp_path):
    raw_of(SCALP).save(tmp_path / "S01_ica.fif")
    events = pd.DataFrame({"onset": [1, 4], "duration": 2, "label": ["good", "bad"]})
    (recording,) = read(tmp_path, labels={"subject": ["S01_ica"]}, events=events)
    assert recording.labels == {"subject": "S01_ica"}
    assert len(recording.events) == 2 and len(recording.segments) == 1
