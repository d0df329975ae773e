"""The example data say what they are."""

import pytest
from scipy import signal

from pyrodyn import datasets


@pytest.mark.parametrize("origin", ["REAL", "SIMULATED"])
def test_the_eeg_says_what_it_is_and_has_more_alpha_with_closed_eyes(
    origin, request, monkeypatch, tmp_path, capsys
):
    folder = request.getfixturevalue("real_data") if origin == "REAL" else tmp_path
    monkeypatch.setenv("PYRODYN_EEGBCI", str(folder))
    data = datasets.eyes_or_simulation()
    assert origin in capsys.readouterr().out
    assert ("Simulated" in data.names[0]) == (origin == "SIMULATED")
    assert list(data.labels["task"]) == ["eyes open", "eyes closed"]
    opened, closed = (signal.welch(r.values[:, 1], 160, nperseg=160)[1][10] for r in data)
    assert closed > 2 * opened


def test_the_fmri_says_when_it_is_simulated(monkeypatch, capsys):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert datasets.fmri_or_simulation()[0].values.shape == (250, 28)
    assert capsys.readouterr().out.startswith("SIMULATED")
