"""Breaks in time cut at the right sample, and events stay where they happened."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from pyrodyn import InputError, analysis, prepare, read
from tests.support.files import brainvision, cell, edf, noise, raw_of, series, write

mne.set_log_level("error")


def sample_numbers(recording):
    """Time courses of one state, whose value is the number of the sample."""
    return [np.arange(recording.n_samples, dtype=float)[:, None]]


def epochs_from(start):
    events = np.c_[np.arange(6) * 300, np.zeros(6, int), [1, 2, 3] * 2]
    names = {"square": 1, "square/rt": 2, "rt/circle": 3}
    metadata = pd.DataFrame({"speed": np.arange(6.0), "label": list("uvwxyz")})
    info = mne.create_info(2, 100, "eeg")
    return mne.EpochsArray(noise(6, 2, 50), info, events, start, names, metadata=metadata)


SCALP = ["Fz", "Cz", "Pz", "Oz"]


def test_a_brainvision_pause_cuts_the_data(tmp_path):
    marks = ["New Segment,,1,1,0", "New Segment,,601,1,0", "Stimulus,S  1,701,1,0"]
    (recording,) = read(brainvision(tmp_path / "a", noise(1000, 3), "abc", marks))
    assert recording.segments.tolist() == [[0, 600], [600, 1000]]
    assert recording.events[["onset", "label"]].values.tolist() == [[7, "Stimulus/S  1"]]


def test_events_after_a_pause_in_an_edf_file_stay_at_their_samples(tmp_path):
    notes = [(1.5, 0, "before"), (20.25, 0, "after"), (21, 0.5, "BAD_move"), (30.5, 0, "last")]
    starts = [0, 1, 20, 21, 30]
    (recording,) = read(edf(tmp_path / "a.edf", noise(500, 2), "ab", 200, starts, notes))
    assert recording.segments.tolist() == [[0, 200], [200, 300], [350, 400], [400, 500]]
    assert recording.events["onset"].tolist() == [1.5, 2.25, 4.5]


@pytest.mark.parametrize("first", [300, 301])
def test_an_eeglab_boundary_lies_between_two_samples(first):
    raw = raw_of("abc").set_annotations(mne.Annotations((first - 0.5) / 100, 2, "boundary"))
    assert read(raw)[0].segments.tolist() == [[0, first], [first, 1000]]


def test_a_marker_is_a_break_by_its_exact_name():
    names = ["scene_boundary", "edge_detection", "badge", "New Segment shown"]
    raw = raw_of("abc").set_annotations(mne.Annotations([2, 4, 6, 8], 0, names))
    (recording,) = read(mne.concatenate_raws([raw, raw_of("abc")]))
    assert recording.events["label"].tolist() == names
    assert recording.segments.tolist() == [[0, 1000], [1000, 2000]]


@pytest.mark.parametrize("removed", [True, False])
def test_volumes_censored_by_xcpd_are_gaps(removed, tmp_path):
    x, kept = noise(60, 3), np.arange(60) // 10 != 2
    series(tmp_path / "sub-01_task-x_seg-A_timeseries.tsv", x[kept] if removed else x)
    flags = np.c_[1 - kept]
    series(tmp_path / "sub-01_task-x_outliers.tsv", flags, ["framewise_displacement"])
    (recording,) = read(tmp_path, 0.5)
    assert recording.segments.tolist() == [[0, 20], [30, 60]]
    np.testing.assert_allclose(recording.values[kept], x[kept])
    series(tmp_path / "sub-01_task-x_outliers.tsv", flags[5:], ["framewise_displacement"])
    with pytest.raises(InputError, match="keeps 45 of 55"):
        read(tmp_path)


def test_volumes_censored_to_zero_are_gaps_but_silent_counts_are_data():
    x = noise(100, 4)
    x[[10, 11, 50]] = 0
    assert read(x)[0].segments.tolist() == [[0, 10], [12, 50], [51, 100]]
    assert not x[10].any()
    for data in (np.round(20 * np.abs(x)), np.round(x[:, :2])):
        assert read(data)[0].segments.tolist() == [[0, 100]]


def test_events_tsv_counts_beside_the_files_markers(tmp_path):
    marks = ["Comment,on,41,1,0", "Stimulus,S  1,501,1,0", "Comment,cue,899,1,0"]
    brainvision(tmp_path / "sub-01_task-x_eeg", noise(1000, 3), "abc", marks)
    rows = "Onset\tduration\tTrial Type\n5\t0\tface\n6\t1\tBAD_muscle\n8\tn/a\thouse\n9\t0\tComment/cue\n"
    write(tmp_path / "sub-01_task-x_events.tsv", rows)
    data = read(tmp_path)
    assert data[0].events["label"].tolist() == ["Comment/on", "face", "house", "Comment/cue"]
    assert data[0].segments.tolist() == [[0, 600], [700, 1000]]
    for name in ("face", "Stimulus/S  1"):  # one event, under either name
        assert analysis.epoch(data, sample_numbers(data[0]), name, (0, 0)).item() == 500


@pytest.mark.parametrize(
    ("name", "kind", "unit"), [("STI 014", "stim", 1), ("Trigger", "eeg", 1e-6)]
)
def test_triggers_are_the_events_that_mne_finds(name, kind, unit):
    codes = np.repeat(np.random.default_rng(0).choice([0, 0, 0, 1, 2, 7], 200), 5)
    raws = [raw_of(["a", "b", name], ["eeg", "eeg", each]) for each in (kind, "stim")]
    raws[0]._data[2], raws[1]._data[2] = codes * unit, codes
    expected, events = mne.find_events(raws[1]), read(raws[0])[0].events
    np.testing.assert_allclose(events["onset"] * 100, expected[:, 0])
    assert events["label"].tolist() == expected[:, 2].astype(str).tolist()


@pytest.mark.parametrize("tags", ["square", "rt", "rt/square", ["square/rt", "circle"]])
def test_tags_select_as_in_mne_and_metadata_follow(tags):
    data = read(epochs := epochs_from(-0.1))
    trials = analysis.epoch(data, sample_numbers(data[0]), tags, (0, 0.1))
    np.testing.assert_array_equal(trials["speed"], epochs[tags].metadata["speed"])
    np.testing.assert_array_equal(trials["label_metadata"], epochs[tags].metadata["label"])
    np.testing.assert_array_equal(trials[:, 0, 0], 50 * trials["speed"] + 10)


def test_a_window_never_reaches_into_another_trial():
    data = read(epochs_from(0.2))
    courses = sample_numbers(data[0])
    own = analysis.epoch(data, courses, window=(0.2, 0.3))
    np.testing.assert_array_equal(own[:, 0, 0], 50 * np.arange(6))
    for window in ((0.8, 0.9), (-0.1, 0.1)):  # wholly inside the next trial, or the last
        with pytest.raises(InputError, match="Every trial"):
            analysis.epoch(data, courses, window=window)


def test_each_fieldtrip_trial_keeps_its_own_time_axis(tmp_path):
    starts, sizes = [-0.2, -0.5, -0.8], [100, 130, 160]
    times = [start + np.arange(n) / 100 for start, n in zip(starts, sizes)]
    trials = {
        "trial": cell(*(noise(3, n) for n in sizes)),
        "time": cell(*times),
        "label": cell(*"abc"),
        "trialinfo": np.c_[[4, 8, 4]],
    }
    scipy.io.savemat(tmp_path / "a.mat", {"data": trials})
    data = read(tmp_path)
    prepared = prepare.apply([prepare.Standardize()], data)[0]
    np.testing.assert_allclose(prepared["epoch_time"], np.concatenate(times), atol=1e-9)
    zeros = analysis.epoch(data, sample_numbers(data[0]), "4", (0, 0))
    assert zeros.values.ravel().tolist() == [20, 310]


@pytest.mark.parametrize("given", [None, 1000, 500])
def test_events_keep_their_samples_when_the_rate_changes(given):
    raws = [raw_of(SCALP, n=20_000, rate=rate) for rate in (1000.0, 1000.4)]
    for raw in raws:
        raw.set_annotations(mne.Annotations(19_000 / raw.info["sfreq"], 0, "go"))
    data = read(raws, given)
    assert data.sampling_frequency == (given or 1000)
    assert [round(r.events["onset"][0] * data.sampling_frequency) for r in data] == [19_000] * 2
