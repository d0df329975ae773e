"""Files and objects of MNE-Python."""

import mne
import numpy as np
import pytest

import pyrodyn
from pyrodyn import InputError, analysis, read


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
