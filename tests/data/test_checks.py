"""Checks of rank, scale and stuck channels."""

import mne
import numpy as np
import pytest

import pyrodyn
from pyrodyn import HMM, DataWarning, InputError, analysis, prepare, read
from tests.support.files import edf, noise, raw_of
from tests.support.helpers import quick
from tests.support.studies import told

RNG = np.random.default_rng(0)
mne.set_log_level("error")


def test_silent_stretches_of_counts_are_data():
    counts = RNG.poisson(np.repeat([[0.02, 0.02], [5, 5]], 500, axis=0))
    fit = quick(pyrodyn.HMM(2, pyrodyn.observations.Poisson()), counts)
    np.testing.assert_allclose(
        analysis.dual_estimate(counts, fit.time_courses())["mean"][0], fit.means, atol=0.02
    )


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
    assert not mixed.errors and "referenced1 lacks 1 of the dimensions" in mixed.warnings[0]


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
