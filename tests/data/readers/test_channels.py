"""Which channels are read, and as which types."""

import mne
import numpy as np
import pandas as pd
import pytest

import pyrodyn
from pyrodyn import HMM, InputError, read
from pyrodyn.data import limits
from tests.support.files import brainvision, edf, noise, raw_of, write
from tests.support.helpers import quick
from tests.support.studies import told

mne.set_log_level("error")
SCALP = ["Fz", "Cz", "Pz", "Oz"]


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
