"""States are tested against the eyes, the heart, motion, the site and a rhythm's phase."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pyrodyn
from pyrodyn import HMM, analysis, observations, prepare
from tests.support.helpers import quick

ZERO_MEAN = HMM(2, observations.Gaussian(learn_mean=False))


def verdicts(fit):
    return sorted(state["verdict"] for state in fit.diagnostics["states"])


def bursts(rng, n_samples, length=20, share=0.1):
    return np.repeat(rng.random(n_samples // length) < share, length)


@pytest.mark.parametrize(("name", "verdict"), [("VEOG", "eye movement"), ("ECG", "the heartbeat")])
def test_a_state_is_named_for_the_signal_that_it_follows_and_for_no_other(name, verdict):
    rng = np.random.default_rng(0)
    artefact, other = bursts(rng, 4000), bursts(rng, 4000)
    table = pd.DataFrame(
        rng.normal(size=(4000, 3)) * (1 + 4 * artefact[:, None]), columns=list("abc")
    )
    following, unrelated = (
        quick(
            ZERO_MEAN, pyrodyn.read(table.assign(**{name: 9 * signal + rng.normal(size=4000)}), 100)
        )
        for signal in (artefact, other)
    )
    assert verdicts(following) == sorted([verdict, "ordinary"])
    assert verdicts(unrelated) == ["ordinary"] * 2
    assert (
        name[-3:] in unrelated.diagnostics["checked"]
        and "motion" not in unrelated.diagnostics["checked"]
    )
    swapped = analysis.relabel(following, [1, 0]).diagnostics["follows"]
    assert swapped == following.diagnostics["follows"][::-1]


def test_a_channel_that_the_file_calls_eog_is_kept_beside_the_data():
    mne = pytest.importorskip("mne")
    x = np.random.default_rng(0).normal(size=(4, 500))
    raw = mne.io.RawArray(
        x, mne.create_info(["Cz", "Pz", "eye", "STI"], 100, ["eeg", "eeg", "eog", "misc"])
    )
    recording = pyrodyn.read(raw)[0]
    assert recording.channels == ["Cz", "Pz"] and list(recording.auxiliary) == ["eye"]
    np.testing.assert_allclose(
        pyrodyn.read(raw).crop(1, 2)[0].auxiliary["eye"], x[2, 100:200], rtol=1e-6
    )


def test_motion_comes_from_the_confounds_beside_a_series(tmp_path):
    rng = np.random.default_rng(0)
    for i in range(4):
        moves = bursts(rng, 200, 4)
        series = pd.DataFrame(
            rng.normal(size=(200, 3)) * (1 + 4 * moves[:, None]), columns=list("abc")
        )
        series.to_csv(tmp_path / f"sub-{i}_task-rest_timeseries.tsv", sep="\t", index=False)
        confounds = pd.DataFrame(
            {"csf": 1.0, "framewise_displacement": [np.nan, *(0.1 + moves[1:])]}
        )
        file = tmp_path / f"sub-{i}_task-rest_desc-confounds_timeseries.tsv"
        confounds.to_csv(file, sep="\t", index=False, na_rep="n/a")
    assert verdicts(quick(ZERO_MEAN, pyrodyn.read(tmp_path, 0.5))) == ["head motion", "ordinary"]


def test_a_state_that_one_site_has_is_tied_to_it():
    rng = np.random.default_rng(0)
    arrays = [
        rng.normal(size=(600, 2)) * (1 + 3 * bursts(rng, 600, 10, (0.1, 0.5)[i % 2])[:, None])
        for i in range(12)
    ]
    tied, shuffled = (
        quick(ZERO_MEAN, pyrodyn.read(arrays, labels={"site": sites}))
        for sites in (list("ab") * 6, list("aabb") * 3)
    )
    assert "tied to a site" in verdicts(tied) and verdicts(shuffled) == ["ordinary"] * 2


def test_phases_of_an_unbroken_rhythm_are_told_from_its_bursts():
    rng, time = np.random.default_rng(0), np.arange(6000) / 100
    phase = 2 * np.pi * 7 * time + rng.normal(0, 0.04, 6000).cumsum()
    noise = lfilter([0.5], [1, -0.5], rng.normal(size=6000))
    unbroken = quick(HMM(2), pyrodyn.read(3 * np.sin(phase) + noise, 100))
    assert verdicts(unbroken) == ["a phase of a rhythm"] * 2
    bursting = pyrodyn.read(3 * bursts(rng, 6000, 50, 0.4) * np.sin(phase) + noise, 100)
    assert (
        verdicts(quick(ZERO_MEAN, bursting, prepare=[prepare.TimeDelayEmbed(7)]))
        == ["ordinary"] * 2
    )
