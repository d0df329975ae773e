"""Arrays, MATLAB files and damaged files."""

import pickle
import sys

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from pyrodyn import InputError, read
from tests.support.files import cell, noise, raw_of
from tests.support.tables import VALUES


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a reader unpickled its file",)


mne.set_log_level("error")
SERIES = noise(40, 3).round(4)
SCALP = ["Fz", "Cz", "Pz", "Oz"]


def test_arrays_in_files_and_objects(tmp_path):
    np.save(tmp_path / "x.npy", VALUES.T)
    np.savez(tmp_path / "one.npz", signal=VALUES.T, sfreq=50, ch_names=["a", "b", "c"])
    np.savez(tmp_path / "two.npz", rest=VALUES, task=2 * VALUES)
    frame = pd.DataFrame(VALUES, pd.Index(np.arange(12) / 50, name="time"), ["a", "b", "c"])
    labelled = xr.DataArray(VALUES.T, {"channel": ["a", "b", "c"], "time": np.arange(12) / 50})
    for recording in read([tmp_path / "one.npz", frame, labelled]):
        np.testing.assert_array_equal(recording.values, VALUES)
        assert recording.channels == [
            "a",
            "b",
            "c",
        ] and recording.sampling_frequency == pytest.approx(50)
    np.testing.assert_array_equal(read(tmp_path / "x.npy", transpose=True)[0].values, VALUES)
    np.testing.assert_array_equal(read(tmp_path / "two.npz", key="task")[0].values, 2 * VALUES)
    with pytest.raises(InputError, match=r"rest \(12, 3\), task \(12, 3\).*key="):
        read(tmp_path / "two.npz")


def test_matlab_layouts(tmp_path):
    def cell(*items):
        array = np.empty(len(items), object)
        for i, item in enumerate(items):
            array[i] = item
        return array

    trials = {
        "trial": cell(VALUES[:5].T, VALUES[5:].T),
        "label": cell("a", "b", "c"),
        "time": cell(np.arange(5) / 10, np.arange(7) / 10),
    }
    for i, variables in enumerate(
        [
            {"X": VALUES, "T": [5, 7]},
            {"X": VALUES.T, "T": [5, 7]},
            {"data": trials},
            {"X": cell(VALUES, VALUES[:6]), "T": cell([5, 7], 6)},
        ]
    ):
        scipy.io.savemat(tmp_path / f"{i}.mat", variables)
        data = read(tmp_path / f"{i}.mat")
        np.testing.assert_array_equal(data[0].values, VALUES)
        assert data[0].segments.tolist() == [[0, 5], [5, 12]] and len(data) == 1 + (i == 3)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".fif", ".edf", ".nii", ".set", ".pkl"])
def test_a_damaged_or_pickled_file_is_refused_by_name(suffix, tmp_path):
    (path := tmp_path / f"bad{suffix}").write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "objects.npy", np.array([Trap()]))
    for file in (path, tmp_path / "objects.npy"):
        with pytest.raises(InputError, match=file.name):
            read(file)


def test_a_missing_extra_gives_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "mne", None)
    (tmp_path / "a.edf").touch()
    with pytest.raises(InputError, match="pip install mne"):
        read(tmp_path / "a.edf")


def test_conn_files_are_one_recording_of_regions(tmp_path):
    names = ["White Matter", "atlas.a", "atlas.b", "atlas.c", "Effect of rest"]
    data = cell(noise(40, 5), *SERIES.T[:, :, None], np.ones((40, 1)))
    variables = {"data": data, "names": cell(*names), "data_sessions": np.repeat([1, 2], 20)}
    scipy.io.savemat(tmp_path / "ROI_Subject001_Condition000.mat", variables)
    (recording,) = read(tmp_path)
    np.testing.assert_array_equal(recording.values, SERIES)
    assert recording.channels == names[1:4] and recording.segments.tolist() == [[0, 20], [20, 40]]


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
